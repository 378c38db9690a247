//! Delivers one reading of the metrics, with the retries that the OTLP specification asks for.

use std::io::Write;
use std::time::{Duration, SystemTime};

use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use opentelemetry_http::HttpClient;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest as Reading;
use opentelemetry_proto::tonic::collector::metrics::v1::metrics_service_client::MetricsServiceClient;
use percent_encoding::percent_decode_str;
use prost::Message;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::codec::CompressionEncoding;
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_types::StatusExt;

use super::collector::{Protocol, SetupError, Signal};

/// It doubles with each retry.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MOST_RETRIES: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub(super) enum PushError {
    #[error("it has no service for metrics")]
    Unwanted,
    #[error("it did not answer in time")]
    Silent,
    /// It may be tried again, but not sooner than `pause`.
    #[error("{cause}")]
    Passing { cause: String, pause: Duration },
    #[error("{0}")]
    Refused(String),
}

pub(super) struct Sender {
    client: Client,
    headers: HeaderMap,
    timeout: Duration,
}

enum Client {
    Grpc(MetricsServiceClient<Channel>),
    Http { client: Box<dyn HttpClient>, url: String, gzip: bool },
}

impl Sender {
    /// Gives `None` when the variables ask for no export.
    pub fn from_variables() -> Result<Option<Self>, SetupError> {
        let Some(collector) = Signal::Metrics.collector()? else { return Ok(None) };
        let headers = headers(&Signal::Metrics.setting("HEADERS").unwrap_or_default());
        let gzip =
            Signal::Metrics.setting("COMPRESSION").is_some_and(|name| name.eq_ignore_ascii_case("gzip"));
        let client = match collector.protocol {
            Protocol::Grpc => {
                let mut endpoint = Channel::builder(collector.endpoint.clone());
                if let Some(certificates) = &collector.certificates {
                    endpoint = endpoint.tls_config(certificates.for_grpc())?;
                }
                let client = MetricsServiceClient::new(endpoint.connect_lazy());
                Client::Grpc(if gzip { client.send_compressed(CompressionEncoding::Gzip) } else { client })
            }
            Protocol::Http => {
                let base = collector.endpoint.to_string();
                let url = Signal::Metrics.own("ENDPOINT");
                let url = url.unwrap_or_else(|| format!("{}/v1/metrics", base.trim_end_matches('/')));
                let client: Box<dyn HttpClient> = match collector.https_client()? {
                    Some(client) => Box::new(client),
                    None => Box::new(HyperClient::with_default_connector(collector.timeout, None)),
                };
                Client::Http { client, url, gzip }
            }
        };
        Ok(Some(Self { client, headers: headers.ok_or(SetupError::Headers)?, timeout: collector.timeout }))
    }

    /// The timeout covers all attempts.
    pub async fn send(&mut self, reading: &Reading) -> Result<(), PushError> {
        let (deadline, mut retries) = (Instant::now() + self.timeout, 0);
        loop {
            let attempt = timeout_at(deadline, self.client.send(self.headers.clone(), reading));
            let outcome = attempt.await.unwrap_or(Err(PushError::Silent));
            let Err(PushError::Passing { pause, .. }) = &outcome else { return outcome };
            // Members that were refused together must not return together.
            let pause = (FIRST_PAUSE * (1 << retries)).mul_f64(rand::random_range(1.0..1.5)).max(*pause);
            if retries == MOST_RETRIES || pause >= deadline.saturating_duration_since(Instant::now()) {
                return outcome;
            }
            sleep(pause).await;
            retries += 1;
        }
    }
}

impl Client {
    async fn send(&mut self, headers: HeaderMap, reading: &Reading) -> Result<(), PushError> {
        match self {
            Self::Grpc(client) => {
                let metadata = MetadataMap::from_headers(headers);
                let request = tonic::Request::from_parts(metadata, Default::default(), reading.clone());
                client.export(request).await.map(drop).map_err(judge_grpc)
            }
            Self::Http { client, url, gzip } => {
                let refused = |error: &dyn std::error::Error| PushError::Refused(error.to_string());
                let mut request = Request::post(&*url).header(CONTENT_TYPE, "application/x-protobuf");
                let mut body = reading.encode_to_vec();
                if *gzip {
                    request = request.header(CONTENT_ENCODING, "gzip");
                    body = compress(&body).map_err(|error| refused(&error))?;
                }
                let mut request = request.body(body.into()).map_err(|error| refused(&error))?;
                request.headers_mut().extend(headers);
                match client.send_bytes(request).await {
                    Ok(response) => judge_http(response.status(), response.headers()),
                    Err(error) => {
                        Err(PushError::Passing { cause: with_causes(&*error), pause: Duration::ZERO })
                    }
                }
            }
        }
    }
}

fn compress(bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes)?;
    encoder.finish()
}

/// A certificate that is refused shows only in the innermost cause.
fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

fn judge_grpc(status: Status) -> PushError {
    let asked = status.get_details_retry_info().map(|info| info.retry_delay.unwrap_or_default());
    let is_passing = match status.code() {
        Code::Unimplemented => return PushError::Unwanted,
        Code::ResourceExhausted => asked.is_some(),
        Code::Cancelled
        | Code::DeadlineExceeded
        | Code::Aborted
        | Code::OutOfRange
        | Code::Unavailable
        | Code::DataLoss => true,
        // A connection that broke has no code of the collector's.
        _ => std::error::Error::source(&status).is_some(),
    };
    match is_passing {
        true => PushError::Passing { cause: status.to_string(), pause: asked.unwrap_or_default() },
        false => PushError::Refused(status.to_string()),
    }
}

fn judge_http(status: StatusCode, headers: &HeaderMap) -> Result<(), PushError> {
    let cause = format!("it answered {status}");
    match status.as_u16() {
        200..300 => Ok(()),
        404 => Err(PushError::Unwanted),
        429 | 502..=504 => Err(PushError::Passing { cause, pause: retry_after(headers).unwrap_or_default() }),
        _ => Err(PushError::Refused(cause)),
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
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
    use tonic_types::ErrorDetails;

    use super::*;

    #[test]
    fn headers_are_decoded_and_cannot_hold_a_second_line() {
        let given = headers("Authorization=Basic%20YQ==, tenant = a,").unwrap();
        assert_eq!([&given["authorization"], &given["tenant"]], ["Basic YQ==", "a"]);
        assert!(headers("a=1%0D%0Ab: 2").is_none() && headers("token").is_none());
    }

    #[test]
    fn only_what_may_pass_is_retried_and_not_before_the_collector_asks() {
        let pause = |error| match error {
            PushError::Passing { pause, .. } => Some(pause.as_secs()),
            _ => None,
        };
        let later = HeaderMap::from_iter([(RETRY_AFTER, 7.into())]);
        let http = |status| pause(judge_http(StatusCode::from_u16(status).unwrap(), &later).unwrap_err());
        assert_eq!([429, 503, 400, 500].map(http), [Some(7), Some(7), None, None]);

        let later = ErrorDetails::with_retry_info(Some(Duration::from_secs(7)));
        let statuses = [
            Status::with_error_details(Code::ResourceExhausted, "", later),
            Status::resource_exhausted(""),
            Status::unavailable(""),
            Status::invalid_argument(""),
        ];
        assert_eq!(statuses.map(|status| pause(judge_grpc(status))), [Some(7), None, Some(0), None]);
    }
}
