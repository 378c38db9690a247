//! The OTLP span exporter.
//!
//! Spans wait in the SDK's bounded queue, which drops the newest when it is full, and are sent from
//! threads of their own. A dead collector therefore slows no request and takes no more memory.

use opentelemetry_otlp::{WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::collector::{Collector, Protocol, SetupError, Signal, resource};
use crate::threads::Threads;
use crate::{Fault, Service};

/// Gives `None` when the variables ask for no export.
pub(crate) fn provider(service: &Service) -> Result<Option<SdkTracerProvider>, SetupError> {
    let Some(collector) = Signal::Traces.collector()? else { return Ok(None) };
    // One more resolves the collector's name, and the SDK starts the third.
    let runtime = Threads { workers: 1, blocking: 1, others: 1 }.start()?;
    let otlp = {
        let _context = runtime.enter();
        otlp_exporter(&collector)?
    };
    let exporter = Exporter { otlp, runtime, fault: Mutex::default() };
    Ok(Some(
        SdkTracerProvider::builder().with_resource(resource(service)).with_batch_exporter(exporter).build(),
    ))
}

fn otlp_exporter(collector: &Collector) -> Result<opentelemetry_otlp::SpanExporter, SetupError> {
    let builder = opentelemetry_otlp::SpanExporter::builder();
    Ok(match collector.protocol {
        Protocol::Grpc => match &collector.certificates {
            Some(certificates) => builder.with_tonic().with_tls_config(certificates.for_grpc()).build()?,
            None => builder.with_tonic().build()?,
        },
        Protocol::Http => match collector.https_client()? {
            Some(client) => builder.with_http().with_http_client(client).build()?,
            None => builder.with_http().build()?,
        },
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
