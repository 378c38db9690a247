//! One wait: whose confirmation counts, and when there are enough.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::node::cluster::Cluster;
use crate::node::connections::{Peer, Trouble};
use crate::node::decisions::RequestId;
use crate::node::effect::Effects;
use crate::node::membership::Population;
use crate::node::replication::Exchange;
use crate::node::{ConnectionId, Decided, State, Ticket};
use crate::wire::frame::Body as Frame;
use crate::wire::{self, Reach};
use crate::{Seq, Stamp, WriterId};

/// Positions in this member's log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Positions {
    /// The disk has everything before this.
    pub durable: Seq,
    /// Applications' writes, here or on an edge of this member, lie before this.
    pub written: Seq,
    /// Some voter has everything before this.
    pub shared: Seq,
}

/// On whose behalf a wait is.
#[derive(Debug)]
pub enum Client {
    Application(Ticket),
    Peer { connection: ConnectionId, member: WriterId, id: u64 },
    Decision { request: RequestId, decided: Decided },
    Departure,
}

/// What is waited for, as a Flush says it.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub reach: Reach,
    pub hops: u32,
    pub since: Stamp,
}

#[derive(Debug)]
pub struct Waiter {
    pub client: Client,
    pub demand: Demand,
    position: Seq,
    deadline: Duration,
    /// This member's own word for the writes counts. Others that arrive late afterwards do not change that.
    pub is_vouched_here: bool,
    asked: BTreeSet<ConnectionId>,
    /// By name, so that a member which restarts and confirms again counts once.
    confirmed: BTreeMap<String, Confirmation>,
}

#[derive(Clone, Copy, Debug)]
struct Confirmation {
    by: WriterId,
    connection: ConnectionId,
    is_voter: bool,
    is_doubtful: bool,
}

impl Waiter {
    pub fn new(client: Client, demand: Demand, position: Seq, deadline: Duration) -> Self {
        Self {
            client,
            demand,
            position,
            deadline,
            is_vouched_here: false,
            asked: BTreeSet::new(),
            confirmed: BTreeMap::new(),
        }
    }

    /// False if the peer was not asked.
    pub fn confirm(&mut self, peer: &Peer, is_doubtful: bool) -> bool {
        let was_asked = self.asked.contains(&peer.connection);
        if was_asked {
            let (by, connection, is_voter) = (peer.id(), peer.connection, peer.is_voter());
            let confirmation = Confirmation { by, connection, is_voter, is_doubtful };
            self.confirmed.insert(peer.member.name.clone(), confirmation);
        }
        was_asked
    }

    pub fn ask_again(&mut self, connection: ConnectionId) {
        self.asked.remove(&connection);
    }

    pub fn ask_the_doubtful_again(&mut self) {
        self.confirmed.retain(|_, confirmation| {
            !(confirmation.is_doubtful && self.asked.remove(&confirmation.connection))
        });
    }

    /// Returns the result if the wait is over. Otherwise it sends a Flush to each member that has had none.
    pub fn advance(
        &mut self,
        id: u64,
        positions: Positions,
        cluster: &Cluster,
        effects: &mut Effects,
    ) -> Option<Result<(), String>> {
        self.is_vouched_here |= cluster.can_confirm(self.demand.since);
        if self.is_satisfied(positions, cluster) {
            return Some(Ok(()));
        } else if cluster.now() >= self.deadline || cluster.me.state == State::Left || self.is_late(cluster) {
            return Some(Err(self.describe_progress(cluster)));
        }
        let reach = if self.delegates(cluster) || self.demand.reach == Reach::All {
            self.demand.reach
        } else {
            Reach::Receiver
        };
        let (hops, Stamp(since)) = (self.demand.hops.saturating_sub(1), self.demand.since);
        let flush = wire::Flush { id, reach: reach.into(), hops, since };
        for (connection, peer, exchange) in cluster.peers() {
            if self.awaits(peer, exchange, cluster) && self.asked.insert(connection) {
                effects.send_in_order(connection, Frame::Flush(flush));
            }
        }
        None
    }

    /// A member outside the mesh leaves the waiting to its upstream.
    fn delegates(&self, &Cluster { config, .. }: &Cluster) -> bool {
        let ends_here =
            self.demand.reach == Reach::Receiver || (self.demand.reach == Reach::Disk && config.has_disk);
        !(config.is_voter() || ends_here || matches!(self.client, Client::Peer { .. }))
    }

