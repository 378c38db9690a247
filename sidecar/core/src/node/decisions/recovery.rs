//! When a voter that has started without memory of its promises may take part.
//!
//! Either it has heard from so many that remember theirs that one of them was in every majority. Or so many have
//! been without memory at once that no majority has kept it, and those *found* the cluster with what is left.

use std::time::Duration;

use super::canvass::Canvass;
use crate::Stamp;
use crate::node::cluster::Cluster;
use crate::node::connections::{Peer, Trouble};
use crate::node::membership::Population;
use crate::node::protocol1;

/// The time in which this member is or was without memory.
#[derive(Debug)]
pub struct Blank {
    since: Duration,
    /// An earlier run may have closed the time up to here.
    pub may_have_closed: Stamp,
    /// The most voters that were without memory at once, this one included, and the ids of those that it saw.
    most_blank: usize,
    companions: Vec<u32>,
    pub is_founder: bool,
}

impl Blank {
    pub fn new(cluster: &Cluster) -> Self {
        let (since, may_have_closed) = (cluster.now(), cluster.replica.latest_credible());
        Self { since, may_have_closed, most_blank: 0, companions: Vec::new(), is_founder: false }
    }

    pub fn count_companions(&mut self, cluster: &Cluster) {
        let Cluster { roster, directory, config, .. } = cluster;
        let has_memory =
            |peer: &Peer| peer.status.takes_part || (peer.is_protocol1() && peer.state().is_whole());
        let blank: Vec<_> =
            roster.voters().filter(|peer| !has_memory(peer)).map(|peer| peer.member.id).collect();
        let absent: Vec<_> = directory.absent(roster).map(|(_, trouble)| trouble).collect();
        let stopped = absent.iter().filter(|trouble| trouble.is_some_and(Trouble::is_refusal)).count();
        // A replica for which discovery has long had no address does not run.
        let is_listing_whole =
            directory.has_discovered_any() && cluster.now() >= self.since + config.peer_timeout;
        let listed = 1 + roster.voters().count() + absent.len();
        let unlisted =
            directory.expected().filter(|_| is_listing_whole).map_or(0, |all| all.saturating_sub(listed));
        let count = 1 + blank.len() + stopped + unlisted;
        if (count, blank.len()) > (self.most_blank, self.companions.len()) {
            (self.most_blank, self.companions) = (count, blank);
        }
    }

    /// Whether this member may take part from now on.
    pub fn ends(&mut self, canvass: &Canvass, cluster: &Cluster) -> bool {
        let overlap = Population::of(cluster).overlap();
        self.is_founder |= self.most_blank >= overlap;
        canvass.supporters(cluster).count() + protocol1::witnesses(cluster) >= overlap
            || (self.is_founder && canvass.has_heard_all(cluster))
    }

    /// A founder vouches for those that it saw without memory, since they may not have seen each other.
    pub fn is_cofounder(&self, peer: &Peer) -> bool {
        self.is_founder && self.companions.contains(&peer.member.id)
    }
}
