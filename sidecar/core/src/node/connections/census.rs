//! The members that the discovered addresses stand for. Majorities rest on this count, so in doubt it is the higher.
//!
//! A seed stands for as many members as it has addresses of one family: a host with an IPv4 and an IPv6 address is
//! one member, and a name for three such hosts is three. Addresses at which one member was found count once.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::{Directory, Roster, Trouble, Who};

/// Joins the seeds that share an address, and keeps those whose addresses are of both families.
pub(super) fn dual_stack(seeds: &[BTreeSet<SocketAddr>]) -> Vec<BTreeSet<SocketAddr>> {
    let mut groups: Vec<BTreeSet<SocketAddr>> = Vec::new();
    for seed in seeds {
        let overlapping = groups.extract_if(.., |group| !group.is_disjoint(seed));
        let joined = overlapping.flatten().chain(seed.iter().copied()).collect();
        groups.push(joined);
    }
    groups.retain(|group| group.iter().any(SocketAddr::is_ipv4) && group.iter().any(SocketAddr::is_ipv6));
    groups
}

/// Orders addresses so that those come first at which a member is most likely to run.
fn is_vacant(trouble: Option<&Trouble>) -> (bool, bool) {
    (trouble.is_some_and(Trouble::is_refusal), trouble.is_some())
}

impl Directory {
    /// The names of the voters that were found at discovered addresses.
    pub fn listed_voters(&self) -> impl Iterator<Item = &str> {
        self.discovered().filter_map(|(_, target)| match &target.who {
            Some(Who::Member { name, voter: true, .. }) => Some(name.as_str()),
            _ => None,
        })
    }

    /// How many members discovery tells of whose names are not known, if it was promised so many `seeds`.
    pub fn nameless(&self, seeds: usize) -> usize {
        let unresolved = self.unresolved.unwrap_or_else(|| seeds.saturating_sub(self.discovered().count()));
        unresolved + self.strangers().len()
    }

    /// One address for each member that might be a voter and is not in the roster. A member counts as stopped only
    /// if all of its addresses say so.
    pub fn absent(&self, roster: &Roster) -> impl Iterator<Item = (SocketAddr, Option<&Trouble>)> {
        let mut known = BTreeMap::new();
        for (address, target) in self.discovered() {
            if let Some(Who::Member { name, voter: true, .. }) = &target.who
                && roster.named(name).is_none()
            {
                let this = (*address, target.trouble.as_ref());
                let best = known.entry(name).or_insert(this);
                if is_vacant(this.1) < is_vacant(best.1) {
                    *best = this;
                }
            }
        }
        known.into_values().chain(self.strangers())
    }

    /// One address for each member that has not been met.
    fn strangers(&self) -> Vec<(SocketAddr, Option<&Trouble>)> {
        let unknown = || {
            let unknown = self.discovered().filter(|(_, target)| target.who.is_none());
            unknown.map(|(address, target)| (*address, target.trouble.as_ref()))
        };
        let is_alone = |address: &SocketAddr| !self.dual_stack.iter().any(|group| group.contains(address));
        let mut strangers: Vec<_> = unknown().filter(|(address, _)| is_alone(address)).collect();
        for group in &self.dual_stack {
            let mut own: Vec<_> = unknown().filter(|(address, _)| group.contains(address)).collect();
            let of_family = |is_ipv4: bool| {
                let is_of_family = |address: &SocketAddr| address.is_ipv4() == is_ipv4;
                self.met_at(group.iter().filter(|address| is_of_family(address)))
                    + own.iter().filter(|(address, _)| is_of_family(address)).count()
            };
            let unmet = of_family(true).max(of_family(false)).saturating_sub(self.met_at(group.iter()));
            own.sort_by_key(|(_, trouble)| is_vacant(*trouble));
            strangers.extend(own.into_iter().take(unmet));
        }
        strangers
    }

    /// How many different members were found at these addresses, this one included.
    fn met_at<'a>(&self, addresses: impl Iterator<Item = &'a SocketAddr>) -> usize {
        let met = addresses.filter_map(|address| self.targets.get(address)?.who.as_ref());
        met.map(Who::name).collect::<BTreeSet<_>>().len()
    }
}
