//! How commands reach a member, and how its refusals become messages.

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use http::header::AUTHORIZATION;
use http::request::Builder;
use http::{Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tokio::time::timeout;

use super::address::{Address, DEFAULT_URL, Transport};
use super::progress;
use crate::access::Tokens;
use crate::dialect::Dialect;
use crate::tls::reload::{Secret, SecretError};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Target {
    /// The member's HTTP address, or unix:PATH for its --http-socket
    #[arg(long, env = "COVEY_URL", default_value = DEFAULT_URL)]
    url: Address,
    /// A file with the bearer token. The variable COVEY_TOKEN may hold the token itself
    #[arg(long, env = "COVEY_TOKEN_FILE", value_name = "PATH")]
    token_file: Option<std::ffi::OsString>,
    /// How long the member may stay silent
    #[arg(long, default_value = "1m", value_name = "DURATION", value_parser = covey_config::parse_duration)]
    timeout: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("cannot talk to {url}: {cause}. Is a member running there? Name another with --url or COVEY_URL")]
    Connection { url: String, cause: String },
    #[error("{url} was silent for {limit:?}; check the member, or raise --timeout")]
    Silent { url: String, limit: Duration },
    #[error("{detail}")]
    Refused { status: StatusCode, code: String, detail: String },
    #[error("the token is missing or wrong; give the member's with --token-file or COVEY_TOKEN")]
    Unauthorized,
    #[error("{url} does not answer like a member ({cause}); give the address of its --http-listen")]
    Strange { url: String, cause: String },
    #[error("cannot form the request: {0}; check the key's length and the options")]
    Request(#[from] http::Error),
    #[error(transparent)]
    Token(#[from] SecretError),
}

impl ClientError {
    /// Whether trying again could help.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Refused { status, .. } => {
                matches!(*status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT)
            }
            _ => matches!(self, Self::Connection { .. } | Self::Silent { .. }),
        }
    }

    pub fn has_status(&self, wanted: StatusCode) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == wanted)
    }
}

pub fn encode(bytes: &[u8]) -> String {
    percent_encode(bytes, RESERVED).to_string()
}

impl Target {
    pub fn client(self) -> Result<Client, ClientError> {
        let variable = std::env::var("COVEY_TOKEN").ok().filter(|text| !text.is_empty());
        let secret = match self.token_file.filter(|path| !path.is_empty()) {
            Some(path) => Some(Secret::read(PathBuf::from(path))?),
            None => variable.map(|text| Secret { path: "COVEY_TOKEN".into(), text }),
        };
        let tokens = secret.as_ref().map(Tokens::parse).transpose()?;
        Ok(Client {
            transport: self.url.transport(self.timeout),
            address: self.url,
            tokens,
            patience: self.timeout,
        })
    }
}

pub struct Client {
    transport: Transport,
    address: Address,
    tokens: Option<Tokens>,
    patience: Duration,
}

impl Client {
    /// The `--timeout`.
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Parameters without a value are left out.
    pub fn request(&self, method: Method, path: &str, parameters: &[(&str, Option<&[u8]>)]) -> Builder {
        let given =
            parameters.iter().filter_map(|(name, value)| Some(format!("{name}={}", encode((*value)?))));
        let query = given.collect::<Vec<_>>().join("&");
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{path}?{query}", self.address.base()).trim_end_matches('?'));
        match &self.tokens {
            Some(tokens) => request.header(AUTHORIZATION, format!("Bearer {}", tokens.first())),
            None => request,
        }
    }

    /// Gives the body of a successful answer.
    pub async fn send(&self, request: Builder, body: Body) -> Result<Incoming, ClientError> {
        self.ask(request, body).await.map(Response::into_body)
    }

    /// Gives a successful answer.
    pub async fn ask(&self, request: Builder, body: Body) -> Result<Response<Incoming>, ClientError> {
        progress::waiting("Waiting for the member", self.ask_quietly(request, body)).await
    }

