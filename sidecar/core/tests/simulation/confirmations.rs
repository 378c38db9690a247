//! Whether what a client is told of a write is true: at that moment (guarantee 5), and from then on.

use std::collections::BTreeSet;
use std::time::Duration;

use covey_core::{Ack, Body, Cause, Key, Node, State, Version};

use crate::hot::{is_hot, knows};
use crate::ledger::served;
use crate::member::Process;
use crate::script::{Id, Memory, Role};
use crate::world::World;

/// A plain write whose client waits.
#[derive(Debug)]
pub struct AwaitedWrite {
    pub key: String,
    pub version: Version,
    pub is_live: bool,
    pub ack: Ack,
    pub at: Duration,
    pub replicas: usize,
    /// The members that had the write as far as was asked, and have stopped since.
    pub departed: BTreeSet<Id>,
}

impl AwaitedWrite {
    pub fn has_reached(&self, node: &Node) -> bool {
        node.has_reached(Key::new(self.key.as_bytes()), self.version)
    }

    /// No client deletes under the version of a put, so that is the work of a floor.
    fn is_buried_on(&self, node: &Node) -> bool {
        let grave = (self.version, Body::Dead(Cause::Deleted));
        let key = Key::new(self.key.as_bytes());
        self.is_live && node.with_entry(key, |entry| entry.is_some_and(|it| (it.version, it.body) == grave))
    }
}

impl World {
    pub fn judge_acknowledgement(&mut self, id: Id, write: &AwaitedWrite, is_confirmed: bool) {
        let AwaitedWrite { key, version, ack, .. } = write;
        if !is_confirmed {
            let may_fail = !self.must_answer();
            return assert!(may_fail, "m{id} failed ack={ack} for {key} though nothing is wrong");
        }
        let is_kept = self.has_come_as_far_as_asked(id, write) || self.wrong_clock.is_some();
        assert!(is_kept, "guarantee 5: m{id} confirmed ack={ack} for {key}@{version} too early");
        if matches!(ack, Ack::Quorum | Ack::All) && self.keeps_confirmations(write.at) {
            let writers = self.running().filter(|(_, node)| !node.config().read_only);
            let graves = writers.filter(|(_, node)| write.is_buried_on(node)).count();
            let is_replaced = self.ledger.is_replaced(key, *version);
            assert!(
                graves == 0 || is_replaced,
                "promise 5: m{id} confirmed {key}@{version}, which is buried"
            );
            self.ledger.confirm(key, *version, write.is_live);
        }
    }

    fn has_come_as_far_as_asked(&self, id: Id, write: &AwaitedWrite) -> bool {
        let writer = &self.members[id].process.as_ref().expect("it runs").node;
        let on_disk = |id| self.read_disk(id).is_some_and(|disk| write.has_reached(&disk));
        match write.ack {
            Ack::Local => true,
            Ack::Disk if writer.config().has_disk => on_disk(id),
            Ack::Disk => !write.departed.is_empty() || (0..self.members.len()).any(on_disk),
            Ack::Quorum => self.is_on_majority(write),
            Ack::All => self.is_on_majority(write) && self.is_on_all(writer, write),
        }
    }

    fn is_on_majority(&self, write: &AwaitedWrite) -> bool {
        let holders = self.running().filter(|(_, node)| write.has_reached(node)).map(|(id, _)| id);
        let holders = holders.chain(write.departed.iter().copied());
        let holders: BTreeSet<_> = holders.filter(|id| self.cluster.members[*id] == Role::Core).collect();
        // Discovery takes a moment to tell of a new replica.
        let untold = self.scaled_out_at.is_some_and(|scaled| write.at < scaled + Duration::from_millis(200));
        holders.len() > (write.replicas.min(self.replicas()) - usize::from(untold)) / 2
    }

    fn is_on_all(&self, writer: &Node, write: &AwaitedWrite) -> bool {
        let (report, is_calm) = (writer.report(), self.is_calm && self.cluster.memory == Memory::Ample);
        let is_connected = |node: &Node| {
            let is_listed = (report.members.iter())
                .any(|peer| peer.name == node.config().name && peer.direct && peer.state == State::Ready);
            is_calm || (writer.config().is_voter() && node.config().is_voter() && is_listed)
        };
        // A hot edge keeps no record of a prefix delete that found no value there.
        let shows_a_later_delete = |node: &Node| {
            is_hot(node)
                && served(node, &write.key).is_none()
                && self.ledger.is_deleted_after(&write.key, write.version)
        };
        let mut readers = self.members.iter().flat_map(|member| &member.process).filter(|process| {
            process.node.state() == State::Ready
                && process.joining_since < write.at
                && process.started_at + Duration::from_secs(5) < write.at
        });
        readers.all(|Process { node, .. }| {
            !is_connected(node)
                || !knows(node, &write.key)
                || shows_a_later_delete(node)
                || write.has_reached(node)
        })
    }
}
