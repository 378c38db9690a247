//! How many voters the cluster has, and the one rule for how many of them are a majority.

use std::collections::BTreeSet;

use crate::node::cluster::Cluster;
use crate::node::connections::Peer;

/// The voters of the cluster, present or not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Population(usize);

impl Population {
    pub fn of(cluster: &Cluster) -> Self {
        let Self(known) = Self::first_hand(cluster);
        if cluster.directory.expected().is_some() || cluster.directory.has_discovered_any() {
            return Self(known);
        }
        // A member that was dialed can be Ready before discovery has told it anything.
        Self(cluster.roster.voters().map(|peer| peer.status.population as usize).fold(known, usize::max))
    }

    /// The same, without taking a peer's word for it.
    pub fn first_hand(&Cluster { config, directory, roster, .. }: &Cluster) -> Self {
        let me = usize::from(config.is_voter());
        if let Some(expected) = directory.expected() {
            return Self(expected.max(roster.voters().count() + me));
        }
        let mut names: BTreeSet<&str> = roster.voters().map(|peer| peer.member.name.as_str()).collect();
        names.extend(directory.recent_voters());
        names.extend(directory.listed_voters());
        Self(names.len() + directory.nameless(config.seeds) + me)
    }

    pub fn voters(self) -> usize {
        self.0
    }

    /// The fewest voters of which any two sets have one in common.
    pub fn majority(self) -> usize {
        self.0 / 2 + 1
    }

    pub fn is_majority(self, voters: usize) -> bool {
        voters >= self.majority()
    }

    /// The fewest voters of which one is in every majority.
    pub fn overlap(self) -> usize {
        (self.0 + 1).saturating_sub(self.majority())
    }

    /// Whether this member and some of these peers are a majority by the count of each of them. Counts differ
    /// while the cluster is being scaled.
    pub fn is_majority_with<'a>(self, peers: impl Iterator<Item = &'a Peer>) -> bool {
        let needed = |peer: &Peer| Self(self.0.max(peer.status.population as usize)).majority();
        let mut needs: Vec<_> = peers.map(needed).collect();
        needs.sort_unstable();
        self.is_majority(1) || (2..).zip(needs).any(|(together, needed)| together >= needed)
    }
}
