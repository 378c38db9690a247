//! What the metrics say in situations whose truth the test knows.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use covey_e2e::authority::Authority;
use covey_e2e::checkout::in_repository;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;
use serde_json::json;

use crate::links::Site;

async fn reaches(member: &Member, series: &str, wanted: impl Fn(f64) -> bool) -> Result<()> {
    until(series, || async {
        let value = member.metric(series).await?;
        anyhow::ensure!(wanted(value), "it is {value}");
        Ok(true)
    })
    .await
}

#[tokio::test]
async fn a_frozen_peer_lags_until_it_thaws_and_a_dead_one_is_missed() -> Result<()> {
    let [a, mut b] = group::start(&["--replication-timeout=5m"]).await?;
    let lag = r#"covey_peer_lag_seconds{peer="b"}"#;
    a.put("first?ack=all", "v").await?;

    b.signal(Signal::STOP)?;
    a.put("second", "v").await?;
    reaches(&a, lag, |seconds| seconds > 0.2).await?;
    b.signal(Signal::CONT)?;
    reaches(&a, lag, |seconds| seconds == 0.0).await?;

    let errors = r#"covey_peer_errors_total{peer="b"}"#;
    let before = a.metric(errors).await?;
    b.kill();
    reaches(&a, "covey_cores_ready", |ready| ready == 1.0).await?;
    assert_eq!((a.metric("covey_cores_expected").await?, a.metric(errors).await?), (2.0, before + 1.0));
    assert!(a.metric(lag).await.is_err(), "a peer that is gone has no lag");
    Ok(())
}

#[tokio::test]
async fn a_joiner_and_its_source_both_tell_its_progress() -> Result<()> {
    let mut members = group::plan(&["--bootstrap-chunk-size=20", "--replication-timeout=5m"])?;
    let proxies = group::behind_proxies(&mut members).await?;
    let [mut a, mut b] = members;
    a.set("seeds", "").start().await?;
    a.fill("key/", 3000, 1000).await?;
    proxies.iter().for_each(|proxy| proxy.stall_after(1 << 20));
    b.spawn()?;
    reaches(&b, "covey_bootstrap_progress_ratio", |part| (0.1..0.9).contains(&part)).await?;
    let pushed = &a.status().await?["members"][1];
    assert!(pushed["progress"].as_f64().is_some_and(|part| part < 0.9), "{pushed}");
    proxies.iter().for_each(|proxy| proxy.heal());
    b.ready().await?;
    assert_eq!(b.metric("covey_bootstrap_progress_ratio").await?, 1.0);
    Ok(())
}

#[tokio::test]
async fn edges_share_one_label_and_a_write_is_counted_once() -> Result<()> {
    let [mut a, mut b, mut c] = group::plan(&[])?;
    a.seeds(&[]).start().await?;
    for edge in [&mut b, &mut c] {
        edge.seeds(&[a.peer_address()]).set("role", "edge").start().await?;
    }
    b.put("k?ack=all", "v").await?;
    c.sees("k", Some("v")).await?;
    let mut counts = Vec::new();
    for member in [&a, &b, &c] {
        counts
            .push([member.metric("covey_puts_total").await?, member.metric("covey_replicated_total").await?]);
    }
    assert_eq!(counts, [[0.0, 1.0], [1.0, 0.0], [0.0, 1.0]]);
    let text = a.ops.send("GET", "/metrics", "").await?.text();
    assert_eq!(text.matches("{peer=").count(), text.matches(r#"{peer="(others)"}"#).count(), "{text}");
    assert!(a.metric(r#"covey_peer_sent_bytes_total{peer="(others)"}"#).await? > 0.0);
    Ok(())
}

#[tokio::test]
async fn a_value_counts_as_received_at_the_peer_and_not_at_its_writer() -> Result<()> {
    let [a, b] = group::start(&["--ack-timeout=1m"]).await?;
    a.put("large?ack=all", vec![7; 1 << 20]).await?;
    for (member, mebibytes) in [(&a, 0.0), (&b, 1.0)] {
        assert_eq!((member.metric("covey_received_bytes_total").await? / 1_048_576.0).floor(), mebibytes);
    }
    Ok(())
}

#[tokio::test]
async fn a_sample_of_requests_is_timed_and_the_certificate_tells_its_end() -> Result<()> {
    let mut member = Member::new("timed")?;
    Authority::new("authority")?.equip(&mut member, "cache.example")?;
    member.set("threads", 1).start().await?;
    for _ in 0..320 {
        member.get("k").await?;
    }
    let timed = member.metric(r#"covey_http_request_seconds_count{kind="read"}"#).await?;
    assert!((8.0..=12.0).contains(&timed), "{timed}");
    assert_eq!(member.metric(r#"covey_http_request_seconds_count{kind="write"}"#).await?, 0.0);
    let end = rcgen::CertificateParams::default().not_after.unix_timestamp();
    assert_eq!(member.metric("covey_certificate_expiry_timestamp_seconds").await?, end as f64);
    Ok(())
}

/// The metrics of a member that has everything: a certificate, a feed and a link.
async fn every_family() -> Result<BTreeSet<String>> {
    let (source, mut site) = (Site::<1>::plan(json!({}), &[]).await?, Site::<1>::plan(json!({}), &[]).await?);
    site.follow(&source, json!({}));
    Authority::new("authority")?.equip(&mut site.members[0], "cache.example")?;
    site.launch().await?;
    let page = site.members[0].ops.send("GET", "/metrics", "").await?.text();
    Ok(page
        .lines()
        .filter_map(|line| Some(line.strip_prefix("# TYPE ")?.split(' ').next()?.into()))
        .collect())
}

fn families_in(file: &str) -> Result<BTreeSet<String>> {
    let text = std::fs::read_to_string(in_repository(file)).with_context(|| file.to_owned())?;
    let words = text.split(|character: char| !character.is_ascii_lowercase() && character != '_');
    let names = words.filter(|word| word.starts_with("covey_") && !word.ends_with('_'));
    let family = |name: &str| {
        name.trim_end_matches("_total").trim_end_matches("_info").trim_end_matches("_bucket").into()
    };
    Ok(names.map(family).collect())
}

#[tokio::test]
async fn the_manual_lists_every_metric_and_nothing_names_one_that_does_not_exist() -> Result<()> {
    let families = every_family().await?;
    // One sentence covers the ops port's copies of the HTTP metrics.
    let wanted = families.iter().filter(|family| !family.starts_with("covey_ops_"));
    let listed = families_in("docs/metrics.md")?;
    let missing: Vec<_> = wanted.filter(|family| !listed.contains(*family)).collect();
    assert!(missing.is_empty(), "docs/metrics.md lacks {missing:?}");
    for file in [
        "docs/links.md",
        "docs/metrics.md",
        "docs/troubleshooting.md",
        "docs/observability.md",
        "charts/covey/monitoring/alerts.yaml",
        "charts/covey/monitoring/dashboard.json",
    ] {
        let unknown = &families_in(file)? - &families;
        assert!(unknown.is_empty(), "{file} names {unknown:?}");
    }
    Ok(())
}
