//! Asking the other voters for their votes: to become the decider, or to learn what a restart has wiped out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::node::ConnectionId;
use crate::node::cluster::Cluster;
use crate::node::connections::Peer;
use crate::node::effect::Effects;
use crate::node::numbers::Ids;
use crate::wire::{self, frame::Body as Frame};

#[derive(Debug)]
pub struct Canvass {
    id: u64,
    /// 0 if no promise is asked for.
    pub term: u64,
    pub began: Duration,
    asked: BTreeSet<ConnectionId>,
    /// Whether each voter that has answered takes part, and has promised the term.
    votes: BTreeMap<ConnectionId, bool>,
}

impl Canvass {
    pub fn new(term: u64, now: Duration, ids: &mut Ids) -> Self {
        Self { id: ids.next(), term, began: now, asked: BTreeSet::new(), votes: BTreeMap::new() }
    }

    /// Votes so far may have come from a member that has restarted since.
    pub fn doubt(&mut self, ids: &mut Ids) {
        *self = Self::new(self.term, self.began, ids);
    }

    pub fn is_current(&self, id: u64) -> bool {
        self.id == id
    }

    pub fn ask(&mut self, cluster: &Cluster, effects: &mut Effects) {
        for peer in cluster.electors().filter(|peer| self.asked.insert(peer.connection)) {
            effects.send(peer.connection, Frame::Canvass(wire::Canvass { id: self.id, term: self.term }));
        }
    }

    pub fn count(&mut self, connection: ConnectionId, vote: &wire::Vote) {
        self.votes.insert(connection, vote.takes_part && (self.term == 0 || vote.promised == self.term));
    }

    pub fn forget(&mut self, connection: ConnectionId) {
        self.asked.remove(&connection);
        self.votes.remove(&connection);
    }

    pub fn supporters<'a>(&self, cluster: &Cluster<'a>) -> impl Iterator<Item = &'a Peer> {
        let supporters = self.votes.iter().filter(|(_, counts)| **counts);
        supporters.filter_map(|(connection, _)| cluster.roster.get(*connection))
    }

    pub fn has_heard_all(&self, cluster: &Cluster) -> bool {
        cluster.electors().all(|peer| self.votes.contains_key(&peer.connection))
    }
}
