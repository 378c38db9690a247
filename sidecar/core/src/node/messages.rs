//! Published messages, which are passed on and never stored.
//!
//! A message travels in the streams, behind the changes before it: from its publisher to a voter, from there to
//! every other voter, and from each to its followers. So each member has one way by which it can get it.

use bytes::Bytes;

use super::connections::Peer;
use super::{ConnectionId, Event, Node};
use crate::wire;
use crate::wire::frame::Body as Frame;

/// The bytes of messages that may wait for one peer. It misses further ones.
const MOST_WAITING: usize = 16 << 20;

impl Node {
    /// Every other member that is connected gets an [`Event::Published`], unless it is of an older release.
    pub fn publish(&mut self, channel: Bytes, text: Bytes) {
        self.pass_on(&wire::Published { channel, text }, |_| true);
    }

    /// Whether publishers should pause, so that a peer which is reading can catch up.
    pub fn are_messages_piling_up(&self) -> bool {
        let mut backlogs =
            self.connections.roster().iter().map(|peer| self.replication.waiting_messages(peer.connection));
        backlogs.any(|bytes| (MOST_WAITING / 16..MOST_WAITING).contains(&bytes))
    }

    /// The name of a connected member that knows neither messages nor collections.
    pub fn older_member(&self) -> Option<&str> {
        self.connections.roster().iter().find(|peer| peer.is_protocol1()).map(|peer| &*peer.member.name)
    }

    pub(super) fn take_published(&mut self, connection: ConnectionId, message: wire::Published) {
        let is_from_voter = self.connections.roster().get(connection).is_some_and(Peer::is_voter);
        if self.replica.config.is_voter() {
            self.pass_on(&message, |peer| {
                peer.connection != connection && !(is_from_voter && peer.is_voter())
            });
        } else if self.membership.own_state().upstream != Some(connection) {
            return;
        }
        self.events.push_back(Event::Published { channel: message.channel, text: message.text });
    }

    fn pass_on(&mut self, message: &wire::Published, is_due: impl Fn(&Peer) -> bool) {
        for peer in self.connections.roster().iter().filter(|peer| !peer.is_protocol1() && is_due(peer)) {
            if self.replication.waiting_messages(peer.connection) < MOST_WAITING {
                self.effects.send_in_order(peer.connection, Frame::Published(message.clone()));
            }
        }
        self.route();
    }
}
