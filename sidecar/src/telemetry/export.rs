//! The OTLP span exporter.
//!
//! Spans wait in the SDK's bounded queue, which drops the newest when it is full, and are sent from
//! threads of their own. A dead collector therefore slows no request and takes no more memory.

use covey_config::Settings;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::Fault;
use super::collector::{Collector, Protocol, SetupError, Signal, resource};

/// Gives `None` when the variables ask for no export.
pub(super) fn provider(settings: &Settings) -> Result<Option<SdkTracerProvider>, SetupError> {
    let Some(collector) = Signal::Traces.collector()? else { return Ok(None) };
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("otlp")
        .enable_all()
        .build()?;
    let otlp = {
        let _context = runtime.enter();
        otlp_exporter(&collector)?
    };
    let exporter = Exporter { otlp, runtime, fault: Mutex::default() };
    Ok(Some(
        SdkTracerProvider::builder().with_resource(resource(settings)).with_batch_exporter(exporter).build(),
    ))
}

fn otlp_exporter(collector: &Collector) -> Result<opentelemetry_otlp::SpanExporter, SetupError> {
    let builder = opentelemetry_otlp::SpanExporter::builder();
    Ok(match (collector.protocol, collector.is_secure()) {
        (Protocol::Grpc, false) => builder.with_tonic().build()?,
        (Protocol::Grpc, true) => {
            builder.with_tonic().with_tls_config(ClientTlsConfig::new().with_native_roots()).build()?
        }
        (Protocol::Http, false) => builder.with_http().build()?,
        (Protocol::Http, true) => builder.with_http().with_http_client(collector.https_client()?).build()?,
    })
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
