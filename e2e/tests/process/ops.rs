//! Probes, metrics and status.

use anyhow::Result;
use covey_e2e::group;

#[tokio::test]
async fn the_ops_port_reports_on_the_member_but_shows_no_key_or_value() -> Result<()> {
    let [a, b] = group::start(&[]).await?;
    a.put("private-key?ack=all", "private-value").await?;
    a.get("private-key").await?;
    a.get("private-miss").await?;
    assert_eq!(a.metric("covey_ready").await?, 1.0);
    assert_eq!(a.metric("covey_hits_total").await?, 1.0);
    assert_eq!(a.metric("covey_misses_total").await?, 1.0);
    assert_eq!(a.metric("covey_http_responses_total{class=\"4xx\"}").await?, 1.0);
    assert_eq!(a.metric("covey_peer_backlog{peer=\"b\"}").await?, 0.0);
    assert_eq!((b.metric("covey_entries").await?, b.metric("covey_puts_total").await?), (1.0, 0.0));
    assert_eq!(a.json("/v1/stats").await?["hits"], 1);

    let status = b.ops.json("/status").await?;
    assert_eq!([&status["name"], &status["state"], &status["leader"]], ["b", "ready", "a"]);
    for path in ["/", "/livez", "/readyz", "/status", "/metrics"] {
        assert!(!a.ops.send("GET", path, "").await?.expect(200)?.text().contains("private"));
    }
    a.ops.send("GET", "/v1/kv/private-key", "").await?.expect_problem(404, "/metrics")?;
    a.ops.send("POST", "/v1/admin/leave", "").await?.expect(404)?;
    Ok(())
}

#[tokio::test]
async fn each_metric_is_described_once() -> Result<()> {
    let [a, _b] = group::start(&[]).await?;
    let text = a.ops.send("GET", "/metrics", "").await?.text();
    let mut names: Vec<_> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    names.sort_unstable();
    assert!(names.len() > 10 && names.iter().all(|name| name.starts_with("covey_")));
    assert!(names.windows(2).all(|pair| pair[0] != pair[1]), "{names:?}");
    assert!(text.ends_with("# EOF\n") && !text.contains("_total_total"), "{text}");
    Ok(())
}
