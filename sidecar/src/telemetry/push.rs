//! Sends the metrics over OTLP. Each push is a fresh reading with cumulative values, so nothing is
//! queued, and a push that fails loses only its moment.

use std::sync::Arc;
use std::time::Duration;

use covey_config::Settings;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use opentelemetry_http::HttpClient;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::metrics::v1::metrics_service_client::MetricsServiceClient;
use percent_encoding::percent_decode_str;
use prometheus_client::registry::Registry;
use prost::Message;
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, ClientTlsConfig};

use super::Fault;
use super::collector::{Protocol, SetupError, Signal, milliseconds, resource, variable};
use super::reading::Reader;

/// The specification's default for `OTEL_METRIC_EXPORT_INTERVAL`.
const DEFAULT_INTERVAL: Duration = Duration::from_mins(1);

/// Pushes for as long as it is polled. It ends at once when the variables ask for no export.
pub fn push_metrics(settings: &Settings, registry: Arc<Registry>) -> impl Future<Output = ()> + use<> {
    let reader = Reader::new(registry, &resource(settings));
    let interval = milliseconds(variable("OTEL_METRIC_EXPORT_INTERVAL")).unwrap_or(DEFAULT_INTERVAL);
    async move {
        let mut sender = match Sender::from_variables() {
            Ok(Some(sender)) => sender,
            Ok(None) => return,
            Err(error) => {
                return tracing::error!(%error, "OTLP metrics are off; correct the OTEL_* variables");
            }
        };
        let mut fault = Fault::default();
        loop {
            tokio::time::sleep(interval).await;
            match sender.send(reader.read()).await {
                Ok(()) if fault.ends() => tracing::info!("the OTLP collector takes metrics again"),
                // Jaeger and Tempo answer so, and nothing is wrong.
                Err(PushError::Unwanted) if fault.begins() => {
                    tracing::info!(
                        "the OTLP collector takes no metrics; OTEL_METRICS_EXPORTER=none stops them"
                    );
                }
                Err(error) if fault.begins() => {
                    tracing::warn!(%error, "dropping metrics until the OTLP collector takes them");
                }
                _ => {}
            }
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum PushError {
    #[error("it has no service for metrics")]
    Unwanted,
    #[error("it did not answer in time")]
    Silent(#[from] tokio::time::error::Elapsed),
    #[error("it answered {0}")]
    Refused(StatusCode),
    #[error(transparent)]
    Broken(#[from] Box<dyn std::error::Error + Send + Sync>),
}

struct Sender {
    client: Client,
    headers: HeaderMap,
    timeout: Duration,
}

enum Client {
    Grpc(MetricsServiceClient<Channel>),
    Http(Box<dyn HttpClient>, String),
}

impl Sender {
    fn from_variables() -> Result<Option<Self>, SetupError> {
        let Some(collector) = Signal::Metrics.collector()? else { return Ok(None) };
        let headers = headers(&Signal::Metrics.setting("HEADERS").unwrap_or_default());
        let client = match collector.protocol {
            Protocol::Grpc => {
                let mut endpoint = Channel::builder(collector.endpoint.clone());
                if collector.is_secure() {
                    endpoint = endpoint.tls_config(ClientTlsConfig::new().with_native_roots())?;
                }
                Client::Grpc(MetricsServiceClient::new(endpoint.connect_lazy()))
            }
            Protocol::Http => {
                let base = collector.endpoint.to_string();
                let url = Signal::Metrics.own("ENDPOINT");
                let url = url.unwrap_or_else(|| format!("{}/v1/metrics", base.trim_end_matches('/')));
                match collector.is_secure() {
                    true => Client::Http(Box::new(collector.https_client()?), url),
                    false => Client::Http(
                        Box::new(HyperClient::with_default_connector(collector.timeout, None)),
                        url,
                    ),
                }
            }
        };
        Ok(Some(Self { client, headers: headers.ok_or(SetupError::Headers)?, timeout: collector.timeout }))
    }

    async fn send(&mut self, reading: ExportMetricsServiceRequest) -> Result<(), PushError> {
        tokio::time::timeout(self.timeout, self.client.send(self.headers.clone(), reading)).await?
    }
}

impl Client {
    async fn send(
        &mut self,
        headers: HeaderMap,
        reading: ExportMetricsServiceRequest,
    ) -> Result<(), PushError> {
        match self {
            Self::Grpc(client) => {
                let request = tonic::Request::from_parts(
                    MetadataMap::from_headers(headers),
                    Default::default(),
                    reading,
                );
                match client.export(request).await {
                    Ok(_) => Ok(()),
                    Err(status) if status.code() == tonic::Code::Unimplemented => Err(PushError::Unwanted),
                    Err(status) => Err(PushError::Broken(status.into())),
                }
            }
            Self::Http(client, url) => {
                let request = Request::post(&*url).header(CONTENT_TYPE, "application/x-protobuf");
                let mut request = request.body(reading.encode_to_vec().into()).map_err(Box::from)?;
                request.headers_mut().extend(headers);
                match client.send_bytes(request).await?.status() {
                    status if status.is_success() => Ok(()),
                    StatusCode::NOT_FOUND => Err(PushError::Unwanted),
                    status => Err(PushError::Refused(status)),
                }
            }
        }
    }
}

/// Reads `name=value,name=value`, with percent-encoded values.
fn headers(list: &str) -> Option<HeaderMap> {
    let header = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        let value = HeaderValue::try_from(percent_decode_str(value.trim()).collect::<Vec<_>>()).ok()?;
        Some((HeaderName::try_from(name.trim()).ok()?, value))
    };
    list.split(',').filter(|pair| !pair.trim().is_empty()).map(header).collect()
}

#[cfg(test)]
mod tests {
    use super::headers;

    #[test]
    fn headers_are_decoded_and_cannot_hold_a_second_line() {
        let given = headers("Authorization=Basic%20YQ==, tenant = a,").unwrap();
        assert_eq!([&given["authorization"], &given["tenant"]], ["Basic YQ==", "a"]);
        assert!(headers("a=1%0D%0Ab: 2").is_none() && headers("token").is_none());
    }
}
