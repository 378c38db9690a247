//! A joiner is Ready only with the whole cache.

use std::time::Duration;

use anyhow::{Result, ensure};
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::proxy::Proxy;
use covey_e2e::wait::{throughout, until};

/// Two members that hold 4 MB, and a third that is not running yet.
async fn filled_pair_and_joiner(flags: &[&str]) -> Result<([Member; 3], [Proxy; 3])> {
    let mut members = group::plan(flags)?;
    let proxies = group::behind_proxies(&mut members).await?;
    let ([a, b, _], pair) = (&mut members, [proxies[0].address(), proxies[1].address()]);
    group::launch([a.seeds(&pair), b.seeds(&pair)]).await?;
    a.fill("key/", 4000, 1000).await?;
    group::converged(&[a, b]).await?;
    Ok((members, proxies))
}

async fn partly_filled(joiner: &Member) -> Result<()> {
    until("a part of the bootstrap", || async { Ok(joiner.status().await?["entries"].as_u64() > Some(0)) })
        .await?;
    ensure!(!joiner.is_ready().await?, "Ready with a part of the cache");
    Ok(())
}

#[tokio::test]
async fn d1_a_joiner_that_finds_no_peer_waits_and_then_holds_everything() -> Result<()> {
    let mut members = group::plan(&[])?;
    let [to_a, to_b] = group::behind_proxies(&mut members).await?;
    let [mut a, mut b] = members;
    a.seeds(&[]).start().await?;
    a.fill("key/", 2000, 100).await?;

    to_a.cut();
    b.seeds(&[to_a.address(), to_b.address()]).spawn()?;
    b.alive().await?;
    throughout("b is not Ready", Duration::from_secs(10), || async { Ok(!b.is_ready().await?) }).await?;
    b.ops.send("GET", "/livez", "").await?.expect(200)?;
    for (method, path) in [
        ("GET", "/v1/kv/k"),
        ("PUT", "/v1/kv/k"),
        ("GET", "/v1/kv"),
        ("GET", "/v1/count"),
        ("GET", "/v1/export"),
    ] {
        assert_eq!(b.send(method, path, "").await?.expect(503)?.header("retry-after"), Some("1"));
    }
    b.send("POST", "/v1/batch", r#"{"operations":[{"op":"get","key":"k"}]}"#).await?.expect(503)?;
    assert!(b.status().await?["waitingFor"].is_string());

    to_a.heal();
    b.ready().await?;
    assert_eq!(b.count("").await?, 2000);
    Ok(())
}

#[tokio::test]
async fn d2_writes_during_a_bootstrap_reach_the_joiner_without_anti_entropy() -> Result<()> {
    let ([a, b, mut c], proxies) =
        filled_pair_and_joiner(&["--anti-entropy-interval=0", "--bootstrap-chunk-size=20"]).await?;

    let writers = [(*a).clone(), (*b).clone()];
    let churn = async |round: usize| {
        let key = format!("key/{}", round * 37 % 4100);
        match round % 3 {
            0 => writers[round % 2].delete(&key).await,
            _ => writers[round % 2].put(&key, round.to_string()).await,
        }
    };
    // The pause makes sure that some writes fall into the middle of the bootstrap.
    proxies.iter().for_each(|proxy| proxy.stall_after(1 << 20));
    c.spawn()?;
    partly_filled(&c).await?;
    for round in 0..1_000_000 {
        churn(round).await?;
        if round == 300 {
            proxies.iter().for_each(|proxy| proxy.heal());
        }
        if round > 300 && c.is_ready().await? {
            break;
        }
    }
    assert!(group::converged(&[&a, &b, &c]).await? < 4000);
    Ok(())
}

#[tokio::test]
async fn another_member_finishes_a_bootstrap_whose_leader_is_killed() -> Result<()> {
    let ([mut a, mut b, mut c], proxies) = filled_pair_and_joiner(&["--bootstrap-chunk-size=20"]).await?;
    assert_eq!(b.status().await?["leader"], "a");

    // With b frozen, the entries that arrive can only be the leader's.
    b.signal(Signal::STOP)?;
    proxies.iter().for_each(|proxy| proxy.stall_after(1 << 20));
    c.spawn()?;
    partly_filled(&c).await?;
    a.kill();
    b.signal(Signal::CONT)?;
    // What was on its way from the leader is lost with it.
    proxies.iter().for_each(|proxy| proxy.cut());
    proxies.iter().for_each(|proxy| proxy.heal());
    c.ready().await?;
    assert_eq!(c.count("").await?, 4000);
    assert_eq!(c.status().await?["leader"], "b");
    Ok(())
}
