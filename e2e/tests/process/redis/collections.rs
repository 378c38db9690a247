//! Collections beyond one member's Redis port. What their commands mean is in the differential test.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::released::in_release;
use serde_json::json;

use super::Server;
use crate::commands::{covey, succeeds};
use crate::links::Site;

const WRITES: &str = "HSET hash name Ada => :1
    SADD set b a => :2
    RPUSH list b a => :2
    ZADD zset 2.5 b inf a => :2
    EXPIRE hash 1000 => :1";

async fn has_them_all(server: &Server) -> Result<()> {
    server.gives("HGETALL hash", "[name Ada]").await?;
    server.gives("PERSIST hash", ":1").await.and(server.gives("EXPIRE hash 1000", ":1").await)?;
    server.gives("SMEMBERS set", "[a b]").await?;
    server.gives("LRANGE list 0 -1", "[b a]").await?;
    server.gives("ZRANGE zset 0 -1 WITHSCORES", "[b 2.5 a inf]").await
}

#[tokio::test]
async fn collections_survive_the_disk_a_bootstrap_and_an_export() -> Result<()> {
    let [first, joiner] = group::plan(&[])?;
    let (mut first, mut joiner) = (Server::of(first)?, Server::of(joiner)?);
    first.member.seeds(&[]).with_disk().start().await?;
    first.connect().await?.play(WRITES).await?;
    first.member.restart().await?;
    joiner.member.start().await?;
    has_them_all(&joiner).await?;

    let (export, other) = (succeeds(&joiner.member, &["export"]).await?, Server::alone(&[]).await?);
    let damaged =
        covey(&other.member, &["import", "-"], export.replace("\"set\"", "\"zset\"").as_bytes()).await?;
    assert!(String::from_utf8(damaged.stderr)?.contains("the value is not a zset"));
    assert!(covey(&other.member, &["import", "-"], export.as_bytes()).await?.status.success());
    has_them_all(&other).await
}

#[tokio::test]
async fn a_repair_brings_collections_to_a_member_that_fell_off_the_log() -> Result<()> {
    let [a, mut b] = Server::pair(&["--replication-log-size=100", "--replication-timeout=10m"]).await?;
    a.connect().await?.play("SADD set old => :1").await?;
    b.gives("SMEMBERS set", "[old]").await?;
    b.member.signal(Signal::STOP)?;
    a.member.fill("before/", 8000, 2000).await?;
    let source = Server::alone(&[]).await?;
    source.connect().await?.play(WRITES).await?;
    // An import needs no majority.
    let export = succeeds(&source.member, &["export"]).await?;
    assert!(covey(&a.member, &["import", "-"], export.as_bytes()).await?.status.success());
    a.member.fill("after/", 1000, 10).await?;
    b.member.signal(Signal::CONT)?;
    has_them_all(&b).await?;
    assert!(a.member.metric("covey_log_overflows_total").await? > 0.0);
    Ok(())
}

/// A source, and a cache that follows it with this program.
async fn linked(program: Option<&Path>) -> Result<([Server; 2], [Site<1>; 2])> {
    let (mut source, mut sink) =
        (Site::<1>::plan(json!({}), &[]).await?, Site::<1>::plan(json!({}), &[]).await?);
    sink.follow(&source, json!({}));
    let take =
        |site: &mut Site<1>| Server::of(std::mem::replace(&mut site.members[0], Member::new("spare")?));
    let (mut from, mut to) = (take(&mut source)?, take(&mut sink)?);
    from.member.start().await?;
    from.connect().await?.play("SADD early a => :1\nSET hash old => +OK").await?;
    to.member.program(program).start().await?;
    to.gives("GET hash", "old").await?;
    from.connect()
        .await?
        .play(&format!("HSET new name Ada => :1\nRENAME new hash => +OK\n{}", WRITES.replacen(":1", ":0", 1)))
        .await?;
    Ok(([from, to], [source, sink]))
}

