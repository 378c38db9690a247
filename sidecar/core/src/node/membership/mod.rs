//! This member's place in the cluster: its state, its upstream, and whether it is in step with the voters.
//!
//! Voters that hold the whole cache form a *mesh*. Every other member (a joiner, an edge, a read-only
//! member) follows one *upstream* and exchanges changes with that one alone. A member in the mesh has none.

mod join;
mod majority;
#[cfg(test)]
mod tests;
mod touch;

use std::time::Duration;

pub use join::JoinPhase;
pub use majority::Population;
pub use touch::STALE_AFTER;
use touch::Touch;

use super::cluster::{Cluster, OwnState};
use super::connections::Peer;
use super::effect::Effects;
use super::{ConnectionId, Event, State};
use crate::Seq;

/// The [`State`], with what is known only in that state.
#[derive(Clone, Copy, Debug, Default)]
enum Life {
    /// The disk is still being read.
    #[default]
    Loading,
    Joining {
        since: Duration,
    },
    Ready,
    Leaving {
        since: Duration,
        has_handed_over: bool,
    },
    Left,
}

#[derive(Debug, Default)]
pub struct Membership {
    life: Life,
    /// The copy was found whole at the end of a join, and no reset of the clock has dropped entries since.
    is_verified: bool,
    upstream: Option<ConnectionId>,
    /// Since when every voter's changes have been reaching this member.
    in_step_since: Option<Duration>,
    touch: Touch,
}

impl Membership {
    pub fn state(&self) -> State {
        match self.life {
            Life::Loading | Life::Joining { .. } => State::Joining,
            Life::Ready => State::Ready,
            Life::Leaving { .. } => State::Leaving,
            Life::Left => State::Left,
        }
    }

    pub fn own_state(&self) -> OwnState {
        OwnState { state: self.state(), upstream: self.upstream, is_verified: self.is_verified }
    }

    pub fn has_started(&self) -> bool {
        !matches!(self.life, Life::Loading)
    }

    /// Whether it takes part in the cluster: it has started, and has not left.
    pub fn is_active(&self) -> bool {
        !matches!(self.life, Life::Loading | Life::Left)
    }

    pub fn start(&mut self, now: Duration) {
        if self.state() == State::Joining {
            self.life = Life::Joining { since: now };
        }
    }