    /// Whether the peer's confirmation counts, and has yet to come.
    fn awaits(&self, peer: &Peer, exchange: &Exchange, cluster: &Cluster) -> bool {
        let counts = match (self.demand.reach, &self.client) {
            _ if !exchange.has_stream() => false,
            _ if self.delegates(cluster) => cluster.me.upstream == Some(peer.connection),
            (Reach::Receiver | Reach::Disk, _) => false,
            (Reach::Quorum | Reach::Cores, _) => peer.is_whole_voter(),
            (Reach::All, Client::Peer { member, .. })
                if peer.id() == *member || peer.hears_directly(*member) =>
            {
                false
            }
            (Reach::All, _) => {
                self.demand.hops > 0 && (peer.state().is_whole() || exchange.is_past_transfer())
            }
        };
        counts && self.confirmed.get(&peer.member.name).is_none_or(|earlier| earlier.by != peer.id())
    }

    fn awaited<'a>(&self, cluster: &Cluster<'a>) -> impl Iterator<Item = &'a Peer> {
        cluster
            .peers()
            .filter(|(_, peer, exchange)| self.awaits(peer, exchange, cluster))
            .map(|(_, peer, _)| peer)
    }

    /// How many voters are known to have the changes, this one included.
    fn voters(&self) -> usize {
        let others =
            self.confirmed.values().filter(|confirmation| confirmation.is_voter && !confirmation.is_doubtful);
        usize::from(self.is_vouched_here) + others.count()
    }

    /// Whether a majority is asked for, of writes that a floor may have buried here already.
    fn is_late(&self, cluster: &Cluster) -> bool {
        let needs_majority = matches!(self.demand.reach, Reach::Quorum | Reach::All) && !self.relays(cluster);
        let (gate, since) = (&cluster.replica.gate, self.demand.since);
        needs_majority && (gate.has_buried_since(since) || !(self.is_vouched_here || gate.is_in_time(since)))
    }

    /// Whether this member only passes on a voter's Flush. That voter sees to the majority.
    fn relays(&self, cluster: &Cluster) -> bool {
        matches!(self.client, Client::Peer { connection, .. }
            if cluster.roster.get(connection).is_none_or(Peer::is_voter))
    }

    fn is_satisfied(&self, positions: Positions, cluster: &Cluster) -> bool {
        let (anyone, everyone) = (!self.confirmed.is_empty(), || self.awaited(cluster).next().is_none());
        let has_majority = || Population::of(cluster).is_majority(self.voters());
        match self.demand.reach {
            _ if matches!(self.client, Client::Departure) => {
                everyone() && (anyone || may_leave_unconfirmed(positions, cluster))
            }
            _ if self.is_late(cluster) => false,
            _ if self.delegates(cluster) => anyone,
            Reach::Receiver => true,
            Reach::Disk => cluster.config.has_disk && positions.durable >= self.position,
            Reach::Quorum => has_majority(),
            Reach::All => everyone() && (self.relays(cluster) || has_majority()),
            Reach::Cores => everyone(),
        }
    }

    fn describe_progress(&self, cluster: &Cluster) -> String {
        let silent: Vec<_> = self.awaited(cluster).map(|peer| peer.member.name.as_str()).collect();
        let (silent, holders) = (silent.join(", "), 1 + self.confirmed.len());
        match self.demand.reach {
            _ if self.is_late(cluster) => {
                "it came too late for members that have had to forget deletes".into()
            }
            _ if self.delegates(cluster) && silent.is_empty() => {
                "it is on this member, which reaches no core member".into()
            }
            _ if self.delegates(cluster) => {
                format!("it is on this member, and {silent} has not confirmed it")
            }
            Reach::Disk => "it is in memory, and not yet on the disk".into(),
            reach if reach == Reach::Quorum || silent.is_empty() => {
                let (holders, population) = (self.voters(), Population::of(cluster));
                let (voters, needed) = (population.voters(), population.majority());
                format!("it is on {holders} of {voters} core members, and {needed} are needed")
            }
            _ => format!("it is on {holders} members, and not confirmed by {silent}"),
        }
    }
}

/// Whether leaving with no other member's confirmation loses nothing that waiting could save.
fn may_leave_unconfirmed(positions: Positions, &Cluster { config, roster, directory, .. }: &Cluster) -> bool {
    if roster.voters().any(|peer| peer.follows(config.id)) {
        return false;
    }
    // An edge's writes are worth waiting for a core member to come back; a core's peers have stopped.
    let all_refuse = || directory.absent(roster).all(|(_, trouble)| trouble.is_some_and(Trouble::is_refusal));
    positions.written <= positions.shared || (config.is_voter() && all_refuse())
}
