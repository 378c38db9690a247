//! What commands mean where Covey is more than one Redis. The rest is in the differential test.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use covey_e2e::group;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;
use futures::future::try_join_all;

use super::Server;

#[tokio::test]
async fn database_0_holds_the_keys_of_http_and_the_others_are_apart() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let (mut writer, mut reader) = (a.connect().await?, b.connect().await?);
    a.member.put("from/http", "1").await?;
    writer
        .play(
            "SET k zero => +OK
            SELECT 15 => +OK
            SET k fifteen => +OK
            SELECT 16 => -ERR DB index is out of range
            WAIT 1 0 => :1",
        )
        .await?;
    assert_eq!(b.member.get("k").await?.as_deref(), Some("zero"));
    reader
        .play(
            "MGET k from/http => [zero 1]
            INFO keyspace => …db0:keys=2…db15:keys=1…
            FLUSHDB => +OK
            SELECT 15 => +OK
            KEYS * => [k]
            FLUSHALL ASYNC => +OK
            WAIT 5 0 => :1",
        )
        .await?;
    writer.play("DBSIZE => :0\nRESET => +RESET\nDBSIZE => :0").await
}

#[tokio::test]
async fn replies_keep_their_order_and_each_command_sees_those_before_it() -> Result<()> {
    let [a, _b] = Server::pair(&[]).await?;
    let large = "x".repeat(20_000);
    let script: String = (0..40)
        .map(|n| {
            format!(
                "SET k{n} 5 => +OK
                INCR k{n} => :6
                SETNX other{n} a => :1
                APPEND k{n} 0 => :2
                INCRBY k{n} x => -ERR value is not an integer or out of range
                EXPIRE k{n} 5000 NX => :1
                GET k{n} => 60
                SET k{n} small => +OK
                SET  empty => -ERR the key is empty…
                SET k{n} {large} => +OK
                STRLEN k{n} => :20000
                MULTI => +OK
                GETDEL other{n} => +QUEUED
                SET k{n} 1 => +QUEUED
                INCRBYFLOAT k{n} 0.1 => +QUEUED
                EXEC => [a +OK 1.1]
                TTL k{n} => :-1\n"
            )
        })
        .collect();
    a.connect().await?.play(&script).await
}

#[tokio::test]
async fn a_counter_and_a_lock_hold_across_members() -> Result<()> {
    let servers = Server::pair(&[]).await?;
    let clients = servers.iter().chain(&servers).map(async |server| {
        let commands: Vec<_> =
            (0..50).flat_map(|n| ["INCR hits".into(), format!("SET lock{n} me NX")]).collect();
        server.connect().await?.pipeline(&commands).await
    });
    let replies: Vec<_> = try_join_all(clients).await?.concat().iter().map(ToString::to_string).collect();
    let counts: BTreeSet<_> = replies.iter().step_by(2).cloned().collect();
    assert_eq!(counts, (1..=200).map(|count| format!(":{count}")).collect());
    assert_eq!(replies.iter().filter(|reply| *reply == "+OK").count(), 50);
    Ok(())
}

#[tokio::test]
async fn a_scan_may_change_members_and_shows_each_lasting_key_once() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    a.member.fill("lasting/", 3000, 1).await?;
    group::converged(&[&a.member, &b.member]).await?;
    let mut connections = [a.connect().await?, b.connect().await?];
    let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
    for step in 0.. {
        let connection = &mut connections[step % 2];
        let reply =
            connection.ask(&format!("SCAN {cursor} MATCH l[a-c]sting/* COUNT 20 TYPE string")).await?;
        cursor = reply.items()[0].to_string();
        seen.extend(reply.items()[1].items().iter().map(ToString::to_string));
        // Rewriting keys moves them in memory, and new ones make the tables grow.
        let rewritten = seen.iter().rev().take(5).cloned().chain((0..10).map(|n| format!("new/{step}/{n}")));
        connection.pipeline(&rewritten.map(|key| format!("SET {key} longer")).collect::<Vec<_>>()).await?;
        if cursor == "0" {
            assert!(step > 50, "COUNT was ignored");
            break;
        }
    }
    assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (3000, 3000));
    connections[0]
        .play("SCAN 18446744073709551615 MATCH none => [0 []]\nSCAN 0 TYPE hash COUNT 1000000 => [0 []]")
        .await
}

#[tokio::test]
async fn a_silent_peer_is_not_counted_and_stops_only_writes_that_need_an_owner() -> Result<()> {
    let [a, mut b] = Server::pair(&["--expected-members=2"]).await?;
    let mut client = a.connect().await?;
    b.member.signal(Signal::STOP)?;
    client.play("SET k 1 => +OK\nWAIT 1 50 => :0").await?;
    b.member.kill();
    until("the loss to be noticed", || async { Ok(a.member.metric("covey_peers").await? == 0.0) }).await?;
    client.play("INCR k => -TRYAGAIN no majority…\nSET k 2 => +OK\nGET k => 2").await
}

