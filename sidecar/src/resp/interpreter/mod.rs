//! What a connection's commands share: who the client is, its database, and the work that is under way.

mod fetching;
mod run;
mod span;

use std::sync::Arc;

use covey_core::{Key, Space, Version};
use covey_resp::{Protocol, Replies, Requests};
use futures::future::select;

use super::calls::Streak;
use super::commands::{self, Command, Identity, Transaction, Watches};
use super::memory::Memory;
use super::puts::Puts;
use super::refusal::Refusal;
use super::tracking::Tracking;
use super::waits::Waits;
use super::{ClientId, Front};
use crate::budget::Use;
use crate::cache::Error;
use crate::cache::messages::Subscriber;
use crate::turns::Effort;
pub use run::Pause;

#[derive(Debug)]
pub struct Interpreter {
    pub front: Arc<Front>,
    pub out: Replies,
    pub memory: Memory,
    pub id: ClientId,
    pub loopback: bool,
    pub is_admitted: bool,
    pub is_closed: bool,
    /// Plain writes were made, and the connection has yet to take note.
    pub has_written: bool,
    pub identity: Identity,
    pub space: Space,
    pub tracking: Option<Tracking>,
    pub subscriber: Option<Box<Subscriber>>,
    pub waits: Waits,
    pub watches: Watches,
    /// Between `MULTI` and `EXEC`.
    pub transaction: Option<Transaction>,
    /// What is left of a transaction that is replayed.
    pub replay: Option<Requests>,
    pub effort: Effort,
    /// What came of the fetch for the next command, if it has had one.
    pub fetched: Option<Result<(), Error>>,
    puts: Puts,
    /// Commands that have run, and are added to the shared metric at the next pause.
    uncounted: u64,
    streak: Streak,
    /// Clients repeat a command, and one comparison is quicker than a search.
    last_command: &'static Command,
}

impl Interpreter {
    pub fn new(front: Arc<Front>, loopback: bool) -> Self {
        Self {
            out: Replies::default(),
            memory: Memory::new(front.cache.budget().share(Use::Redis)),
            id: front.next_id(),
            loopback,
            fetched: None,
            last_command: &commands::all()[0],
            is_admitted: front.gate.is_open_to(loopback),
            is_closed: false,
            has_written: false,
            identity: Identity::default(),
            space: Space::DEFAULT,
            tracking: None,
            waits: Waits::default(),
            transaction: None,
            replay: None,
            subscriber: None,
            watches: Watches::default(),
            puts: Puts::default(),
            effort: Effort::default(),
            uncounted: 0,
            streak: Streak::default(),
            front,
        }
    }

    pub fn key<'a>(&self, name: &'a [u8]) -> Key<'a> {
        Key { space: self.space, name }
    }

    /// The memory held for replies, for writes that are under way and for a transaction.
    #[inline]
    pub fn footprint(&self) -> usize {
        // The part of a growing queue that nothing was written to takes no memory.
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.queued.unread());
        let held = self.replay.as_ref().map_or(0, Requests::footprint) + self.watches.bytes;
        self.out.footprint() + self.puts.footprint() + self.waits.footprint() + queued + held
    }

    /// Gives back the buffers that are not in use.
    pub fn tidy(&mut self) {
        self.out.trim(0);
        self.puts = Puts::default();
        if self.waits.is_empty() {
            self.waits = Waits::default();
        }
    }

    pub fn refuse(&mut self, refusal: &Refusal) {
        self.front.traffic.errors.inc();
        span::note_refusal(refusal);
        self.out.error(refusal);
    }

    /// Notes a write of this client's, of which `NOLOOP` says nothing.
    pub fn wrote(&mut self, version: Version) {
        self.tracking.iter_mut().for_each(|tracking| tracking.wrote(version));
        self.has_written = true;
    }

    /// Whether the client takes whatever it reads for a message.
    #[inline]
    pub fn only_listens(&self) -> bool {
        self.subscriber.is_some() && self.out.protocol == Protocol::Resp2
    }

    /// Returns when [`Interpreter::run`] has invalidations or messages to send.
    pub async fn news(&mut self) {
        match (&self.tracking, &self.subscriber) {
            (None, None) => std::future::pending().await,
            (Some(tracking), None) => tracking.news().await,
            (None, Some(subscriber)) => subscriber.news().await,
            (Some(tracking), Some(subscriber)) => {
                _ = select(Box::pin(tracking.news()), Box::pin(subscriber.news())).await
            }
        }
    }
}
