//! A connection while hyper serves it.
//!
//! hyper's buffers grow and never shrink, so a connection that has fallen idle goes back to the direct
//! path and leaves them behind.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::connection::{BUFFER, Connection, Stream, linger};
use super::hangup::Hangup;
use super::incoming;
use super::server::Handler;
use super::watched::Watched;
use super::wire::{Lent, Wire};
use crate::budget::{Budget, IDLE, Share, Use};
use crate::telemetry::Stopwatch;
use crate::turns::{Effort, take_turn};

/// The size at which each of hyper's two buffers begins.
pub const FIRST_BUFFER: usize = 8 << 10;
/// Those buffers, and hyper's state.
pub const OVERHEAD: usize = 2 * FIRST_BUFFER + (4 << 10);
/// Once half of what clients may have is in use, hyper's buffers are given up sooner.
const IDLE_WHEN_SCARCE: Duration = Duration::from_millis(20);

/// What shows whether hyper is in the middle of something. Each request holds a reference to it until
/// its answer has been handed over.
pub struct Activity {
    budget: Budget,
    purpose: Use,
    /// Bytes have moved since this was last cleared.
    pub stirred: AtomicBool,
    /// hyper holds bytes that the socket has not taken.
    pub blocked: AtomicBool,
    /// The latest request changes nothing. Only such a one can last for as long as its client stays.
    reads: AtomicBool,
    hangup: Hangup,
    /// hyper does not show whether requests are pipelined, so all count toward the next turn.
    effort: Mutex<Effort>,
}

impl<H: Handler> Connection<H> {
    /// Gives the unread bytes when the connection has fallen idle, and `None` when it is over.
    pub(super) async fn through_hyper(
        &self,
        stream: &mut Watched<impl Stream>,
        unread: Vec<u8>,
        _overhead: Share,
    ) -> Option<Vec<u8>> {
        let (budget, purpose) = (self.server.budget.clone(), H::BUFFERS);
        let share = budget.share(purpose);
        let activity = Arc::new(Activity {
            budget,
            purpose,
            stirred: true.into(),
            blocked: false.into(),
            reads: false.into(),
            hangup: Hangup::default(),
            effort: Mutex::default(),
        });
        let wire =
            Mutex::new(Wire { stream: &mut *stream, unread: unread.into(), share, activity: &activity });
        let mut options = http1::Builder::new();
        options.auto_date_header(false).header_read_timeout(None).half_close(true);
        options.max_buf_size(BUFFER).max_header_size(BUFFER);
        let service = service_fn(|request| self.respond(request, activity.clone()));
        let mut connection = options.serve_connection(TokioIo::new(Lent(&wire)), service);

        let mut pause = pin!(sleep(activity.idle_time()));
        let falls_idle = std::future::poll_fn(|context| {
            if Pin::new(&mut connection).poll(context).is_ready() {
                return Poll::Ready(false);
            } else if Arc::strong_count(&activity) > 1 || activity.blocked.load(Relaxed) {
                if activity.reads.load(Relaxed) && !activity.hangup.is_noted() {
                    match wire.lock().has_ended(context) {
                        Ok(true) => activity.hangup.note(),
                        Ok(false) => {}
                        Err(_) => return Poll::Ready(false),
                    }
                }
                return Poll::Pending;
            }
            let latest = Instant::now() + activity.idle_time();
            if pause.deadline() > latest {
                pause.as_mut().reset(latest);
            }
            // After a whole pause without a byte, hyper has also dealt with any body that was left unread.
            loop {
                ready!(pause.as_mut().poll(context));
                if !activity.stirred.swap(false, Relaxed) {
                    return Poll::Ready(true);
                }
                pause.as_mut().reset(Instant::now() + activity.idle_time());
            }
        });
        let is_idle = tokio::select! {
            biased;
            is_idle = falls_idle => is_idle,
            () = self.stop.cancelled() => {
                Pin::new(&mut connection).graceful_shutdown();
                let _ = connection.await;
                return None;
            }
            () = self.server.budget.recalled(H::CONNECTIONS) => return None,
        };
        if is_idle {
            return Some(connection.into_parts().read_buf.to_vec());
        }
        drop(connection);
        drop(wire);
        linger(stream).await;
        None
    }

    async fn respond(
        &self,
        request: Request<Incoming>,
        activity: Arc<Activity>,
    ) -> Result<Response<Answer>, Infallible> {
        if activity.is_due_for_turn() {
            take_turn().await;
        }
        let (stopwatch, reads) = (Stopwatch::sometimes(), request.method().is_safe());
        let (mut request, leftover) = incoming::lend(request);
        activity.reads.store(reads, Relaxed);
        if reads && request.uri().query().is_some() {
            request.extensions_mut().insert(activity.hangup.clone());
        }
        let admitted = self.server.handler.admit(&request, self.caller);
        let mut response = match admitted.and_then(|()| incoming::check_coding(request.headers())) {
            Ok(()) => {
                self.admitted.store(true, Relaxed);
                self.server.handler.answer(request).await
            }
            Err(problem) => {
                drop(request);
                problem.into_response()
            }
        };
        self.server.traffic.time(stopwatch, reads);
        self.server.traffic.count(response.status());
        if let Some(leftover) = leftover
            && !leftover.skip(response.status()).await
        {
            response.headers_mut().insert(CONNECTION, const { HeaderValue::from_static("close") });
        }
        Ok(activity.hangup.sound_out(response).map(|body| Answer { body, activity }))
    }
}

impl Activity {
    fn is_due_for_turn(&self) -> bool {
        let mut effort = self.effort.lock();
        effort.add(1);
        effort.is_due(true)
    }

    fn idle_time(&self) -> Duration {
        if self.budget.spare() < self.budget.largest() / 2 { IDLE_WHEN_SCARCE } else { IDLE }
    }
}

/// A response's body, whose large pieces count in the budget until the socket has taken them. A handler
/// that makes one has taken a share for it first, and drops that as it hands the piece over.
struct Answer {
    body: axum::body::Body,
    activity: Arc<Activity>,
}

impl Body for Answer {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        let Activity { budget, purpose, .. } = &*self.activity;
        let pay = |bytes: Bytes| match bytes.len() {
            ..FIRST_BUFFER => bytes,
            _ => budget.share(*purpose).attach(bytes),
        };
        frame.map_ok(|frame| frame.map_data(pay))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
