//! What crosses a link, and what becomes of it under faults.

use std::time::Duration;

use anyhow::Result;
use covey_e2e::otlp::Receiver;
use covey_e2e::proxy::Proxy;
use covey_e2e::wait::{throughout, until};
use serde_json::json;

use super::{Site, alike, following, link_is, order};

#[tokio::test]
async fn a_sink_gets_what_is_in_the_filter_with_versions_deadlines_and_deletes() -> Result<()> {
    let mut source = Site::<3>::plan(json!({"prefixes": ["user/"]}), &[]).await?;
    let mut sink = Site::<2>::plan(json!({}), &[]).await?;
    sink.follow(&source, json!({}));
    source.launch().await?;
    let from = &source.members[0];
    from.fill("user/old/", 2000, 1000).await?;
    from.put("secret/old", "v").await?;
    sink.launch().await?;
    following(&sink).await?;
    let to = &sink.members[1];
    assert_eq!(to.count("").await?, 2000);
    assert!(source.forwarded() < 1 << 20, "the values were not compressed");

    to.put("usual", "the sink's own").await?;
    from.put("secret/new", "v").await?;
    let version = from.with("content-type", "text/x-name").put("user/1?ttl=1h", "one").await?;
    let reply = to.send("GET", &format!("/v1/kv/user/1?min_version={version}"), "").await?.expect(200)?;
    assert_eq!((reply.version()?, reply.header("content-type")), (version, Some("text/x-name")));
    assert!((3_000_000..=3_600_000).contains(&reply.header("covey-ttl").unwrap_or_default().parse::<u64>()?));
    from.delete("user/old/7").await?;
    to.sees("user/old/7", None).await?;

    from.send("DELETE", "/v1/kv?prefix=us", "").await?.expect(204)?;
    until("only the sink's own key to be left", || async { Ok(to.entries().await?.keys().eq(["usual"])) })
        .await?;
    for member in &sink.members {
        assert!(member.metric("covey_link_applied_total{link=\"in\"}").await? > 100.0);
    }
    Ok(())
}

#[tokio::test]
async fn three_members_and_two_converge_over_a_slow_link_that_is_cut_and_healed() -> Result<()> {
    let flags = ["--tombstone-grace=0s", "--replication-log-size=100"];
    let (mut east, mut west) =
        (Site::<3>::plan(json!({}), &flags).await?, Site::<2>::plan(json!({}), &flags).await?);
    east.follow(&west, json!({"workers": 16}));
    west.follow(&east, json!({"workers": 16}));
    east.launch().await?;
    west.launch().await?;
    let (e, w) = (&east.members[0], &west.members[1]);
    let proxies = || east.proxies.iter().chain(&west.proxies);
    proxies().for_each(|proxy| proxy.delay(Duration::from_millis(40)));
    e.fill("east/", 50, 10).await?;
    w.fill("west/", 50, 10).await?;
    assert_eq!(alike(&[&east.members, &west.members]).await?, 100);
    following(&east).await?;
    following(&west).await?;

    proxies().for_each(Proxy::cut);
    link_is(e, "down", |link| link["state"] == "connecting" && link["error"].is_string()).await?;
    e.put("both", "first").await?;
    e.fill("many/", 500, 10).await?;
    e.delete("west/7").await?;
    w.send("DELETE", "/v1/kv?prefix=east/1", "").await?.expect(204)?;
    w.put("both", "second").await?;
    link_is(w, "behind", |link| link["lagMs"].as_u64() > Some(3000)).await?;

    proxies().for_each(Proxy::heal);
    assert_eq!(alike(&[&east.members, &west.members]).await?, 100 + 1 + 500 - 1 - 11);
    assert_eq!((e.get("both").await?.as_deref(), w.get("west/7").await?), (Some("second"), None));
    Ok(())
}

