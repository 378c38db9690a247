//! Where a member is: at an HTTP URL, or behind a Unix socket.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use axum::body::Body;
use futures::future::BoxFuture;
use http::{Request, Uri};
use hyper_util::client::legacy::connect::{Connect, HttpConnector};
use hyper_util::client::legacy::{Client, ResponseFuture};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::UnixStream;

pub const DEFAULT_URL: &str = "http://127.0.0.1:7070";
const UNIX: &str = "unix:";

/// Sends requests, and keeps its connection between them.
pub type Transport = Box<dyn Fn(Request<Body>) -> ResponseFuture>;

#[derive(Clone, Debug)]
pub enum Address {
    Url(String),
    Socket(PathBuf),
}

impl Address {
    /// What a route is appended to.
    pub fn base(&self) -> &str {
        match self {
            Self::Url(url) => url,
            Self::Socket(_) => "http://localhost",
        }
    }

    pub fn host_and_port(&self) -> Option<String> {
        let Self::Url(url) = self else { return None };
        let uri: Uri = url.parse().ok()?;
        Some(format!("{}:{}", uri.host()?, uri.port_u16().unwrap_or(80)))
    }

    pub fn transport(&self, patience: Duration) -> Transport {
        match self.clone() {
            Self::Url(_) => {
                let mut connector = HttpConnector::new();
                connector.set_nodelay(true);
                connector.set_connect_timeout(Some(patience));
                through(connector)
            }
            Self::Socket(path) => through(tower::service_fn(move |_: Uri| connect(&path))),
        }
    }
}

fn through(connector: impl Connect + Clone + Send + Sync + 'static) -> Transport {
    let client = Client::builder(TokioExecutor::new()).build(connector);
    Box::new(move |request| client.request(request))
}

fn connect(path: &Path) -> BoxFuture<'static, io::Result<TokioIo<UnixStream>>> {
    let path = path.to_owned();
    Box::pin(async move { UnixStream::connect(path).await.map(TokioIo::new) })
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const CURE: &str = "write http://host:port or unix:PATH";
        if let Some(path) = text.strip_prefix(UNIX) {
            let path = path.strip_prefix("//").unwrap_or(path);
            return if path.is_empty() { Err(CURE) } else { Ok(Self::Socket(path.into())) };
        }
        let url = match text.trim().trim_end_matches('/') {
            "" => DEFAULT_URL.into(),
            url if url.contains("://") => url.into(),
            address => format!("http://{address}"),
        };
        let sound =
            url.parse::<Uri>().is_ok_and(|uri| uri.scheme_str() == Some("http") && uri.query().is_none());
        sound.then_some(Self::Url(url)).ok_or(CURE)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Url(url) => f.write_str(url),
            Self::Socket(path) => write!(f, "{UNIX}{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_be_written_in_the_usual_ways() {
        for (text, meaning) in [
            ("", DEFAULT_URL),
            ("cache:7070", "http://cache:7070"),
            ("http://cache:7070/", "http://cache:7070"),
            ("unix:///run/covey.sock", "unix:/run/covey.sock"),
            ("unix:covey.sock", "unix:covey.sock"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), meaning);
        }
        for text in ["https://cache", "cache?a=b", "unix:"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
