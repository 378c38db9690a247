//! Logs: their form, and how few they are.

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::wait::until;
use serde_json::Value;

#[tokio::test]
async fn without_a_terminal_logs_are_json_and_a_sound_member_adds_none() -> Result<()> {
    let [mut a, mut b] = group::plan(&["--anti-entropy-interval=100ms"])?;
    a.unset("log-format").seeds(&[]).start().await?;
    b.start().await?;
    group::connected(&[&a, &b]).await?;
    a.runs_rounds(3).await?;
    group::decider(&[&a, &b]).await?;
    let before = a.log();
    a.fill("private/", 100, 10).await?;
    a.runs_rounds(5).await?;
    assert_eq!(a.log(), before);
    let lines = before.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    assert!(lines.iter().all(|line| line["level"] == "INFO" && line["timestamp"].is_string()), "{before}");
    assert!(lines.iter().any(|line| line["message"] == "peer connected" && line["peer"] == "b"), "{before}");
    Ok(())
}

#[tokio::test]
async fn a_peer_that_keeps_failing_is_counted_but_logged_only_at_first() -> Result<()> {
    let mut members = group::plan::<2>(&["--replication-retry-delay=10ms"])?;
    let proxies = group::behind_proxies(&mut members).await?;
    group::launch(members.each_mut()).await?;
    let [a, b] = &members;
    let errors = || a.metric(r#"covey_peer_errors_total{peer="b"}"#);
    for losses in 1..=6 {
        proxies.iter().for_each(|proxy| proxy.cut());
        until("the loss to be counted", || async { Ok(errors().await? >= f64::from(losses)) }).await?;
        proxies.iter().for_each(|proxy| proxy.heal());
        group::connected(&[a, b]).await?;
    }
    let lines = |text| a.log().matches(text).count();
    assert_eq!(lines("peer lost again and again"), 1);
    assert!(lines("peer lost") <= 3 && lines("peer connected") <= 3);
    Ok(())
}