    /// Like `ask`, for when something else has the terminal.
    pub async fn ask_quietly(&self, request: Builder, body: Body) -> Result<Response<Incoming>, ClientError> {
        self.patiently(self.exchange(request, body)).await?
    }

    /// Like `send`, for a body that may take long. The member is silent while it neither takes more of
    /// the body nor answers, but not while the source is what keeps it waiting.
    pub async fn upload(
        &self,
        request: Builder,
        mut source: impl Stream<Item = io::Result<Bytes>> + Send + Unpin + 'static,
    ) -> Result<Incoming, ClientError> {
        let (report, mut source_is_slow) = watch::channel(false);
        // The body is dropped once it is sent, and `report` keeps the channel open after that.
        let from_body = report.clone();
        let body = stream::poll_fn(move |context| {
            let next = source.poll_next_unpin(context);
            from_body.send_replace(next.is_pending());
            next
        });
        let silence = async {
            loop {
                let moved = self.patiently(source_is_slow.changed()).await;
                if let (Err(silent), false) = (moved, *source_is_slow.borrow()) {
                    return silent;
                }
            }
        };
        tokio::select! {
            answer = self.exchange(request, Body::from_stream(body)) => answer.map(Response::into_body),
            silent = silence => Err(silent),
        }
    }

    async fn exchange(&self, request: Builder, body: Body) -> Result<Response<Incoming>, ClientError> {
        #[derive(Deserialize)]
        struct Problem {
            code: String,
            detail: String,
        }

        let response = match (self.transport)(request.body(body)?).await {
            Ok(response) => response,
            Err(error) if error.is_connect() => return Err(self.broken(&error)),
            Err(error) => return Err(self.other_dialect().await.unwrap_or_else(|| self.broken(&error))),
        };
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem = self.json(response.into_body()).await;
        let Problem { code, detail } = problem.map_err(|_| self.strange(status))?;
        // The member's own advice is about a header, which the user of a command does not write.
        if status == StatusCode::UNAUTHORIZED {
            return Err(ClientError::Unauthorized);
        }
        Err(ClientError::Refused { status, code, detail: detail.replace(char::is_control, " ") })
    }

    /// The errors of HTTP do not tell that the port speaks something else.
    async fn other_dialect(&self) -> Option<ClientError> {
        Some(self.strange(match Dialect::at(&self.address.host_and_port()?).await? {
            Dialect::Tls => "it expects TLS, as a peer port or a feed port does",
            Dialect::Http2 => "it speaks gRPC, as a peer port or a feed port does",
            Dialect::Redis => "it speaks the Redis protocol",
            Dialect::Http1 => return None,
        }))
    }

    pub async fn next_chunk(&self, body: &mut Incoming) -> Result<Option<Bytes>, ClientError> {
        let frame = self.patiently(body.frame()).await?.transpose().map_err(|error| self.broken(&error))?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    pub async fn bytes(&self, body: Incoming) -> Result<Bytes, ClientError> {
        Ok(self.patiently(body.collect()).await?.map_err(|error| self.broken(&error))?.to_bytes())
    }

    pub async fn json<T: DeserializeOwned>(&self, body: Incoming) -> Result<T, ClientError> {
        serde_json::from_slice(&self.bytes(body).await?).map_err(|error| self.strange(error))
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        parameters: &[(&str, Option<&[u8]>)],
    ) -> Result<T, ClientError> {
        self.json(self.send(self.request(Method::GET, path, parameters), Body::empty()).await?).await
    }

    pub fn strange(&self, cause: impl ToString) -> ClientError {
        ClientError::Strange { url: self.address.to_string(), cause: cause.to_string() }
    }

    async fn patiently<T>(&self, step: impl Future<Output = T>) -> Result<T, ClientError> {
        let silent = |_| ClientError::Silent { url: self.address.to_string(), limit: self.patience };
        timeout(self.patience, step).await.map_err(silent)
    }

    fn broken(&self, mut error: &dyn Error) -> ClientError {
        while let Some(cause) = error.source() {
            error = cause;
        }
        ClientError::Connection { url: self.address.to_string(), cause: error.to_string() }
    }
}
