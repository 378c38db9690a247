//! Reads of many keys that a hot edge has its core member answer: scans, counts, exports and watches.
//!
//! The request goes there as it came, and the response comes back in pieces. So each is answered by the same code
//! wherever it is asked.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody, to_bytes};
use axum::response::Response;
use bytes::Bytes;
use futures::stream::{self, Stream, StreamExt, TryStreamExt};
use http::{HeaderName, HeaderValue, Request, StatusCode, Uri};
use prost::Message;
use tower::ServiceExt;

use super::{Api, Front, Problem};
use crate::cache::hot::{Pieces, Topic};
use crate::cache::{Cache, Error};
use crate::hub::{Errand, Unanswered};

const WATCH: &str = "/v1/watch";
const ROUTES: [&str; 4] = ["/v1/kv", "/v1/count", "/v1/export", WATCH];
const LAST_EVENT: &str = "last-event-id";
/// A watch goes in whole events instead, since it goes on after a break.
const PIECE: usize = 256 << 10;
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, PartialEq, Message)]
struct Question {
    /// The path and the query of a GET.
    #[prost(string, tag = "1")]
    target: String,
    #[prost(bytes = "bytes", optional, tag = "2")]
    last_event: Option<Bytes>,
}

/// The first piece. Any others are the body.
#[derive(Clone, PartialEq, Message)]
struct Head {
    #[prost(uint32, tag = "1")]
    status: u32,
    /// Names and values in turn.
    #[prost(bytes = "bytes", repeated, tag = "2")]
    headers: Vec<Bytes>,
    /// All of it, if it is short.
    #[prost(bytes = "bytes", optional, tag = "3")]
    body: Option<Bytes>,
}

/// The core member's response, with its body unless that has yet to be read from the errand.
async fn ask(
    cache: &Cache,
    uri: &Uri,
    last_event: Option<Bytes>,
) -> Result<(Response<Option<Bytes>>, Errand), Error> {
    cache.check_ready()?;
    let target = uri.path_and_query().map(ToString::to_string).unwrap_or_default();
    let (head, errand) =
        cache.ask_upstream(Topic::Http, &Question { target, last_event }.encode_to_vec()).await?;
    let head = Head::decode(head).map_err(|_| Error::Unsupported)?;
    let mut response = Response::new(head.body);
    *response.status_mut() = StatusCode::from_u16(head.status as u16).map_err(|_| Error::Unsupported)?;
    let header =
        |pair: &[Bytes]| HeaderName::from_bytes(&pair[0]).ok().zip(HeaderValue::from_bytes(&pair[1]).ok());
    response.headers_mut().extend(head.headers.chunks_exact(2).filter_map(header));
    Ok((response, errand))
}

fn with_body(response: Response<Option<Bytes>>, errand: Errand) -> Response {
    let pieces = stream::try_unfold(errand, async |mut errand| {
        Ok::<_, Error>(errand.next().await?.map(|piece| (piece, errand)))
    });
    response.map(|body| body.map_or_else(|| Body::from_stream(pieces), Body::from))
}

pub async fn pass(api: &Api, uri: &Uri) -> Result<Response, Problem> {
    let (response, errand) = ask(&api.cache, uri, None).await?;
    Ok(with_body(response, errand))
}

/// The events of a watch, or the core member's refusal. The watch goes on through the next core member, where it
/// begins with `resync`.
pub async fn watch(
    api: &Arc<Api>,
    uri: Uri,
    last_event: Option<&[u8]>,
) -> Result<Result<impl Stream<Item = Vec<u8>> + use<>, Response>, Problem> {
    let (response, errand) = ask(&api.cache, &uri, last_event.map(Bytes::copy_from_slice)).await?;
    if response.status() != StatusCode::OK {
        return Ok(Err(with_body(response, errand)));
    }
    let events = stream::unfold((api.cache.clone(), uri, errand), async |(cache, uri, mut errand)| {
        loop {
            if let Ok(Some(events)) = errand.next().await {
                return Some((events.into(), (cache, uri, errand)));
            }
            errand = loop {
                match ask(&cache, &uri, Some(Bytes::from_static(b"-"))).await {
                    Ok((response, errand)) if response.status() == StatusCode::OK => break errand,
                    Err(Error::NotReady(_)) => return None,
                    _ => tokio::time::sleep(RETRY).await,
                }
            };
        }
    });
    Ok(Ok(events))
}

impl Front {
    /// Answers the requests that hot edges pass on. They have admitted the caller, and are members.
    pub fn relay(&self) -> impl Fn(Bytes) -> Pieces + use<> {
        let (router, cache) = (self.router.clone(), self.api.cache.clone());
        move |question| stream::once(answer(router.clone(), cache.clone(), question)).try_flatten().boxed()
    }
}

async fn answer(router: Router, cache: Cache, question: Bytes) -> Result<Pieces, Unanswered> {
    let Question { target, last_event } = Question::decode(question).map_err(|_| Unanswered)?;
    let request = last_event.iter().fold(Request::get(target), |it, id| it.header(LAST_EVENT, &id[..]));
    let request = request.body(Body::empty()).ok().filter(|it| ROUTES.contains(&it.uri().path()));
    let request = request.ok_or(Unanswered)?;
    let most = if request.uri().path() == WATCH { usize::MAX } else { PIECE };
    let Ok(response) = router.oneshot(request).await;
    // The edge is about to have another core member, and asks that.
    cache.check_ready().map_err(|_| Unanswered)?;

    let (parts, body) = response.into_parts();
    let pairs = parts.headers.iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
    let headers = pairs.map(Bytes::copy_from_slice).collect();
    let mut head = Head { status: parts.status.as_u16().into(), headers, body: None };
    if body.size_hint().upper().is_some_and(|len| len <= PIECE as u64) {
        head.body = Some(to_bytes(body, PIECE).await.map_err(|_| Unanswered)?);
        return Ok(stream::iter([Ok(head.encode_to_vec().into())]).boxed());
    }
    let split = move |mut chunk: Bytes| {
        let next = move || (!chunk.is_empty()).then(|| Ok(chunk.split_to(chunk.len().min(most))));
        stream::iter(std::iter::from_fn(next))
    };
    let body = body.into_data_stream().map_err(|_| Unanswered).map_ok(split).try_flatten();
    Ok(stream::iter([Ok(head.encode_to_vec().into())]).chain(body).boxed())
}
