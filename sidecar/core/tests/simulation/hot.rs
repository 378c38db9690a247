//! The applications of hot edges, and the judgement of what they read.

use std::time::Duration;

use bytes::Bytes;
use covey_core::{Ack, Body, Cause, Entry, Key, Node, NotHeld, Pins, State, Ticket};

use crate::clients::Call;
use crate::ledger::Mark;
use crate::script::{Id, Memory};
use crate::world::World;

/// Few keys of the mixed load start with these.
const PINNED: [&str; 3] = ["k3/3", "k1/17", "pinned/"];

pub fn pins() -> Pins {
    Pins::new(PINNED.map(Bytes::from), [])
}

pub fn is_hot(node: &Node) -> bool {
    node.store().pins().is_some()
}

/// Whether a member can answer for a key by itself.
pub fn knows(node: &Node, key: &str) -> bool {
    node.store().knows(Key::new(key.as_bytes()))
}

/// Whether a hot edge remembers only the version of a value.
pub fn has_given_up(node: &Node, key: &str) -> bool {
    is_hot(node) && is_withheld(node, key)
}

pub fn is_withheld(node: &Node, key: &str) -> bool {
    node.with_entry(Key::new(key.as_bytes()), |entry| {
        entry.is_some_and(|it| it.body == Body::Dead(Cause::Withheld))
    })
}

impl World {
    /// What a hot edge has dropped is known only for as long as a majority keeps its state and its clocks.
    pub fn can_trust_the_cores(&self) -> bool {
        self.lost_majority_at.is_none() && self.wrong_clock.is_none()
    }

    fn serves_reads(&self, id: Id) -> bool {
        self.state(id) == Some(State::Ready) && !self.members[id].frozen
    }

    pub fn read_any(&mut self, id: Id, keys: usize) {
        if !self.serves_reads(id) {
            return;
        }
        let mut name = || {
            let number = self.dice.below(keys);
            format!("{}{}/{number}", self.dice.pick(&["k", "k", "k", "none"]), number % 8)
        };
        let keys = [(); 6].map(|()| name());
        let count = self.dice.pick(&[1, 2, 6]);
        self.read_through(id, keys[..count].to_vec());
    }

    /// Reads what is held, and the rest when it has been fetched.
    pub fn read_through(&mut self, id: Id, mut keys: Vec<String>) {
        keys.retain(|key| self.read_held(id, key).is_err());
        if !keys.is_empty() {
            self.trace(|_| format!("m{id} fetches {keys:?}"));
            let (ticket, _) = self.node(id).fetch(keys.iter().map(|key| Key::new(key.as_bytes())));
            self.process(id).calls.insert(ticket, Call::Fetch(keys));
            self.react(id);
        }
    }

    pub fn read_and_wait(&mut self, id: Id, keys: Vec<String>) {
        self.read_through(id, keys);
        let is_fetching = |call: &Call| matches!(call, Call::Fetch(_));
        self.run_until("a fetch", |world| {
            world.members[id].process.iter().all(|process| !process.calls.values().any(is_fetching))
        });
    }

    pub fn fetched(&mut self, id: Id, ticket: Ticket, is_answered: bool) {
        let Some(Call::Fetch(keys)) = self.process(id).calls.remove(&ticket) else {
            panic!("m{id} answered a fetch twice");
        };
        assert!(is_answered || !self.must_answer(), "m{id} could not fetch {keys:?} though nothing is wrong");
        if self.serves_reads(id) {
            keys.iter().for_each(|key| _ = self.read_held(id, key));
        }
    }

    /// Guarantees 1 and 3: a version never goes back, and a miss has a cause.
    fn read_held(&mut self, id: Id, key: &str) -> Result<(), NotHeld> {
        let node = self.node(id);
        let read = node.store().try_read(Key::new(key.as_bytes()), || node.time(), |version, _| version)?;
        self.trace(|_| format!("m{id} reads {key}: {read:?}"));
        self.check_bounds(id);
        let before = self.process(id).witness.latest(key);
        // A full core member that rejects has a miss too, while a newer value waits for room.
        let is_told_as_expired = |entry: Entry| entry.body == Body::Dead(Cause::Expired);
        let awaits_room = matches!(self.cluster.memory, Memory::Reject(_))
            && self
                .node(id)
                .with_entry(Key::new(key.as_bytes()), |entry| entry.is_some_and(is_told_as_expired));
        match (read, before) {
            (Some(version), _) => {
                let mark = Mark { version, dead: false };
                assert!(
                    self.ledger.is_known(key, version),
                    "m{id} serves {key}@{version}, which nobody wrote"
                );
                assert!(
                    Some(mark) >= before,
                    "guarantees 1 and 3: on m{id}, {key} went from {before:?} to {mark:?}"
                );
                self.process(id).witness.saw(key, mark);
            }
            (None, _) if awaits_room || has_given_up(self.node(id), key) => {}
            (None, Some(before)) if !before.dead && self.ledger.is_known(key, before.version) => {
                let is_lost = self.ledger.keys[key].range(before..).any(|(_, fact)| fact.lost);
                if let Err(fault) = self.ledger.judge(key, None, before) {
                    assert!(is_lost || !self.can_trust_the_cores(), "{fault}, on m{id}");
                }
            }
            (None, _) => {}
        }
        let is_final = |entry: &Entry| matches!(entry.body, Body::Dead(Cause::Deleted | Cause::Evicted));
        let died = self
            .node(id)
            .with_entry(Key::new(key.as_bytes()), |entry| entry.filter(is_final).map(|it| it.version));
        died.into_iter().for_each(|version| self.process(id).witness.saw(key, Mark { version, dead: true }));
        Ok(())
    }

    /// Reads keys that are not held until all that the edge may drop has gone.
    pub fn displace(&mut self, id: Id) {
        for round in 0..40 {
            let number = self.dice.roll();
            let key = format!("filler/{number:x}/{round}");
            if self.takes_writes(id) {
                self.put(id, &key, self.cluster.hot_memory / 16, Some(2000), Ack::Local);
            }
            if self.serves_reads(id) {
                self.read_through(id, (0..4).map(|index| format!("{key}/{index}")).collect());
            }
            self.run_for(Duration::from_millis(20));
        }
    }

    pub fn upstream(&self, id: Id) -> Option<Id> {
        let report = self.members[id].process.as_ref()?.node.report();
        report.members.iter().skip(1).find(|member| member.direct)?.name[1..].parse().ok()
    }

    /// At rest, a hot edge must be able to read every key, and show what a core member does.
    pub fn read_everything(&mut self, id: Id) {
        let keys: Vec<_> =
            self.ledger.keys.keys().filter(|key| !key.starts_with("filler/")).cloned().collect();
        let first = self.dice.below(keys.len().max(1));
        for key in keys.iter().cycle().skip(first).take(keys.len().min(12)) {
            let deadline = self.now + Duration::from_mins(1);
            self.read_and_wait(id, vec![key.clone()]);
            // There may be no room until a check has ended and more has spread.
            while !knows(&self.process(id).node, key) {
                assert!(self.now < deadline, "m{id} cannot read {key} though nothing is wrong");
                self.run_for(Duration::from_millis(50));
                self.read_and_wait(id, vec![key.clone()]);
            }
        }
    }
}
