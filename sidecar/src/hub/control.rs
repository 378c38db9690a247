//! The member's life, and what can be asked about it.

use std::collections::BTreeMap;

use covey_core::{Counters, Decider, Gauges, Key, Node, PeerCounters, Report, State, Version};

use super::{Hub, Inner};
use crate::discovery::Discovered;

impl Hub {
    pub fn set_decider(&self, decider: impl Decider + 'static) {
        self.with(|node| node.set_decider(Box::new(decider)));
    }

    pub fn discover(&self, found: &Discovered) {
        self.with(|node| node.discover_with_seeds(&found.addresses, found.expected, &found.seeds));
    }

    /// Begins to look for peers.
    pub fn start(&self) {
        self.with(Node::start);
    }

    /// Does what is due. True if more is due soon.
    pub fn tick(&self) -> bool {
        self.enter(|Inner { node, journal, .. }| {
            let is_busy = node.tick();
            self.note_touch(node);
            journal.note_decider(node);
            is_busy
        })
    }

    /// See [`Node::limit_memory`].
    pub fn limit_memory(&self, bytes: usize) {
        self.with(|node| node.limit_memory(bytes));
    }

    pub fn repair_now(&self) {
        self.with(Node::repair_now);
    }

    /// Begins to hand over the last writes. The state is [`State::Left`] when that is done.
    pub fn leave(&self) {
        self.with(Node::leave);
    }

    /// Leaves at once.
    pub fn abandon(&self) {
        self.with(Node::abandon);
    }

    /// Whether the member has left, and some peer has yet to hang up.
    pub fn is_saying_farewell(&self) -> bool {
        self.with(|node| node.state() == State::Left && node.gauges().peers > 0)
    }

    pub fn rejoin(&self) {
        self.with(Node::rejoin);
    }

    /// What a joiner needs to become Ready.
    pub fn waiting_for(&self) -> Option<String> {
        self.with(|node| node.waiting_for())
    }

    /// Whether the key is at this version or a newer one here, live or dead.
    pub fn has_reached(&self, key: Key, version: Version) -> bool {
        self.with(|node| node.has_reached(key, version))
    }

    pub fn can_reach_disk(&self) -> bool {
        self.with(|node| node.can_reach_disk())
    }

    pub fn report(&self) -> Report {
        self.with(|node| node.report())
    }

    pub fn counters(&self) -> Counters {
        self.with(|node| node.counters())
    }

    pub fn gauges(&self) -> Gauges {
        self.with(|node| node.gauges())
    }

    pub fn peer_counters(&self) -> BTreeMap<String, PeerCounters> {
        self.with(|node| node.peer_counters())
    }
}
