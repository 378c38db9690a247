//! Sends the metrics over OTLP, at an interval and once more at the end. Each push is a fresh reading with
//! cumulative values, so nothing is queued, and a push that fails loses only its moment.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::registry::Registry;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::collector::{milliseconds, resource, variable};
use super::reading::Reader;
use super::sender::{PushError, Sender};
use crate::telemetry::FLUSH_TIMEOUT;
use crate::{Fault, Service};

/// The specification's default for `OTEL_METRIC_EXPORT_INTERVAL`.
const DEFAULT_INTERVAL: Duration = Duration::from_mins(1);

/// Pushes until it is finished or dropped, unless the variables ask for no export.
#[derive(Debug)]
pub struct Pusher {
    finishing: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Pusher {
    pub fn start(service: &Service, registry: Arc<Registry>) -> Self {
        let (reader, finishing) = (Reader::new(registry, &resource(service)), CancellationToken::new());
        Self { task: AbortOnDropHandle::new(tokio::spawn(run(reader, finishing.clone()))), finishing }
    }

    /// Sends a last reading, which is the only one of a process that lives for less than the interval.
    pub async fn finish(self) {
        self.finishing.cancel();
        let _ = self.task.await;
    }
}

async fn run(reader: Reader, finishing: CancellationToken) {
    let mut sender = match Sender::from_variables() {
        Ok(Some(sender)) => sender,
        Ok(None) => return,
        Err(error) => return tracing::error!(%error, "OTLP metrics are off; correct the OTEL_* variables"),
    };
    let interval = milliseconds(variable("OTEL_METRIC_EXPORT_INTERVAL")).unwrap_or(DEFAULT_INTERVAL);
    let mut fault = Fault::default();
    let regularly = async {
        loop {
            sleep(interval).await;
            report(sender.send(&reader.read()).await, &mut fault);
        }
    };
    let _: Option<()> = finishing.run_until_cancelled(regularly).await;
    let last = timeout(FLUSH_TIMEOUT, sender.send(&reader.read())).await;
    report(last.unwrap_or(Err(PushError::Silent)), &mut fault);
}

fn report(outcome: Result<(), PushError>, fault: &mut Fault) {
    match outcome {
        Ok(()) if fault.ends() => tracing::info!("the OTLP collector takes metrics again"),
        // Jaeger and Tempo answer so, and nothing is wrong.
        Err(PushError::Unwanted) if fault.begins() => {
            tracing::info!("the OTLP collector takes no metrics; OTEL_METRICS_EXPORTER=none stops them");
        }
        Err(error) if fault.begins() => {
            tracing::warn!(%error, "dropping metrics until the OTLP collector takes them");
        }
        _ => {}
    }
}
