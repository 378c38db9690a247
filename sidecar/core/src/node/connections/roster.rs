//! The members with which there is a connection, and what each last said of itself.
//!
//! Every part reads the roster. Only `connections` can change it.

use std::net::SocketAddr;
use std::time::Duration;

use super::Who;
use super::outbox::Outbox;
use crate::node::by_connection::ByConnection;
use crate::node::{ConnectionId, State};
use crate::{Stamp, WriterId, wire};

#[derive(Debug, Default)]
pub struct Roster(ByConnection<Peer>);

#[derive(Debug)]
pub struct Peer {
    pub connection: ConnectionId,
    pub member: wire::Member,
    /// Where it says that it listens.
    pub address: SocketAddr,
    /// The latest version of the protocol that it speaks.
    pub protocol: u32,
    /// It could never hold a longer value.
    pub largest_value: Option<usize>,
    pub connected_at: Duration,
    /// What it wrote before it took its present upstream has no higher stamp.
    pub following_since: Stamp,
    pub status: wire::Status,
    /// Milliseconds by which its clock is ahead. Delay can only make it look smaller.
    pub skew: i64,
    /// Its clock is further ahead than is tolerated.
    pub is_ahead: bool,
    /// Whether its digest matched ours when both were last idle.
    pub agrees: Option<bool>,

    /// When its process started, by its own clock.
    pub(super) started: u64,
    /// Our digest when its latest status came.
    pub(super) digest_then: u64,
    /// The address that this member dialed. Absent if the peer dialed.
    pub(super) dialed: Option<SocketAddr>,
    /// Orders the connections that one side has dialed.
    pub(super) attempt: u64,
    pub(super) heard_at: Duration,
    /// When its echo of our clock last moved on.
    pub(super) echoed_at: Duration,
    /// Milliseconds by which its uptime is at least ahead of ours.
    pub(super) uptime_lead: i64,
    pub(super) heartbeat_at: Duration,
    pub(super) outbox: Outbox,
}

impl Roster {
    pub fn get(&self, connection: ConnectionId) -> Option<&Peer> {
        self.0.get(connection)
    }

    /// In the order of their connections' ids.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Peer> {
        self.0.values()
    }

    pub fn voters(&self) -> impl Iterator<Item = &Peer> {
        self.iter().filter(|peer| peer.is_voter())
    }

    pub fn named(&self, name: &str) -> Option<&Peer> {
        self.iter().find(|peer| peer.member.name == name)
    }

    pub fn with_id(&self, id: WriterId) -> Option<&Peer> {
        self.iter().find(|peer| peer.id() == id)
    }

    /// A copy, for a caller that changes the roster as it goes.
    pub fn connections(&self) -> Vec<ConnectionId> {
        self.0.ids().to_vec()
    }

    pub(super) fn get_mut(&mut self, connection: ConnectionId) -> Option<&mut Peer> {
        self.0.get_mut(connection)
    }

    pub(super) fn insert(&mut self, peer: Peer) {
        self.0.insert(peer.connection, peer);
    }

    pub(super) fn remove(&mut self, connection: ConnectionId) -> Option<Peer> {
        self.0.remove(connection)
    }
}

impl Peer {
    pub fn id(&self) -> WriterId {
        WriterId(self.member.id)
    }

    pub fn state(&self) -> State {
        self.status.state().into()
    }

    pub fn is_voter(&self) -> bool {
        !self.member.edge && !self.member.read_only
    }

    pub fn is_whole_voter(&self) -> bool {
        self.is_voter() && self.state().is_whole()
    }

    /// Whether `member` is its upstream.
    pub fn follows(&self, member: WriterId) -> bool {
        self.status.source == member.0
    }

    pub fn hears_directly(&self, member: WriterId) -> bool {
        self.status.direct.contains(&member.0)
    }

    /// The status in a Hello names none. The next one names at least this member, if that is a core member.
    pub fn has_named_its_neighbours(&self) -> bool {
        !self.status.cores.is_empty()
    }

    pub fn was_dialed(&self) -> bool {
        self.dialed.is_some()
    }

    /// Its uptime in milliseconds at a moment of ours, or rather less.
    pub fn uptime_by(&self, ours: Duration) -> u64 {
        (ours.as_millis().min(u64::MAX.into()) as u64).saturating_add_signed(self.uptime_lead)
    }

    pub fn keeps_up(&self) -> bool {
        self.outbox.is_short()
    }

    pub fn has_stopped_reading(&self) -> bool {
        self.outbox.overflows()
    }

    pub(super) fn who(&self) -> Who {
        Who::Member { id: self.id(), name: self.member.name.clone(), voter: self.is_voter() }
    }
}
