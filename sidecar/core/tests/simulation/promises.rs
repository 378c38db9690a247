//! What holds while a majority keeps its state: who has kept it, and that atomic operations go on.

use std::collections::BTreeSet;
use std::time::Duration;

use covey_core::State;

use crate::hot::is_hot;
use crate::operations::{self, CREATE};
use crate::script::{Id, Load, MAX_SKEW, Memory, Role};
use crate::world::World;

impl World {
    fn takes_part(&self, id: Id) -> bool {
        self.members[id].process.as_ref().is_some_and(|process| process.node.takes_part())
    }

    fn is_majority(&self, members: impl Iterator<Item = Id>) -> bool {
        2 * members.filter(|id| self.takes_part(*id)).count() > self.replicas()
    }

    /// A seed that has never answered may be a voter, for all that a member can tell.
    fn is_sure_majority(&self, members: impl Iterator<Item = Id>) -> bool {
        let seeds = self.cluster.members.iter().filter(|role| !role.is_edge()).count();
        2 * members.filter(|id| self.takes_part(*id)).count()
            > if self.cluster.kubernetes { self.replicas() } else { seeds }
    }

    pub fn all_take_part(&self) -> bool {
        (0..self.members.len()).filter(|id| self.takes_part(*id)).count() >= self.replicas()
    }

    /// A member has lost its state or its clock. The promises end if that leaves no majority.
    pub fn note_amnesia(&mut self) {
        if !self.is_majority(0..self.members.len()) || self.wrong_clock.is_some() {
            self.trace(|_| "no majority has kept its state".into());
            self.lost_majority_at = Some(self.now);
            self.history.suspend();
            self.ledger.release_confirmations();
        }
    }

    /// Whether a write that is confirmed now must stay.
    pub fn keeps_confirmations(&mut self, written_at: Duration) -> bool {
        // A new write can be dated by a slow clock, and so lie under a floor that an earlier majority allowed.
        let is_over = |lost_at: &Duration| written_at > *lost_at + Duration::from_millis(2 * MAX_SKEW);
        if self.lost_majority_at.as_ref().is_some_and(is_over) && self.all_take_part() {
            (self.lost_majority_at, self.promised_from) = (None, self.now);
        }
        self.lost_majority_at.is_none() && self.wrong_clock.is_none() && written_at >= self.promised_from
    }

    /// At rest, every member must show what clients were told, and all of each decision.
    pub fn judge_decisions(&mut self) {
        let copies: Vec<_> = self
            .running()
            .filter(|(_, node)| !is_hot(node))
            .map(|(_, node)| operations::read(node, true))
            .collect();
        let all_run = self.members.iter().all(|member| member.scaled_in || member.process.is_some());
        // A read-only member misses a key of which it has seen a version that the others have lost.
        let are_alike = copies.iter().all(|seen| *seen == copies[0]);
        if all_run && are_alike && self.all_take_part() && self.wrong_clock.is_none() {
            self.history.start_at(copies[0].turn);
        }
        copies.into_iter().for_each(|seen| self.history.end_at(seen));
    }

    /// Whether nothing is wrong. The narrowest network cannot carry the values that fill a cache.
    pub fn must_answer(&self) -> bool {
        match self.cluster.memory {
            Memory::Ample => self.is_calm,
            Memory::Evict(_) => self.is_calm && self.network.keeps_up(),
            Memory::Reject(_) => false,
        }
    }

    /// No barrier passes a stream that never catches up. Gives the load that is to go on afterwards.
    fn relieve_network(&mut self) -> Load {
        let keeps_up =
            self.network.keeps_up() && (self.cluster.memory == Memory::Ample || self.cluster.log_size > 64);
        let lighter = if keeps_up { self.load } else { Load::None };
        std::mem::replace(&mut self.load, lighter)
    }

    pub fn await_voters(&mut self) {
        let load = self.relieve_network();
        self.run_until("every core member to take part", Self::all_take_part);
        self.run_load(load);
    }

    fn is_up(&self, id: Id) -> bool {
        self.takes_writes(id) && self.members[id].process.iter().all(|process| process.exit_at.is_none())
    }

    /// The core members with which a member can exchange frames.
    fn cores_near(&self, id: Id) -> impl Iterator<Item = Id> {
        (0..self.members.len()).filter(move |&other| {
            let is_cut = [(id, other), (other, id)].iter().any(|link| self.network.blocked.contains(link));
            self.cluster.members[other] == Role::Core && self.is_up(other) && (other == id || !is_cut)
        })
    }

    /// The members through which atomic operations must go on.
    fn served_members(&self) -> Vec<Id> {
        let everyone = || (0..self.members.len()).filter(|id| self.is_up(*id));
        let is_core = |id: &Id| self.cluster.members[*id] == Role::Core;
        let hubs = everyone().filter(is_core).filter(|id| self.takes_part(*id));
        let mut reached: BTreeSet<_> =
            hubs.filter(|id| self.is_sure_majority(self.cores_near(*id))).collect();
        for _ in everyone() {
            reached = reached.iter().flat_map(|id| self.cores_near(*id)).collect();
        }
        // An edge stays with a core member that answers, whether or not that has a majority.
        let is_served = |id: &Id| {
            let near = Vec::from_iter(self.cores_near(*id));
            let may_follow_another = self.running().any(|(other, node)| {
                is_core(&other) && !reached.contains(&other) && node.state() == State::Leaving
            });
            !near.is_empty() && near.iter().all(|core| reached.contains(core)) && !may_follow_another
        };
        everyone().filter(|id| if is_core(id) { reached.contains(id) } else { is_served(id) }).collect()
    }

    /// Promise 4: each of them has an operation decided in time, and may ask again as often as it likes.
    pub fn expect_decisions(&mut self, within: Duration) {
        // A member that refuses entries confirms nothing, and one with a wrong clock is not listened to.
        if self.wrong_clock.is_some() || matches!(self.cluster.memory, Memory::Reject(_)) {
            return;
        }
        let deadline = self.now + within;
        self.tally.served.clear();
        let load = self.relieve_network();
        let mut waiting = self.served_members();
        while !waiting.is_empty() {
            assert!(self.now <= deadline, "promise 4: nothing was decided for {waiting:?} within {within:?}");
            for &id in &waiting {
                if !self.is_asking(id, "probe") {
                    self.request(id, "probe", CREATE);
                }
            }
            self.run_for(Duration::from_millis(50));
            let still = self.served_members();
            waiting.retain(|id| still.contains(id) && !self.tally.served.contains(id));
        }
        self.run_load(load);
    }
}
