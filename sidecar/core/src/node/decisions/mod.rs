//! Atomic operations: one voter decides them all for a *term*, and a decision enters the store only when a
//! majority has accepted it.
//!
//! The [`office`] elects the decider, whose [`term`] makes proposals. [`requests`] carries operations there and
//! answers back. The entries of a decision spread in the streams, like any other change.

mod canvass;
mod decider;
mod draft;
mod early;
mod followers;
mod office;
mod outcome;
mod receipts;
mod record;
mod recovery;
mod requests;
mod term;
#[cfg(test)]
mod tests;
mod transaction;

use std::time::Duration;

pub use decider::{Current, Decider, Decision, Write};
use office::{LEADS, Office};
pub use outcome::Outcome;
pub use requests::RequestId;
use requests::{Requests, Route};
pub use transaction::Transaction;

use super::cluster::Cluster;
use super::effect::Effects;
use super::fences::Mandate;
use super::membership::Population;
use super::numbers::{Dice, Ids};
use super::{ConnectionId, State};
use crate::Stamp;
use crate::replica::Replica;
use crate::wire::{self, frame::Body as Frame};

/// A member that has only just lost its majority holds requests this long, since a peer may be on its way.
const MINORITY_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Decisions {
    pub office: Office,
    pub requests: Requests,
    decider: Option<Box<dyn Decider>>,
    /// These three are as of the last review.
    route: Route,
    distance: u32,
    population: Population,
    /// Since when no majority of the voters has answered this one.
    minority_since: Option<Duration>,
}

/// What peers are told of this member's part in decisions, and what other parts read of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub takes_part: bool,
    pub promised: u64,
    pub distance: u32,
    /// This member's word for a write counts if the write is later than this.
    pub trusted_from: Stamp,
}

impl Decisions {
    pub fn set_decider(&mut self, decider: Box<dyn Decider>) {
        self.decider = Some(decider);
    }

    pub fn standing(&self) -> Standing {
        let (takes_part, trusted_from) = (self.office.takes_part(), self.office.trusted_from());
        Standing { takes_part, promised: self.office.record.promised, distance: self.distance, trusted_from }
    }

    /// Works out this member's role, and where requests go.
    pub fn review(&mut self, cluster: &Cluster, ids: &mut Ids, dice: &mut Dice, effects: &mut Effects) {
        self.office.review(cluster, ids, dice, effects);
        self.office.record.receipts.expire(cluster.now());
        self.population = Population::of(cluster);
        let answering = cluster.roster.voters().filter(|peer| cluster.is_responsive(peer));
        let is_in_minority = cluster.config.is_voter() && !self.population.is_majority(1 + answering.count());
        self.minority_since = is_in_minority.then(|| self.minority_since.unwrap_or(cluster.now()));
        (self.route, self.distance) = self.find_route(cluster);
        // A member that is leaving takes no more requests.
        if cluster.me.state != State::Ready {
            self.distance = 0;
        }
    }

    fn find_route(&self, cluster: &Cluster) -> (Route, u32) {
        if !cluster.config.is_voter() {
            let upstream = cluster
                .upstream()
                .filter(|(peer, exchange)| peer.state() == State::Ready && exchange.has_stream());
            (upstream.map_or(Route::Unknown, |(peer, _)| Route::Via(peer.connection)), 0)
        } else if self.office.leads() {
            (self.office.term_number().map_or(Route::Unknown, Route::Here), LEADS)
        } else if let Some(peer) = self.office.nearest(cluster) {
            (Route::Via(peer.connection), peer.status.distance + 1)
        } else {
            (Route::Unknown, 0)
        }
    }

    /// Sends a request on its way, ends it, or queues it for [`Self::decide`].
    pub fn dispatch(&mut self, id: RequestId, cluster: &Cluster, effects: &mut Effects) {
        let is_hopeless = self.minority_since.is_some_and(|since| cluster.now() > since + MINORITY_PATIENCE);
        let route = if self.route == Route::Unknown && is_hopeless { Route::Hopeless } else { self.route };
        if self.requests.dispatch(id, route, cluster, effects)
            && let Some((term, _)) = self.office.term()
        {
            term.queue.push_back(id);
        }
    }

    pub fn dispatch_all(&mut self, cluster: &Cluster, effects: &mut Effects) {
        self.requests.ids().into_iter().for_each(|id| self.dispatch(id, cluster, effects));
    }

    /// Decides the requests that wait, as many as fit in a proposal. False unless this member is the decider.
    pub fn decide(&mut self, replica: &mut Replica, dice: &mut Dice) -> bool {
        let Some((term, record)) = self.office.term() else {
            replica.reserve(0);
            return false;
        };
        term.early.release(&mut term.queue, &self.requests, replica);
        while term.can_decide(replica)
            && let Some(id) = term.queue.pop_front()
        {
            if !term.early.lines_up(id)
                && let Some(request) = self.requests.begin_deciding(id, replica.clock.uptime())
            {
                match term.decide(request, self.decider.as_deref_mut(), record, replica, dice) {
                    Ok(untouched) => self.requests.note_untouched(id, untouched),
                    Err(awaited) => term.early.hold(id, awaited),
                }
            }
        }
        true
    }

    /// Makes and sends the proposal that is due. True if a majority has accepted the last one.
    pub fn propose(&mut self, is_idle: bool, cluster: &Cluster, effects: &mut Effects) -> bool {
        self.office.term().is_some_and(|(term, record)| {
            term.propose(is_idle, record, cluster, effects);
            term.is_accepted(record, self.population, cluster)
        })
    }

    /// Stores what a majority has accepted, and gives the outcomes of its requests.
    pub fn commit(&mut self, replica: &mut Replica) -> Vec<(RequestId, Outcome)> {
        self.office.term().map(|(term, record)| term.commit(record, replica)).unwrap_or_default()
    }

    pub fn take_accept(&mut self, connection: ConnectionId, accept: wire::Accept) {
        if let Some((term, _)) = self.office.term().filter(|(term, _)| term.number == accept.term) {
            term.followers.take_accept(connection, accept);
        }
    }

    pub fn stream_ended(&mut self, connection: ConnectionId, unsent: &[Frame]) {
        self.office.stream_ended(connection);
        self.requests.stream_ended(connection, unsent);
    }

    pub fn mandate(&mut self, replica: &Replica) -> Option<Mandate> {
        let doubts = self.office.doubts;
        let (term, _) = self.office.term().filter(|(term, _)| term.is_established())?;
        Some(Mandate { term: term.number, doubts, limit: term.limit(replica) })
    }

    /// The member that decides, if that is this one or a peer that it hears.
    pub fn decider<'a>(&self, cluster: &Cluster<'a>) -> Option<&'a str> {
        match self.route {
            Route::Here(_) => Some(&cluster.config.name),
            Route::Via(connection) => {
                let peer = cluster.roster.get(connection).filter(|peer| peer.status.distance == LEADS)?;
                (self.office.record.rank().0 == peer.status.term).then_some(&peer.member.name)
            }
            Route::Unknown | Route::Hopeless => None,
        }
    }
}
