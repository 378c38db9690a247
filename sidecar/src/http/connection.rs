//! One connection. It starts on the direct path, moves to hyper with its unread bytes at the first request
//! that the direct path declines, and comes back when it falls idle.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::output::Output;
use super::server::{Caller, Direct, Handler, Server};
use super::watched::Watched;
use super::{Problem, body, general};
use crate::budget::{Busy, IDLE, Share, Tidy};
use crate::listener;
use crate::telemetry::Stopwatch;
use crate::turns::{Effort, take_turn};

/// The size of each buffer. It has room for a prefix and a cursor of the longest kind, percent-encoded.
pub const BUFFER: usize = 64 << 10;
/// The headers of a refusal after which the connection ends.
pub const CLOSING: &str = "connection: close\r\nretry-after: 1\r\n";
const FIRST_READ: usize = 2 << 10;
/// A connection may be idle for ever, but only after one of its requests was admitted.
const PROBATION: Duration = Duration::from_secs(30);
/// A connection that is over is read until it has been silent for this long.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Connection<H> {
    pub server: Arc<Server<H>>,
    pub caller: Caller,
    pub admitted: AtomicBool,
    pub stop: CancellationToken,
}

/// How a time on the direct path ends.
enum Exit {
    /// A request needs hyper, which gets the unread bytes and a share for its buffers.
    Declined(Vec<u8>, Share),
    Refused(Busy),
    /// The member stops, and the client is still sending.
    Cut,
    Over,
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub async fn over_tcp<H: Handler>(server: Arc<Server<H>>, stream: TcpStream, stop: CancellationToken) {
    listener::tune(&stream);
    let loopback = listener::is_loopback(&stream);
    serve(server, stream, Caller { loopback }, stop).await;
}

pub async fn serve<H: Handler>(
    server: Arc<Server<H>>,
    stream: impl Stream,
    caller: Caller,
    stop: CancellationToken,
) {
    let mut stream = Watched::new(stream, server.budget.clone());
    let connection = Connection { server, caller, admitted: AtomicBool::new(false), stop };
    let mut conversation = pin!(async {
        let mut unread = Some(Vec::new());
        while let Some(input) = unread.take() {
            match connection.directly(&mut stream, input).await {
                Ok(Exit::Declined(input, share)) => {
                    unread = Box::pin(connection.through_hyper(&mut stream, input, share)).await;
                }
                Ok(Exit::Refused(busy)) => Box::pin(connection.refuse(&mut stream, busy.into())).await,
                Ok(Exit::Cut) => Box::pin(linger(&mut stream)).await,
                Ok(Exit::Over) | Err(_) => {}
            }
        }
    });
    if timeout(PROBATION, &mut conversation).await.is_err() && connection.admitted.load(Relaxed) {
        conversation.await;
    }
}

/// Closing with unread input resets the connection, and a client that is still sending an oversized body
/// would never see the 413.
pub async fn linger(stream: &mut impl Stream) {
    let _ = stream.shutdown().await;
    let mut sink = Vec::with_capacity(FIRST_READ);
    let drain = async {
        while let Ok(Ok(1..)) = timeout(LINGER, stream.read_buf(&mut sink)).await {
            sink.clear();
        }
    };
    let _ = timeout(body::PATIENCE, drain).await;
}

impl<H: Handler> Connection<H> {
    /// `input` holds no whole request.
    async fn directly(&self, stream: &mut impl Stream, mut input: Vec<u8>) -> io::Result<Exit> {
        let mut output = Output { bytes: Vec::new(), share: self.server.budget.share(H::BUFFERS) };
        let (mut stopped, mut tidy, mut stalled) =
            (pin!(self.stop.cancelled()), Tidy::default(), Duration::ZERO);
        let mut effort = Effort::default();
        loop {
            if input.capacity() - input.len() < FIRST_READ {
                let wanted = (2 * input.capacity()).max(input.len() + FIRST_READ);
                if let Err(busy) = output.share.take(wanted + output.bytes.capacity()).await {
                    return Ok(Exit::Refused(busy));
                }
                input.reserve_exact(wanted - input.len());
            }
            output.count_memory(&input);
            tokio::select! {
                biased;
                read = stream.read_buf(&mut input) => if read? == 0 { return Ok(Exit::Over) },
                () = &mut stopped => return Ok(Exit::Over),
                () = tidy.due(), if output.share.is_counted() => {
                    if !input.is_empty() && self.server.budget.expels(stalled) {
                        return Ok(Exit::Over);
                    }
                    (output.bytes, stalled) = (Vec::new(), stalled + IDLE);
                    input.shrink_to(input.len() + FIRST_READ);
                    continue;
                }
            }
            stalled = Duration::ZERO;
            let has_more = input.len() == input.capacity();
            // A client that always has more to read would keep the stop from being seen.
            let is_last = has_more && self.stop.is_cancelled();
            self.server.handler.prepare(&input).await;
            let (mut used, mut declined, mut wrote) = (0, false, false);
            while used < input.len() {
                let (stopwatch, reads) = (Stopwatch::sometimes(), input[used] == b'G');
                let direct = self.server.handler.answer_directly(self.caller, &input[used..], &mut output);
                let (length, status) = match direct {
                    Direct::Answered { length, status } => (length, status),
                    Direct::Awaited { length, answer } => {
                        self.admitted.store(true, Relaxed);
                        // Earlier answers need not wait for this one.
                        stream.write_all(&output.bytes).await?;
                        let status;
                        (status, output.bytes) = answer.await;
                        (length, status)
                    }
                    Direct::Again { length, refusal } => {
                        self.admitted.store(true, Relaxed);
                        let Some((status, answer)) = refusal.await else { continue };
                        output.bytes.extend_from_slice(&answer);
                        (length, status)
                    }
                    Direct::Incomplete | Direct::Declined => {
                        declined = matches!(direct, Direct::Declined) || input.len() - used >= BUFFER / 2;
                        break;
                    }
                };
                self.admitted.store(true, Relaxed);
                self.server.traffic.time(stopwatch, reads);
                self.server.traffic.count(status);
                effort.add(1);
                used += length;
                wrote |= !reads;
                if output.bytes.len() > BUFFER {
                    stream.write_all(&std::mem::take(&mut output.bytes)).await?;
                    output.count_memory(&input);
                }
            }
            if wrote {
                self.server.handler.wrote().await;
            }
            // Pipelined requests are answered in one write.
            output.count_memory(&input);
            stream.write_all(&output.bytes).await?;
            output.bytes.clear();
            input.drain(..used);
            if declined {
                let mut share = self.server.budget.share(H::CONNECTIONS);
                let paid = share.take(general::OVERHEAD).await;
                return Ok(paid.map_or_else(Exit::Refused, |()| Exit::Declined(input, share)));
            } else if is_last {
                return Ok(Exit::Cut);
            } else if effort.is_due(has_more) {
                take_turn().await;
            }
        }
    }

    async fn refuse(&self, stream: &mut Watched<impl Stream>, problem: Problem) {
        self.server.traffic.count(problem.status());
        if stream.write_all(problem.to_http(CLOSING).as_bytes()).await.is_ok() {
            linger(stream).await;
        }
    }
}
