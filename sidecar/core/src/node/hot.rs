//! A hot edge as its driver sees it: fetches, errands, and the choice of a core member that has few edges.

use std::time::Duration;

use bytes::Bytes;

use super::{ConnectionId, Event, Loss, Node, STALE_AFTER, State, Ticket};
use crate::wire::frame::Body as Frame;
use crate::{Key, Pins, wire};

/// The time between two looks at how the edges are spread, which lets the counts catch up with the last moves.
const BALANCING_PACE: Duration = Duration::from_secs(3);

/// An edge's attempts to even out the load.
#[derive(Debug, Default)]
pub(super) struct Balancing {
    looks_at: Duration,
    /// The connection that is to replace the upstream's, if its handshake succeeds.
    successor: Option<ConnectionId>,
}

impl Node {
    /// Makes this edge a *hot* one, which holds what is [fetched](Node::fetch) or written here, and what is
    /// pinned. It must be called before [`Node::start`].
    pub fn hold_only(&mut self, pins: Pins) {
        self.replica.hold_only(pins);
        self.replication.become_hot();
    }

    /// Asks the upstream for those of the keys that [are not known](crate::Store::knows). [`Event::Fetched`]
    /// follows, perhaps at once. Also gives the number of keys that nobody else was waiting for.
    pub fn fetch<'k>(&mut self, keys: impl IntoIterator<Item = Key<'k>>) -> (Ticket, u64) {
        let (ticket, now, store) = (Ticket(self.ids.next()), self.uptime(), self.store());
        let mut unknown = keys.into_iter().filter(|key| !store.knows(*key)).peekable();
        let is_hopeless = self.state() == State::Left || self.is_cut_off();
        if unknown.peek().is_none() || is_hopeless {
            self.events.push_back(Event::Fetched { ticket, is_answered: unknown.peek().is_none() });
            return (ticket, 0);
        }
        let deadline = now + self.replica.config.ack_timeout.max(STALE_AFTER);
        let asked = self.replication.fetch((ticket, deadline), unknown, &mut self.ids, &mut self.effects);
        self.route();
        (ticket, asked)
    }

    /// Whether this hot edge has been without a core member to ask for so long that callers should not wait for one.
    pub fn is_cut_off(&self) -> bool {
        let upstream = cluster!(self).upstream().filter(|(peer, _)| cluster!(self).is_responsive(peer));
        self.staleness().is_some() && (upstream.is_none() || self.replication.trusted_upstream().is_none())
    }

    /// The connection on which a hot edge can [send an errand](Node::send_errand) now.
    pub fn trusted_upstream(&self) -> Option<ConnectionId> {
        self.replication.trusted_upstream()
    }

    /// Gives the driver at the other end an [`Event::Errand`], after every change made here so far.
    pub fn send_errand(&mut self, connection: ConnectionId, message: Bytes) {
        self.effects.send_in_order(connection, Frame::Errand(wire::Errand { message }));
        self.route();
    }

    pub(super) fn tick_hot_edge(&mut self) {
        let is_hopeless = self.state() == State::Left || self.is_cut_off();
        self.replication
            .give_up_fetches(if is_hopeless { Duration::MAX } else { self.uptime() }, &mut self.effects);
        self.route();
        if self.replica.shedding.is_some()
            && self.state() == State::Ready
            && self.uptime() >= self.balancing.looks_at
        {
            self.balancing.looks_at = self.uptime() + BALANCING_PACE;
            if self.is_drawn_to_move()
                && let Some(address) = self.connections.any_to_dial(self.uptime(), &mut self.dice)
            {
                self.balancing.successor = Some(self.dial_at(address));
            }
        }
    }

    /// The edges of a crowded core member draw lots, so that about as many look elsewhere as it has too many.
    fn is_drawn_to_move(&mut self) -> bool {
        let Some((upstream, _)) = cluster!(self).upstream().filter(|(_, exchange)| exchange.is_synced())
        else {
            return false;
        };
        let is_ready_voter = |core: &&wire::Neighbour| {
            core.state() == wire::State::Ready && core.member.as_ref().is_some_and(|member| !member.read_only)
        };
        let (others, here) = (upstream.status.cores.iter().filter(is_ready_voter), upstream.status.hot_edges);
        let all = others.clone().fold(u64::from(here), |all, core| all + u64::from(core.hot_edges));
        let surplus = u64::from(here).saturating_sub(all / (others.clone().count() as u64 + 1));
        others.clone().any(|core| is_worth_a_move(here, core.hot_edges))
            && self.dice.roll() % u64::from(here) < surplus
    }

    /// Leaves the upstream for a core member that has just answered, if that was dialed for it and is less busy.
    pub(super) fn move_to(&mut self, connection: ConnectionId) {
        if self.balancing.successor.take_if(|successor| *successor == connection).is_some()
            && let Some(((peer, _), (upstream, _))) =
                cluster!(self).peer(connection).zip(cluster!(self).upstream())
            && peer.is_voter()
            && peer.state() == State::Ready
            && !peer.is_ahead
            && is_worth_a_move(upstream.status.hot_edges, peer.status.hot_edges)
        {
            self.close(upstream.connection, Loss::Unneeded);
        }
    }
}

/// A move costs a check, so a difference of three edges is let be, or one of a tenth.
fn is_worth_a_move(edges_here: u32, edges_there: u32) -> bool {
    edges_here.saturating_sub(edges_there) > (edges_here / 10).max(3)
}
