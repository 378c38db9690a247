//! Where a signal goes and whose it is, by the standard `OTEL_*` variables.

use std::time::Duration;

use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use opentelemetry::{Key, KeyValue};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_sdk::Resource;

use super::certificates::Certificates;
use crate::Service;

/// The specification's default for `OTEL_EXPORTER_OTLP_TIMEOUT`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub(crate) enum SetupError {
    #[error("the OTLP protocol {0:?} is not supported; use grpc or http/protobuf")]
    Protocol(String),
    #[error("the OTLP endpoint {0:?} is no URL; write it like http://collector:4317")]
    Endpoint(String),
    #[error("the OTLP headers are malformed; write name=value,name=value")]
    Headers,
    #[error("cannot use {path}: {cause}")]
    File { path: String, cause: String },
    #[error(
        "the OTLP client certificate and its key go together; set both …_CLIENT_CERTIFICATE and …_CLIENT_KEY"
    )]
    HalfIdentity,
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Exporter(#[from] opentelemetry_otlp::ExporterBuildError),
    #[error(transparent)]
    Channel(#[from] tonic::transport::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Signal {
    Traces,
    Metrics,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Grpc,
    Http,
}

pub(super) struct Collector {
    pub endpoint: http::Uri,
    pub protocol: Protocol,
    pub timeout: Duration,
    /// Only for `https`.
    pub certificates: Option<Certificates>,
}

impl Signal {
    fn name(self) -> &'static str {
        match self {
            Self::Traces => "TRACES",
            Self::Metrics => "METRICS",
        }
    }

    /// An exporter setting that was given for this signal alone.
    pub fn own(self, setting: &str) -> Option<String> {
        variable(&format!("OTEL_EXPORTER_OTLP_{}_{setting}", self.name()))
    }

    pub fn setting(self, setting: &str) -> Option<String> {
        self.own(setting).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{setting}")))
    }

    /// Gives `None` when the variables ask for no export.
    pub fn collector(self) -> Result<Option<Collector>, SetupError> {
        let wanted = variable(&format!("OTEL_{}_EXPORTER", self.name()))
            .is_none_or(|list| list.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp")));
        let disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let Some(text) = self.setting("ENDPOINT").filter(|_| wanted && !disabled) else { return Ok(None) };
        let insecure = self.setting("INSECURE").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let scheme = match (text.contains("://"), insecure) {
            (true, _) => "",
            (false, true) => "http://",
            (false, false) => "https://",
        };
        let endpoint = format!("{scheme}{text}").parse::<http::Uri>().ok();
        let endpoint = endpoint.filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let endpoint = endpoint.ok_or_else(|| SetupError::Endpoint(text.clone()))?;
        let protocol = match self.setting("PROTOCOL").map(|name| name.to_ascii_lowercase()).as_deref() {
            None => usual_protocol(&endpoint),
            Some("grpc") => Protocol::Grpc,
            Some("http/protobuf") => Protocol::Http,
            Some(other) => return Err(SetupError::Protocol(other.into())),
        };
        if protocol == Protocol::Http && !scheme.is_empty() {
            return Err(SetupError::Endpoint(text));
        }
        let timeout = milliseconds(self.setting("TIMEOUT")).unwrap_or(DEFAULT_TIMEOUT);
        let certificates =
            (endpoint.scheme_str() == Some("https")).then(|| Certificates::read(self)).transpose()?;
        Ok(Some(Collector { endpoint, protocol, timeout, certificates }))
    }
}

impl Collector {
    pub fn https_client(&self) -> Result<Option<HyperClient<HttpsConnector<HttpConnector>>>, SetupError> {
        let Some(certificates) = &self.certificates else { return Ok(None) };
        let connector = HttpsConnectorBuilder::new().with_tls_config(certificates.for_http()?);
        Ok(Some(HyperClient::new(connector.https_only().enable_http1().build(), self.timeout, None)))
    }
}

/// SDKs disagree on the default protocol, so an endpoint's conventional port or path decides.
fn usual_protocol(endpoint: &http::Uri) -> Protocol {
    if endpoint.port_u16() == Some(4318) || endpoint.path().len() > 1 {
        Protocol::Http
    } else {
        Protocol::Grpc
    }
}

pub(super) fn resource(service: &Service) -> Resource {
    let given = Resource::builder().build();
    let open =
        |name| given.get(&Key::new(name)).is_none_or(|value| value.as_str().starts_with("unknown_service"));
    let missing = service.attributes.iter().filter(|(name, _)| open(*name));
    Resource::builder()
        .with_attributes(missing.map(|(name, value)| KeyValue::new(*name, value.clone())))
        .build()
}

/// An empty variable counts as unset.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub(super) fn milliseconds(value: Option<String>) -> Option<Duration> {
    value?.parse().ok().filter(|millis| *millis > 0).map(Duration::from_millis)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_implies_its_usual_protocol() {
        let implied = |endpoint| usual_protocol(&http::Uri::from_static(endpoint));
        assert_eq!(implied("http://collector:4317"), Protocol::Grpc);
        assert_eq!(implied("http://collector:4318"), Protocol::Http);
        assert_eq!(implied("https://collector/v1/traces"), Protocol::Http);
    }
}
