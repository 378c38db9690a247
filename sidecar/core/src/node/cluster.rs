//! What the parts read of each other: the roster, this member's place in it, and how far each peer has come.
//!
//! All of it is borrowed from the parts that own it, so nothing here can be out of date or be changed.

use std::time::Duration;

use super::connections::{Connections, Directory, Peer, Roster};
use super::decisions::Standing;
use super::replication::{Exchange, Replication};
use super::{ConnectionId, State};
use crate::replica::Replica;
use crate::{Config, Stamp};

/// This member's own place in the cluster.
#[derive(Clone, Copy, Debug)]
pub struct OwnState {
    pub state: State,
    /// The one voter with which a member outside the mesh exchanges changes.
    pub upstream: Option<ConnectionId>,
    /// Its copy is the whole cache, so it may fill others.
    pub is_verified: bool,
}

impl OwnState {
    pub fn is_in_mesh(self, config: &Config) -> bool {
        config.is_voter() && self.state.is_whole()
    }
}

#[derive(Debug)]
pub struct Cluster<'a> {
    pub me: OwnState,
    pub standing: Standing,
    pub config: &'a Config,
    pub replica: &'a Replica,
    pub roster: &'a Roster,
    pub directory: &'a Directory,
    connections: &'a Connections,
    replication: &'a Replication,
}

impl<'a> Cluster<'a> {
    pub fn new(
        replica: &'a Replica,
        connections: &'a Connections,
        replication: &'a Replication,
        me: OwnState,
        standing: Standing,
    ) -> Self {
        let (roster, directory) = (connections.roster(), connections.directory());
        Self { me, standing, config: &replica.config, replica, roster, directory, connections, replication }
    }

    pub fn now(&self) -> Duration {
        self.replica.clock.uptime()
    }

    /// The address of the process that has this member's name.
    pub fn namesake(&self) -> Option<&'a str> {
        self.connections.namesake(self.now())
    }

    pub fn peer(&self, connection: ConnectionId) -> Option<(&'a Peer, &'a Exchange)> {
        self.roster.get(connection).zip(self.replication.exchange(connection))
    }

    pub fn peers(&self) -> impl Iterator<Item = (ConnectionId, &'a Peer, &'a Exchange)> + use<'a> {
        self.replication.exchanges(self.roster)
    }

    pub fn upstream(&self) -> Option<(&'a Peer, &'a Exchange)> {
        self.peer(self.me.upstream?)
    }

    /// Whether a peer has lately shown that it hears this member. A connection outlives that by the timeout.
    pub fn is_responsive(&self, peer: &Peer) -> bool {
        peer.is_responsive(self.config, self.now())
    }

    /// The voters with which this member can elect a decider and make decisions.
    pub fn electors(&self) -> impl Iterator<Item = &'a Peer> + use<'a> {
        let (config, now) = (self.config, self.now());
        let peers = self.peers().filter(move |(_, peer, exchange)| {
            peer.is_whole_voter()
                && !peer.is_protocol1()
                && peer.is_responsive(config, now)
                && exchange.has_stream()
                && !exchange.is_refused()
        });
        peers.map(|(_, peer, _)| peer)
    }

    /// Whether this member's word counts for the writes from this stamp on, so that no floor will bury them.
    pub fn can_confirm(&self, since: Stamp) -> bool {
        self.replica.gate.is_in_time(since) && since >= self.standing.trusted_from
    }

    /// The voters whose changes reach this member first hand.
    pub fn direct(&self) -> &'a [u32] {
        self.replication.direct()
    }
}
