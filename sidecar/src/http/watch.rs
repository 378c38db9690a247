//! `GET /v1/watch`: changes as server-sent events.
//!
//! Events are made only as fast as the connection takes them. What a slow reader has yet to see waits in
//! the watch's bounded queue, not here.

use std::convert::Infallible;
use std::fmt::Display;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use covey_core::{Key, Millis, Version};
use futures::{Stream, StreamExt, stream};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use serde::Serialize;

use super::json::{self, Shown};
use super::query::{every, parameters_and_lists};
use super::{Api, Problem, relay};
use crate::cache::Item;
use crate::cache::watch::{ChangeKind, Detail, Interest, Step, Watch};

/// Keeps proxies from closing a quiet stream, and shows when its reader has gone.
const KEEPALIVE: Duration = Duration::from_secs(15);
const MOST_INTERESTS: usize = 64;
const CHUNK: usize = 64 << 10;
/// The id of events from which there is no resuming. A reader that comes back with it gets a `resync`.
const UNSYNCED: &str = "unsynced";

/// Follow changes
///
/// Server-sent events for some keys or prefixes: `put`, `delete`, `expire`, `evict`, `down` and `up`, each
/// with an item as its data. `synced` says that every later change follows, and `resync` that some were lost.
#[utoipa::path(
    get, path = "/v1/watch", tag = "watches",
    params(
        ("prefix" = Option<Vec<String>>, Query, max_items = 64, description = "Watch the keys that begin with one of these; all keys unless set"),
        ("key" = Option<Vec<String>>, Query, max_items = 64, description = "Watch these keys instead"),
        ("snapshot" = Option<bool>, Query, description = "Begin with a `put` for every key that exists"),
        ("values" = Option<bool>, Query, description = "Include the new value"),
        ("previous" = Option<bool>, Query, description = "Include the value that was replaced"),
        ("Last-Event-ID" = Option<String>, Header, nullable = false, description = "Resume after this event"),
    ),
    responses((status = 200, description = "An endless stream", body = String, content_type = "text/event-stream")),
)]
pub async fn watch(State(api): State<Arc<Api>>, uri: Uri, headers: HeaderMap) -> Result<Response, Problem> {
    let [_, _, snapshot, values, previous] =
        parameters_and_lists(&uri, ["prefix", "key", "snapshot", "values", "previous"], &["prefix", "key"])?;
    let interests = interests(&uri)?;
    let detail = Detail { values: values.flag()?, previous: previous.flag()? };
    let resume = headers.get("last-event-id").map(HeaderValue::as_bytes).filter(|id| !id.is_empty());
    api.cache.budget().check_room_to_stay()?;
    let (snapshot, stopping) = (snapshot.flag()?, api.stopping.clone().cancelled_owned());
    let events = if interests.iter().all(|interest| api.cache.holds_all_under(interest.key())) {
        let watch = api.cache.watch(interests, detail, snapshot, resume)?;
        events(api, watch, detail).left_stream()
    } else {
        match relay::watch(&api, uri.clone(), resume).await? {
            Ok(events) => events.right_stream(),
            Err(refusal) => return Ok(refusal),
        }
    };

    let chunks = kept_alive(events).take_until(stopping).map(Ok::<_, Infallible>);
    let unbuffered = HeaderName::from_static("x-accel-buffering");
    let headers = [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store"), (unbuffered, "no")];
    Ok((headers, Body::from_stream(chunks)).into_response())
}

fn interests(uri: &Uri) -> Result<Vec<Interest>, Problem> {
    let (keys, prefixes) = (every(uri, "key")?, every(uri, "prefix")?);
    let key = |name: &[u8]| Key::new(name).to_buf();
    match (keys.len(), prefixes.len()) {
        (0, 0) => Ok(vec![Interest::Prefix(key(b""))]),
        (0, ..=MOST_INTERESTS) => Ok(prefixes.iter().map(|name| Interest::Prefix(key(name))).collect()),
        (..=MOST_INTERESTS, 0) => Ok(keys.iter().map(|name| Interest::Key(key(name))).collect()),
        (1.., 1..) => Err(Problem::invalid("give either key or prefix, not both")),
        _ => Err(Problem::invalid(format!(
            "a watch takes at most {MOST_INTERESTS} keys or prefixes; use shorter prefixes, or several watches"
        ))),
    }
}

fn events(api: Arc<Api>, watch: Watch, detail: Detail) -> impl Stream<Item = Vec<u8>> {
    stream::unfold((api, watch), move |(api, mut watch)| async move {
        let first = watch.next().await?;
        let mut writer = Writer { out: Vec::new(), values: detail.values, now: api.cache.now() };
        let (mut next, mut share) = (Some(first), api.share());
        while let Some(step) = next {
            // A page comes with its share. A reader whose stream ends here can resume.
            if let Step::Change(change, _) = &step {
                share.take(writer.out.len() + json::EXPANSION * change.size).await.ok()?;
            }
            writer.step(step);
            // With little to spare, a reader that has stopped must not be left holding much.
            let has_room = writer.out.len() < CHUNK.min(share.budget().spare() / 64);
            next = if has_room { watch.try_next() } else { None };
        }
        Some((writer.out, (api, watch)))
    })
}

fn kept_alive(chunks: impl Stream<Item = Vec<u8>>) -> impl Stream<Item = Vec<u8>> {
    stream::unfold(Box::pin(chunks), async |mut chunks| {
        let next = tokio::time::timeout(KEEPALIVE, chunks.next()).await;
        Some((next.unwrap_or_else(|_| Some(b":\n\n".into()))?, chunks))
    })
}

#[derive(Serialize)]
struct Data<'a> {
    #[serde(flatten)]
    item: Shown<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    previous: Option<Shown<'a>>,
}

