//! A lock as a key with a lifetime. Taking, renewing and releasing it are conditional writes, which a majority
//! decides. Its value names the holder, which is how the holder learns what became of a write that got no answer.

use std::ffi::OsString;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use covey_config::{Settings, format_duration};
use http::header::{CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::cli::client::{Client, ClientError};
use crate::cli::{keys, printable};

const LONGEST_HOLDER: usize = 200;

pub struct Claim {
    client: Client,
    path: String,
    ttl: String,
    holder: Bytes,
    /// The `ETag` of the last write that is known to be this holder's.
    version: Option<HeaderValue>,
}

pub enum Standing {
    /// The key's lifetime began no earlier than this.
    Held { since: Instant },
    /// Who has it instead, unless the key is gone.
    Denied { holder: Option<String> },
}

impl Claim {
    pub fn new(client: Client, key: &OsString, ttl: Duration) -> Self {
        let (host, process) = (Settings::default().name, std::process::id());
        let holder = format!("process {process} on {host} ({:016x})", rand::random::<u64>());
        Self {
            client,
            path: keys::path(key),
            ttl: format_duration(ttl),
            holder: holder.into(),
            version: None,
        }
    }

    /// The version of the latest grant, which is above that of every earlier holder.
    pub fn token(&self) -> &str {
        self.version.as_ref().and_then(|version| version.to_str().ok()).unwrap_or_default().trim_matches('"')
    }

    /// Takes the lock, or renews it. After a denial the next call begins anew.
    pub async fn assert(&mut self) -> Result<Standing, ClientError> {
        loop {
            let request = self.client.request(Method::PUT, &self.path, &[("ttl", Some(self.ttl.as_bytes()))]);
            let request = match &self.version {
                Some(version) => request.header(IF_MATCH, version),
                None => request.header(IF_NONE_MATCH, "*"),
            };
            let (request, since) = (request.header(CONTENT_TYPE, "text/plain"), Instant::now());
            match self.client.ask_quietly(request, self.holder.clone().into()).await {
                Ok(answer) => {
                    self.version = Some(self.version_in(&answer)?);
                    return Ok(Standing::Held { since });
                }
                Err(error) if error.has_status(StatusCode::PRECONDITION_FAILED) => {
                    let holder = self.look().await?;
                    if self.version.is_none() {
                        return Ok(Standing::Denied { holder });
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Deletes the key, unless it has become another's.
    pub async fn release(&mut self) -> Result<(), ClientError> {
        if self.version.is_none() {
            self.look().await?;
        }
        while let Some(version) = &self.version {
            let request = self.client.request(Method::DELETE, &self.path, &[]).header(IF_MATCH, version);
            match self.client.ask_quietly(request, Body::empty()).await {
                Ok(_) => break,
                Err(error) if error.has_status(StatusCode::PRECONDITION_FAILED) => _ = self.look().await?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives the key's value, and keeps its version if the value is this holder's.
    async fn look(&mut self) -> Result<Option<String>, ClientError> {
        let request = self.client.request(Method::GET, &self.path, &[]);
        let answer = match self.client.ask_quietly(request, Body::empty()).await {
            Err(error) if error.has_status(StatusCode::NOT_FOUND) => {
                self.version = None;
                return Ok(None);
            }
            answer => answer?,
        };
        let version = self.version_in(&answer)?;
        let value = self.client.bytes(answer.into_body()).await?;
        self.version = (value == self.holder).then_some(version);
        Ok(Some(printable(&value[..value.len().min(LONGEST_HOLDER)])))
    }

    fn version_in(&self, answer: &Response<Incoming>) -> Result<HeaderValue, ClientError> {
        answer.headers().get(ETAG).cloned().ok_or_else(|| self.client.strange("its answer has no ETag"))
    }
}
