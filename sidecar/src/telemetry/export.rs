//! The OTLP span exporter, set up by the standard `OTEL_*` variables.
//!
//! Spans wait in the SDK's bounded queue, which drops the newest when it is full, and are sent from
//! threads of their own. A dead collector therefore slows no request and takes no more memory.

use std::time::Duration;

use covey_config::Settings;
use opentelemetry::{Key, KeyValue};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{ExporterBuildError, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::Fault;

/// The specification's default for `OTEL_EXPORTER_OTLP_TIMEOUT`.
const DEFAULT_TIMEOUT_MILLIS: u64 = 10_000;

#[derive(Debug, thiserror::Error)]
pub(super) enum ExportError {
    #[error("the OTLP protocol {0:?} is not supported; use grpc or http/protobuf")]
    Protocol(String),
    #[error(transparent)]
    Exporter(#[from] ExporterBuildError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Gives `None` when the variables ask for no export.
pub(super) fn provider(settings: &Settings) -> Result<Option<SdkTracerProvider>, ExportError> {
    let says = |name, word: &str| variable(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
    let off = says("OTEL_SDK_DISABLED", "true") || says("OTEL_TRACES_EXPORTER", "none");
    let Some(endpoint) = otlp_variable("ENDPOINT").filter(|_| !off) else { return Ok(None) };

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("otlp")
        .enable_all()
        .build()?;
    let otlp = {
        let _context = runtime.enter();
        otlp_exporter(&endpoint)?
    };
    let exporter = Exporter { otlp, runtime, fault: Mutex::default() };
    Ok(Some(
        SdkTracerProvider::builder().with_resource(resource(settings)).with_batch_exporter(exporter).build(),
    ))
}

fn otlp_exporter(endpoint: &str) -> Result<opentelemetry_otlp::SpanExporter, ExportError> {
    let builder = opentelemetry_otlp::SpanExporter::builder();
    let secure = endpoint.starts_with("https:");
    let protocol = otlp_variable("PROTOCOL").unwrap_or_else(|| usual_protocol(endpoint).into());
    let timeout = otlp_variable("TIMEOUT").and_then(|millis| millis.parse().ok());
    let timeout = Duration::from_millis(timeout.unwrap_or(DEFAULT_TIMEOUT_MILLIS));
    Ok(match (protocol.to_ascii_lowercase().as_str(), secure) {
        ("grpc", false) => builder.with_tonic().build()?,
        ("grpc", true) => {
            builder.with_tonic().with_tls_config(ClientTlsConfig::new().with_native_roots()).build()?
        }
        ("http/protobuf", false) => builder.with_http().build()?,
        ("http/protobuf", true) => {
            let connector = hyper_rustls::HttpsConnectorBuilder::new()
                .with_provider_and_native_roots(crate::tls::provider())?
                .https_only();
            let client = HyperClient::new(connector.enable_http1().build(), timeout, None);
            builder.with_http().with_http_client(client).build()?
        }
        _ => return Err(ExportError::Protocol(protocol)),
    })
}

/// SDKs disagree on the default protocol, so an endpoint's conventional port or path decides.
fn usual_protocol(endpoint: &str) -> &'static str {
    let http =
        endpoint.parse::<http::Uri>().is_ok_and(|uri| uri.port_u16() == Some(4318) || uri.path().len() > 1);
    if http { "http/protobuf" } else { "grpc" }
}

/// This member's attributes, unless `OTEL_SERVICE_NAME` or `OTEL_RESOURCE_ATTRIBUTES` give others.
fn resource(settings: &Settings) -> Resource {
    let given = Resource::builder().build();
    let ours = [
        ("service.name", "covey"),
        ("service.version", env!("CARGO_PKG_VERSION")),
        ("service.instance.id", &settings.name),
        ("covey.cluster", &settings.cluster),
    ];
    let open =
        |name| given.get(&Key::new(name)).is_none_or(|value| value.as_str().starts_with("unknown_service"));
    let missing = ours.into_iter().filter(|(name, _)| open(*name));
    Resource::builder()
        .with_attributes(missing.map(|(name, value)| KeyValue::new(name, value.to_owned())))
        .build()
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn otlp_variable(suffix: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{suffix}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{suffix}")))
}

/// Gives the OTLP clients the runtime that the SDK's export thread lacks, and reports outages.
#[derive(Debug)]
struct Exporter {
    otlp: opentelemetry_otlp::SpanExporter,
    runtime: Runtime,
    fault: Mutex<Fault>,
}

impl SpanExporter for Exporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let result = self.runtime.block_on(self.otlp.export(batch));
        match &result {
            Ok(()) if self.fault.lock().ends() => tracing::info!("the OTLP collector takes spans again"),
            Err(error) if self.fault.lock().begins() => {
                tracing::warn!(%error, "dropping spans until the OTLP collector takes them");
            }
            _ => {}
        }
        result
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}

#[cfg(test)]
mod tests {
    use super::usual_protocol;

    #[test]
    fn an_endpoint_implies_its_usual_protocol() {
        assert_eq!(usual_protocol("http://collector:4317"), "grpc");
        assert_eq!(usual_protocol("http://collector:4318"), "http/protobuf");
        assert_eq!(usual_protocol("https://collector/v1/traces"), "http/protobuf");
    }
}
