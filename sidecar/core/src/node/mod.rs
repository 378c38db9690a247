//! One member's side of the peer protocol, as a state machine.
//!
//! A driver gives the node the time, addresses, frames and writes; it pulls frames with [`Node::poll`] as
//! fast as each connection takes them, and acts on [`Node::next_event`] after every call. Nothing is queued
//! for a slow peer but a cursor, so a writer never waits for one. docs/protocol.md explains the terms.
//!
//! The rules live in six parts, each with private state:
//!
//! | part | owns | reads |
//! |---|---|---|
//! | [`connections`] | the directory, handshakes, liveness, outboxes | |
//! | [`replication`] | each peer's stream and inbound state, rounds | the roster |
//! | [`membership`] | the state, the upstream, the phase of a join, what a majority is | the [`Cluster`] |
//! | [`acknowledgements`] | waiters, the durable position | the [`Cluster`] |
//! | [`decisions`] | terms, proposals, requests | the [`Cluster`] |
//! | [`fences`] | the raising of the gate; catching up and spreading | the [`Cluster`] |
//!
//! No part changes another. It returns what has happened and queues [`Effect`](effect::Effect)s, and `Node`,
//! which has no rules of its own but their order, passes both on.

/// What the parts may read of each other. A macro borrows fields, so one other part can change meanwhile.
macro_rules! cluster {
    ($node:expr) => {
        &$crate::node::cluster::Cluster::new(
            &$node.replica,
            &$node.connections,
            &$node.replication,
            $node.membership.own_state(),
            $node.decisions.standing(),
        )
    };
}

mod acknowledgements;
mod connections;
mod decisions;
mod fences;
mod membership;
mod replication;

mod by_connection;
mod cluster;
mod effect;
mod event;
#[cfg(test)]
mod fixture;
mod meter;
mod numbers;
mod protocol1;
mod queue;

mod atomic;
mod durable;
mod hot;
mod imports;
mod lifecycle;
mod messages;
mod receive;
mod report;
mod routing;
mod sending;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use acknowledgements::Acknowledgements;
#[cfg(doc)]
use cluster::Cluster;
use connections::Connections;
use decisions::Decisions;
pub use decisions::{Current, Decider, Decision, Transaction, Write};
pub use durable::{Gap, RestoreError};
use effect::Effects;
use event::Events;
pub use event::{
    Ack, BadAck, ConnectionId, Decided, Event, Loss, Outgoing, RequestError, RoundSummary, State, Ticket,
};
use fences::Fences;
use hot::Balancing;
use membership::Membership;
pub use membership::STALE_AFTER;
use meter::Meter;
pub use meter::OTHER_PEERS;
use numbers::{Dice, Ids};
use replication::Replication;
pub use report::{Gauges, MemberReport, Report};

use transport::Announced;

use crate::digest::KeyHash;
use crate::replica::{Replica, Strain};
use crate::{Body, Config, Entry, Key, Millis, Now, Observer, Stamp, Store, Version};

#[derive(Debug)]
pub struct Node {
    replica: Replica,

    connections: Connections,
    replication: Replication,
    membership: Membership,
    acknowledgements: Acknowledgements,
    decisions: Decisions,
    fences: Fences,

    started: Millis,
    /// What peers were last told.
    announced: Option<Announced>,
    /// The stamp of the latest plain write here.
    written_at: Stamp,
    balancing: Balancing,
    meter: Meter,
    ids: Ids,
    dice: Dice,
    /// Empty except between a call of a part and [`Node::route`]. It is kept for its allocation.
    effects: Effects,
    events: Events,
}

impl Node {
    /// The node does nothing until [`Node::start`].
    pub fn new(config: Config, now: Now) -> Self {
        let dice = Dice::new(config.seed);
        let mut replica = Replica::new(config);
        replica.advance(now, Duration::ZERO);
        Self {
            started: replica.clock.time(),
            replica,
            connections: Connections::default(),
            replication: Replication::default(),
            membership: Membership::default(),
            acknowledgements: Acknowledgements::default(),
            decisions: Decisions::default(),
            fences: Fences::default(),
            announced: None,
            written_at: Stamp::MAX,
            balancing: Balancing::default(),
            meter: Meter::default(),
            ids: Ids::default(),
            dice,
            effects: Effects::default(),
            events: Events::new(),
        }
    }

    /// Readers use the store directly, without the node.
    pub fn store(&self) -> Arc<Store> {
        self.replica.store.clone()
    }

    pub fn config(&self) -> &Config {
        &self.replica.config
    }

    pub fn state(&self) -> State {
        self.membership.state()
    }

    /// Tells the time. Call it before anything that may depend on it.
    pub fn advance(&mut self, now: Now) {
        self.advance_finely(now, Duration::ZERO);
    }

    /// As [`Node::advance`], with how far the wall clock is into its millisecond. That orders writes which
    /// different members take within one.
    pub fn advance_finely(&mut self, now: Now, fraction: Duration) {
        let before = self.time();
        self.replica.advance(now, fraction);
        // Peers must learn of a leap before they get anything that it has made expire.
        if self.time().since(before) > self.replica.config.max_clock_skew {
            self.heartbeat_all();
        }
    }

