//! A reader of a watch's server-sent events. It reads from the socket only when asked, so a test can
//! fall behind on purpose.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

use crate::client::Client;
use crate::wait::DEADLINE;

#[derive(Clone, Debug)]
pub struct Event {
    pub name: String,
    pub id: String,
    pub data: Value,
}

impl Event {
    /// The name and the key, such as `put a`.
    pub fn brief(&self) -> String {
        self.data["key"].as_str().map_or_else(|| self.name.clone(), |key| format!("{} {key}", self.name))
    }
}

#[derive(Debug)]
pub struct Events {
    body: Incoming,
    unread: Vec<u8>,
}

impl Events {
    pub async fn open(member: &Client, query: &str, last_id: Option<&str>) -> Result<Self> {
        let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build_http();
        let request = Request::get(format!("{}/v1/watch?{query}", member.url()));
        let request = last_id.into_iter().fold(request, |request, id| request.header("last-event-id", id));
        let response = http.request(request.body(Empty::<Bytes>::new())?).await?;
        ensure!(response.headers()["content-type"] == "text/event-stream", "not a watch: {response:?}");
        Ok(Self { body: response.into_body(), unread: Vec::new() })
    }

    /// A watch that is in place: it will see every change that is made from now on.
    pub async fn synced(member: &Client, query: &str) -> Result<Self> {
        let mut events = Self::open(member, query, None).await?;
        events.expect("synced").await?;
        Ok(events)
    }

    /// `None` if the member has ended the stream in good order.
    pub async fn next(&mut self) -> Result<Option<Event>> {
        tokio::time::timeout(DEADLINE, self.read()).await.context("no event came")?
    }

    /// Requires the next event to have this [`Event::brief`].
    pub async fn expect(&mut self, brief: &str) -> Result<Event> {
        let event = self.next().await?.with_context(|| format!("the stream ended before {brief}"))?;
        ensure!(event.brief() == brief, "expected {brief}, got {event:?}");
        Ok(event)
    }

    /// The events before the one with this [`Event::brief`].
    pub async fn until(&mut self, brief: &str) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        loop {
            match self.next().await?.with_context(|| format!("the stream ended before {brief}"))? {
                event if event.brief() == brief => return Ok(events),
                event => events.push(event),
            }
        }
    }

    async fn read(&mut self) -> Result<Option<Event>> {
        loop {
            let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") else {
                let Some(frame) = self.body.frame().await.transpose()? else { return Ok(None) };
                self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
                continue;
            };
            let rest = self.unread.split_off(end + 2);
            let text = String::from_utf8(std::mem::replace(&mut self.unread, rest))?;
            let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
            if let (Some(name), Some(id), Some(data)) = (field("event: "), field("id: "), field("data: ")) {
                return Ok(Some(Event {
                    name: name.into(),
                    id: id.into(),
                    data: serde_json::from_str(data)?,
                }));
            }
            ensure!(text.starts_with(':'), "neither an event nor a comment: {text:?}");
        }
    }
}
