//! The operator's logs, on standard error, and its spans, sent over OTLP/gRPC when an endpoint is set.

use std::io::IsTerminal;
use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{ExporterBuildError, SpanExporter, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Level;
use tracing_subscriber::filter::{EnvFilter, Targets};
use tracing_subscriber::prelude::*;

/// The client would log each error that the operator reports with its cache.
const DEFAULT_FILTER: &str = "warn,covey_operator=info,kube_client=off,kube_runtime=off";

/// Sends the last spans when dropped, which needs the runtime that it was started in.
#[derive(Debug)]
pub struct Telemetry(Option<SdkTracerProvider>);

impl Telemetry {
    pub fn start() -> Self {
        let provider = provider();
        let spans = provider.iter().flatten().next().map(|provider| {
            let ours = Targets::new().with_target("covey_operator", Level::INFO);
            tracing_opentelemetry::layer().with_tracer(provider.tracer("covey-operator")).with_filter(ours)
        });
        let logs = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
        let logs = match std::io::stderr().is_terminal() {
            true => logs.boxed(),
            false => logs.json().flatten_event(true).with_span_list(false).boxed(),
        };
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| DEFAULT_FILTER.into());
        tracing_subscriber::registry().with(logs.with_filter(filter)).with(spans).init();
        Self(provider.unwrap_or_else(|error| {
            tracing::error!(%error, "traces are off; correct the OTEL_* variables");
            None
        }))
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(Err(error)) =
            self.0.as_ref().map(|spans| spans.shutdown_with_timeout(Duration::from_secs(2)))
        {
            tracing::warn!(%error, "the last spans were not sent");
        }
    }
}

fn provider() -> Result<Option<SdkTracerProvider>, ExporterBuildError> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let endpoint =
        variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").or_else(|| variable("OTEL_EXPORTER_OTLP_ENDPOINT"));
    let Some(endpoint) = endpoint else { return Ok(None) };
    let mut exporter = SpanExporter::builder().with_tonic();
    if endpoint.starts_with("https:") {
        exporter = exporter.with_tls_config(ClientTlsConfig::new().with_native_roots());
    }
    let service = variable("OTEL_SERVICE_NAME").unwrap_or_else(|| "covey-operator".into());
    let provider =
        SdkTracerProvider::builder().with_resource(Resource::builder().with_service_name(service).build());
    Ok(Some(provider.with_batch_exporter(exporter.build()?).build()))
}
