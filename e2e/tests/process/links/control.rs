//! Orders to feeds and links at run time.

use std::time::Duration;

use anyhow::Result;
use covey_e2e::wait::{throughout, until};
use serde_json::json;

use super::{Site, alike, following, link_is, order};
use crate::commands::{fails, succeeds};

const A_WHILE: Duration = Duration::from_millis(1500);

#[tokio::test]
async fn a_suspended_link_stays_so_across_a_restart_and_then_catches_up() -> Result<()> {
    let mut source = Site::<1>::plan(json!({}), &["--replication-log-size=100"]).await?;
    let mut sink = Site::<2>::plan(json!({}), &[]).await?;
    sink.follow(&source, json!({}));
    source.launch().await?;
    sink.launch().await?;
    following(&sink).await?;

    succeeds(&sink.members[0], &["link", "suspend", "in"]).await?;
    sink.members[0].restart().await?;
    let (from, [a, b]) = (&source.members[0], &sink.members);
    until("the streams to end", || async {
        Ok(from.metric("covey_feed_streams{feed=\"out\"}").await? == 0.0)
    })
    .await?;
    from.fill("key/", 1000, 10).await?;
    throughout("nothing arrives", A_WHILE, || async { Ok(b.count("").await? == 0) }).await?;
    assert!(succeeds(a, &["link", "status"]).await?.starts_with("in is suspended."));
    succeeds(b, &["link", "resume", "in"]).await?;
    assert_eq!(alike(&[&source.members, &sink.members]).await?, 1000);
    Ok(())
}

#[tokio::test]
async fn what_overflows_while_a_feed_is_suspended_is_counted_and_repaired() -> Result<()> {
    let mut source = Site::<2>::plan(json!({}), &["--replication-log-size=100", "--ack-timeout=1m"]).await?;
    let mut sink = Site::<1>::plan(json!({}), &[]).await?;
    sink.follow(&source, json!({"endpoints": [source.ports[1].address()], "sync": {"logRepairs": true}}));
    source.launch().await?;
    sink.launch().await?;
    following(&sink).await?;
    let (from, to) = (&source.members[0], &sink.members[0]);

    succeeds(from, &["feed", "suspend", "out"]).await?;
    link_is(to, "turned away", |link| link["error"].as_str().is_some_and(|text| text.contains("suspended")))
        .await?;
    from.fill("key/", 1000, 10).await?;
    from.put("line%0Abreak?ack=all", "v").await?;
    succeeds(from, &["feed", "resume", "out"]).await?;
    let link = link_is(to, "repaired", |link| link["lastSync"]["repaired"] == 1001).await?;
    assert!(link["overflowed"].as_u64() >= Some(1001), "{link}");
    to.logs(r"key=line\nbreak").await?;
    assert!(succeeds(from, &["feed", "status"]).await?.contains("/in has synced until 20"));
    Ok(())
}

#[tokio::test]
async fn live_changes_pass_a_throttled_first_sync_which_ends_when_the_limit_is_raised() -> Result<()> {
    let (mut source, mut sink) =
        (Site::<1>::plan(json!({}), &[]).await?, Site::<1>::plan(json!({}), &[]).await?);
    sink.follow(&source, json!({"bandwidth": "16Ki", "workers": 1}));
    source.launch().await?;
    source.members[0].fill("old/", 5000, 1000).await?;
    sink.launch().await?;
    let (from, to) = (&source.members[0], &sink.members[0]);
    until("the sync to begin", || async { Ok(to.count("old/").await? > 0) }).await?;
    from.put("live", "v").await?;
    to.sees("live", Some("v")).await?;
    throughout("the limit holds", A_WHILE, || async { Ok(to.count("old/").await? < 2500) }).await?;

    succeeds(to, &["link", "limit", "in", "--bandwidth", "1Gi", "--workers", "8"]).await?;
    let link = link_is(to, "following", |link| link["state"] == "following").await?;
    assert_eq!((&link["workers"], to.count("").await?), (&json!(8), 5001));
    succeeds(to, &["link", "limit", "in"]).await?;
    link_is(to, "at its settings", |link| link["workers"] == 1 && link["bandwidth"] == 16384).await.map(drop)
}

#[tokio::test]
async fn a_feed_that_only_repairs_is_synced_and_backfilled_in_parts() -> Result<()> {
    let mut source = Site::<1>::plan(json!({"repairOnly": true}), &[]).await?;
    let mut sink = Site::<2>::plan(json!({}), &[]).await?;
    sink.follow(&source, json!({"sync": {"interval": "1d"}}));
    source.launch().await?;
    sink.launch().await?;
    following(&sink).await?;
    let (from, to) = (&source.members[0], &sink.members[0]);
    for prefix in ["a/", "b/", "c/"] {
        from.fill(prefix, 100, 10).await?;
    }
    throughout("nothing arrives", A_WHILE, || async { Ok(to.count("").await? == 0) }).await?;

    for (arguments, repaired, count) in [
        (["backfill", "--over", "..2020-01-01T00:00:00Z"], 0, 0),
        (["backfill", "--prefix", "a/"], 100, 100),
        (["sync", "--prefix", "b/"], 100, 200),
        (["sync", "--over", "1h"], 100, 300),
    ] {
        let result = succeeds(to, &[&["link"][..], &arguments, &["in", "--wait"]].concat()).await?;
        assert_eq!(
            result,
            format!("The {} is done: {repaired} repaired, 0 skipped, 0 refused.\n", arguments[0])
        );
        assert_eq!(to.count("").await?, count, "{arguments:?}");
    }
    let before = source.forwarded();
    assert!(succeeds(to, &["link", "sync", "in", "--wait"]).await?.contains("0 repaired"));
    assert!(source.forwarded() - before < 10 << 10);
    assert!(!to.ops.json("/status").await?["links"].to_string().contains("\"b/"));
    Ok(())
}

#[tokio::test]
async fn a_wrong_order_is_refused_with_its_cure() -> Result<()> {
    let (source, mut sink) = (Site::<1>::plan(json!({}), &[]).await?, Site::<1>::plan(json!({}), &[]).await?);
    sink.follow(&source, json!({}));
    sink.launch().await?;
    let member = &sink.members[0];
    fails(member, &["link", "suspend", "east"], 3, "no link \"east\"").await?;
    fails(member, &["link", "limit", "in", "--workers", "0"], 1, "between 1 and 32").await?;
    fails(member, &["feed", "limit", "out", "--bandwidth", "10"], 1, "the unit").await?;
    fails(member, &["link", "sync", "in", "--over", "yesterday"], 1, "such as 1h").await?;
    for _ in 0..16 {
        order(member, "links/in/sync").await?;
    }
    member.send("POST", "/v1/admin/links/in/sync", "").await?.expect_problem(503, "too many").map(drop)
}
