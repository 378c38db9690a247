//! One wrong clock cannot poison the cluster.

use std::time::SystemTime;

use anyhow::Result;
use covey_e2e::faketime::WallClock;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::wait::until;

const DAY: f64 = 86_400.0;

/// Whether a version's stamp, which begins with 48 bits of milliseconds, is within minutes of the true time.
fn is_timely(version: &str) -> Result<bool> {
    let millis = u128::from_str_radix(&version[..12], 16)?;
    Ok(millis.abs_diff(SystemTime::UNIX_EPOCH.elapsed()?.as_millis()) < 600_000)
}

/// Sets the clock of `c` a year ahead and writes through it.
async fn poisoned() -> Result<([Member; 3], WallClock)> {
    let [mut a, mut b, mut c] = group::plan(&["--ack-timeout=1m"])?;
    let clock = WallClock::of(&mut c)?;
    group::launch([&mut a, &mut b, c.with_disk()]).await?;
    a.put("k", "before").await?;
    a.put("expiring?ttl=1h&ack=all", "v").await?;

    clock.set("+1y")?;
    assert!(!is_timely(&c.put("k", "from the future").await?)?);
    c.put("planted", "from the future").await?;
    c.delete("expiring?ack=disk").await?;
    for member in [&a, &b] {
        member.stat_is("refusedForSkew", |refused| refused > 0).await?;
        member.logs("clock skew is beyond --max-clock-skew").await?;
        let skew = || member.metric(r#"covey_peer_clock_skew_seconds{peer="c"}"#);
        until("the skew to be exported", || async { Ok(skew().await? > 364.0 * DAY) }).await?;
        assert_eq!(member.get("k").await?.as_deref(), Some("before"));
        assert!(is_timely(&member.put("probe", "v").await?)?);
    }
    Ok(([a, b, c], clock))
}

async fn recovers([a, b, mut c]: [Member; 3]) -> Result<()> {
    a.put("k", "after").await?;
    c.sees("k", Some("after")).await?;
    c.sees("expiring", Some("v")).await?;
    assert!(is_timely(&c.put("probe", "from c").await?)?);
    a.sees("probe", Some("from c")).await?;
    assert_eq!(group::converged(&[&a, &b, &c]).await?, 3);
    assert_eq!(a.get("planted").await?, None);

    // Nothing of the wrong time is left on its disk.
    c.stop().await?;
    c.seeds(&[]).start().await?;
    assert_eq!(c.entries().await?, a.entries().await?);
    assert!(is_timely(&c.put("probe", "alone").await?)?);
    Ok(())
}

#[tokio::test]
#[ignore = "needs faketime"]
async fn d8_a_clock_a_year_ahead_is_reported_and_poisons_nothing() -> Result<()> {
    let (members, clock) = poisoned().await?;
    clock.set("+0")?;
    recovers(members).await
}

#[tokio::test]
#[ignore = "needs faketime"]
async fn d8_a_disk_written_a_year_ahead_poisons_nothing() -> Result<()> {
    let (mut members, clock) = poisoned().await?;
    members[2].kill();
    clock.set("+0")?;
    members[2].start().await?;
    recovers(members).await
}

#[tokio::test]
#[ignore = "needs faketime"]
async fn a_restart_with_the_clock_set_back_revives_nothing_and_new_writes_win() -> Result<()> {
    let [mut a, mut b] = group::plan(&["--ack-timeout=1m", "--max-clock-skew=10m"])?;
    let clock = WallClock::of(&mut b)?;
    group::launch([&mut a, b.with_disk()]).await?;
    b.put("expired?ttl=1s&ack=disk", "v").await?;
    b.sees("expired", None).await?;
    let old = b.put("k?ack=disk", "old").await?;
    a.sees("k", Some("old")).await?;
    b.kill();

    // First alone, where no peer can tell it the time.
    clock.set("-1d")?;
    a.seeds(&[]).restart().await?;
    b.seeds(&[]).start().await?;
    assert_eq!(b.get("expired").await?, None);
    assert!(b.put("k", "new").await? > old);

    b.stop().await?;
    b.seeds(&[a.peer_address()]).start().await?;
    a.sees("k", Some("new")).await?;
    a.put("k", "newest").await?;
    b.sees("k", Some("newest")).await?;
    assert_eq!(group::converged(&[&a, &b]).await?, 1);
    Ok(())
}
