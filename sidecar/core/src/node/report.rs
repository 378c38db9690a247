//! The cluster as one member sees it, for people and for the operator.

use super::peer::Peer;
use super::{Node, State};
use crate::{Counters, wire};

#[derive(Clone, Debug)]
pub struct Report {
    pub state: State,
    pub waiting_for: Option<String>,
    pub leader: Option<String>,
    pub digest: u64,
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
            clock_skew_millis: 0,
            agrees: None,
        }
    }
}

impl Node {
    pub fn report(&self) -> Report {
        let connected = |peer: &Peer| MemberReport {
            backlog: peer.stream.as_ref().map_or(0, |stream| self.replica.head().0 - stream.cursor.0),
            direct: true,
            clock_skew_millis: peer.skew,
            agrees: peer.agrees,
            ..MemberReport::heard_of(&peer.member, peer.state())
        };
        let mut members: Vec<_> = self.peers.values().map(connected).collect();
        // A member is not gone while any peer still reaches it. An edge knows most members only this way.
        let me = &self.replica.config.name;
        let others = self.peers.values().flat_map(|peer| &peer.status.cores);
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
                ..MemberReport::heard_of(&self.member(), self.state)
            },
        );
        let leaders =
            members.iter().filter(|member| member.state == State::Ready && !member.edge && !member.read_only);
        Report {
            state: self.state,
            waiting_for: self.waiting_for(),
            leader: leaders.map(|member| &member.name).min().cloned(),
            digest: self.replica.digest.root(),
            members,
        }
    }

    /// What a joiner needs to become Ready.
    pub fn waiting_for(&self) -> Option<String> {
        match self.state {
            State::Joining if !self.started => Some("its disk to load".into()),
            State::Joining => self.obstacle(),
            _ => None,
        }
    }

    pub fn counters(&self) -> Counters {
        self.replica.counters
    }

    pub fn gauges(&self) -> Gauges {
        Gauges {
            entries: self.replica.entries(),
            dead_entries: self.replica.dead_entries(),
            memory_bytes: self.replica.used() as u64,
            peers: self.peers.len() as u64,
            waits: (self.waiters.len() + self.requests.len()) as u64,
        }
    }
}
