//! A request's body as handlers get it. What a handler leaves unread goes back to the connection, which must
//! skip it before it can take the next request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{EXPECT, TRANSFER_ENCODING};
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::{self, Body, Frame, SizeHint};
use tokio::sync::oneshot;

use super::Problem;
use super::connection::BUFFER;

/// Many clients send a head and its body in two packets. An answer waits this long for the second.
const SKIP_TIMEOUT: Duration = Duration::from_secs(1);

/// `None` once it has ended.
#[derive(Debug)]
pub struct Incoming(Option<(body::Incoming, oneshot::Sender<body::Incoming>)>);

#[derive(Debug)]
pub struct Leftover {
    body: oneshot::Receiver<body::Incoming>,
    /// The client sends nothing until the body is read.
    awaits_leave: bool,
}

/// A request without a body has no leftover.
pub fn lend(request: Request<body::Incoming>) -> (Request<Incoming>, Option<Leftover>) {
    if request.body().is_end_stream() {
        return (request.map(|_| Incoming(None)), None);
    }
    let ((back, body), awaits_leave) = (oneshot::channel(), request.headers().contains_key(EXPECT));
    (request.map(|body| Incoming(Some((body, back)))), Some(Leftover { body, awaits_leave }))
}

/// hyper undoes `chunked`, and passes over any coding that comes before it.
pub fn check_coding(headers: &HeaderMap) -> Result<(), Problem> {
    let mut codings = headers.get_all(TRANSFER_ENCODING).into_iter();
    if codings.next().is_none_or(|first| first.as_bytes().eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
    {
        return Ok(());
    }
    let detail = "no Transfer-Encoding but chunked is undone; send the bytes as they are";
    Err(Problem::new(StatusCode::NOT_IMPLEMENTED, "encoded", detail))
}

impl Leftover {
    /// Skips a short rest, and says whether the connection can go on after an answer with this status.
    pub async fn skip(mut self, status: StatusCode) -> bool {
        let Ok(body) = self.body.try_recv() else { return true };
        let is_short = match body.size_hint().exact() {
            Some(size) => size <= BUFFER as u64,
            None => status != StatusCode::PAYLOAD_TOO_LARGE,
        };
        if !is_short || self.awaits_leave || status == StatusCode::REQUEST_TIMEOUT {
            return false;
        }
        let mut body = Limited::new(body, BUFFER);
        let skipping = async {
            while let Some(frame) = body.frame().await {
                frame.ok()?;
            }
            Some(())
        };
        Box::pin(tokio::time::timeout(SKIP_TIMEOUT, skipping)).await == Ok(Some(()))
    }
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some((body, _)) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(&mut *body).poll_frame(context));
        if frame.is_none() || body.is_end_stream() {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or_else(|| SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if let Some((body, back)) = self.0.take() {
            let _ = back.send(body);
        }
    }
}
