//! Client-side caching. Invalidations that are due come before the next reply, so a `PING` that is
//! answered at once shows that there were none.

use std::collections::HashMap;

use anyhow::Result;
use covey_e2e::wait::until;

use super::Server;
use super::wire::{Connection, Reply, encode};

async fn tracker(server: &Server, options: &str) -> Result<Connection> {
    let mut client = server.connect().await?;
    client.play(&format!("HELLO 3 => %[…\nCLIENT TRACKING ON{options} => +OK")).await?;
    Ok(client)
}

/// Requires exactly these messages.
async fn hears(client: &mut Connection, keys: &[&str]) -> Result<()> {
    for keys in keys {
        client.expect(&format!(">[invalidate {keys}]")).await?;
    }
    client.play("PING => +PONG").await
}

#[tokio::test]
async fn a_reader_hears_once_of_each_kind_of_change() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let (mut reader, mut near, mut far) = (tracker(&a, "").await?, a.connect().await?, b.connect().await?);
    reader.play("MGET near far => [nil nil]\nEXISTS http => :0").await?;
    near.play("SET near 1 => +OK\nSET near 2 => +OK\nSET unread 1 => +OK").await?;
    hears(&mut reader, &["[near]"]).await?;
    far.play("INCR far => :1").await?;
    hears(&mut reader, &["[far]"]).await?;
    b.member.put("http", "1").await?;
    hears(&mut reader, &["[http]"]).await?;

    reader.play("GET far => 1\nGET near => 2").await?;
    far.play("FLUSHDB => +OK").await?;
    reader.expect(">[invalidate […ar]]").await?;
    hears(&mut reader, &["[…ar]"]).await?;
    near.play("FLUSHALL => +OK").await?;
    hears(&mut reader, &["nil"]).await?;

    reader.play("SELECT 3 => +OK\nGET own => nil\nSET own 1 => +OK").await?;
    hears(&mut reader, &["[own]"]).await?;
    reader.play("GET near => nil\nCLIENT TRACKING OFF => +OK").await?;
    near.play("SET near 3 => +OK").await?;
    hears(&mut reader, &[]).await
}

#[tokio::test]
async fn noloop_hides_own_writes_but_not_their_expiry_or_eviction() -> Result<()> {
    let [a, _b] = Server::pair(&["--max-memory=2Mi"]).await?;
    let mut client = tracker(&a, " BCAST PREFIX k NOLOOP").await?;
    let counters: String = (0..8).map(|n| format!("INCR k{n} => :1\nDEL k{n} => :1\n")).collect();
    client.play(&(counters + "MSET k 1 => +OK\nSET k 2 => +OK")).await?;
    hears(&mut client, &[]).await?;
    client.play("SET kept v PX 50 => +OK").await?;
    hears(&mut client, &["[kept]"]).await?;
    a.member.fill("filler/", 4000, 1000).await?;
    hears(&mut client, &["[k]"]).await
}

