//! The cache's figures as metrics. They are read at each scrape, so requests pay nothing for them,
//! and a peer's series end when the peer is gone.

use std::collections::HashSet;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::Subject;
use crate::cache::{Kind, MemberStatus, Status};

pub fn register(registry: &mut Registry, subject: Subject) {
    let registry = registry.sub_registry_with_prefix("covey");
    registry.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register_collector(Box::new(subject));
}

impl Collector for Subject {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Some(cache) = self.cache.get() else { return Ok(()) };
        for (name, help, kind, value) in cache.stats().each() {
            match kind {
                Kind::Counter => single(&mut encoder, name, help, ConstCounter::new(value))?,
                Kind::Gauge => single(&mut encoder, name, help, ConstGauge::new(value))?,
            }
        }
        let status = cache.status();
        single(
            &mut encoder,
            "ready",
            "1 when the member holds the whole cache",
            ConstGauge::new(u64::from(status.ready)),
        )?;
        each_peer(
            &mut encoder,
            &status,
            "peer_backlog",
            "Changes that the peer has not acknowledged",
            |peer| Some(peer.backlog as f64),
        )?;
        each_peer(
            &mut encoder,
            &status,
            "peer_clock_skew_seconds",
            "How far the peer's clock is ahead",
            |peer| Some(peer.clock_skew_ms as f64 / 1000.0),
        )?;
        each_peer(
            &mut encoder,
            &status,
            "peer_agrees",
            "1 when the last comparison of digests found no difference",
            |peer| peer.agrees.map(f64::from),
        )
    }
}

fn single(encoder: &mut DescriptorEncoder, name: &str, help: &str, metric: impl EncodeMetric) -> fmt::Result {
    metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
}

fn each_peer(
    encoder: &mut DescriptorEncoder,
    status: &Status,
    name: &str,
    help: &str,
    value: impl Fn(&MemberStatus) -> Option<f64>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
    // A restarted peer can briefly be listed twice, and a repeated series would spoil the whole scrape.
    let mut seen = HashSet::from([&status.name]);
    for peer in status.members.iter().filter(|member| seen.insert(&member.name)) {
        if let Some(value) = value(peer) {
            family.encode_family(&[("peer", peer.name.as_str())])?.encode_gauge(&value)?;
        }
    }
    Ok(())
}