struct Writer {
    out: Vec<u8>,
    values: bool,
    now: Millis,
}

impl Writer {
    fn step(&mut self, step: Step) {
        let nothing = serde_json::Map::new();
        match step {
            Step::Resync => self.event("resync", UNSYNCED, &nothing),
            Step::Synced(bookmark) => self.event("synced", bookmark, &nothing),
            Step::Page(items, _share) => {
                for (key, item, down) in &items {
                    let item = Shown { down: *down, ..self.show(Some(key), item.version, Some(item)) };
                    self.event("put", UNSYNCED, &item);
                }
            }
            Step::Change(change, bookmark) => {
                let item = self.show(Some(&change.key), change.version, change.value.as_ref());
                let item = Shown { down: change.kind == ChangeKind::Down, ..item };
                let previous = change.previous.as_ref();
                let previous =
                    previous.map(|old| Shown { with_bytes: true, ..self.show(None, old.version, Some(old)) });
                self.event(name(change.kind), bookmark, &Data { item, previous });
            }
        }
    }

    fn show<'a>(&self, key: Option<&'a [u8]>, version: Version, item: Option<&'a Item>) -> Shown<'a> {
        let value = item.map(json::borrow);
        Shown { status: None, key, version, value, with_bytes: self.values, down: false, now: self.now }
    }

    /// JSON escapes line ends, so no key or value can end its event.
    fn event(&mut self, name: &str, id: impl Display, data: &impl Serialize) {
        write!(self.out, "event: {name}\nid: {id}\ndata: ").expect("writing to memory cannot fail");
        json::append(&mut self.out, data);
        self.out.extend(b"\n\n");
    }
}

fn name(kind: ChangeKind) -> &'static str {
    match kind {
        ChangeKind::Put => "put",
        ChangeKind::Delete => "delete",
        ChangeKind::Expire => "expire",
        ChangeKind::Evict => "evict",
        ChangeKind::Down => "down",
        ChangeKind::Up => "up",
    }
}
