//! `MULTI` and `WATCH` across members.

use anyhow::{Result, ensure};
use covey_e2e::wait::until;
use futures::future::try_join_all;

use super::Server;

#[tokio::test]
async fn no_transaction_sees_half_of_another() -> Result<()> {
    let servers = Server::pair(&[]).await?;
    let clients = servers.iter().chain(&servers).map(async |server| {
        let mut client = server.connect().await?;
        for _ in 0..30 {
            for [first, second] in [["INCR a", "HINCRBY b n 1"], ["GET a", "HGET b n"]] {
                let replies = client.pipeline(&["MULTI", first, second, "EXEC"]).await?;
                ensure!(matches!(replies[3].items(), [a, b] if a == b), "{}", replies[3]);
            }
        }
        Ok(())
    });
    try_join_all(clients).await?;
    servers[0].gives("GET a", "120").await
}

#[tokio::test]
async fn a_change_through_any_member_voids_a_watch() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let (mut client, mut near, mut far) = (a.connect().await?, a.connect().await?, b.connect().await?);
    let attempt = |reply| format!("MULTI => +OK\nINCR done => +QUEUED\nEXEC => {reply}");
    client.play("WATCH k other => +OK").await?;
    far.play("SADD k a => :1").await?;
    client.play(&attempt("nil")).await?;

    client.play("WATCH brief => +OK").await?;
    near.play("SET brief 1 => +OK\nDEL brief => :1").await?;
    client.play(&attempt("nil")).await?;

    client
        .play(&format!("WATCH brief => +OK\nUNWATCH => +OK\nSET brief 1 => +OK\n{}", attempt("[:1]")))
        .await?;
    client.play(&format!("WATCH brief done => +OK\n{}", attempt("[:2]"))).await?;
    client
        .play("WATCH k => +OK\nMULTI => +OK\nWATCH k => -ERR …\nFLUSHDB => +QUEUED\nEXEC => -EXECABORT …")
        .await
}

#[tokio::test]
async fn ordinary_caching_needs_no_majority() -> Result<()> {
    let [a, mut b] = Server::pair(&["--expected-members=2", "--ack-timeout=2s"]).await?;
    a.gives("HSET hash name Ada", ":…").await?;
    b.member.kill();
    until("the loss to be noticed", || async { Ok(a.member.metric("covey_peers").await? == 0.0) }).await?;
    let script = "MULTI => +OK
        MSET a 1 b 2 => +QUEUED
        EXPIRE a 1000 => +QUEUED
        SET c 3 EX 1000 => +QUEUED
        EXEC => [+OK :1 +OK]
        PERSIST a => :1
        EXPIRE hash 1000 => :1
        GETEX c PERSIST => 3
        TTL c => :-1
        EVAL_RO return·redis.call('hget','hash','name') 0 => Ada
        MULTI => +OK
        SET d 4 => +QUEUED
        INCR a => +QUEUED
        EXEC => -TRYAGAIN …
        MGET a b d => [1 2 nil]";
    a.connect().await?.play(script).await
}

#[tokio::test]
async fn a_transaction_that_would_write_too_much_at_once_writes_nothing() -> Result<()> {
    let server = Server::alone(&["--max-value-size=1Mi"]).await?;
    let mut client = server.connect().await?;
    let copies = |count| (0..count).map(|n| format!("COPY large {n} => +QUEUED\n")).collect::<String>();
    client.play("SETRANGE large 1000000 x => :1000001").await?;
    client.play(&format!("MULTI => +OK\n{}EXEC => -LIMIT …\nDBSIZE => :1", copies(10))).await?;
    client.play(&format!("MULTI => +OK\n{}EXEC => [:1 :1 :1]", copies(3))).await
}
