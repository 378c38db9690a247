//! Stopping and replacing members loses nothing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use covey_e2e::group;
use covey_e2e::program::Signal;

#[tokio::test]
async fn sigterm_hands_over_every_write_that_was_acknowledged() -> Result<()> {
    // Nothing but the hand-over would move the writes in time.
    let [mut a, b] = group::start(&["--replication-interval=1h", "--anti-entropy-interval=0"]).await?;
    let client = (*a).clone();
    let mut acknowledged = 0;
    while client.put(&format!("key/{acknowledged}"), "v").await.is_ok() {
        acknowledged += 1;
        if acknowledged == 200 {
            assert!(b.count("").await? < 200);
            a.signal(Signal::TERM)?;
        }
    }
    assert!(a.wait().await?.success());
    let entries = b.entries().await?;
    assert!(
        acknowledged >= 200 && (0..acknowledged).all(|index| entries.contains_key(&format!("key/{index}")))
    );
    Ok(())
}

#[tokio::test]
async fn sigterm_ends_a_member_that_is_not_ready_or_whose_peer_is_frozen() -> Result<()> {
    let [mut a, mut b] = group::plan(&["--shutdown-timeout=1s"])?;
    a.spawn()?;
    a.alive().await?;
    a.stop().await?;

    group::launch([&mut a, &mut b]).await?;
    b.signal(Signal::STOP)?;
    a.put("k", "v").await?;
    a.stop().await
}

#[tokio::test]
async fn a_rolling_restart_without_disks_loses_no_key() -> Result<()> {
    let mut members = group::start::<3>(&[]).await?;
    for (turn, index) in (1..).zip([2, 1, 0, 1]) {
        members[index].fill(&format!("{turn}/"), 500, 50).await?;
        members[index].restart().await?;
        assert_eq!(members[index].count("").await?, turn * 500);
    }
    assert_eq!(group::converged(&members.each_ref()).await?, 2000);
    Ok(())
}

#[tokio::test]
async fn d4_a_key_keeps_its_first_deadline_while_every_member_is_replaced() -> Result<()> {
    const TTL: Duration = Duration::from_hours(1);
    let mut members = group::start::<3>(&[]).await?;
    let version = members[0].put("long?ttl=1h&ack=all", "v").await?;
    let written = Instant::now();
    members[0].put("short?ttl=5s&ack=all", "v").await?;
    let short_deadline = Instant::now() + Duration::from_millis(5010);
    for member in &mut members {
        member.restart().await?;
    }
    for member in &members {
        let most = TTL - written.elapsed() + Duration::from_millis(2);
        let found = member.send("GET", "/v1/kv/long", "").await?.expect(200)?;
        let left = Duration::from_millis(found.header("covey-ttl").context("no deadline")?.parse()?);
        assert!(left <= most && left > TTL / 2, "{left:?} left of at most {most:?}");
        assert_eq!(found.version()?, version);
    }
    tokio::time::sleep_until(short_deadline.into()).await;
    for member in &members {
        assert_eq!(member.get("short").await?, None);
    }
    Ok(())
}