#[tokio::test]
async fn caching_speaks_of_the_next_command_or_transaction() -> Result<()> {
    let server = Server::alone(&[]).await?;
    for (mode, word, heard) in
        [(" OPTIN", "YES", ["[b]", "[d]", "[e]"]), (" OPTOUT", "NO", ["[a]", "[c]", "[f]"])]
    {
        let mut reader = tracker(&server, mode).await?;
        let script = format!(
            "GET a => …
            CLIENT CACHING {word} => +OK
            GET b => …
            GET c => …
            CLIENT CACHING {word} => +OK
            MULTI => +OK
            PTTL d => +QUEUED
            GET e => +QUEUED
            EXEC => […
            GET f => …"
        );
        reader.play(&script).await?;
        server.connect().await?.play("MSET a 1 b 1 c 1 d 1 e 1 f 1 => +OK").await?;
        hears(&mut reader, &heard).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_broadcast_covers_its_prefixes_without_any_read() -> Result<()> {
    let server = Server::alone(&[]).await?;
    let mut listener = tracker(&server, " BCAST PREFIX user: PREFIX cart:").await?;
    for key in ["user:1", "other", "cart:1", "user:1"] {
        server.member.put(key, "v").await?;
        let message = format!("[{key}]");
        hears(&mut listener, &Vec::from_iter((key != "other").then_some(&*message))).await?;
    }
    listener.play("CLIENT TRACKING ON => -ERR You can't switch…\nHELLO 2 => -ERR RESP2 …").await?;
    listener.play("RESET => +RESET\nCLIENT TRACKING ON => -ERR …HELLO 3…").await?;
    assert_eq!(server.member.metric("covey_resp_tracking_connections").await?, 0.0);
    Ok(())
}

#[tokio::test]
async fn long_prefixes_take_from_the_budget_and_are_refused_past_half_of_it() -> Result<()> {
    // Two such clients fit.
    let server = Server::alone(&["--max-buffer-memory=44Mi"]).await?;
    let prefixes: String = (0..50).map(|n| format!(" PREFIX {n:04000}")).collect();
    let greedy = format!(" BCAST{prefixes}");
    let holders = [tracker(&server, &greedy).await?, tracker(&server, &greedy).await?];
    let used = || server.member.metric("covey_resp_buffered_bytes");
    assert!(used().await? > 12e6);

    let mut late = server.connect().await?;
    late.play(&format!("HELLO 3 => %[…\nCLIENT TRACKING ON{greedy} => -ERR there is no memory…")).await?;
    assert_eq!(server.member.metric("covey_resp_tracking_connections").await?, 2.0);
    late.play("CLIENT TRACKING ON BCAST PREFIX k => +OK\nSET k v => +OK").await?;
    hears(&mut late, &["[k]"]).await?;

    drop(holders);
    until("the budget to come back", || async { Ok(used().await? < 1e6) }).await?;
    late.play(&format!("CLIENT TRACKING ON{greedy} => +OK")).await
}

#[tokio::test]
async fn past_a_bound_the_client_is_told_to_forget_everything() -> Result<()> {
    let server = Server::alone(&["--max-memory=8Mi"]).await?;
    let (mut modest, mut greedy) = (tracker(&server, "").await?, tracker(&server, "").await?);
    modest.play("GET k => nil").await?;
    let keys: String = (0..11_000).map(|n| format!(" key{n}")).collect();
    greedy.play(&format!("EXISTS{keys} => :0")).await?;
    hears(&mut greedy, &["nil"]).await?;
    server.member.put("k", "v").await?;
    hears(&mut modest, &["[k]"]).await?;

    let mut flooded = tracker(&server, " BCAST").await?;
    let pairs: String = (0..100).map(|n| format!(" {n:04000} v")).collect();
    flooded.play(&format!("MSET{pairs} => +OK")).await?;
    hears(&mut flooded, &["nil"]).await
}

#[tokio::test]
async fn a_cache_that_obeys_the_messages_ends_up_right_however_reads_and_writes_race() -> Result<()> {
    let [a, b] = Server::pair(&["--threads=2"]).await?;
    let (mut reader, mut writer) = (tracker(&a, "").await?, b.connect().await?);
    let keys = ["a", "b", "c"];
    let writes = tokio::spawn(async move {
        for value in 1..=500 {
            writer.pipeline(&keys.map(|key| format!("SET {key} {value}"))).await?;
        }
        writer.play("WAIT 1 0 => :1").await
    });
    let (mut cached, mut last_round) = (HashMap::new(), false);
    while !std::mem::replace(&mut last_round, writes.is_finished()) {
        for key in [None].into_iter().chain(keys.map(Some)) {
            if key.is_some_and(|key| cached.contains_key(key)) {
                continue;
            }
            reader.write(encode(&key.map_or("PING".into(), |key| format!("GET {key}")))).await?;
            let reply = loop {
                match reader.reply().await? {
                    Reply::List('>', message) => _ = cached.remove(&*message[1].items()[0].to_string()),
                    reply => break reply,
                }
            };
            cached.extend(key.map(|key| (key, reply.to_string())));
        }
    }
    writes.await??;
    assert_eq!(cached, keys.map(|key| (key, "500".into())).into());
    drop(reader);
    let series = "covey_resp_tracking_connections";
    until("tracking to end", || async { Ok(a.member.metric(series).await? == 0.0) }).await
}

#[tokio::test]
async fn invalidations_can_be_redirected_to_a_subscriber_in_resp2() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let (mut listener, mut reader) = (a.connect().await?, a.connect().await?);
    let id = listener.ask("CLIENT ID").await?.to_string();
    listener.play("SUBSCRIBE __redis__:invalidate => [subscribe …").await?;
    reader.play("CLIENT TRACKING ON REDIRECT 99 => -ERR The client ID…").await?;
    reader.play(&format!("CLIENT TRACKING ON REDIRECT {} => +OK\nHGET user name => nil", &id[1..])).await?;
    b.connect().await?.play("HSET user name Ada => :1").await?;
    listener.expect("[message __redis__:invalidate [user]]").await?;
    reader.play("FLUSHALL => +OK").await?;
    listener.expect("[message __redis__:invalidate nil]").await
}
