//! Reading request bodies within bounds of size, time and total memory.
//!
//! A body that comes with its head costs nothing here. Any other pays for what has arrived of it.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, Request, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::{Instant, timeout, timeout_at};

use super::Problem;
use super::connection::BUFFER;
use crate::budget::{Budget, GLANCE, SMALL, Share, Use};

/// How long a body may take to arrive, apart from any wait for memory.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub limit: usize,
    /// How many times the body will be in memory at once. It is let in only while that could be granted.
    pub copies: usize,
}

/// A whole body, which holds its share of the budget.
#[derive(Debug)]
pub struct Received {
    pub bytes: Bytes,
    pub share: Option<Share>,
}

/// `too_large` is given the size, as far as it is known.
pub async fn read(
    budget: &Budget,
    mut body: impl Body<Data = Bytes> + Unpin,
    bounds: Bounds,
    too_large: impl Fn(usize) -> Problem,
) -> Result<Received, Problem> {
    let declared = body.size_hint().exact().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
    if let Some(size) = declared.filter(|size| *size > bounds.limit) {
        return Err(too_large(size));
    }
    // Most bodies come with their head and need neither a copy nor a timer.
    let mut first = Bytes::new();
    if declared.is_some_and(|size| size <= BUFFER)
        && let std::task::Poll::Ready(chunk) = futures::poll!(pin!(next_chunk(&mut body)))
    {
        first = chunk?.unwrap_or_default();
        if declared == Some(first.len()) {
            return Ok(Received { bytes: first, share: None });
        }
    }
    let bounds = Bounds { limit: declared.unwrap_or(bounds.limit), ..bounds };
    let mut share = budget.share(Use::Http);
    if declared.is_some_and(|size| size > SMALL) {
        // Reading makes hyper's buffer grow, so a body that has to wait does so before its first byte.
        share.grow(2 * BUFFER, bounds.copies * bounds.limit).await?;
    }
    Box::pin(gather(share, first, body, bounds, too_large)).await
}

async fn gather(
    mut share: Share,
    first: Bytes,
    mut body: impl Body<Data = Bytes> + Unpin,
    Bounds { limit, copies }: Bounds,
    too_large: impl Fn(usize) -> Problem,
) -> Result<Received, Problem> {
    let (mut whole, mut next, mut deadline) = (Vec::new(), Some(first), Instant::now() + PATIENCE);
    let (budget, advance_ends) = (share.budget().clone(), Instant::now() + GLANCE);
    while let Some(chunk) = next {
        let size = whole.len() + chunk.len();
        if size > limit {
            return Err(too_large(size));
        } else if size > whole.capacity() {
            let (capacity, asked) = ((2 * size).min(limit), Instant::now());
            share.grow(capacity, copies * limit).await?;
            deadline += asked.elapsed();
            whole.reserve_exact(capacity - whole.len());
        }
        whole.extend_from_slice(&chunk);
        drop(chunk);
        let mut arrival = pin!(next_in_time(&mut body, &budget, deadline));
        next = if share.bytes() <= whole.capacity() {
            arrival.await?
        } else if let Ok(chunk) = timeout_at(advance_ends, &mut arrival).await {
            chunk?
        } else {
            // What it was given in advance is for a body that comes at once.
            share.hold(whole.capacity());
            arrival.await?
        };
    }
    Ok(Received { bytes: whole.into(), share: Some(share) })
}

/// As [`next_chunk`], from a client that holds memory and may have stopped sending.
pub async fn next_in_time(
    body: &mut (impl Body<Data = Bytes> + Unpin),
    budget: &Budget,
    deadline: Instant,
) -> Result<Option<Bytes>, Problem> {
    let since = Instant::now();
    let detail = loop {
        if Instant::now() >= deadline {
            break format!("the body took over {PATIENCE:?} to arrive; check its Content-Length");
        } else if let Ok(chunk) = timeout(GLANCE, next_chunk(body)).await {
            return chunk;
        } else if budget.expels(since.elapsed()) {
            break "the body stood still while memory was short; send it again".into();
        }
    };
    Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "too-slow", detail))
}

/// The next piece of data, skipping trailers.
async fn next_chunk(body: &mut (impl Body<Data = Bytes> + Unpin)) -> Result<Option<Bytes>, Problem> {
    loop {
        match body.frame().await.map(|frame| frame.map(|frame| frame.into_data())) {
            None => return Ok(None),
            Some(Ok(Ok(chunk))) => return Ok(Some(chunk)),
            Some(Ok(Err(_trailers))) => {}
            Some(Err(_)) => return Err(Problem::invalid("the body broke off; send the request again")),
        }
    }
}

/// In HTTP/1.0 a body without a length may run to the end of the connection, and hyper takes it for empty.
pub fn require_length<B>(request: &Request<B>) -> Result<(), Problem> {
    if request.version() == Version::HTTP_10 && !request.headers().contains_key(CONTENT_LENGTH) {
        let detail = "an HTTP/1.0 request must give its body's size; add Content-Length";
        return Err(Problem::new(StatusCode::LENGTH_REQUIRED, "no-length", detail));
    }
    Ok(())
}

/// Refuses a body that is compressed or partial, which would otherwise be taken for the real thing.
pub fn require_plain(headers: &HeaderMap) -> Result<(), Problem> {
    if headers
        .get_all(CONTENT_ENCODING)
        .iter()
        .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"))
    {
        let detail = "Content-Encoding is neither undone nor stored; send the bytes without that header";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "encoded", detail));
    }
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Problem::invalid("a value is written whole; remove Content-Range"));
    }
    Ok(())
}
