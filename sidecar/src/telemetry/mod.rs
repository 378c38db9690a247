//! What the member adds to the process's telemetry: what is sampled, and how a trace crosses between members.

mod latency;
mod propagation;
pub mod sampling;

use covey_config::Settings;
use covey_process::Service;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use tracing::Level;

pub use covey_process::Fault;
pub use latency::{Stopwatch, latency_histogram};
pub use propagation::{caller_context, continue_trace, exporting, remote_context, traceparent, tracer};

/// Writes a metric that has no labels.
pub fn encode_single(
    encoder: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    metric: impl EncodeMetric,
) -> std::fmt::Result {
    metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
}

pub fn service(settings: &Settings) -> Service {
    Service::new("covey", &settings.name).with("covey.cluster", &settings.cluster)
}

/// The process's logging and tracing. Start it before the runtime, and drop it after: that sends the last spans.
#[derive(Debug)]
pub struct Telemetry {
    _process: covey_process::Telemetry,
}

impl Telemetry {
    /// Logs at `level` unless `RUST_LOG` says otherwise.
    pub fn start(settings: &Settings, level: Level) -> Self {
        let process = covey_process::Telemetry::start(&service(settings), settings.log_format, level);
        if let Some(tracer) = process.tracer() {
            propagation::enable(tracer.clone());
        }
        Self { _process: process }
    }
}
