//! One fill for a miss.

use anyhow::{Context, Result};
use covey_e2e::client::Client;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::proxy::Proxy;
use covey_e2e::wait::until;
use futures::future::try_join_all;

/// Requires a miss that is this caller's to fill, and gives the token.
async fn lease(member: &Client, key_and_query: &str) -> Result<String> {
    let miss = member.send("GET", &format!("/v1/kv/{key_and_query}"), "").await?.expect(404)?;
    Ok(miss.header("covey-lease").context("no lease")?.into())
}

async fn is_void(member: &Client, key: &str, token: &str) -> Result<()> {
    let reply = member.send("PUT", &format!("/v1/kv/{key}?lease={token}"), "stale").await?;
    reply.expect_problem(412, "lease").map(drop)
}

#[tokio::test]
async fn of_thirty_callers_that_miss_one_fills_and_the_others_get_its_value() -> Result<()> {
    let members = group::start::<3>(&["--ack-timeout=1m"]).await?;
    for round in 0..10 {
        let caller = async |caller: usize| {
            let reply = members[caller % 3].send("GET", "/v1/kv/page?lease=1m", "").await?;
            let Some(token) = reply.header("covey-lease") else {
                return Ok((false, reply.expect(200)?.text()));
            };
            // The fill may go through any member.
            members[round % 3].put(&format!("page?lease={token}"), caller.to_string()).await?;
            anyhow::Ok((true, caller.to_string()))
        };
        let results = try_join_all((0..30).map(caller)).await?;
        assert_eq!(results.iter().filter(|(filled, _)| *filled).count(), 1);
        assert!(results.iter().all(|(_, value)| *value == results[0].1));
        members[0].delete("page?ack=all").await?;
    }
    assert_eq!(members[0].json("/v1/stats").await?["entries"], 0);
    Ok(())
}

#[tokio::test]
async fn a_delete_or_a_write_voids_the_lease() -> Result<()> {
    let [a, b] = group::start(&["--ack-timeout=1m"]).await?;
    for (method, path, left) in [
        ("DELETE", "/v1/kv/k", None),
        ("DELETE", "/v1/kv?prefix=k", None),
        ("PUT", "/v1/kv/k", Some("fresh")),
    ] {
        let token = lease(&a, "k?lease=1m&wait=0").await?;
        let ack = if path.contains('?') { "&ack=all" } else { "?ack=all" };
        b.send(method, &format!("{path}{ack}"), left.unwrap_or_default()).await?.expect(204)?;
        is_void(&a, "k", &token).await?;
        assert_eq!(a.get("k").await?.as_deref(), left);
    }
    Ok(())
}

#[tokio::test]
async fn a_delete_that_is_still_on_its_way_wins_over_the_fill() -> Result<()> {
    let mut core = Member::new("core")?;
    let proxy = Proxy::start(core.peer_address()).await?;
    core.set("advertise", proxy.address()).start().await?;
    let mut edge = Member::new("edge")?;
    edge.set("role", "edge").seeds(&[proxy.address()]).start().await?;

    let token = lease(&core, "k?lease=1m").await?;
    core.put("barrier?ack=all", "").await?;
    proxy.stall();
    let deleted = edge.delete("k").await?;
    until("a later version", || async { Ok(core.put("barrier", "").await? > deleted) }).await?;
    core.put(&format!("k?lease={token}"), "stale").await?;
    proxy.heal();
    core.sees("k", None).await
}

#[tokio::test]
async fn a_waiter_gives_up_in_time_or_takes_over_from_a_holder_that_died() -> Result<()> {
    let member = Member::alone(&[]).await?;
    lease(&member, "held?lease=1m").await?;
    member.send("GET", "/v1/kv/held?lease=1m&wait=50ms", "").await?.expect_problem(504, "another caller")?;

    let dead = lease(&member, "k?lease=200ms").await?;
    let heir = lease(&member, "k?lease=1m").await?;
    is_void(&member, "k", &dead).await?;
    is_void(&member, "other", &heir).await?;
    member.put(&format!("k?lease={heir}"), "v").await?;
    is_void(&member, "k", &heir).await?;
    assert_eq!(member.send("GET", "/v1/kv/k?lease=1m", "").await?.expect(200)?.text(), "v");

    for (query, complaint) in
        [("lease=2m", "to 1m"), ("lease=true", "lease: "), ("wait=1s", "give lease too")]
    {
        member.send("GET", &format!("/v1/kv/k?{query}"), "").await?.expect_problem(400, complaint)?;
    }
    Ok(())
}