#[tokio::test]
async fn refusals_use_the_words_that_clients_know() -> Result<()> {
    let server = Server::alone(&["--max-memory=1Mi", "--when-full=reject", "--max-value-size=50000"]).await?;
    let (mut client, long_key) = (server.connect().await?, "k".repeat(5000));
    client
        .play(&format!(
            "BLPOP list 0 => -UNSUPPORTED unknown command 'BLPOP'…
            SENTINEL MASTERS => -ERR unknown command…
            CLUSTER SLOTS => -ERR This instance has cluster support disabled
            CLIENT KILL x => -ERR unknown subcommand 'KILL'…
            FUNCTION FLUSH ASYNC => +OK
            MSET a 1 {long_key} 2 => -ERR the key has 5000 bytes…
            MGET a {long_key} => [nil nil]
            SET a {} => -ERR the value has…--max-value-size",
            "v".repeat(50_001)
        ))
        .await?;
    let fill: Vec<_> = (0..30).map(|n| format!("SET k{n} {}", "v".repeat(50_000))).collect();
    ensure!(client.pipeline(&fill).await?[29].to_string().starts_with("-OOM "));
    Ok(())
}

#[tokio::test]
async fn a_member_says_when_it_is_loading_or_read_only() -> Result<()> {
    let [mut a, b] = group::plan(&[])?;
    let mut b = Server::of(b)?;
    b.member.flags(&["--read-only"]).spawn()?;
    b.member.alive().await?;
    let mut early = b.connect().await?;
    early.play("GET k => -LOADING …\nINFO persistence => …loading:1…\nPING => +PONG").await?;
    a.start().await?;
    b.member.ready().await?;
    early.play("GET k => nil\nSET k v => -READONLY …\nINCR k => -READONLY …\nDEL k => -READONLY …").await
}

#[tokio::test]
async fn a_key_written_without_a_lifetime_gets_the_default_one() -> Result<()> {
    let server = Server::alone(&["--default-ttl=1000000s"]).await?;
    let mut client = server.connect().await?;
    client.play("SET a 1 => +OK\nMSET b 1 => +OK\nINCR c => :1\nSETNX d 1 => :1").await?;
    for reply in client.pipeline(&["TTL a", "TTL b", "TTL c", "TTL d"]).await? {
        assert!((999_000..=1_000_000).contains(&reply.to_string()[1..].parse::<i64>()?), "{reply}");
    }
    client.play("PERSIST a => :1\nSET a 2 KEEPTTL => +OK\nTTL a => :-1").await
}

#[tokio::test]
async fn the_member_describes_itself_as_redis_does() -> Result<()> {
    let server = Server::alone(&["--max-memory=64Mi"]).await?;
    let script = format!(
        "HELLO 4 => -NOPROTO …
        HELLO 3 SETNAME app => %[server redis version 7.4.0 proto :3 id :1 mode standalone role master modules []]
        CLIENT ID => :1
        CLIENT GETNAME => app
        CLIENT SETINFO LIB-NAME lib => +OK
        CLIENT INFO => txt:id=1 name=app db=0 resp=3 lib-name=lib …
        INFO => txt:# Server…redis_version:7.4.0…covey_version:{}…role:master…
        CONFIG GET MAXMEM* nothing => %[maxmemory 67108864 maxmemory-policy allkeys-lru]
        COMMAND INFO mset blpop => [[mset :-3 ~[+write] :1 :-1 :2 ~[] ~[] ~[] ~[]] nil]
        COMMAND => [[get :2 …
        TIME => [1…",
        env!("CARGO_PKG_VERSION")
    );
    server.connect().await?.play(&script).await?;
    assert_eq!(server.member.metric("covey_resp_commands_total").await?, 11.0);
    assert_eq!(server.member.metric("covey_resp_errors_total").await?, 1.0);
    server
        .connect()
        .await?
        .play("INFO commandstats => …cmdstat_client:calls=4,usec=…cmdstat_time:calls=1,…")
        .await
}

#[tokio::test]
async fn the_manual_names_every_command() -> Result<()> {
    let (server, manual) = (Server::alone(&[]).await?, include_str!("../../../../docs/redis.md"));
    let commands = server.connect().await?.ask("COMMAND LIST").await?;
    assert!(commands.items().len() > 50, "{commands}");
    for name in commands.items().iter().map(|name| name.to_string().to_uppercase()) {
        assert!([' ', '`'].iter().any(|end| manual.contains(&format!("`{name}{end}"))), "{name}");
    }
    Ok(())
}