    /// `None` unless this member is a joiner.
    pub fn join_phase<'a>(&self, cluster: &Cluster<'a>) -> Option<JoinPhase<'a>> {
        let since = match self.life {
            Life::Loading => return Some(JoinPhase::Loading),
            Life::Joining { since } => since,
            _ => return None,
        };
        if let Some(address) = cluster.namesake() {
            return Some(JoinPhase::BlockedByNamesake { name: &cluster.config.name, address });
        }
        Some(match cluster.upstream() {
            Some((peer, exchange)) => join::following(peer, exchange),
            None => join::awaiting_leader(cluster).unwrap_or_else(|| join::founding(cluster, since)),
        })
    }

    /// Makes a joiner Ready if it waits for nothing more, and says whether it did.
    pub fn finish_join(&mut self, cluster: &Cluster, effects: &mut Effects) -> bool {
        let is_complete = self.join_phase(cluster) == Some(JoinPhase::Complete);
        if is_complete {
            self.enter(Life::Ready, effects);
        }
        is_complete
    }

    pub fn begin_leaving(&mut self, now: Duration, effects: &mut Effects) {
        self.enter(Life::Leaving { since: now, has_handed_over: false }, effects);
    }

    pub fn note_handed_over(&mut self) {
        if let Life::Leaving { has_handed_over, .. } = &mut self.life {
            *has_handed_over = true;
        }
    }

    /// Since when this member has been leaving, if its last writes are safe with others.
    pub fn has_handed_over(&self) -> Option<Duration> {
        if let Life::Leaving { since, has_handed_over: true } = self.life { Some(since) } else { None }
    }

    pub fn finish_leaving(&mut self, effects: &mut Effects) {
        self.enter(Life::Left, effects);
    }

    pub fn rejoin(&mut self, now: Duration, effects: &mut Effects) {
        self.enter(Life::Joining { since: now }, effects);
    }

    /// A reset of the clock has dropped versions that had replaced good ones, so the cache is not whole here.
    pub fn note_dropped_entries(&mut self, now: Duration, effects: &mut Effects) {
        self.is_verified = false;
        if self.state() == State::Ready {
            self.rejoin(now, effects);
        }
    }

    fn enter(&mut self, life: Life, effects: &mut Effects) {
        self.life = life;
        self.is_verified = matches!(life, Life::Ready) || (self.is_verified && self.state().is_whole());
        effects.event(Event::StateChanged(self.state()));
    }

    /// A joiner follows the leader. With no leader, joiners gather around the smallest name among them.
    pub fn choose_upstream(&mut self, cluster: &Cluster) {
        let config = cluster.config;
        let is_usable = |peer: &Peer| peer.is_voter() && !peer.is_ahead;
        if cluster.me.is_in_mesh(config) {
            self.upstream = None;
        } else if !cluster.upstream().is_some_and(|(peer, _)| is_usable(peer) && peer.state().is_whole()) {
            let rank = |peer: &Peer| match peer.state() {
                State::Ready => Some(0),
                State::Leaving if !config.edge => Some(1),
                State::Joining if config.is_voter() && peer.member.name < config.name => Some(2),
                _ => None,
            };
            let usable = cluster.roster.iter().filter(|peer| is_usable(peer));
            let best =
                usable.filter_map(|peer| Some((rank(peer)?, &peer.member.name, peer.connection))).min();
            let best = best.map(|(_, _, connection)| connection);
            self.upstream =
                best.filter(|_| self.state() != State::Joining || join::awaiting_leader(cluster).is_none());
        }
    }

    pub fn peer_lost(&mut self, connection: ConnectionId) {
        self.upstream.take_if(|upstream| *upstream == connection);
    }

    pub fn note_step(&mut self, cluster: &Cluster) {
        let is_in_step = if cluster.config.is_voter() {
            self.state().is_whole() && 1 + cluster.direct().len() >= Population::of(cluster).voters()
        } else {
            cluster.upstream().is_some_and(|(peer, exchange)| exchange.is_synced() && peer.status.in_step)
        };
        self.in_step_since = is_in_step.then(|| self.in_step_since.unwrap_or(cluster.now()));
        self.touch.update(cluster, is_in_step);
    }

    pub fn touch(&self) -> &Touch {
        &self.touch
    }

    pub fn is_in_step(&self) -> bool {
        self.in_step_since.is_some()
    }

    /// How much of the log every core member has. `None` while this member must forget nothing.
    pub fn forgettable_before(&self, cluster: &Cluster) -> Option<Seq> {
        let received = |peer: &Peer| Seq(peer.status.received);
        // A floor would bury the writes that are still on their way from a member which was cut off.
        let has_caught_up = |since| cluster.now() - since >= cluster.config.tombstone_grace;
        if !self.state().is_whole() {
            return None;
        } else if !self.in_step_since.is_some_and(has_caught_up) {
            return Some(Seq(0));
        } else if !cluster.config.is_voter() {
            return Some(cluster.upstream().map_or(Seq(0), |(peer, _)| received(peer)));
        }
        let mesh = cluster.roster.iter().filter(|peer| peer.is_whole_voter());
        Some(mesh.map(received).min().unwrap_or(cluster.replica.head()))
    }
}

/// Steady time is ahead of the wall clock after the wall clock was set back. Either the wall clock was wrong
/// before or it is wrong now, and the other voters' clocks say which.
pub fn clock_has_run_ahead(cluster: &Cluster) -> bool {
    let (clock, tolerance) = (&cluster.replica.clock, cluster.config.max_clock_skew.as_millis());
    let is_tolerated = |millis: i64| u128::from(millis.unsigned_abs()) <= tolerance;
    let lead = clock.time().ahead_of(clock.wall());
    let near = |offset| {
        cluster.roster.voters().filter(|peer| is_tolerated(peer.skew.saturating_add(offset))).count()
    };
    !is_tolerated(lead) && near(lead) > near(0)
}
