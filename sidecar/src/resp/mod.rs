//! The Redis protocol for applications: a thin front on `Cache`, with the keys of HTTP as database 0.
//!
//! A `connection` moves bytes, its `interpreter` runs the commands that have arrived, and `commands` says
//! what each one means. Plain reads and writes allocate nothing and await nothing.

mod arguments;
mod calls;
mod commands;
mod connection;
mod events;
mod gate;
mod interpreter;
mod memory;
mod puts;
mod refusal;
mod server;
mod tracking;
mod traffic;
mod waits;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use covey_config::Settings;
use covey_resp::Limits;

use crate::cache::Cache;
use events::Events;
pub use gate::Gate;
use memory::BUFFER;
use tracking::Tracker;
pub use traffic::Traffic;

/// Until `AUTH` a client can ask for little memory.
const STRANGERS_LIMITS: Limits = Limits { words: 10, word: 16 << 10, request: 32 << 10 };
const MOST_WORDS: usize = 1 << 20;
const FEWEST_TRACKED: usize = 10_000;

/// What all connections share.
#[derive(Debug)]
pub struct Front {
    cache: Cache,
    gate: Gate,
    traffic: Traffic,
    limits: Limits,
    longest_reply: usize,
    tracker: Arc<Tracker>,
    events: Events,
    calls: calls::Calls,
    settings: Settings,
    address: SocketAddr,
    started: Instant,
    accepted: AtomicU64,
}

impl Front {
    pub fn new(cache: Cache, gate: Gate, traffic: Traffic, settings: &Settings, address: SocketAddr) -> Self {
        let (memory, word) = (settings.max_memory as usize, cache.max_value_size().max(BUFFER));
        let limit = cache.budget().largest();
        Self {
            limits: Limits { words: MOST_WORDS, word, request: (limit / 2).try_into().unwrap_or(u32::MAX) },
            longest_reply: limit,
            tracker: Tracker::new(
                cache.clone(),
                (memory >> 10).max(FEWEST_TRACKED),
                traffic.tracking.clone(),
            ),
            events: Events::default(),
            calls: calls::Calls::default(),
            cache,
            gate,
            traffic,
            settings: settings.clone(),
            address,
            started: Instant::now(),
            accepted: AtomicU64::new(0),
        }
    }

    fn has_given(&self, id: ClientId) -> bool {
        (1..=self.accepted.load(Ordering::Relaxed)).contains(&id.0)
    }

    fn next_id(&self) -> ClientId {
        ClientId(self.accepted.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

/// A connection's number, as `CLIENT ID` gives it. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct ClientId(u64);
