//! One connection's bytes: a read and a write for each pipeline, and bounds on what piles up.
//!
//! Many clients send a whole pipeline before they read any of it. So reading goes on while replies
//! cannot be sent, as far as the budget allows, and a client that then stands still is dropped.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use covey_resp::Requests;
use futures::future::OptionFuture;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use super::Front;
use super::interpreter::{Interpreter, Pause};
use super::memory::BUFFER;
use crate::budget::{GLANCE, IDLE, SMALL, STALL, Tidy};
use crate::cache::Error;
use crate::listener;
use crate::telemetry::Stopwatch;
use crate::turns::take_turn;

const FIRST_READ: usize = 2 << 10;
/// A connection may be idle for ever, but only once it is let in.
const PROBATION: Duration = Duration::from_secs(30);
const LINGER: Duration = Duration::from_secs(2);

struct Connection {
    stream: TcpStream,
    input: Requests,
    interpreter: Interpreter,
    tidy: Tidy,
    /// About how long ago the last byte came, while the buffers are larger than the least.
    silence: Duration,
    /// False once the client has finished sending, or the member is stopping.
    reading: bool,
    /// The last read took all the room that it was given.
    filled: bool,
}

pub async fn serve(front: Arc<Front>, stream: TcpStream, stop: CancellationToken) {
    listener::tune(&stream);
    let loopback = listener::is_loopback(&stream);
    let (interpreter, (input, tidy, silence)) =
        (Interpreter::new(front.clone(), loopback), Default::default());
    let mut connection =
        Connection { stream, input, interpreter, tidy, silence, reading: true, filled: false };
    if connection.converse(stop).await.is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
        front.traffic.dropped.inc();
    }
}

impl Connection {
    async fn converse(&mut self, stop: CancellationToken) -> io::Result<()> {
        let mut stopped = pin!(stop.cancelled());
        let mut probation = Some(Instant::now() + PROBATION);
        loop {
            let stopwatch = Stopwatch::sometimes().filter(|_| self.input.unread() > 0);
            let span = self.interpreter.sample(&mut self.input);
            let entered = span.as_ref().map(Span::enter);
            let pause = self.interpreter.run(&mut self.input);
            drop(entered);
            if pause == Pause::Waiting {
                self.set_aside();
                self.interpreter.await_answers().instrument(span.unwrap_or_else(Span::none)).await;
            } else {
                drop(span);
            }
            stopwatch
                .into_iter()
                .for_each(|stopwatch| stopwatch.stop(&self.interpreter.front.traffic.latency.0));
            if pause == Pause::Waiting {
                continue;
            }
            if std::mem::take(&mut self.interpreter.has_written) {
                self.interpreter.front.cache.let_writes_leave().await;
            }
            let blocked = self.send()?;
            if self.interpreter.effort.is_due(self.filled || pause == Pause::Backlog) {
                take_turn().await;
            }
            match pause {
                Pause::Closed => return Box::pin(self.close()).await,
                Pause::Hungry if !self.reading && !blocked => return Ok(()),
                Pause::Backlog if !blocked => {
                    tokio::task::coop::consume_budget().await;
                    continue;
                }
                _ => {}
            }
            probation.take_if(|_| self.interpreter.is_admitted);
            let roomy = pause != Pause::Crowded && self.make_room();
            let holds_much = self.interpreter.memory.share.bytes() > SMALL;
            if blocked || !roomy || pause != Pause::Hungry || holds_much || probation.is_some() {
                let expelled = OptionFuture::from(probation.map(sleep_until));
                tokio::select! {
                    biased;
                    Some(()) = expelled => return Err(io::ErrorKind::TimedOut.into()),
                    () = &mut stopped, if self.reading => self.reading = false,
                    progress = Box::pin(self.struggle(pause)) => progress?,
                }
                if self.interpreter.is_closed {
                    return Box::pin(self.close()).await;
                }
                continue;
            }
            // The usual way, which sets no timer for a request.
            let has_grown = self.interpreter.memory.share.is_counted();
            tokio::select! {
                biased;
                read = self.stream.read_buf(self.input.buffer()) => self.received(read?),
                () = self.interpreter.news() => {}
                () = &mut stopped => self.reading = false,
                () = self.tidy.due(), if has_grown => self.shrink()?,
            }
            // A client that always has more to read would keep the stop from being seen.
            if self.filled && stop.is_cancelled() {
                self.reading = false;
            }
            self.interpreter.gather(&self.input).await;
        }
    }

