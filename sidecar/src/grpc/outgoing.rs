//! A stream of messages as the body of a request or a response.

use std::convert::Infallible;
use std::io::Write;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use http::{HeaderMap, HeaderValue};
use hyper::body::{Body, Frame};
use prost::Message;
use tonic::Status;

use super::{Account, HEADER, describe};

/// Messages that are ready together share a chunk, until it has this size.
const CHUNK: usize = 32 << 10;
/// HTTP/2 takes a chunk whole, and then asks for the next. Handing a large one over in slices keeps the next
/// message from being made before this one has nearly left.
const SLICE: usize = 256 << 10;

pub struct Outgoing<M> {
    /// `None` once it has ended.
    messages: Option<BoxStream<'static, Result<M, Status>>>,
    account: Account,
    gzip: bool,
    unsent: Bytes,
    /// Its messages wait while the budget is spent on large ones.
    gives_way: bool,
    room: Option<BoxFuture<'static, ()>>,
    /// How a response ends. A request has no trailers.
    status: Option<Status>,
}

impl<M: Message> Outgoing<M> {
    pub fn new(messages: BoxStream<'static, Result<M, Status>>, account: Account, gzip: bool) -> Self {
        Self {
            messages: Some(messages),
            account,
            gzip,
            unsent: Bytes::new(),
            gives_way: true,
            room: None,
            status: None,
        }
    }

    /// For a source that sees to the budget itself, since some of its messages must not wait.
    pub fn without_giving_way(self) -> Self {
        Self { gives_way: false, ..self }
    }

    pub fn into_request(self, uri: http::Uri) -> http::Request<Self> {
        let gzip = self.gzip;
        let mut request = http::Request::new(self);
        (*request.method_mut(), *request.uri_mut()) = (http::Method::POST, uri);
        request.headers_mut().insert(http::header::TE, HeaderValue::from_static("trailers"));
        describe(request.headers_mut(), gzip);
        request
    }

    pub fn into_response(self) -> http::Response<Self> {
        let gzip = self.gzip;
        let mut response = http::Response::new(Self { status: Some(Status::ok("")), ..self });
        describe(response.headers_mut(), gzip);
        response
    }

    fn poll_turn(&mut self, context: &mut Context) -> Poll<()> {
        if self.gives_way && self.room.is_none() && self.account.budget.is_congested() {
            let account = self.account.clone();
            self.room = Some(async move { account.await_room().await }.boxed());
        }
        if let Some(room) = &mut self.room {
            ready!(room.poll_unpin(context));
            self.room = None;
        }
        Poll::Ready(())
    }

    /// Encodes the messages that are ready.
    fn gather(&mut self, context: &mut Context) -> Bytes {
        let mut chunk = Vec::new();
        while chunk.len() < CHUNK
            && let Some(Poll::Ready(next)) = self.messages.as_mut().map(|from| from.poll_next_unpin(context))
        {
            match next {
                Some(Ok(message)) => self.encode(&message, &mut chunk),
                Some(Err(status)) => {
                    (self.messages, self.status) = (None, self.status.take().and(Some(status)))
                }
                None => self.messages = None,
            }
        }
        if chunk.len() < CHUNK { chunk.into() } else { self.account.share().attach(chunk) }
    }

    fn encode(&self, message: &M, chunk: &mut Vec<u8>) {
        let (start, len) = (chunk.len(), message.encoded_len());
        self.account.budget.message_moves(len);
        chunk.reserve(HEADER + if self.gzip { 0 } else { len });
        chunk.extend([u8::from(self.gzip), 0, 0, 0, 0]);
        if self.gzip {
            let mut encoder = GzEncoder::new(&mut *chunk, Compression::default());
            let written = encoder.write_all(&message.encode_to_vec()).and_then(|()| encoder.try_finish());
            written.expect("writing to memory cannot fail");
        } else {
            message.encode(chunk).expect("a vector has room for any message");
        }
        let len = (chunk.len() - start - HEADER) as u32;
        chunk[start + 1..start + HEADER].copy_from_slice(&len.to_be_bytes());
    }
}

impl<M: Message> Body for Outgoing<M> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let this = self.get_mut();
        if this.unsent.is_empty() {
            ready!(this.poll_turn(context));
            this.unsent = this.gather(context);
        }
        this.account.budget.message_moves(this.unsent.len());
        let slice = match this.unsent.len() {
            0 if this.messages.is_some() => return Poll::Pending,
            0 => return Poll::Ready(this.status.take().map(|status| Ok(Frame::trailers(trailers(&status))))),
            1..=SLICE => std::mem::take(&mut this.unsent),
            _ => this.unsent.split_to(SLICE),
        };
        Poll::Ready(Some(Ok(Frame::data(slice))))
    }
}

fn trailers(status: &Status) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    // It fails only on details in binary, which no status here has.
    let _ = status.add_header(&mut trailers);
    trailers
}
