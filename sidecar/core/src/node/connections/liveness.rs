//! Heartbeats: what a peer says of itself, what follows from its clock, and when it has been silent too long.

use std::time::Duration;

use super::{Connections, Peer};
use crate::node::event::Events;
use crate::node::{ConnectionId, Event, Loss, State};
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{Config, Millis, Stamp, wire};

/// The time between heartbeats, and the silence after which a peer is not counted on. Voters are quicker with
/// each other, since decisions stall until they notice.
fn pace(config: &Config, peer: &Peer) -> (Duration, Duration) {
    let (heartbeat, silence) = if config.is_voter() && peer.is_voter() { (250, 1250) } else { (1000, 2000) };
    (Duration::from_millis(heartbeat).min(config.peer_timeout / 4), Duration::from_millis(silence))
}

impl Peer {
    pub fn is_responsive(&self, config: &Config, now: Duration) -> bool {
        // Between voters a silence in either direction counts.
        let is_mutual = config.is_voter() && self.is_voter() && !self.is_protocol1();
        now <= if is_mutual { self.echoed_at } else { self.heard_at } + pace(config, self).1
    }
}

/// How far a connection has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    AwaitingHello,
    /// Its Hello was refused, and its frames are ignored.
    Dismissed,
    Established,
}

#[derive(Debug, Default, PartialEq)]
pub struct Overdue {
    pub lost: Vec<(ConnectionId, Loss)>,
    pub heartbeats: Vec<ConnectionId>,
}

impl Connections {
    /// Takes any frame for a sign of life. A member that has left lets its connections time out regardless.
    pub fn hear(&mut self, connection: ConnectionId, state: State, now: Duration) -> Stage {
        if let Some(peer) = self.roster.get_mut(connection) {
            if state != State::Left {
                peer.heard_at = now;
            }
            Stage::Established
        } else if self.handshakes.get(&connection).is_some_and(|handshake| handshake.dismissal.is_some()) {
            Stage::Dismissed
        } else {
            Stage::AwaitingHello
        }
    }

    /// Sends a status, with an echo of the peer's clock.
    pub fn heartbeat(
        &mut self,
        connection: ConnectionId,
        status: wire::Status,
        replica: &Replica,
        events: &mut Events,
    ) {
        let Some(peer) = self.roster.get_mut(connection) else { return };
        peer.heartbeat_at = replica.clock.uptime() + pace(&replica.config, peer).0;
        peer.send(Frame::Status(wire::Status { echo: peer.status.uptime, ..status }), events);
    }

    /// Returns true if the peer's place in the cluster has changed.
    pub fn take_status(
        &mut self,
        connection: ConnectionId,
        status: wire::Status,
        replica: &Replica,
        events: &mut Events,
    ) -> bool {
        let (config, now, digest) = (&replica.config, replica.clock.uptime(), replica.digest.root());
        let Some(peer) = self.roster.get_mut(connection) else { return false };

        let tolerance = i64::try_from(config.max_clock_skew.as_millis()).unwrap_or(i64::MAX);
        let was_tolerated = peer.skew.saturating_abs() <= tolerance;
        peer.skew = Millis(status.time).ahead_of(replica.clock.time());
        let tolerated = peer.skew.saturating_abs() <= tolerance;
        if tolerated != was_tolerated {
            events.push_back(Event::Skew { peer: peer.member.name.clone(), millis: peer.skew, tolerated });
        }
        let was_ahead = std::mem::replace(&mut peer.is_ahead, peer.skew > tolerance);

        // Digests differ while changes are under way, so only a difference between idle members counts.
        if peer.member.hot || replica.shedding.is_some() {
            peer.agrees = None;
        } else if status.digest == digest {
            peer.agrees = Some(true);
        } else if (status.digest, digest) == (peer.status.digest, peer.digest_then) {
            peer.agrees = Some(false);
        }
        peer.digest_then = digest;

        if peer.is_voter() {
            self.directory.saw_voter(peer, now);
        }
        let staying = status.cores.iter().filter(|core| core.state() != wire::State::Leaving);
        for member in staying.flat_map(|core| &core.member) {
            if let Ok(address) = member.address.parse()
                && member.name != config.name
            {
                self.directory.hear_of(address, &member.name, now);
            }
        }
        let was_responsive = peer.is_responsive(config, now);
        if status.echo != peer.status.echo {
            peer.echoed_at = now;
        }
        // Delay makes a reading look smaller, so the best is kept. It fades, since clocks drift.
        let lead = (status.uptime as i64).saturating_sub(now.as_millis() as i64 + 1);
        peer.uptime_lead = lead.max(peer.uptime_lead.saturating_sub(1));

        if status.source != peer.status.source {
            peer.following_since = Stamp(status.latest).max(Stamp::at(Millis(status.time.saturating_add(1))));
        }
        let old = std::mem::replace(&mut peer.status, status);
        let new = &peer.status;
        let as_voter = |it: &wire::Status| (it.takes_part, it.term, it.distance, it.meetings, it.gate);
        (old.state, old.source, &old.direct, was_ahead) != (new.state, new.source, &new.direct, peer.is_ahead)
            || old.cores.is_empty() != new.cores.is_empty()
            || (peer.is_voter() && (as_voter(&old) != as_voter(new) || !was_responsive))
    }

    /// `is_refused` tells whether entries that came over a connection were refused.
    pub fn overdue(&self, replica: &Replica, is_refused: impl Fn(ConnectionId) -> bool) -> Overdue {
        let (now, timeout) = (replica.clock.uptime(), replica.config.peer_timeout);
        let silent = self.handshakes.iter().filter(|(_, handshake)| now > handshake.since + timeout);
        let mut lost: Vec<_> = silent.map(|(connection, _)| (*connection, Loss::Silent)).collect();
        let mut heartbeats = Vec::new();
        for peer in self.roster.iter() {
            if now > peer.heard_at + timeout {
                lost.push((peer.connection, Loss::Silent));
            } else if !peer.is_ahead && now > peer.connected_at + timeout / 2 && is_refused(peer.connection) {
                // A new connection begins with a deep round, which offers the refused entries again.
                lost.push((peer.connection, Loss::Unneeded));
            } else if now >= peer.heartbeat_at {
                heartbeats.push(peer.connection);
            }
        }
        Overdue { lost, heartbeats }
    }
}
