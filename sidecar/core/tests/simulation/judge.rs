//! The guarantees that speak of the whole cluster, checked against the ledger.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use covey_core::{Key, Node, State, Version, Walk};

use crate::hot::{has_given_up, is_hot, is_withheld, knows};
use crate::ledger::{Mark, holds, knows_only_of_expiry, served};
use crate::script::{Id, Memory};
use crate::world::World;

const SETTLING_TIME: Duration = Duration::from_secs(90);

impl World {
    fn voters(&self) -> impl Iterator<Item = &Node> {
        self.running().map(|(_, node)| node).filter(|node| node.config().is_voter())
    }

    /// Every core member runs, and reaches every other.
    fn is_complete(&self) -> bool {
        self.voters().count() == self.replicas() && self.network.blocked.is_empty()
    }

    /// Guarantees 6 and 7, after every call into a node.
    pub fn check_bounds(&mut self, id: Id) {
        let node = &self.process(id).node;
        let (used, limit, time) = (node.gauges().memory_bytes, node.config().max_memory as u64, node.time());
        // A disk may load a little more than a member that rejects would take.
        let limit =
            if node.config().reject_when_full && node.config().has_disk { limit + limit / 8 } else { limit };
        assert!(used <= limit, "guarantee 6: m{id} uses {used} of {limit} bytes");
        if self.is_credible(time) {
            self.ledger.time = self.ledger.time.max(time);
        } else {
            assert!(self.wrong_clock == Some(id), "guarantee 7: the time of m{id} is {time:?}");
        }
    }

    /// For each key, the latest fact that every running voter has. Any of them may become a joiner's upstream.
    pub fn common_ground(&self) -> Vec<(String, Mark)> {
        if !self.voters().any(|node| node.state().is_whole()) {
            return Vec::new();
        }
        let common = self.ledger.keys.iter().filter_map(|(key, history)| {
            let mut facts = history.iter().rev().filter(|(_, fact)| !fact.lost);
            let (mark, _) = facts.find(|(mark, fact)| {
                self.voters()
                    .all(|node| holds(node, key, **mark, fact) && !knows_only_of_expiry(node, key, **mark))
            })?;
            Some((key.clone(), *mark))
        });
        common.collect()
    }

    /// Guarantees 3 and 4 at the moment that a member becomes Ready.
    pub fn check_whole(&mut self, id: Id) {
        // A majority that has long heard nothing of the rest founds the cluster anew, with what it has.
        let waited = self.now - self.process(id).joining_since;
        let others = self.voters().filter(|node| node.state().is_whole()).count().saturating_sub(1);
        if waited >= Duration::from_millis(6 * self.cluster.peer_timeout) && 2 * others < self.replicas() {
            self.forgive_debts();
        }
        let owed = std::mem::take(&mut self.process(id).owed);
        for (key, mark) in owed.iter().filter(|_| self.wrong_clock != Some(id)) {
            let node = &self.members[id].process.as_ref().expect("it runs").node;
            // A full member that rejects hands on the newer version that it had no room for, and not its value.
            let awaits_value = node.config().reject_when_full && is_withheld(node, key);
            if knows(node, key)
                && !awaits_value
                && let Err(fault) = self.judge_key(id, key, served(node, key), *mark)
            {
                panic!("{fault}, on m{id} as it becomes Ready");
            }
        }
    }

    fn forgive_debts(&mut self) {
        self.members
            .iter_mut()
            .flat_map(|member| &mut member.process)
            .for_each(|process| process.owed.clear());
    }

    fn judge_key(&self, id: Id, key: &str, served: Option<Version>, owed: Mark) -> Result<(), String> {
        if served.is_none() && self.may_miss(id, key, owed.version) {
            Ok(())
        } else {
            self.ledger.judge(key, served, owed)
        }
    }

    /// A read-only member cannot hand on a version that its upstream lacks, and must not go back from it.
    /// Neither can a hot edge that had no room to keep it.
    fn may_miss(&self, id: Id, key: &str, version: Version) -> bool {
        let process = self.members[id].process.as_ref().expect("it runs");
        let cannot_offer = process.node.config().read_only || has_given_up(&process.node, key);
        cannot_offer && process.node.has_reached(Key::new(key.as_bytes()), version) && {
            let mut later = self.ledger.keys[key].range(Mark { version, dead: false }..);
            later.any(|(_, fact)| fact.lost || fact.exposed)
                || process.witness.latest(key).is_some_and(|seen| seen > Mark { version, dead: false })
        }
    }

    /// Finds the facts that no member which could hand them on has any more.
    pub fn note_losses(&mut self) {
        self.note_amnesia();
        if !self.voters().any(|node| node.state().is_whole()) {
            self.forgive_debts();
        }
        let copies = self.members.iter().filter_map(|member| {
            member.process.as_ref().map(|process| &process.node).or(member.remains.as_ref())
        });
        let copies: Vec<_> = copies.filter(|node| !node.config().read_only).collect();
        let running = self.members.iter().flat_map(|member| &member.process).map(|process| &process.node);
        let whole: Vec<_> =
            running.filter(|node| node.config().is_voter() && node.state().is_whole()).collect();
        let replicas = self.replicas();
        for (key, history) in &mut self.ledger.keys {
            for (mark, fact) in history.iter_mut().rev().filter(|(_, fact)| !fact.lost) {
                // Otherwise the core members may start afresh without it, and forget before it returns.
                let held_by = |node: &&Node| holds(node, key, *mark, fact);
                fact.anchored &= whole.iter().any(held_by)
                    || copies.iter().filter(|node| !node.config().edge).filter(|node| held_by(node)).count()
                        >= replicas;
                // A decision may be in nothing but the proposals that a majority has accepted.
                if fact.confirmed || copies.iter().any(|node| holds(node, key, *mark, fact)) {
                    break;
                }
                fact.lost = true;
                self.ledger.losses.push(format!("{key} {mark:?}"));
            }
        }
    }

