//! A client that has closed its side of the connection may be gone, or may wait for its answers, as `nc` does.
//! Only a write tells. So its requests are carried out, and only those that could last for long take notice.

use std::task::Poll;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use hyper::body::Body as _;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

const GRACE: Duration = Duration::from_secs(1);
/// A client that is gone answers one write with a reset, and the next write then fails.
const PAUSES_IN_MILLIS: [u64; 4] = [0, 50, 500, 2000];

/// A read with parameters has this among its extensions.
#[derive(Clone, Debug, Default)]
pub struct Hangup(CancellationToken);

impl Hangup {
    pub fn note(&self) {
        self.0.cancel();
    }

    pub fn is_noted(&self) -> bool {
        self.0.is_cancelled()
    }

    /// Ends when nothing should be waited for on the client's behalf any more.
    pub async fn abandons(this: Option<&Self>) {
        let Some(Self(hangup)) = this else { return std::future::pending().await };
        hangup.cancelled().await;
        sleep(GRACE).await;
    }

    /// Has a stream of events find out with a few comments, which cost a client that is still there nothing.
    pub fn sound_out(&self, response: Response) -> Response {
        let has_events =
            || response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "text/event-stream");
        if response.body().size_hint().exact().is_some() || !has_events() {
            return response;
        }
        let hangup = self.0.clone();
        let wait = move |millis| {
            let noted = hangup.clone().cancelled_owned();
            async move {
                noted.await;
                sleep(Duration::from_millis(millis)).await;
            }
        };
        let mut due = stream::iter(PAUSES_IN_MILLIS).then(wait).boxed().fuse();
        response.map(|body| {
            let mut events = body.into_data_stream();
            Body::from_stream(stream::poll_fn(move |context| match events.poll_next_unpin(context) {
                Poll::Pending if due.poll_next_unpin(context) == Poll::Ready(Some(())) => {
                    Poll::Ready(Some(Ok(Bytes::from_static(b":\n\n"))))
                }
                next => next,
            }))
        })
    }
}
