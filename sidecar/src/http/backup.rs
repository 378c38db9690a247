//! `GET /v1/export` and `POST /v1/import`. Both stream, so their memory does not grow with the cache.

use std::io::{self, Read};
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::{Buf, Bytes};
use covey_core::Key;
use futures::{StreamExt, stream};
use http::Uri;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::openapi::parameters::{Acknowledged, Fresh, Prefix};
use super::openapi::shapes;
use super::query::parameters;
use super::{Api, Problem, archive, body, json, relay};
use crate::budget::{Busy, Share, Use};
use crate::cache::{self, Cache, DumpCursor, Expiry, Put};

/// Each takes a thread and a line's worth of memory.
pub const CONCURRENT_IMPORTS: usize = 2;

/// Export the entries
#[utoipa::path(
    get, path = "/v1/export", tag = "backup", params(Prefix, Fresh),
    responses((status = 200, description = "JSON Lines", body = shapes::Bytes, content_type = "application/jsonl")),
)]
pub async fn export(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    let [prefix, max_stale] = parameters(&uri, ["prefix", "max_stale"])?;
    api.cache.check_fresh(max_stale.max_stale()?)?;
    let prefix = prefix.bytes()?.unwrap_or_default().into_owned();
    if !api.cache.holds_all_under(Key::new(&prefix)) {
        return relay::pass(&api, &uri).await;
    }
    let mut export =
        Export { cache: api.cache.clone(), prefix, cursor: Some(DumpCursor::default()), entries: 0 };
    let mut first = Vec::new();
    archive::write_header(&mut first, api.cache.status().cluster, api.cache.now());
    // Before the status is sent, so that a member that is not Ready can still say so.
    first.extend(export.next_chunk().await?.unwrap_or_default());
    let rest = stream::try_unfold(export, async |mut export| {
        tokio::task::yield_now().await;
        Ok::<_, cache::Error>(export.next_chunk().await?.map(|chunk| (chunk, export)))
    });
    let body = Body::from_stream(stream::iter([Ok(first)]).chain(rest));
    Ok(([(CONTENT_TYPE, "application/jsonl")], body).into_response())
}

struct Export {
    cache: Cache,
    prefix: Vec<u8>,
    cursor: Option<DumpCursor>,
    entries: u64,
}

impl Export {
    async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>, cache::Error> {
        let Some(cursor) = self.cursor.take() else { return Ok(None) };
        let mut share = self.cache.budget().share(Use::Http);
        let (items, next) = loop {
            match self.cache.dump(cursor, &mut share)? {
                Some(dumped) => break dumped,
                None => share.wait().await?,
            }
        };
        let mut chunk = Vec::new();
        let keyed = items.iter().map(|(space, name, item)| (Key { space: *space, name }, item));
        for (key, item) in keyed.filter(|(key, _)| key.name_starts_with(&self.prefix)) {
            archive::write_entry(&mut chunk, key, json::borrow(item));
            self.entries += 1;
        }
        if next.is_none() {
            archive::write_end(&mut chunk, self.entries);
        }
        self.cursor = next;
        Ok(Some(chunk))
    }
}

#[derive(Default, Serialize, utoipa::ToSchema)]
#[schema(as = Imported)]
struct Tally {
    imported: u64,
    expired: u64,
}

/// Import the entries of an export
#[utoipa::path(
    post, path = "/v1/import", tag = "backup", params(Acknowledged),
    request_body(content = shapes::Bytes, content_type = "application/octet-stream"),
    responses((status = 200, description = "What was imported", body = Tally)),
)]
pub async fn import(State(api): State<Arc<Api>>, request: Request) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    let [ack] = parameters(&head.uri, ["ack"])?;
    let ack = ack.ack()?;
    api.before_write(&head.headers, ack)?;
    body::require_plain(&head.headers)?;
    let _turn = api
        .imports
        .try_acquire()
        .map_err(|_| Problem::busy("other imports are running; wait for them to end"))?;
    let mut upload = Upload {
        body,
        chunk: Bytes::new(),
        runtime: Handle::current(),
        share: api.share(),
        line: 0,
        longest_line: json::largest_document(api.cache.max_value_size()),
        busy: None,
    };
    let (cache, since) = (api.cache.clone(), covey_core::Stamp::at(api.cache.now()));
    let tally = tokio::task::spawn_blocking(move || {
        let mut tally = Tally::default();
        let outcome = load(&cache, &mut upload, &mut tally);
        let outcome = outcome.map_err(|problem| upload.busy.map_or(problem, Problem::from));
        outcome.map_err(|problem| {
            problem.explain(|cause| format!("{cause} (entries imported before it: {})", tally.imported))
        })?;
        Ok::<_, Problem>(tally)
    })
    .await??;
    api.after_write(ack, Some(since)).await?;
    Ok(json::respond(&tally))
}

fn load(cache: &Cache, upload: &mut Upload, tally: &mut Tally) -> Result<(), Problem> {
    let damaged = |damage: archive::Damage| Problem::invalid(damage.to_string());
    let mut reader = archive::open(upload, cache.max_value_size()).map_err(damaged)?;
    while let Some(entry) = reader.next_entry().map_err(damaged)? {
        if entry.deadline.is_some_and(|deadline| deadline <= cache.now()) {
            tally.expired += 1;
            continue;
        }
        let put = Put {
            value: &entry.value,
            content_type: entry.content_type.as_deref().map(str::as_bytes),
            expiry: entry.deadline.map_or(Expiry::Never, Expiry::At),
        };
        if cache.is_pressed() {
            Handle::current().block_on(cache.room());
        }
        let key = Key { space: entry.space, name: &entry.key };
        Handle::current().block_on(cache.put_in_turn(key, put)).map_err(|error| {
            Problem::from(error).explain(|cause| format!("line {}: {cause}", reader.line()))
        })?;
        tally.imported += 1;
    }
    Ok(())
}

/// A request's body, for a blocking thread to read. It pays for the line that is being read.
struct Upload {
    body: Body,
    chunk: Bytes,
    runtime: Handle,
    share: Share,
    /// What has arrived since the last line's end.
    line: usize,
    longest_line: usize,
    /// Set if a read failed for lack of memory, which is no fault of the file.
    busy: Option<Busy>,
}

impl Upload {
    /// False at the end of the body.
    async fn refill(&mut self) -> Result<bool, Problem> {
        let deadline = Instant::now() + body::PATIENCE;
        let Some(chunk) = body::next_in_time(&mut self.body, self.share.budget(), deadline).await? else {
            return Ok(false);
        };
        // A line is held as text and as an entry.
        let needed = 2 * (self.line + chunk.len());
        self.share.hold(needed.min(self.share.bytes()));
        self.share.grow(needed, 2 * self.longest_line).await.inspect_err(|busy| self.busy = Some(*busy))?;
        self.line = chunk.iter().rev().position(|byte| *byte == b'\n').unwrap_or(self.line + chunk.len());
        self.chunk = chunk;
        Ok(true)
    }
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let refilled = self.runtime.clone().block_on(self.refill());
            if !refilled.map_err(|problem| io::Error::other(problem.into_detail()))? {
                return Ok(0);
            }
        }
        (&mut self.chunk).reader().read(buffer)
    }
}