    /// Notes which values are on all members at once, so that no floor may take them any more.
    pub fn note_anchors(&mut self) {
        // A member that lacked a value may have buried it just before it went.
        let is_too_soon = self.ended_at.is_some_and(|at| self.now < at + Duration::from_secs(1));
        if is_too_soon || !self.voters().any(|node| node.state().is_whole()) {
            return;
        }
        for (key, history) in &mut self.ledger.keys {
            let Some((mark, fact)) = history.iter_mut().next_back().filter(|(_, fact)| fact.exposed) else {
                continue;
            };
            let has_it = |node: &Node| {
                node.config().read_only || is_hot(node) || served(node, key) == Some(mark.version)
            };
            let anchored = self.members.iter().all(|member| match (&member.process, &member.remains) {
                (Some(process), _) if member.disk.is_some() => has_it(&process.node) && self.is_calm,
                (Some(process), _) => has_it(&process.node),
                // One that returns full may forget more before the value has reached it.
                (_, Some(remains)) if self.cluster.memory != Memory::Ample => has_it(remains),
                (_, Some(remains)) => {
                    has_it(remains) || !remains.has_reached(Key::new(key.as_bytes()), mark.version)
                }
                _ => true,
            });
            fact.anchored |= anchored && !fact.lost && self.wrong_clock.is_none();
        }
    }

    /// Guarantee 2: why the running members do not agree yet.
    fn disagreement(&self) -> Option<String> {
        if let Some((id, node)) = self.running().find(|(_, node)| node.state() != State::Ready) {
            return Some(format!("m{id} is {:?} and waits for {:?}", node.state(), node.waiting_for()));
        } else if let Some((id, _)) = self.running().find(|(_, node)| node.gauges().waits > 0) {
            return Some(format!("m{id} has calls under way"));
        }
        let lacks_decider = |(_, node): &(Id, &Node)| node.config().is_voter() && node.decider().is_none();
        if let Some((id, _)) = self.running().find(lacks_decider).filter(|_| self.is_complete()) {
            return Some(format!("m{id} follows no decider"));
        }
        // The entries may be alike while the end of a round is still on its way.
        if let Some((id, _)) =
            self.running().find(|(_, node)| self.is_complete() && node.staleness().is_some())
        {
            return Some(format!("m{id} calls itself stale though nothing is wrong"));
        }
        let (first, model) = self.running().find(|(_, node)| node.config().is_voter())?;
        let (digest, model) = (model.report().digest, contents(model));
        for (id, node) in self.running() {
            let own = contents(node);
            let differs = |key: &&String| match (own.get(*key), model.get(*key)) {
                (None, Some(version)) => knows(node, key) && !self.may_miss(id, key, *version),
                (own, model) => own != model,
            };
            if let Some(key) = own.keys().chain(model.keys()).find(differs) {
                return Some(format!(
                    "{key} is {:?} on m{id} and {:?} on m{first}",
                    own.get(key),
                    model.get(key)
                ));
            }
            assert_eq!(own == model, node.report().digest == digest, "the digests of m{id} and m{first} lie");
        }
        None
    }

    /// Guarantees 2 to 4, once nothing is written any more.
    pub fn settle(&mut self) {
        let deadline = self.now + SETTLING_TIME;
        let mut agreements = 0;
        while agreements < 2 {
            self.run_for(Duration::from_millis(1200));
            match self.disagreement() {
                Some(reason) if self.now > deadline => panic!("guarantee 2: {reason}"),
                Some(_) => agreements = 0,
                None => agreements += 1,
            }
            let hot: Vec<_> = self.running().filter(|(_, node)| is_hot(node)).map(|(id, _)| id).collect();
            if agreements == 1 && self.is_complete() {
                hot.into_iter().for_each(|id| self.read_everything(id));
            }
        }
        if self.cluster.has_hot_edges() && (self.lost_majority_at.is_some() || !self.promised_from.is_zero())
        {
            // A hot edge may have dropped the last copy of what a majority once had.
            self.note_losses();
        }
        for (key, history) in &self.ledger.keys {
            let is_away = |mark, fact| {
                self.members
                    .iter()
                    .flat_map(|member| &member.remains)
                    .any(|node| holds(node, key, mark, fact))
                    && !self.voters().any(|node| holds(node, key, mark, fact))
            };
            let owed = history.iter().rev().find(|(mark, fact)| !fact.lost && !is_away(**mark, fact));
            for (id, node) in self.running().filter(|(_, node)| knows(node, key)) {
                let served = served(node, key);
                if let Some(version) = served {
                    assert!(
                        self.is_credible(version.stamp.time()),
                        "guarantee 7: m{id} serves {key}@{version}"
                    );
                }
                if let Some(Err(fault)) = owed.map(|(mark, _)| self.judge_key(id, key, served, *mark)) {
                    panic!("{fault}, on m{id}");
                }
            }
        }
        self.judge_decisions();
        self.is_calm = self.is_complete();
    }
}

fn contents(node: &Node) -> BTreeMap<String, Version> {
    let mut live = BTreeMap::new();
    node.store().walk(Walk::default(), |entry| {
        if entry.is_live() {
            live.insert(String::from_utf8_lossy(entry.key.name).into(), entry.version);
        }
        ControlFlow::Continue(())
    });
    live
}
