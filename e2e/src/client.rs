//! A small HTTP client for a member's API. Keys and paths are given as they stand in the URL.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};

use crate::wait::{DEADLINE, until};

#[derive(Clone, Debug)]
pub struct Client {
    http: hyper_util::client::legacy::Client<HttpConnector, Full<Bytes>>,
    address: SocketAddr,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector);
        Self { http, address, headers: Vec::new() }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// A client that also sends this header.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.into()));
        client
    }

    /// Any status is a reply; only a failure to talk is an error.
    pub async fn send(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> Result<Reply> {
        let request = Request::builder().method(method).uri(self.url() + path);
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let request = request.body(Bytes::copy_from_slice(body.as_ref()).into())?;
        let exchange = async {
            let (head, body) = self.http.request(request).await?.into_parts();
            anyhow::Ok(Reply {
                status: head.status.as_u16(),
                headers: head.headers,
                body: body.collect().await?.to_bytes(),
            })
        };
        tokio::time::timeout(DEADLINE, exchange)
            .await?
            .with_context(|| format!("{method} {}{path}", self.url()))
    }

    pub async fn json(&self, path: &str) -> Result<Value> {
        self.send("GET", path, "").await?.expect(200)?.json()
    }

    /// Gives the version. The key may be followed by a query.
    pub async fn put(&self, key: &str, value: impl AsRef<[u8]>) -> Result<String> {
        self.send("PUT", &format!("/v1/kv/{key}"), value).await?.expect(204)?.version()
    }

    pub async fn delete(&self, key: &str) -> Result<String> {
        self.send("DELETE", &format!("/v1/kv/{key}"), "").await?.expect(204)?.version()
    }

    pub async fn get(&self, key: &str) -> Result<Option<String>> {
        let reply = self.send("GET", &format!("/v1/kv/{key}"), "").await?;
        if reply.status == 404 { Ok(None) } else { Ok(Some(reply.expect(200)?.text())) }
    }

    /// Waits until a read gives this value, or misses for `None`.
    pub async fn sees(&self, key: &str, value: Option<&str>) -> Result<()> {
        let what = format!("{key} to be {value:?} at {}", self.address);
        until(&what, || async { Ok(self.get(key).await?.as_deref() == value) }).await
    }

    pub async fn count(&self, prefix: &str) -> Result<u64> {
        self.json(&format!("/v1/count?prefix={prefix}")).await?["count"].as_u64().context("no count")
    }

    pub async fn status(&self) -> Result<Value> {
        self.json("/v1/cluster").await
    }

    /// Gives each operation's result.
    pub async fn batch(&self, operations: &[Value]) -> Result<Vec<Value>> {
        let reply = self.send("POST", "/v1/batch", json!({ "operations": operations }).to_string()).await?;
        Ok(serde_json::from_value(reply.expect(200)?.json()?["results"].take())?)
    }

    /// Writes the keys `{prefix}0` and so on, each with `size` bytes.
    pub async fn fill(&self, prefix: &str, count: usize, size: usize) -> Result<()> {
        let value = "x".repeat(size);
        let put = |index| json!({"op": "put", "key": format!("{prefix}{index}"), "value": value});
        let per_batch = ((1 << 20) / size.max(1)).clamp(1, 500);
        for first in (0..count).step_by(per_batch) {
            for result in
                self.batch(&(first..count.min(first + per_batch)).map(put).collect::<Vec<_>>()).await?
            {
                ensure!(result["status"] == 204, "a put failed: {result}");
            }
        }
        Ok(())
    }

    /// Every key with its version and value, as a scan shows them: binary ones in base64.
    pub async fn entries(&self) -> Result<BTreeMap<String, (String, String)>> {
        let (mut entries, mut after) = (BTreeMap::new(), String::new());
        loop {
            let page = self.json(&format!("/v1/kv?values=true&limit=5000&after={after}")).await?;
            for item in page["items"].as_array().context("no items")? {
                let field = |name: &str| {
                    let text = item[name].as_str().or(item[format!("{name}Base64")].as_str());
                    text.map(str::to_owned).with_context(|| format!("no {name} in {item}"))
                };
                entries.insert(field("key")?, (field("version")?, field("value")?));
            }
            let Some(next) = page["next"].as_str() else { return Ok(entries) };
            after = encode(next.as_bytes());
        }
    }
}

/// Whether a request failed for want of a connection, so that it can have had no effect.
pub fn was_never_sent(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(hyper_util::client::legacy::Error::is_connect)
}

/// Percent-encodes every byte.
pub fn encode(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("%{byte:02X}")).collect()
}

impl Reply {
    pub fn expect(self, status: u16) -> Result<Self> {
        ensure!(self.status == status, "expected status {status}, got {}: {}", self.status, self.text());
        Ok(self)
    }

    /// Requires a problem with this status whose detail has this text in it.
    pub fn expect_problem(self, status: u16, detail: &str) -> Result<Self> {
        let reply = self.expect(status)?;
        ensure!(reply.header("content-type") == Some("application/problem+json"), "not a problem: {reply:?}");
        let found = reply.json()?["detail"].as_str().is_some_and(|text| text.contains(detail));
        ensure!(found, "no {detail:?} in {}", reply.text());
        Ok(reply)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The ETag without its quotes.
    pub fn version(&self) -> Result<String> {
        Ok(self.header("etag").context("no ETag")?.trim_matches('"').into())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Result<Value> {
        serde_json::from_slice(&self.body).with_context(|| format!("not JSON: {}", self.text()))
    }
}
