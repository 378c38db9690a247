//! Raising the gate, when some member needs to forget more than the gate allows.
//!
//! The decider does it in three fences. It announces a stamp, so that writes on their way can arrive. A majority
//! closes the time up to that stamp. Then the decider collects all that this majority holds. Any other member
//! takes over a neighbour's gate with one fence, by which it collects all that the neighbour holds.
//!
//! A stream leaves out what its receiver hears first hand. So an answer is *complete* only together with the
//! answers of the members whose changes it has left out.

mod spreading;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spreading::Spreading;

use super::ConnectionId;
use super::cluster::Cluster;
use super::connections::Peer;
use super::effect::{Effect, Effects};
use super::membership::Population;
use super::numbers::Ids;
use crate::wire::frame::Body as Frame;
use crate::{Stamp, WriterId, wire};

/// How long a member may take to answer before the others are asked to relay its changes.
const PATIENCE: Duration = Duration::from_secs(1);
/// While there is memory to spare, time is not closed on the writes of a voter that lags by less than this.
const AMPLE_PATIENCE: Duration = Duration::from_mins(1);
/// The pause after raising the gate only part of the way.
const PAUSE: Duration = Duration::from_millis(100);

/// The decider's right to close time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mandate {
    pub term: u64,
    /// Changes when earlier answers may have come from a member that has restarted since.
    pub doubts: u64,
    /// Later decisions may be dated just after this stamp.
    pub limit: Stamp,
}

#[derive(Debug, Default)]
pub struct Fences {
    fence: Option<Fence>,
    paused_until: Duration,
    pub spreading: Spreading,
}

#[derive(Debug)]
enum Purpose {
    Announce(Mandate),
    Close(Mandate),
    Collect {
        closers: BTreeSet<ConnectionId>,
    },
    TakeOver {
        from: ConnectionId,
    },
    /// It raises no gate: see [`spreading`].
    CatchUp,
}

#[derive(Debug)]
struct Fence {
    id: u64,
    stamp: Stamp,
    purpose: Purpose,
    began: Duration,
    asked_at: Duration,
    unanswered: BTreeSet<ConnectionId>,
    answers: BTreeMap<ConnectionId, wire::Fenced>,
}

/// What follows from the answers so far.
#[derive(Debug)]
enum Verdict {
    Wait,
    GiveUp,
    Next(Stamp, Purpose),
    Raise,
}

/// Answers a peer's Fence, for which this member has `closed` the time or not.
pub fn answer(
    connection: ConnectionId,
    fence: &wire::Fence,
    closed: bool,
    cluster: &Cluster,
    effects: &mut Effects,
) {
    for member in cluster.direct().iter().filter(|member| fence.silent.contains(member)) {
        effects.push(Effect::Relay(connection, WriterId(*member)));
    }
    effects
        .send_in_order(connection, Frame::Fenced(wire::Fenced { id: fence.id, closed, skipped: Vec::new() }));
}

impl Fences {
    pub fn is_current(&self, id: u64) -> bool {
        self.fence.as_ref().is_some_and(|fence| fence.id == id) || self.spreading.awaits(id)
    }

    /// Returns true if the answer concerns the gate.
    pub fn take_fenced(&mut self, connection: ConnectionId, answer: wire::Fenced) -> bool {
        let is_for_gate = !self.spreading.awaits(answer.id);
        match &mut self.fence {
            _ if !is_for_gate => self.spreading.take_fenced(connection, answer),
            Some(fence) => fence.take(connection, answer),
            None => {}
        }
        is_for_gate
    }

    /// Goes on as far as the answers allow, and raises the gate at most once.
    pub fn advance(
        &mut self,
        mandate: Option<Mandate>,
        cluster: &Cluster,
        ids: &mut Ids,
        effects: &mut Effects,
    ) {
        loop {
            let verdict = match &self.fence {
                Some(fence) => fence.judge(mandate, cluster),
                None => match self.next_goal(mandate, cluster) {
                    Some((stamp, purpose)) => Verdict::Next(stamp, purpose),
                    None => return,
                },
            };
            match verdict {
                Verdict::Wait => break,
                Verdict::GiveUp => return self.fence = None,
                Verdict::Raise => {
                    return effects.extend(self.fence.take().map(|it| Effect::RaiseGate(it.stamp)));
                }
                Verdict::Next(stamp, purpose) => {
                    effects.extend(matches!(purpose, Purpose::Close(_)).then_some(Effect::Close(stamp)));
                    self.fence
                        .insert(Fence::new(ids.next(), stamp, purpose, cluster.now()))
                        .ask(cluster, effects);
                }
            }
        }
        if let Some(fence) = self.fence.as_mut().filter(|fence| cluster.now() >= fence.asked_at + PATIENCE) {
            fence.ask(cluster, effects);
        }
    }

    fn next_goal(&mut self, mandate: Option<Mandate>, cluster: &Cluster) -> Option<(Stamp, Purpose)> {
        let (gate, now) = (&cluster.replica.gate, cluster.now());
        // A hot edge has no floors.
        if !cluster.me.state.is_whole() || cluster.replica.shedding.is_some() {
            return None;
        }
        let claims = sources(cluster).filter(|peer| cluster.is_responsive(peer));
        let claims = claims.map(|peer| (Stamp(peer.status.gate), peer.connection));
        let claims =
            claims.filter(|(claim, _)| *claim > gate.whole() && *claim <= cluster.replica.latest_credible());
        if let Some((stamp, from)) = claims.max() {
            return Some((stamp, Purpose::TakeOver { from }));
        }
        let mandate = mandate?;
        let stamp = gate.wanted().min(mandate.limit);
        if stamp <= gate.whole() || (stamp < gate.wanted() && now < self.paused_until) {
            return None;
        }
        self.paused_until = now + PAUSE;
        Some((stamp, Purpose::Announce(mandate)))
    }
}