#[tokio::test]
async fn collections_cross_a_link() -> Result<()> {
    let ([_from, to], _sites) = linked(None).await?;
    to.gives("SMEMBERS early", "[a]").await?;
    to.gives("EXISTS zset", ":1").await?;
    has_them_all(&to).await
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn the_last_release_misses_collections_through_a_link() -> Result<()> {
    let ([from, to], _sites) = linked(Some(&in_release("bin/covey")?)).await?;
    from.connect().await?.play("SET last 1 => +OK").await?;
    to.gives("MGET early hash set list zset last", "[nil nil nil nil nil 1]").await
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn the_last_release_misses_collections_as_a_peer_and_in_a_file() -> Result<()> {
    let ([new, old], released) = (group::plan(&[])?, in_release("bin/covey")?);
    let (mut new, mut old) = (Server::of(new)?, Server::of(old)?);
    new.member.seeds(&[]).with_disk().start().await?;
    let mut client = new.connect().await?;
    new.member.put("hash?ack=disk", "old").await?;
    client
        .play("SET plain 1 => +OK\nHSET new name Ada => :1\nRENAME new hash => +OK\nSADD set a => :1")
        .await?;
    old.member.set("role", "edge").program(Some(&released)).start().await?;
    old.connect().await?.play("MGET plain hash set => [1 nil nil]").await?;
    client
        .play(
            "SADD set b => -UPGRADING member b runs an older release…
            EVAL return·1 0 => -UPGRADING …
            SMEMBERS set => [a]
            PUBLISH news rain => :0
            MULTI => +OK
            INCR plain => +QUEUED
            EXEC => [:2]",
        )
        .await?;
    old.gives("GET plain", "2").await?;
    old.member.stop().await?;
    new.gives("SADD set b", ":1").await?;
    new.member.program(Some(&released)).restart().await?;
    new.connect().await?.play("MGET plain hash set => [2 nil nil]").await
}

#[tokio::test]
async fn http_reads_a_collection_as_json_and_cannot_change_it_in_place() -> Result<()> {
    let server = Server::alone(&[]).await?;
    server.connect().await?.play(WRITES).await?;
    let documents =
        [json!({"name": "Ada"}), json!(["a", "b"]), json!(["b", "a"]), json!({"b": 2.5, "a": "inf"})];
    for (key, document) in ["hash", "set", "list", "zset"].into_iter().zip(documents) {
        let reply = server.member.send("GET", &format!("/v1/kv/{key}"), "").await?.expect(200)?;
        assert_eq!(
            (reply.json()?, reply.header("content-type")),
            (document.clone(), Some("application/json"))
        );
        let item = &server.member.batch(&[json!({"op": "get", "key": key})]).await?[0];
        assert_eq!(item["type"], key);
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(item["value"].as_str().unwrap_or_default())?,
            document
        );
    }
    server.member.send("POST", "/v1/incr/hash", "").await?.expect_problem(409, "holds a hash")?;
    server.member.put("hash", "text").await?;
    server.connect().await?.play("TYPE hash => +string\nSCAN 0 TYPE list COUNT 100 => [0 [list]]").await
}

#[tokio::test]
async fn a_change_of_one_element_in_ten_thousand_sends_a_peer_under_a_kibibyte() -> Result<()> {
    const CHANGES: usize = 40;
    let servers = Server::pair(&[]).await?;
    let mut client = servers[0].connect().await?;
    let pairs: String = (0..10_000).map(|n| format!(" {n} member:{n}")).collect();
    client.play(&format!("HSET hash{pairs} => :10000\nZADD zset{pairs} => :10000\nWAIT 1 0 => :1")).await?;
    let sent = async || {
        group::converged(&servers.each_ref().map(|server| &server.member)).await?;
        let mut sum = 0.0;
        for server in &servers {
            sum += server.member.metric("covey_sent_bytes_total").await?;
            sum -= server.member.metric("covey_repair_sent_bytes_total").await?;
        }
        anyhow::Ok(sum)
    };
    let before = sent().await?;
    for n in (0..CHANGES / 2).map(|n| n * 487) {
        client.play(&format!("HSET hash {n}x new => :1")).await?;
        client.play(&format!("ZADD zset {} member:{n} => :0", 9999 - n)).await?;
    }
    let each = (sent().await? - before) as usize / CHANGES;
    assert!((1..1024).contains(&each), "{each} bytes");
    servers[1].connect().await?.play("HGET hash 487x => new\nZSCORE zset member:487 => 9512").await
}

#[tokio::test]
async fn a_scan_shows_each_lasting_member_once_while_others_come_and_go() -> Result<()> {
    let server = Server::alone(&[]).await?;
    let (mut client, mut cursor, mut seen) = (server.connect().await?, "0".to_owned(), Vec::new());
    let members: String = (0..1000).map(|n| format!(" old:{n}")).collect();
    client.play(&format!("SADD set{members} => :1000")).await?;
    for step in 0.. {
        let reply = client.ask(&format!("SSCAN set {cursor} MATCH old:*")).await?;
        let found: Vec<_> = reply.items()[1].items().iter().map(ToString::to_string).collect();
        client.pipeline(&[format!("SREM set {}", found.join(" ")), format!("SADD set new:{step}")]).await?;
        cursor = reply.items()[0].to_string();
        seen.extend(found);
        if cursor == "0" {
            assert!(step > 2, "it all came at once");
            break;
        }
    }
    assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (1000, 1000));
    Ok(())
}

#[tokio::test]
async fn a_collection_keeps_to_the_limits_of_a_value() -> Result<()> {
    let server = Server::alone(&["--max-value-size=1000", "--default-ttl=1000000s"]).await?;
    let half = "v".repeat(600);
    let script = format!(
        "RPUSH list {half} => :1
        RPUSH list {half} => -OOM the value would have…--max-value-size
        RPUSH other {half} => :1
        LMOVE other list LEFT LEFT => -OOM …
        LLEN other => :1
        LLEN list => :1
        PERSIST list => :1
        SADD set a => :1
        SRANDMEMBER set -3 => [a a a]
        SRANDMEMBER set => a
        DEL list other => :2
        RANDOMKEY => set
        SPOP set => a
        RANDOMKEY => nil"
    );
    server.connect().await?.play(&script).await
}

#[tokio::test]
async fn a_union_that_takes_too_long_for_the_lock_is_still_stored() -> Result<()> {
    let server = Server::alone(&[]).await?;
    let members: String = (0..2000).map(|n| format!(" {n}")).collect();
    let script = format!(
        "SADD set{members} => :2000\nSUNIONSTORE all{} => :2000\nSCARD all => :2000",
        " set".repeat(100)
    );
    server.connect().await?.play(&script).await
}