    /// Waits until the interpreter can go on, for a client or a budget that may never allow it.
    async fn struggle(&mut self, pause: Pause) -> io::Result<()> {
        let (since, blocked) = (Instant::now(), !self.interpreter.out.unsent().is_empty());
        let crowded = pause == Pause::Crowded;
        loop {
            let roomy = !crowded && self.make_room();
            let memory = &mut self.interpreter.memory;
            let is_starved = !roomy && !blocked && !crowded;
            if is_starved && let Err(busy) = memory.wait() {
                self.interpreter.refuse(&Error::from(busy).into());
                self.interpreter.is_closed = true;
                return Ok(());
            } else if (blocked || (roomy && memory.share.is_counted()))
                && memory.share.budget().expels(since.elapsed())
            {
                return Err(io::ErrorKind::TimedOut.into());
            }
            let chance = (crowded || is_starved).then(|| memory.share.chance());
            let (mut reader, writer) = self.stream.split();
            tokio::select! {
                biased;
                ready = writer.writable(), if blocked => return ready,
                read = reader.read_buf(self.input.buffer()), if roomy && self.reading => {
                    self.received(read?);
                    return Ok(());
                }
                () = self.interpreter.news(), if !blocked => return Ok(()),
                Some(()) = OptionFuture::from(chance) => return Ok(()),
                () = sleep(GLANCE) => if is_starved || (crowded && self.interpreter.memory.has_waited_enough()) {
                    return Ok(());
                },
            }
        }
    }

    /// Before a wait for other members. A write that waits has a copy of its value, so the input's can go.
    fn set_aside(&mut self) {
        let share = self.interpreter.memory.share.bytes();
        self.input.trim(BUFFER);
        self.interpreter.memory.share.hold(share.max(self.input.footprint() + self.interpreter.footprint()));
    }

    fn shrink(&mut self) -> io::Result<()> {
        let is_unfinished = self.input.unread() > 0 || self.interpreter.transaction.is_some();
        if is_unfinished && self.interpreter.memory.share.budget().expels(self.silence) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.silence += IDLE;
        self.input.trim(FIRST_READ);
        self.interpreter.tidy();
        self.filled = false;
        Ok(())
    }

    fn received(&mut self, len: usize) {
        let buffer = self.input.buffer();
        (self.reading, self.filled) = (len > 0, buffer.len() == buffer.capacity());
        self.silence = Duration::ZERO;
        self.interpreter.memory.stop_waiting();
    }

    /// Sends what the socket takes. True if something is left.
    fn send(&mut self) -> io::Result<bool> {
        let out = &mut self.interpreter.out;
        if !out.unsent().is_empty() {
            match self.stream.try_write(out.unsent()) {
                Ok(sent) => out.advance(sent),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(!out.unsent().is_empty())
    }

    /// Fits the buffers to what is in them, and grows the input if it is full. False if nothing can be read now.
    fn make_room(&mut self) -> bool {
        self.input.trim(BUFFER);
        self.interpreter.out.trim(BUFFER);
        let footprint = self.input.footprint() + self.interpreter.footprint();
        let (limits, share) = (self.interpreter.front.limits, &mut self.interpreter.memory.share);
        share.hold(footprint);
        let mut most = limits.request as usize + BUFFER;
        // A transaction piles up what is read, however small the reads are.
        if self.interpreter.transaction.is_some() {
            most += limits.word;
            if footprint > SMALL && !share.try_grow(footprint + BUFFER, most) {
                return false;
            }
        }
        let announced = self.input.announced();
        let buffer = self.input.buffer();
        let (len, capacity) = (buffer.len(), buffer.capacity());
        if len == capacity || (self.filled && capacity < BUFFER) {
            // The options that follow a large value must not need another step.
            let enough = if announced > capacity { announced + FIRST_READ } else { 0 };
            let wanted = (2 * capacity).min(enough.max(capacity + capacity / 2).max(BUFFER));
            // Growing with what has arrived costs copies, which are spared while nobody can miss the memory.
            let wanted = if share.budget().has_plenty_for(enough) { wanted.max(enough) } else { wanted };
            let wanted = wanted.clamp(FIRST_READ, limits.request as usize + BUFFER);
            let most = if footprint + wanted.max(enough) > SMALL + capacity { most } else { 0 };
            if wanted > capacity && share.try_grow(footprint + wanted - capacity, most) {
                buffer.reserve_exact(wanted - len);
                self.filled = false;
            }
        }
        buffer.len() < buffer.capacity()
    }

    /// Closing with unread input resets the connection, and a client that is still sending an
    /// oversized value would never see the error.
    async fn close(&mut self) -> io::Result<()> {
        let (mut reader, mut writer) = self.stream.split();
        let farewell = async {
            writer.write_all(self.interpreter.out.unsent()).await?;
            writer.shutdown().await
        };
        let mut sink = tokio::io::sink();
        let _ =
            tokio::join!(timeout(STALL, farewell), timeout(LINGER, tokio::io::copy(&mut reader, &mut sink)));
        Ok(())
    }
}
