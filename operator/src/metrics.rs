//! What the operator counts. Every label comes from a fixed set.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::kind::Kind;

type Labelled = Family<[(&'static str, String); 1], Counter>;

#[derive(Debug)]
pub struct Metrics {
    pub registry: Arc<Registry>,
    reconciles: Labelled,
    writes: Labelled,
    injections: Labelled,
    reconcile_seconds: Histogram,
    pub leader: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("covey_operator");
        let mut labelled = |name, help| {
            let family = Labelled::default();
            registry.register(name, help, family.clone());
            family
        };
        let reconciles = labelled("reconciles", "Reconciliations, by result");
        let writes = labelled("api_writes", "Writes to caches and their objects, by kind");
        let injections = labelled("injections", "Pods that the webhook saw, by result");
        let (reconcile_seconds, leader) =
            (Histogram::new(exponential_buckets(0.001, 4.0, 8)), Gauge::default());
        registry.register("reconcile_seconds", "The length of a reconciliation", reconcile_seconds.clone());
        registry.register("leader", "1 while this replica holds the Lease", leader.clone());
        covey_process::stderr::register(&mut registry);
        Self { registry: registry.into(), reconciles, writes, injections, reconcile_seconds, leader }
    }

    pub fn reconciled(&self, result: &'static str, took: std::time::Duration) {
        self.reconciles.get_or_create(&[("result", result.into())]).inc();
        self.reconcile_seconds.observe(took.as_secs_f64());
    }

    pub fn wrote(&self, kind: Kind) {
        self.writes.get_or_create(&[("kind", kind.to_string())]).inc();
    }

    pub fn reviewed(&self, result: &'static str) {
        self.injections.get_or_create(&[("result", result.into())]).inc();
    }

    pub fn encode(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("a String takes any write");
        text
    }
}
