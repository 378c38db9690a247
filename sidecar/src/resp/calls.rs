//! How often each command has run, for `INFO commandstats`.
//!
//! Reading the clock costs a good part of a `GET`, so only some calls are timed, and the rest are taken to be alike.

use std::fmt::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::commands::{self, Command};

/// A prime, so that it does not keep step with a client that repeats a few commands.
const TIMED_EVERY: u8 = 61;

/// The counts of all connections, by [`Command::number`].
#[derive(Debug)]
pub struct Calls(Box<[Counts]>);

#[derive(Debug, Default)]
struct Counts {
    calls: AtomicU64,
    timed_calls: AtomicU64,
    nanos: AtomicU64,
}

impl Default for Calls {
    fn default() -> Self {
        Self(commands::all().iter().map(|_| Counts::default()).collect())
    }
}

impl Calls {
    pub fn report(&self) -> String {
        let mut lines = String::new();
        for (command, counts) in commands::all().iter().zip(&self.0) {
            let [calls, timed, nanos] =
                [&counts.calls, &counts.timed_calls, &counts.nanos].map(|count| count.load(Relaxed));
            let each = nanos as f64 / 1000.0 / timed.max(1) as f64;
            if calls > 0 {
                let (name, total) = (command.name, each * calls as f64);
                let _ =
                    write!(lines, "cmdstat_{name}:calls={calls},usec={total:.0},usec_per_call={each:.2}\r\n");
            }
        }
        lines
    }
}

/// One connection's latest calls of one command, which have yet to be added to the shared counts.
#[derive(Debug, Default)]
pub struct Streak {
    number: usize,
    calls: u64,
    until_timed: u8,
}

impl Streak {
    /// The time, if the next call is to be timed.
    #[inline]
    pub fn start(&self) -> Option<Instant> {
        (self.until_timed == 0).then(Instant::now)
    }

    #[inline]
    pub fn note(&mut self, command: &Command, took: Option<Duration>, all: &Calls) {
        if command.number != self.number {
            self.flush(all);
        }
        (self.number, self.calls) = (command.number, self.calls + 1);
        self.until_timed = self.until_timed.checked_sub(1).unwrap_or(TIMED_EVERY - 1);
        if let Some(took) = took {
            all.0[self.number].timed_calls.fetch_add(1, Relaxed);
            all.0[self.number].nanos.fetch_add(took.as_nanos() as u64, Relaxed);
        }
    }

    #[inline]
    pub fn flush(&mut self, all: &Calls) {
        if self.calls > 0 {
            all.0[self.number].calls.fetch_add(std::mem::take(&mut self.calls), Relaxed);
        }
    }
}
