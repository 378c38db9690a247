//! Reading request bodies within bounds of size, time and total memory.
//!
//! A small body costs nothing here. Large ones share a budget, and wait their turn when it is spent.

use std::pin::pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_RANGE};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::Problem;

/// No more than a connection's own buffer.
const SMALL: usize = 64 << 10;
/// How long a body may wait for its turn, and then take to arrive.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Budget(Semaphore);

/// A whole body, which holds its share of the budget.
#[derive(Debug)]
pub struct Received<'a> {
    pub bytes: Bytes,
    _share: Option<SemaphorePermit<'a>>,
}

impl Budget {
    /// `bytes` must be at least the largest limit given to `read`.
    pub fn new(bytes: usize) -> Self {
        Self(Semaphore::new(bytes))
    }

    /// `too_large` is given the size, as far as it is known.
    pub async fn read(
        &self,
        mut body: impl Body<Data = Bytes> + Unpin,
        limit: usize,
        too_large: impl Fn(usize) -> Problem,
    ) -> Result<Received<'_>, Problem> {
        let declared = body.size_hint().exact().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        if let Some(size) = declared.filter(|size| *size > limit) {
            return Err(too_large(size));
        }
        // Most bodies come with their head and need neither a copy nor a timer.
        let mut first = Bytes::new();
        if declared.is_some_and(|size| size <= SMALL)
            && let std::task::Poll::Ready(chunk) = futures::poll!(pin!(next_chunk(&mut body)))
        {
            first = chunk?.unwrap_or_default();
            if declared == Some(first.len()) {
                return Ok(Received { bytes: first, _share: None });
            }
        }
        Box::pin(self.gather(first, body, declared.unwrap_or(limit), too_large)).await
    }

    async fn gather(
        &self,
        first: Bytes,
        mut body: impl Body<Data = Bytes> + Unpin,
        most: usize,
        too_large: impl Fn(usize) -> Problem,
    ) -> Result<Received<'_>, Problem> {
        let (mut whole, mut share) = (BytesMut::from(&first[..]), None);
        let mut deadline = tokio::time::Instant::now() + PATIENCE;
        while let Some(chunk) =
            tokio::time::timeout_at(deadline, next_chunk(&mut body)).await.map_err(|_| too_slow())??
        {
            let size = whole.len() + chunk.len();
            if size > most {
                return Err(too_large(size));
            }
            if size > SMALL && share.is_none() {
                share = Some(self.share(most).await?);
                deadline = tokio::time::Instant::now() + PATIENCE;
                whole.reserve(most - whole.len());
            }
            whole.extend_from_slice(&chunk);
        }
        Ok(Received { bytes: whole.freeze(), _share: share })
    }

    async fn share(&self, bytes: usize) -> Result<SemaphorePermit<'_>, Problem> {
        let turn = timeout(PATIENCE, self.0.acquire_many(u32::try_from(bytes).unwrap_or(u32::MAX))).await;
        let detail = "too many large bodies are arriving at once; send fewer in parallel";
        turn.ok().and_then(Result::ok).ok_or(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "busy", detail))
    }
}

/// The next piece of data, skipping trailers.
pub async fn next_chunk(body: &mut (impl Body<Data = Bytes> + Unpin)) -> Result<Option<Bytes>, Problem> {
    loop {
        match body.frame().await.map(|frame| frame.map(|frame| frame.into_data())) {
            None => return Ok(None),
            Some(Ok(Ok(chunk))) => return Ok(Some(chunk)),
            Some(Ok(Err(_trailers))) => {}
            Some(Err(_)) => return Err(Problem::invalid("the body broke off; send the request again")),
        }
    }
}

fn too_slow() -> Problem {
    let detail = format!("the body took over {PATIENCE:?} to arrive; check its Content-Length");
    Problem::new(StatusCode::REQUEST_TIMEOUT, "too-slow", detail)
}

/// Refuses a body that is compressed or partial, which would otherwise be taken for the real thing.
pub fn require_plain(headers: &HeaderMap) -> Result<(), Problem> {
    if headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        let detail = "Content-Encoding is neither undone nor stored; send the bytes without that header";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "encoded", detail));
    }
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Problem::invalid("a value is written whole; remove Content-Range"));
    }
    Ok(())
}
