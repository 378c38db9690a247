//! Scripts in a cluster, and their limits. What they compute is in the differential test.

use std::collections::BTreeSet;

use anyhow::Result;
use futures::future::try_join_all;

use super::Server;
use super::wire::word;

/// More steps than a script may take under the lock.
const DAWDLE: &str = "for _ = 1, 600000 do end";

fn eval(text: &str) -> String {
    format!("EVAL {} 0", word(text))
}

#[tokio::test]
async fn a_script_that_one_member_has_loaded_runs_through_any_until_it_is_flushed() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let (mut near, mut far) = (a.connect().await?, b.connect().await?);
    let sha = near.ask("SCRIPT LOAD return·redis.call('incr',KEYS[1])").await?;
    far.play(&format!(
        "EVALSHA {sha} 1 hits => :1\nGET hits => 1\nFLUSHALL => +OK\nSCRIPT EXISTS {sha} => [:1]"
    ))
    .await?;
    far.play("DBSIZE => :0\nSCRIPT FLUSH => +OK").await?;
    near.play(&format!("EVALSHA {sha} 1 hits => -NOSCRIPT …")).await
}

#[tokio::test]
async fn quick_and_slow_scripts_are_atomic_across_members() -> Result<()> {
    let servers = Server::pair(&[]).await?;
    let add = |pause| {
        eval(&format!(
            "local n = (redis.call('get', 'n') or 0) + 1 {pause} redis.call('set', 'n', n) return n"
        ))
    };
    let commands = [add(""), add(""), add(DAWDLE), add("")].map(|command| vec![command; 3]).concat();
    let clients = servers.iter().map(async |server| server.connect().await?.pipeline(&commands).await);
    let replies = try_join_all(clients).await?;
    let counts: BTreeSet<_> = replies.concat().iter().map(ToString::to_string).collect();
    assert_eq!(counts, (1..=24).map(|count| format!(":{count}")).collect());
    Ok(())
}

#[tokio::test]
async fn a_slow_script_keeps_its_place_in_a_pipeline() -> Result<()> {
    let [a, _b] = Server::pair(&[]).await?;
    let slow = format!(
        "redis.call('rpush', 'list', 2) redis.call('expire', 'kept', 1000) redis.call('del', 'gone') {DAWDLE}
        redis.call('rpush', 'list', 3) return redis.call('llen', 'list')"
    );
    let script = format!(
        "MSET kept 1 gone 1 => +OK
        RPUSH list 1 => :1
        {} => :3
        RPUSH list 4 => :4
        EVAL_RO {} 0 => [1 2 3 4]
        MGET kept gone => [1 nil]
        PERSIST kept => :1",
        eval(&slow),
        word(&format!("{DAWDLE} return redis.call('lrange', 'list', 0, -1)"))
    );
    a.connect().await?.play(&script).await
}

#[tokio::test]
async fn a_script_past_its_limits_writes_nothing_and_holds_up_nobody() -> Result<()> {
    let [a, b] = Server::pair(&["--threads=1"]).await?;
    let (mut client, mut other) = (a.connect().await?, a.connect().await?);
    let connections = || [&a, &b].map(|server| server.member.log().matches("peer connected").count());
    let before = connections();
    let greedy = eval("redis.call('set', 'k', 1) local s = 'x' while true do s = s .. s end");
    client.play(&format!("{greedy} => -LIMIT …its memory…")).await?;

    let endless = format!("{} => -LIMIT …its time…", eval("redis.call('set', 'k', 1) while true do end"));
    let (mut stopped, mut served) = (std::pin::pin!(client.play(&endless)), 0);
    loop {
        tokio::select! {
            outcome = &mut stopped => break outcome?,
            outcome = other.play("HINCRBY h n 1 => :…\nGET k => nil") => outcome?,
        }
        served += 1;
    }
    assert!(served > 20, "only {served} requests were served meanwhile");
    assert_eq!(connections(), before);
    a.connect().await?.play("GET k => nil").await?;
    b.connect().await?.play("GET k => nil").await
}
