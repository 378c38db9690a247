//! The process's logs and spans. Logs go to standard error, and spans to the OTLP endpoint if one is set.

use std::io::IsTerminal;
use std::time::Duration;

use covey_config::LogFormat;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tracing::Level;
use tracing_subscriber::filter::{EnvFilter, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use crate::{otlp, stderr};

/// These libraries log each retry or each stranger; Covey reports such faults once, in its own words.
const QUIET_LIBRARIES: &str = "kube_client=off,kube_runtime=off,rustls=off,h2=off";
/// How long the last spans, and the last metrics, may each delay the exit.
pub(crate) const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Whose spans and metrics these are, unless `OTEL_SERVICE_NAME` or `OTEL_RESOURCE_ATTRIBUTES` say otherwise.
#[derive(Clone, Debug)]
pub struct Service {
    pub(crate) name: &'static str,
    pub(crate) attributes: Vec<(&'static str, String)>,
    logs_in_spans: bool,
}

impl Service {
    pub fn new(name: &'static str, instance: &str) -> Self {
        Self { name, attributes: Vec::new(), logs_in_spans: false }
            .with("service.name", name)
            .with("service.version", env!("CARGO_PKG_VERSION"))
            .with("service.instance.id", instance)
    }

    pub fn with(mut self, attribute: &'static str, value: &str) -> Self {
        self.attributes.push((attribute, value.into()));
        self
    }

    /// Makes what is logged within a span an event of that span too.
    pub fn with_logs_in_spans(self) -> Self {
        Self { logs_in_spans: true, ..self }
    }
}

/// Start it before the runtime, and drop it after: that sends the last spans and lines.
#[derive(Debug)]
pub struct Telemetry {
    provider: Option<SdkTracerProvider>,
    tracer: Option<SdkTracer>,
}

impl Telemetry {
    /// Logs at `level` unless `RUST_LOG` says otherwise.
    pub fn start(service: &Service, format: LogFormat, level: Level) -> Self {
        let (provider, error) = match otlp::spans::provider(service) {
            Ok(provider) => (provider, None),
            Err(error) => (None, Some(error)),
        };
        let tracer = provider.as_ref().map(|provider| provider.tracer(service.name));
        let with_logs = service.logs_in_spans;
        let spans = tracer.clone().map(|tracer| {
            tracing_opentelemetry::layer()
                .with_tracer(tracer)
                .with_location(false)
                .with_threads(false)
                .with_tracked_inactivity(false)
                .with_filter(filter_fn(move |site| {
                    (site.is_span() || with_logs)
                        && site.target().starts_with("covey")
                        && *site.level() <= Level::INFO
                }))
        });

        stderr::start();
        let terminal = std::io::stderr().is_terminal();
        let logs = fmt::layer().with_writer(|| stderr::Lines).log_internal_errors(false);
        let logs = match (format, terminal) {
            (LogFormat::Text, _) | (LogFormat::Auto, true) => {
                let colour = terminal && otlp::variable("NO_COLOR").is_none();
                logs.with_ansi(colour).with_target(false).boxed()
            }
            _ => logs.json().flatten_event(true).with_span_list(false).boxed(),
        };
        let directives =
            otlp::variable("RUST_LOG").unwrap_or_else(|| format!("warn,covey={level},{QUIET_LIBRARIES}"));
        let filter = EnvFilter::builder().with_default_directive(level.into()).parse_lossy(directives);
        tracing_subscriber::registry().with(logs.with_filter(filter)).with(spans).init();

        // A cache must not stay down for the sake of its traces.
        if let Some(error) = error {
            tracing::error!(%error, "traces are off; correct the OTEL_* variables");
        }
        Self { provider, tracer }
    }

    /// `None` unless spans go anywhere.
    pub fn tracer(&self) -> Option<&SdkTracer> {
        self.tracer.as_ref()
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(provider) = &self.provider {
            // The exporter has already logged why it cannot deliver.
            let _ = provider.shutdown_with_timeout(FLUSH_TIMEOUT);
        }
        stderr::flush();
    }
}
