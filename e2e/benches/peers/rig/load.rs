//! The load generator, which is the same for every server and protocol.
//!
//! It visits its connections in turn, takes the replies and sends the next requests. It neither parses nor
//! waits for readiness, so it costs less than any server does, and one core of it saturates one core of them.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::connection::Connection;
use super::machine::Meter;
use super::script::{self, KEY, Script, VALUE_SIZE};
use super::{Endpoint, median};
use crate::report::Figure;

pub const CONNECTIONS: usize = 50;
/// Contenders take short turns, so that a drift in the machine's speed affects them alike.
pub const TURNS: usize = 9;
pub const TURN: Duration = Duration::from_millis(300);
/// Enough of a reply to hold its status or its length.
const SIGNATURE: usize = 5;

#[derive(Debug)]
pub struct Load {
    endpoint: Endpoint,
    script: Script,
    connections: Vec<Connection>,
    pipeline: usize,
    /// Every reply has the length and the beginning of this one.
    sample: String,
    replies: Vec<u8>,
}

impl Load {
    pub fn gets(endpoint: Endpoint, keys: usize, pipeline: usize) -> Result<Self> {
        let load = Self::new(endpoint, Script::random(&endpoint.protocol.get(KEY), keys), pipeline)?;
        load.expecting(&script::value(VALUE_SIZE), 1)
    }

    pub fn sets(endpoint: Endpoint, keys: usize, pipeline: usize) -> Result<Self> {
        let template = endpoint.protocol.set(KEY, &script::value(VALUE_SIZE));
        Self::new(endpoint, Script::random(&template, keys), pipeline)
    }

    pub fn new(endpoint: Endpoint, mut script: Script, pipeline: usize) -> Result<Self> {
        let mut connections: Vec<_> =
            (0..CONNECTIONS).map(|_| Connection::open(endpoint)).collect::<Result<_>>()?;
        let sample = connections[0].ask(script.take(1))?;
        let replies = vec![0; sample.len() * pipeline];
        Ok(Self { endpoint, script, connections, pipeline, sample, replies })
    }

    /// Requires that a reply holds `text` this many times.
    pub fn expecting(self, text: &str, times: usize) -> Result<Self> {
        ensure!(self.sample.matches(text).count() == times, "unexpected reply: {}", self.sample);
        Ok(self)
    }

    fn receive(&mut self, connection: usize) -> Result<()> {
        self.connections[connection].fill(&mut self.replies)?;
        let last = &self.replies[self.replies.len() - self.sample.len()..];
        let alike = last.iter().take(SIGNATURE).eq(self.sample.as_bytes().iter().take(SIGNATURE));
        ensure!(alike, "unexpected replies: {}", String::from_utf8_lossy(&self.replies));
        Ok(())
    }

    fn send(&mut self, connection: usize) -> Result<()> {
        self.connections[connection].send(self.script.take(self.pipeline))
    }

    /// Keeps every connection busy for a turn, and gives the number of requests that were answered.
    pub fn saturate(&mut self) -> Result<usize> {
        let (start, mut rounds) = (Instant::now(), 1);
        (0..CONNECTIONS).try_for_each(|connection| self.send(connection))?;
        while start.elapsed() < TURN {
            (0..CONNECTIONS)
                .try_for_each(|connection| self.receive(connection).and_then(|()| self.send(connection)))?;
            rounds += 1;
        }
        (0..CONNECTIONS).try_for_each(|connection| self.receive(connection))?;
        Ok(rounds * CONNECTIONS * self.pipeline)
    }

    /// Sends `rate` requests a second, in small bursts, while `go_on` agrees to the number sent so far.
    pub fn pace(&mut self, rate: f64, go_on: impl Fn(usize) -> bool) -> Result<()> {
        const BURST: usize = 5;
        let (start, mut sent) = (Instant::now(), 0);
        while go_on(sent) {
            (0..BURST).try_for_each(|connection| self.send(connection))?;
            (0..BURST).try_for_each(|connection| self.receive(connection))?;
            sent += BURST * self.pipeline;
            std::thread::sleep(Duration::from_secs_f64(sent as f64 / rate).saturating_sub(start.elapsed()));
        }
        Ok(())
    }

    pub fn turn(&mut self) -> Result<Turn> {
        let meter = Meter::start(self.endpoint.process)?;
        Turn::end(&meter, self.saturate()?)
    }
}

/// What a server did in one turn.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    requests: f64,
    cpu_seconds: f64,
    seconds: f64,
}

impl Turn {
    pub fn end(meter: &Meter, requests: usize) -> Result<Self> {
        Self::end_for_all(std::slice::from_ref(meter), requests)
    }

    /// What several servers did together.
    pub fn end_for_all(meters: &[Meter], requests: usize) -> Result<Self> {
        let cpu_seconds = meters.iter().map(Meter::cpu_seconds).sum::<Result<_>>()?;
        Ok(Self { requests: requests as f64, cpu_seconds, seconds: meters[0].seconds() })
    }
}

/// A contender's turns. Its figures are medians over them.
#[derive(Clone, Debug, Default)]
pub struct Turns(pub Vec<Turn>);

impl Turns {
    fn median(&self, of: impl Fn(&Turn) -> f64) -> f64 {
        median(self.0.iter().map(of).collect())
    }

    pub fn per_cpu_second(&self) -> Figure {
        let busy = Some(self.median(|turn| turn.cpu_seconds / turn.seconds));
        Figure { value: self.median(|turn| turn.requests / turn.cpu_seconds) / 1e3, unit: "k/s", busy }
    }

    pub fn per_second(&self) -> Figure {
        Figure::new(self.median(|turn| turn.requests / turn.seconds) / 1e3, "k/s")
    }

    pub fn cpu_per_request(&self) -> Figure {
        Figure::new(self.median(|turn| turn.cpu_seconds / turn.requests) * 1e6, " µs")
    }
}

/// Lets the loads take turns, after one each to warm up.
pub fn race<const N: usize>(turns: usize, mut loads: [Load; N]) -> Result<[Turns; N]> {
    loads.iter_mut().try_for_each(|load| load.saturate().map(drop))?;
    let mut results = [(); N].map(|()| Turns::default());
    for _ in 0..turns {
        for (load, result) in loads.iter_mut().zip(&mut results) {
            result.0.push(load.turn()?);
        }
    }
    Ok(results)
}

/// Writes each of the keys once.
pub fn fill(endpoint: Endpoint, keys: Range<usize>, value_size: usize) -> Result<()> {
    let template = endpoint.protocol.set(KEY, &script::value(value_size));
    let (mut connection, mut left) = (Connection::open(endpoint)?, keys.len() - 1);
    let mut script = Script::in_order(&template, keys);
    let sample = connection.ask(script.take(1))?;
    while left > 0 {
        let requests = left.min((64 << 10) / template.len() + 1);
        let mut replies = vec![0; sample.len() * requests];
        connection.send(script.take(requests))?;
        connection.fill(&mut replies)?;
        let alike = replies[replies.len() - sample.len()..][..SIGNATURE] == sample.as_bytes()[..SIGNATURE];
        ensure!(alike, "a write failed: {}", String::from_utf8_lossy(&replies));
        left -= requests;
    }
    Ok(())
}
