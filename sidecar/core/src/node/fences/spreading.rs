//! Two favours that a voter does for members which keep no record of all that they have seen.
//!
//! To *catch up* it collects all that some voter of every majority holds, with one fence that closes nothing. To
//! *spread* what it holds it has a majority catch up with it. So whatever has spread is known to any voter that has
//! caught up since. Those who ask while one of these is under way share the next.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Fence, PATIENCE, Purpose, sources};
use crate::node::ConnectionId;
use crate::node::cluster::Cluster;
use crate::node::connections::Peer;
use crate::node::effect::Effects;
use crate::node::membership::Population;
use crate::node::numbers::Ids;
use crate::wire::frame::Body as Frame;
use crate::{Stamp, wire};

/// Who has asked, with the id of its latest question.
type Askers = BTreeMap<ConnectionId, u64>;

#[derive(Debug, Default)]
pub struct Spreading {
    catching_up: Option<(Fence, Askers)>,
    to_catch_up: Askers,
    spread: Option<Spread>,
    to_spread: Askers,
}

#[derive(Debug)]
struct Spread {
    id: u64,
    began: Duration,
    askers: Askers,
    asked: BTreeSet<ConnectionId>,
    caught_up: BTreeSet<ConnectionId>,
}

impl Spreading {
    pub fn take_catch_up(&mut self, connection: ConnectionId, question: wire::CatchUp) {
        self.to_catch_up.insert(connection, question.id);
    }

    pub fn take_spread(&mut self, connection: ConnectionId, question: wire::Spread) {
        self.to_spread.insert(connection, question.id);
    }

    pub fn take_caught_up(&mut self, connection: ConnectionId, answer: &wire::CaughtUp) {
        if let Some(spread) = self.spread.as_mut().filter(|spread| spread.id == answer.id) {
            spread.caught_up.insert(connection);
        }
    }

    pub fn awaits(&self, fence: u64) -> bool {
        self.catching_up.as_ref().is_some_and(|(current, _)| current.id == fence)
    }

    pub fn take_fenced(&mut self, connection: ConnectionId, answer: wire::Fenced) {
        if let Some((fence, _)) = &mut self.catching_up {
            fence.take(connection, answer);
        }
    }

    /// Goes on as far as the answers allow.
    pub fn advance(&mut self, cluster: &Cluster, ids: &mut Ids, effects: &mut Effects) {
        for askers in [&mut self.to_catch_up, &mut self.to_spread] {
            askers.retain(|connection, _| cluster.roster.get(*connection).is_some());
        }
        if cluster.me.is_in_mesh(cluster.config) && cluster.standing.takes_part {
            // The second pass begins the next one, and ends it if nobody has to be asked.
            for _ in 0..2 {
                self.catch_up(cluster, ids, effects);
                self.spread(cluster, ids, effects);
            }
        }
    }

    fn catch_up(&mut self, cluster: &Cluster, ids: &mut Ids, effects: &mut Effects) {
        if self.catching_up.is_none() && !self.to_catch_up.is_empty() {
            let mut fence = Fence::new(ids.next(), Stamp::default(), Purpose::CatchUp, cluster.now());
            fence.ask(cluster, effects);
            self.catching_up = Some((fence, std::mem::take(&mut self.to_catch_up)));
        }
        let Some((fence, askers)) = &mut self.catching_up else { return };
        let is_verified =
            |peer: &&Peer| cluster.peer(peer.connection).is_some_and(|(_, it)| it.is_verified());
        let complete: Vec<_> = fence.complete(cluster).filter(is_verified).collect();
        // One that has restarted may lack what had spread to it, until it takes part again.
        let witnesses = complete.iter().copied().filter(|peer| peer.status.takes_part);
        let has_enough = 1 + witnesses.count() >= Population::of(cluster).overlap();
        if has_enough {
            let is_served = |connection: &ConnectionId, _: &mut u64| {
                let is_voter = cluster.roster.get(*connection).is_some_and(Peer::is_voter);
                !is_voter || complete.iter().any(|peer| peer.connection == *connection)
            };
            answer(askers.extract_if(.., is_served), &[cluster.config.id.0], effects);
        }
        if askers.is_empty() {
            self.catching_up = None;
        } else if cluster.now() >= fence.asked_at + PATIENCE {
            if has_enough {
                // The voters that are left waiting must not hold up those who have asked since.
                self.to_catch_up =
                    std::mem::take(askers).into_iter().chain(self.to_catch_up.clone()).collect();
                self.catching_up = None;
            } else {
                fence.ask(cluster, effects);
            }
        }
    }

    fn spread(&mut self, cluster: &Cluster, ids: &mut Ids, effects: &mut Effects) {
        if self.spread.is_none() && !self.to_spread.is_empty() {
            let (id, began, askers) = (ids.next(), cluster.now(), std::mem::take(&mut self.to_spread));
            self.spread =
                Some(Spread { id, began, askers, asked: BTreeSet::new(), caught_up: BTreeSet::new() });
        }
        let Some(spread) = &mut self.spread else { return };
        let voters = || sources(cluster).filter(|peer| cluster.is_responsive(peer));
        for peer in voters().filter(|peer| spread.asked.insert(peer.connection)) {
            effects.send(peer.connection, Frame::CatchUp(wire::CatchUp { id: spread.id }));
        }
        let has_it = |peer: &&Peer| spread.caught_up.contains(&peer.connection);
        // A voter that has it can take this one's edges at once, so all are given a moment.
        let is_over = voters().all(|peer| has_it(&peer)) || cluster.now() >= spread.began + PATIENCE / 4;
        if is_over && Population::of(cluster).is_majority_with(sources(cluster).filter(has_it)) {
            let informed = sources(cluster).filter(has_it).map(|peer| peer.member.id);
            let informed: Vec<_> = informed.chain([cluster.config.id.0]).collect();
            answer(std::mem::take(&mut spread.askers).into_iter(), &informed, effects);
            self.spread = None;
        }
    }
}

fn answer(askers: impl Iterator<Item = (ConnectionId, u64)>, voters: &[u32], effects: &mut Effects) {
    for (connection, id) in askers {
        effects.send(connection, Frame::CaughtUp(wire::CaughtUp { id, voters: voters.to_vec() }));
    }
}
