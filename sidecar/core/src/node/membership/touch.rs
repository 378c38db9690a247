//! How lately this member has been in touch with the voters.
//!
//! A connection outlives a silent peer by the timeout, and frames may wait in a buffer. So only a peer's echo
//! of this member's own clock shows when the two last heard each other.

use std::time::Duration;

use super::Population;
use crate::node::State;
use crate::node::cluster::Cluster;
use crate::node::connections::Peer;

/// A copy is *stale* when it has been out of touch for longer. Healthy heartbeats stay below this.
pub const STALE_AFTER: Duration = Duration::from_secs(3);

/// Moments of this member's uptime. None goes back.
#[derive(Debug, Default)]
pub struct Touch {
    /// When it was last in touch with a majority, itself or through its upstream.
    majority: Duration,
    /// The same for all voters.
    everyone: Duration,
    /// It is a majority by itself.
    is_alone: bool,
}

impl Touch {
    /// `is_in_step` tells whether every voter's changes are reaching this member.
    pub fn update(&mut self, cluster: &Cluster, is_in_step: bool) {
        let (now, population) = (cluster.now(), Population::of(cluster));
        let echo = |peer: &Peer| Duration::from_millis(peer.status.echo).min(now);
        let (majority, everyone) = if let Some((upstream, exchange)) = cluster.upstream() {
            let before = |millis| echo(upstream).saturating_sub(Duration::from_millis(millis));
            let is_current = exchange.is_synced() || cluster.me.state == State::Joining;
            (is_current.then(|| before(upstream.status.stale)), Some(before(upstream.status.silence)))
        } else if cluster.config.is_voter() {
            // A follower takes no writes that this member could lack.
            let current = cluster.peers().filter(|(_, peer, exchange)| {
                peer.is_voter() && (exchange.is_synced() || peer.follows(cluster.config.id))
            });
            let mut echoes: Vec<_> = current.map(|(_, peer, _)| echo(peer)).chain([now]).collect();
            echoes.sort_unstable_by(|a, b| b.cmp(a));
            // A voter that answers may still have much to hand over in a deep round.
            let are_caught_up = cluster.roster.voters().all(|peer| peer.status.sent > 0);
            (echoes.get(population.majority() - 1).copied(), echoes.last().copied().filter(|_| are_caught_up))
        } else {
            (None, None)
        };
        self.is_alone = match cluster.config.is_voter() {
            true => population.is_majority(1),
            false => cluster.config.seeds == 0 && population.voters() == 0,
        };
        self.majority = self.majority.max(majority.unwrap_or_default());
        self.everyone = self.everyone.max(everyone.filter(|_| is_in_step).unwrap_or_default());
    }

    /// When it was last in touch with a majority. `None` if it needs nobody for that.
    pub fn with_majority(&self) -> Option<Duration> {
        (!self.is_alone).then_some(self.majority)
    }

    /// For how long it has been out of touch with a majority, if that makes it stale.
    pub fn staleness(&self, now: Duration) -> Option<Duration> {
        Some(now.saturating_sub(self.with_majority()?)).filter(|age| *age > STALE_AFTER)
    }

    /// For how long some voter may have been silent.
    pub fn silence(&self, now: Duration) -> Duration {
        if self.is_alone { Duration::ZERO } else { now.saturating_sub(self.everyone) }
    }
}