/// The voters whose changes reach this member first hand.
fn sources<'a>(cluster: &Cluster<'a>) -> impl Iterator<Item = &'a Peer> + use<'a> {
    let direct = cluster.direct();
    cluster.roster.iter().filter(move |peer| direct.contains(&peer.member.id) && !peer.is_protocol1())
}

impl Fence {
    fn new(id: u64, stamp: Stamp, purpose: Purpose, now: Duration) -> Self {
        Self {
            id,
            stamp,
            purpose,
            began: now,
            asked_at: now,
            unanswered: BTreeSet::new(),
            answers: BTreeMap::new(),
        }
    }

    fn take(&mut self, connection: ConnectionId, answer: wire::Fenced) {
        if answer.id == self.id {
            self.unanswered.remove(&connection);
            self.answers.insert(connection, answer);
        }
    }

    /// Asks all that owe no answer, and names the others as silent.
    fn ask(&mut self, cluster: &Cluster, effects: &mut Effects) {
        let is_silent =
            |peer: &&Peer| self.unanswered.contains(&peer.connection) || !cluster.is_responsive(peer);
        let silent: Vec<_> = sources(cluster).filter(is_silent).map(|peer| peer.member.id).collect();
        let term = if let Purpose::Close(mandate) = self.purpose { mandate.term } else { 0 };
        let fence = wire::Fence { id: self.id, stamp: self.stamp.0, term, silent };
        for peer in sources(cluster).filter(|peer| self.unanswered.insert(peer.connection)) {
            effects.send_in_order(peer.connection, Frame::Fence(fence.clone()));
        }
        self.asked_at = cluster.now();
    }

    fn answered<'a>(&self, cluster: &Cluster<'a>) -> Vec<(&'a Peer, &wire::Fenced)> {
        sources(cluster).filter_map(|peer| Some((peer, self.answers.get(&peer.connection)?))).collect()
    }

    /// The peers of which this member now has all that they held when it asked.
    fn complete<'a>(&self, cluster: &Cluster<'a>) -> impl Iterator<Item = &'a Peer> {
        let mut answered = self.answered(cluster);
        loop {
            let members: Vec<_> = answered.iter().map(|(peer, _)| peer.member.id).collect();
            answered.retain(|(_, answer)| answer.skipped.iter().all(|member| members.contains(member)));
            if answered.len() == members.len() {
                return answered.into_iter().map(|(peer, _)| peer);
            }
        }
    }

    fn judge(&self, current: Option<Mandate>, cluster: &Cluster) -> Verdict {
        let population = Population::of(cluster);
        let renewed = |old: &Mandate| current.filter(|new| (new.term, new.doubts) == (old.term, old.doubts));
        match &self.purpose {
            _ if self.stamp <= cluster.replica.gate.whole() || !cluster.me.state.is_whole() => {
                Verdict::GiveUp
            }
            Purpose::CatchUp => Verdict::GiveUp,
            Purpose::Announce(mandate) => match renewed(mandate) {
                None => Verdict::GiveUp,
                Some(mandate) => {
                    let mut awaited = sources(cluster).filter(|peer| cluster.is_responsive(peer));
                    let is_done = awaited.all(|peer| self.answers.contains_key(&peer.connection));
                    let patience = if cluster.replica.is_nearly_full() { PATIENCE } else { AMPLE_PATIENCE };
                    if is_done || cluster.now() >= self.began + patience {
                        Verdict::Next(self.stamp.min(mandate.limit), Purpose::Close(mandate))
                    } else {
                        Verdict::Wait
                    }
                }
            },
            Purpose::Close(mandate) if renewed(mandate).is_none() => Verdict::GiveUp,
            Purpose::Close(_) => {
                let answered = self.answered(cluster);
                let closers = || answered.iter().filter(|(_, answer)| answer.closed).map(|(peer, _)| *peer);
                if population.is_majority_with(closers()) {
                    let closers = closers().map(|peer| peer.connection).collect();
                    Verdict::Next(self.stamp, Purpose::Collect { closers })
                } else {
                    Verdict::Wait
                }
            }
            Purpose::Collect { closers } => {
                let has_closed = |peer: &&Peer| closers.contains(&peer.connection);
                let present = sources(cluster).filter(has_closed).filter(|peer| cluster.is_responsive(peer));
                if population.is_majority_with(self.complete(cluster).filter(has_closed)) {
                    Verdict::Raise
                } else if population.is_majority_with(present) {
                    Verdict::Wait
                } else {
                    Verdict::GiveUp
                }
            }
            Purpose::TakeOver { from } => {
                if self.complete(cluster).any(|peer| peer.connection == *from) {
                    Verdict::Raise
                } else if sources(cluster).any(|peer| peer.connection == *from && cluster.is_responsive(peer))
                {
                    Verdict::Wait
                } else {
                    Verdict::GiveUp
                }
            }
        }
    }
}
