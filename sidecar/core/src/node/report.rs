//! The cluster as one member sees it, for people and for the operator.

use std::collections::BTreeMap;
use std::time::Duration;

use super::connections::Peer;
use super::membership::{JoinPhase, Population};
use super::replication::Exchange;
use super::{ConnectionId, Node, State};
use crate::{Counters, PeerCounters, wire};

#[derive(Clone, Debug)]
pub struct Report {
    pub state: State,
    pub waiting_for: Option<String>,
    pub leader: Option<String>,
    pub digest: u64,
    /// How many voters the cluster has, present or not.
    pub population: usize,
    /// This member first, then the others by name.
    pub members: Vec<MemberReport>,
}

#[derive(Clone, Debug)]
pub struct MemberReport {
    pub name: String,
    pub address: String,
    pub edge: bool,
    pub read_only: bool,
    pub state: State,
    /// False for a member that only a peer reaches.
    pub direct: bool,
    /// Changes in the log that have not been sent to it.
    pub backlog: u64,
    /// The age of the oldest change that waits to be sent to it, or whose confirmation is overdue.
    pub lag: Duration,
    /// While it joins: how many entries it holds, as a part of what its upstream holds.
    pub progress: Option<f64>,
    /// The core members with which a peer says that it is connected.
    pub reaches: Vec<String>,
    pub clock_skew_millis: i64,
    /// Unknown for a member that is only heard of, and until digests have been compared.
    pub agrees: Option<bool>,
}

#[derive(Clone, Copy, Debug)]
pub struct Gauges {
    pub entries: u64,
    pub dead_entries: u64,
    pub memory_bytes: u64,
    pub peers: u64,
    /// Acknowledgements and atomic writes under way.
    pub waits: u64,
}

impl MemberReport {
    fn heard_of(member: &wire::Member, state: State) -> Self {
        let wire::Member { name, address, edge, read_only, .. } = member.clone();
        Self {
            name,
            address,
            edge,
            read_only,
            state,
            direct: false,
            backlog: 0,
            lag: Duration::ZERO,
            progress: None,
            reaches: Vec::new(),
            clock_skew_millis: 0,
            agrees: None,
        }
    }
}

impl Node {
    pub fn report(&self) -> Report {
        let cluster = cluster!(self);
        let connected = |(_, peer, exchange): (_, &Peer, &Exchange)| MemberReport {
            backlog: self.backlog(peer.connection),
            lag: self.meter.lag(peer, exchange, cluster.now()),
            progress: self.progress(peer.state(), peer.status.entries),
            reaches: peer
                .status
                .cores
                .iter()
                .filter_map(|core| Some(core.member.as_ref()?.name.clone()))
                .collect(),
            direct: true,
            clock_skew_millis: peer.skew,
            agrees: peer.agrees,
            ..MemberReport::heard_of(&peer.member, peer.state())
        };
        let mut members: Vec<_> = cluster.peers().map(connected).collect();
        // A member is not gone while any peer still reaches it. An edge knows most members only this way.
        let me = &self.replica.config.name;
        let others = cluster.roster.iter().flat_map(|peer| &peer.status.cores);
        for core in others.filter(|core| core.member.as_ref().is_some_and(|member| member.name != *me)) {
            members.extend(
                core.member.as_ref().map(|member| MemberReport::heard_of(member, core.state().into())),
            );
        }
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members.dedup_by(|a, b| a.name == b.name);
        members.insert(
            0,
            MemberReport {
                direct: true,
                agrees: Some(true),
                progress: self.progress(self.state(), self.replica.entries()),
                ..MemberReport::heard_of(&self.member(), self.state())
            },
        );
        let leaders =
            members.iter().filter(|member| member.state == State::Ready && !member.edge && !member.read_only);
        // A member outside the mesh may have been given one seed, so it takes its upstream's word.
        let population = match cluster.upstream() {
            Some((upstream, _)) if !cluster.config.is_voter() => upstream.status.population as usize,
            _ => Population::of(cluster).voters(),
        };
        let voters = members.iter().filter(|member| !member.edge && !member.read_only).count();
        Report {
            state: self.state(),
            waiting_for: self.waiting_for(),
            leader: leaders.map(|member| &member.name).min().cloned(),
            digest: self.replica.digest.root(),
            population: population.max(voters),
            members,
        }
    }

    fn progress(&self, state: State, entries: u64) -> Option<f64> {
        let total = match self.state() {
            State::Joining => cluster!(self).upstream()?.0.status.entries,
            _ => self.replica.entries(),
        };
        (state == State::Joining).then(|| (entries as f64 / total.max(1) as f64).min(1.0))
    }

    /// Changes in the log that have not been sent on a connection.
    pub fn backlog(&self, connection: ConnectionId) -> u64 {
        let exchange = self.replication.exchange(connection);
        exchange.map_or(0, |exchange| exchange.backlog(self.replica.head()))
            + self.replication.untold(connection)
    }

    /// What a joiner needs to become Ready.
    pub fn waiting_for(&self) -> Option<String> {
        let phase = self.membership.join_phase(cluster!(self))?;
        (phase != JoinPhase::Complete).then(|| phase.to_string())
    }

    /// The counters of recent peers, by name.
    pub fn peer_counters(&self) -> BTreeMap<String, PeerCounters> {
        self.meter.by_name()
    }

    pub fn counters(&self) -> Counters {
        self.replica.counters
    }

    pub fn gauges(&self) -> Gauges {
        Gauges {
            entries: self.replica.entries(),
            dead_entries: self.replica.dead_entries(),
            memory_bytes: self.replica.used() as u64,
            peers: self.connections.roster().iter().len() as u64,
            waits: self.waits() as u64,
        }
    }
}
