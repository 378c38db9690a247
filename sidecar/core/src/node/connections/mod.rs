//! Who is connected: the directory of addresses, handshakes, liveness, and the frames that wait to go out.
//!
//! A connection is in a handshake or in the [`Roster`], never in both, and the roster has one connection
//! for each name. This part asks nothing of the others, so its only effects are events for the driver.

mod census;
mod directory;
mod fragments;
mod handshake;
mod liveness;
mod names;
mod outbox;
mod roster;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

pub use directory::{Directory, Trouble, Who};
pub use handshake::Greeting;
use handshake::Handshake;
pub use liveness::{Overdue, Stage};
pub use roster::{Peer, Roster};

use super::cluster::OwnState;
use super::event::Events;
use super::numbers::Dice;
use super::{ConnectionId, Event, Loss, State};
use crate::replica::Replica;
use crate::{Config, wire};

#[derive(Debug, Default)]
pub struct Connections {
    directory: Directory,
    handshakes: BTreeMap<ConnectionId, Handshake>,
    roster: Roster,
    /// The connections that have run dry and wait for a change.
    idle: Vec<ConnectionId>,
    meetings: u64,
    refusal: Option<names::Refusal>,
}

/// What a connection was when it ended.
#[derive(Debug, PartialEq)]
pub enum Ended {
    Handshake,
    Peer { member: wire::Member, loss: Loss },
}

impl Connections {
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// How many connections with voters there have been.
    pub fn meetings(&self) -> u64 {
        self.meetings
    }

    pub fn discover(
        &mut self,
        addresses: &BTreeSet<SocketAddr>,
        expected: Option<usize>,
        seeds: &[BTreeSet<SocketAddr>],
        config: &Config,
    ) {
        self.directory.note_seeds(seeds);
        self.directory.discover(addresses, expected, config.address, &self.roster);
    }

    pub fn age_directory(&mut self, now: Duration) {
        self.directory.age(now);
    }

    /// A core member dials every address. An edge dials one at a time, until it has an upstream.
    pub fn to_dial(&self, me: OwnState, replica: &Replica, dice: &mut Dice) -> Vec<SocketAddr> {
        let (edge, now) = (replica.config.edge, replica.clock.uptime());
        if me.state == State::Left || (edge && me.upstream.is_some()) {
            Vec::new()
        } else if edge {
            Vec::from_iter(self.directory.best_to_dial(&self.roster, now, dice))
        } else {
            self.directory.all_to_dial(&self.roster, now)
        }
    }

    /// An address at which another core member may be, whatever has come of trying it before.
    pub fn any_to_dial(&self, now: Duration, dice: &mut Dice) -> Option<SocketAddr> {
        self.directory.all_to_dial(&self.roster, now).into_iter().min_by_key(|_| dice.roll())
    }

    /// Forgets a connection, if it is known, and sets the time at which its address is dialed again.
    pub fn close(
        &mut self,
        connection: ConnectionId,
        mut loss: Loss,
        state: State,
        replica: &Replica,
        dice: &mut Dice,
        events: &mut Events,
    ) -> Option<Ended> {
        if let Some(handshake) = self.handshakes.remove(&connection) {
            let loss = handshake.dismissal.unwrap_or(loss);
            if let Some(address) = handshake.dialed
                && self.directory.back_off(address, connection, &loss, Duration::ZERO, replica, dice)
            {
                events.push_back(Event::Unreachable { address, loss });
            }
            return Some(Ended::Handshake);
        }
        let peer = self.roster.remove(connection)?;
        if peer.state() == State::Leaving || loss == Loss::Left {
            loss = Loss::Left;
            self.directory.farewell(&peer.member.name);
        } else if state == State::Left {
            loss = Loss::Unneeded;
        }
        if let Some(address) = peer.dialed {
            let lasted = replica.clock.uptime() - peer.connected_at;
            self.directory.back_off(address, connection, &loss, lasted, replica, dice);
        }
        Some(Ended::Peer { member: peer.member, loss })
    }
}
