//! The cache's figures as metrics. They are read at each scrape, so requests pay nothing for them.
//!
//! The only label that grows with the cluster is `peer`, and the node bounds its values.

use std::collections::BTreeMap;
use std::fmt;

use covey_config::Settings;
use covey_core::{OTHER_PEERS, PeerCounters};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::Subject;
use crate::cache::{Kind, MemberStatus, Status};
use crate::telemetry::encode_single;

type Row<T, V> = (&'static str, &'static str, fn(&T) -> V);

const MEMBER_GAUGES: [Row<Status, Option<f64>>; 7] = [
    ("ready", "1 when the member holds the whole cache", |status| Some(status.ready.into())),
    (
        "stale_seconds",
        "For how long the member has been out of touch with a majority; 0 unless it is stale",
        |status| Some(status.stale_ms.unwrap_or(0) as f64 / 1000.0),
    ),
    ("decider", "1 on the member that decides atomic writes", |status| {
        Some((status.decider.as_ref() == Some(&status.name)).into())
    }),
    (
        "decider_missing_seconds",
        "For how long a writable core member has been Ready and heard no decider; otherwise 0",
        |status| Some(status.decider_missing_ms.unwrap_or(0) as f64 / 1000.0),
    ),
    ("cores_expected", "Writable core members that the cache should have", |status| {
        Some(status.cores_expected as f64)
    }),
    (
        "cores_ready",
        "Writable core members that are Ready, and reached directly or through a peer",
        |status| Some(status.cores_ready as f64),
    ),
    (
        "bootstrap_progress_ratio",
        "The part of the cache that the member holds; 1 once it is Ready",
        |status| Some(status.members.first()?.progress.unwrap_or(status.ready.into())),
    ),
];

const PEER_GAUGES: [Row<MemberStatus, Option<f64>>; 4] = [
    ("peer_lag_seconds", "The age of the oldest change that is unsent or overdue at the peer", |peer| {
        Some(peer.lag_ms as f64 / 1000.0)
    }),
    ("peer_backlog", "Changes that have not been sent to the peer", |peer| Some(peer.backlog as f64)),
    ("peer_clock_skew_seconds", "How far the peer's clock is ahead", |peer| {
        Some(peer.clock_skew_ms as f64 / 1000.0)
    }),
    ("peer_diverged", "1 when the digests differed while both members were idle", |peer| {
        peer.agrees.map(|agrees| f64::from(!agrees))
    }),
];

const PEER_COUNTERS: [Row<PeerCounters, u64>; 5] = [
    ("peer_batches_sent", "Batches of changes sent to the peer", |peer| peer.batches_sent),
    ("peer_entries_sent", "Changes sent to the peer", |peer| peer.entries_sent),
    ("peer_sent_bytes", "Bytes of frames sent to the peer, before compression", |peer| peer.bytes_sent),
    ("peer_errors", "Connections with the peer that ended in a failure", |peer| peer.errors),
    ("peer_discarded", "Changes refused from the peer, or dropped for it when it fell off the log", |peer| {
        peer.discarded
    }),
];

pub fn register(registry: &mut Registry, settings: &Settings, subject: Subject) {
    let registry = registry.sub_registry_with_prefix("covey");
    registry.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    let member =
        Info::new([("role", settings.role.to_string()), ("when_full", settings.when_full.to_string())]);
    registry.register("member", "The member's role, and what it does when memory is full", member);
    let tolerance = ConstGauge::new(settings.max_clock_skew.as_secs_f64());
    registry.register(
        "max_clock_skew_seconds",
        "The skew beyond which a peer's writes are refused",
        tolerance,
    );
    registry.register_collector(Box::new(subject));
}

impl Collector for Subject {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        if let Some(tls) = &self.tls {
            let help = "When the member's certificate expires, in seconds since 1970";
            encode_single(
                &mut encoder,
                "certificate_expiry_timestamp_seconds",
                help,
                ConstGauge::new(tls.expiry()),
            )?;
        }
        let Some(cache) = self.cache.get() else {
            let (name, help, _) = MEMBER_GAUGES[0];
            return encode_single(&mut encoder, name, help, ConstGauge::new(0.0));
        };
        for (name, help, kind, value) in cache.stats().each() {
            match kind {
                Kind::Counter => encode_single(&mut encoder, name, help, ConstCounter::new(value))?,
                Kind::Gauge => encode_single(&mut encoder, name, help, ConstGauge::new(value))?,
            }
        }
        cache.links().encode_metrics(&mut encoder)?;
        let (status, counters) = (cache.status(), cache.peer_counters());
        for (name, help, value) in MEMBER_GAUGES {
            value(&status)
                .map_or(Ok(()), |value| encode_single(&mut encoder, name, help, ConstGauge::new(value)))?;
        }
        for (name, help, value) in PEER_GAUGES {
            let series = worst_by_label(&status, &counters, value);
            let series = series.into_iter().map(|(peer, value)| (peer, ConstGauge::new(value)));
            by_peer(&mut encoder, (name, help, MetricType::Gauge), series)?;
        }
        for (name, help, value) in PEER_COUNTERS {
            let series =
                counters.iter().map(|(peer, counters)| (peer.as_str(), ConstCounter::new(value(counters))));
            by_peer(&mut encoder, (name, help, MetricType::Counter), series)?;
        }
        Ok(())
    }
}

/// Peers that share their counters share a gauge too, which shows the value furthest from zero.
fn worst_by_label<'a>(
    status: &'a Status,
    counters: &BTreeMap<String, PeerCounters>,
    value: fn(&MemberStatus) -> Option<f64>,
) -> BTreeMap<&'a str, f64> {
    let mut series = BTreeMap::new();
    for peer in status.members.iter().skip(1).filter(|peer| peer.direct) {
        let Some(value) = value(peer) else { continue };
        let label = if counters.contains_key(&peer.name) { &peer.name } else { OTHER_PEERS };
        let worst = series.entry(label).or_insert(value);
        if value.abs() > worst.abs() {
            *worst = value;
        }
    }
    series
}

fn by_peer<'a>(
    encoder: &mut DescriptorEncoder,
    (name, help, kind): (&str, &str, MetricType),
    mut series: impl Iterator<Item = (&'a str, impl EncodeMetric)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    series.try_for_each(|(peer, metric)| metric.encode(family.encode_family(&[("peer", peer)])?))
}