    /// The wall time, except that it never goes back.
    pub fn time(&self) -> Millis {
        self.replica.clock.time()
    }

    /// Holds less than the configured limit, from the next change or tick on. It replaces an earlier call.
    pub fn limit_memory(&mut self, bytes: usize) {
        self.replica.set_ceiling(bytes);
    }

    /// The uptime at which this member was last in touch with a majority, itself or through its core member.
    /// `None` if it is a majority by itself. Readers go by this, since a frozen node tells nothing.
    pub fn in_touch_at(&self) -> Option<Duration> {
        self.membership.touch().with_majority()
    }

    /// For how long it has been out of touch with a majority, if that is longer than [`STALE_AFTER`].
    pub fn staleness(&self) -> Option<Duration> {
        self.membership.touch().staleness(self.uptime())
    }

    /// Lets so many of the latest prefix deletes outlast the grace, in place of 10,000.
    pub fn keep_prefixes(&mut self, count: usize) {
        self.replica.lasting_prefixes = count;
    }

    /// Treats longer values as large, in place of those over a quarter of [`Config::batch_bytes`].
    pub fn set_large_value(&mut self, bytes: usize) {
        self.replica.large_value = bytes.clamp(4, 1 << 20);
    }

    pub fn set_observer(&mut self, observer: Option<Box<dyn Observer>>) {
        self.replica.observer = observer;
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Writes a value, a delete or a prefix delete under a new version. `None` if there is no room.
    /// The caller checks that the member takes writes, and the lengths of the key and the content type.
    pub fn write(&mut self, key: Key, body: Body) -> Option<Version> {
        let version = self.replica.write(key, body);
        self.written_at = version.map_or(self.written_at, |version| version.stamp);
        self.wrote();
        version
    }

    /// Makes writes of these keys quicker, if they follow soon.
    pub fn prepare_to_write<'k>(&self, keys: impl Iterator<Item = Key<'k>>) {
        keys.for_each(|key| self.replica.digest.prefetch(KeyHash::of(key)));
    }

    /// As [`Node::write`], under a version just above `base`. So the change replaces that version, and loses
    /// to every write made since, even to one that has yet to arrive.
    pub fn write_after(&mut self, base: Version, key: Key, body: Body) -> Option<Version> {
        let version = self.dice.version_after(base);
        self.replica.write_entry(Entry { key, version, body }).inspect(|_| self.wrote())
    }

    /// Whether there is a disk that [`Ack::Disk`] could wait for: an edge without one uses its upstream's.
    pub fn can_reach_disk(&self) -> bool {
        acknowledgements::can_reach_disk(cluster!(self))
    }

    /// Whether writers should wait: memory is short until a majority has let this member forget more.
    pub fn is_pressed(&self) -> bool {
        self.replica.strain() >= Strain::Pressed || self.replica.outruns_spreading()
    }

    /// Waits for every write made so far. [`Event::Acknowledged`] follows, perhaps at once. A majority vouches
    /// for the last one, and for those within the timeout.
    pub fn acknowledge(&mut self, ack: Ack) -> Ticket {
        let timeout = self.replica.config.ack_timeout.as_millis() as u64;
        self.acknowledge_since(
            ack,
            self.written_at.min(Stamp::at(Millis(self.time().0.saturating_sub(timeout)))),
        )
    }

    /// As [`Node::acknowledge`], where a majority vouches for the writes from this stamp on.
    pub fn acknowledge_since(&mut self, ack: Ack, since: Stamp) -> Ticket {
        let ticket = Ticket(self.ids.next());
        self.acknowledgements.await_writes(
            ticket,
            (ack, since),
            cluster!(self),
            &mut self.ids,
            &mut self.effects,
        );
        self.route();
        ticket
    }

    /// Shows `f` the entry that decides a key's fate: its own, or a dead prefix over it.
    pub fn with_entry<R>(&self, key: Key, f: impl FnOnce(Option<Entry>) -> R) -> R {
        self.replica.with_entry(key, f)
    }

    /// Whether the key is at this version or a newer one here, live or dead.
    pub fn has_reached(&self, key: Key, version: Version) -> bool {
        self.replica.has_reached(key, version)
    }

    /// Compares digests with every member that this one sends changes to.
    pub fn repair_now(&mut self) {
        self.replication.repair_now(&mut self.effects);
        self.route();
    }

    /// Does what is due. Call it about ten times a second, and again soon if it returns true.
    pub fn tick(&mut self) -> bool {
        if !self.membership.has_started() {
            return false;
        }
        self.check_connections();
        self.check_clock();
        self.tick_hot_edge();
        self.connections.age_directory(self.uptime());
        self.replication.schedule_repairs(self.membership.own_state(), &self.replica, &mut self.dice);
        self.replication.share_hints(self.connections.roster(), &self.replica, &mut self.effects);
        self.route();
        self.meter.tick(cluster!(self));
        let silence = self.membership.touch().silence(self.uptime());
        let more = self.replica.sweep(self.membership.forgettable_before(cluster!(self)), silence);
        self.acknowledgements.ask_the_doubtful_again();
        self.review();
        self.decide(true);
        self.withdraw_idle_barriers();
        more
    }

    fn uptime(&self) -> Duration {
        self.replica.clock.uptime()
    }
}