#[tokio::test]
async fn a_value_goes_round_a_ring_once() -> Result<()> {
    let plan = || Site::<1>::plan(json!({}), &[]);
    let (mut a, mut b, mut c) = (plan().await?, plan().await?, plan().await?);
    b.follow(&a, json!({}));
    c.follow(&b, json!({}));
    a.follow(&c, json!({}));
    for site in [&mut a, &mut b, &mut c] {
        site.launch().await?;
    }
    for site in [&a, &b, &c] {
        following(site).await?;
    }
    a.members[0].put("k", "v".repeat(100_000)).await?;
    assert_eq!(alike(&[&a.members, &b.members, &c.members]).await?, 1);
    throughout("the value is not sent again", Duration::from_secs(2), || async {
        let mut sent = 0.0;
        for member in [&a.members[0], &b.members[0], &c.members[0]] {
            sent += member.metric("covey_feed_sent_bytes_total{feed=\"out\"}").await?;
        }
        Ok((200_000.0..290_000.0).contains(&sent))
    })
    .await
}

#[tokio::test]
async fn a_link_with_one_endpoint_goes_on_when_a_member_dies_on_either_side() -> Result<()> {
    let (mut source, mut sink) =
        (Site::<3>::plan(json!({}), &[]).await?, Site::<2>::plan(json!({}), &[]).await?);
    sink.follow(&source, json!({"endpoints": [source.ports[2].address()], "discover": true}));
    source.launch().await?;
    sink.launch().await?;
    following(&sink).await?;
    // News of the other members comes with a heartbeat.
    throughout("the link is up", Duration::from_secs(3), || async { following(&sink).await.map(|()| true) })
        .await?;

    source.members[2].kill();
    source.members[0].fill("first/", 300, 10).await?;
    assert_eq!(alike(&[&source.members, &sink.members]).await?, 300);
    sink.members[0].kill();
    source.members[1].fill("second/", 300, 10).await?;
    assert_eq!(alike(&[&source.members, &sink.members]).await?, 600);
    Ok(())
}

#[tokio::test]
async fn a_smaller_sink_evicts_for_itself_and_does_not_fetch_the_evicted_again() -> Result<()> {
    let mut large = Site::<1>::plan(json!({}), &[]).await?;
    let mut small = Site::<2>::plan(json!({}), &["--max-memory=1Mi"]).await?;
    small.follow(&large, json!({}));
    large.follow(&small, json!({}));
    large.launch().await?;
    large.members[0].fill("key/", 8000, 500).await?;
    large.members[0].put("huge", vec![0; 2 << 20]).await?;
    small.launch().await?;
    following(&small).await?;
    following(&large).await?;

    order(&small.members[0], "links/in/sync").await?;
    let link = link_is(&small.members[0], "synced", |link| link["pending"] == 0).await?;
    assert!(link["lastSync"]["repaired"] == 0 && link["lastSync"]["skipped"].as_u64() > Some(1000), "{link}");
    assert!((500..2000).contains(&small.members[0].count("").await?));
    assert_eq!(large.members[0].count("").await?, 8001);
    Ok(())
}

#[tokio::test]
async fn a_traced_write_is_followed_across_a_link_and_syncs_have_spans() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let (mut source, mut sink) =
        (Site::<1>::plan(json!({}), &[]).await?, Site::<1>::plan(json!({}), &[]).await?);
    sink.follow(&source, json!({"sync": {"interval": "200ms"}}));
    for member in source.members.iter_mut().chain(&mut sink.members) {
        member.env("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.endpoint()).env("OTEL_BSP_SCHEDULE_DELAY", 50);
        member.start().await?;
    }
    following(&sink).await?;
    let traced =
        source.members[0].with("traceparent", "00-abababababababababababababababab-0101010101010101-01");
    traced.put("k", "v").await?;
    for (name, attribute) in
        [("covey.bootstrap", "total"), ("covey.anti_entropy", "repaired"), ("covey.replication", "entries")]
    {
        until(name, || async {
            let mut spans = receiver.spans().into_iter().filter(|span| span.name == name);
            Ok(spans.any(|span| {
                ["link", "peer", attribute].iter().all(|attribute| span.attributes.contains_key(*attribute))
                    && (name != "covey.replication" || span.trace_id == [0xab; 16])
            }))
        })
        .await?;
    }
    Ok(())
}
