//! The phases of a join, and when it is complete.
//!
//! A joiner is Ready once its copy is [verified](Exchange::is_verified) against a member that holds the whole
//! cache. If no member holds it, the joiner with the smallest name, the
//! *founder*, merges what all of them have. It never does that while a member that might hold the cache could
//! still answer. The phase is worked out from the cluster each time, so no event can leave it behind.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use super::Population;
use crate::node::cluster::Cluster;
use crate::node::connections::{Peer, Trouble};
use crate::node::replication::Exchange;
use crate::node::{Loss, State};
use crate::wire;

/// How long an address must refuse connections before a cold start goes on without its member.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(3);
/// The same for a silent address, in peer timeouts. Silence may be a partition, with the cache behind it.
const SILENCE_PATIENCE: u32 = 6;
/// How long a core member that could be filled by another waits for the leader.
const LEADER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinPhase<'a> {
    /// The disk is being read.
    Loading,
    /// Discovery has yielded no address yet.
    Discovering,
    /// An edge or a read-only member has no voter to follow.
    SeekingUpstream,
    /// A Ready voter is here, and the leader may be about to be. `None` until that voter has said who leads.
    AwaitingLeader {
        leader: Option<&'a str>,
    },

    /// The upstream is itself a joiner.
    AwaitingFounder {
        upstream: &'a str,
    },
    /// The upstream is handing over the cache.
    Filling {
        upstream: &'a str,
    },
    /// All has arrived, and the upstream has yet to bounce what is stale here.
    Verifying {
        upstream: &'a str,
    },

    /// The founder exchanges entries with another joiner.
    Merging {
        joiner: &'a str,
    },
    /// The founder waits for an address at which the cache might be.
    AwaitingAbsent {
        address: SocketAddr,
        loss: Option<&'a Loss>,
    },
    AwaitingVoters {
        present: usize,
        population: usize,
    },

    /// The member that could help has a clock that is too far ahead.
    BlockedByClock {
        peer: &'a str,
        millis: i64,
    },
    /// Entries were refused, so the exchange must begin anew.
    BlockedByRefusal {
        peer: &'a str,
    },
    /// Another process has this member's name.
    BlockedByNamesake {
        name: &'a str,
        address: &'a str,
    },

    Complete,
}

/// What the joiner waits for.
impl fmt::Display for JoinPhase<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Loading => write!(f, "its disk to load"),
            Self::Discovering => write!(f, "discovery to find an address"),
            Self::SeekingUpstream => write!(f, "a Ready core member"),
            Self::AwaitingLeader { leader: None } => write!(f, "the leader"),
            Self::AwaitingLeader { leader: Some(leader) } => write!(f, "the leader, {leader}"),
            Self::AwaitingFounder { upstream } => write!(f, "{upstream} to form the cluster"),
            Self::Filling { upstream } | Self::Verifying { upstream } => {
                write!(f, "the bootstrap from {upstream}")
            }
            Self::Merging { joiner } => write!(f, "{joiner} to merge what it holds"),
            Self::AwaitingAbsent { address, loss: None } => write!(f, "the member at {address}"),
            Self::AwaitingAbsent { address, loss: Some(loss) } => {
                write!(f, "the member at {address}: {loss}")
            }
            Self::AwaitingVoters { present, population } => {
                write!(f, "more core members: {present} of {population} are here")
            }
            Self::BlockedByClock { peer, millis } => {
                write!(f, "the clock of {peer}, which is {millis} ms ahead of this one")
            }
            Self::BlockedByRefusal { peer } => {
                write!(f, "entries from {peer} that were refused; check --max-memory and the clocks")
            }
            Self::BlockedByNamesake { name, address } => {
                write!(
                    f,
                    "its name: the member at {address} is called {name:?} too; give each member its own --name"
                )
            }
            Self::Complete => write!(f, "nothing"),
        }
    }
}

/// The phase of a joiner whose upstream is `peer`.
pub(super) fn following<'a>(peer: &'a Peer, exchange: &Exchange) -> JoinPhase<'a> {
    let upstream = &peer.member.name;
    if exchange.is_refused() {
        JoinPhase::BlockedByRefusal { peer: upstream }
    } else if !peer.state().is_whole() {
        JoinPhase::AwaitingFounder { upstream }
    } else if !exchange.gave_whole_cache() {
        JoinPhase::Filling { upstream }
    } else if !exchange.is_verified() {
        JoinPhase::Verifying { upstream }
    } else {
        JoinPhase::Complete
    }
}

/// The phase of a core member that has reached a Ready voter, if a better one may still be reached.
pub(super) fn awaiting_leader<'a>(cluster: &Cluster<'a>) -> Option<JoinPhase<'a>> {
    let &Cluster { config, roster, directory, .. } = cluster;
    let ready = || roster.voters().filter(|peer| peer.state() == State::Ready && !peer.is_ahead);
    let best = ready().min_by_key(|peer| &peer.member.name)?;
    if config.edge || ready().any(|peer| cluster.now() >= peer.connected_at + LEADER_PATIENCE) {
        return None;
    } else if !best.has_named_its_neighbours() {
        return Some(JoinPhase::AwaitingLeader { leader: None });
    }
    let neighbours = best.status.cores.iter().filter(|core| core.state() == wire::State::Ready);
    let voters = neighbours.flat_map(|core| &core.member).filter(|member| !member.read_only);
    let leader = voters.filter(|member| member.name != config.name).min_by_key(|member| &member.name)?;
    let has_failed = leader.address.parse().is_ok_and(|address| directory.has_trouble_with(address));
    (leader.name < best.member.name && roster.named(&leader.name).is_none() && !has_failed)
        .then_some(JoinPhase::AwaitingLeader { leader: Some(&leader.name) })
}

/// The phase of a joiner that has nobody to follow, and so may have to form the cluster itself.
pub(super) fn founding<'a>(cluster: &Cluster<'a>, joining_since: Duration) -> JoinPhase<'a> {
    let &Cluster { config, roster, directory, .. } = cluster;
    let could_help = |peer: &Peer| peer.state().is_whole() || !config.is_voter();
    if let Some(peer) = roster.voters().find(|peer| peer.is_ahead && could_help(peer)) {
        return JoinPhase::BlockedByClock { peer: &peer.member.name, millis: peer.skew };
    } else if config.seeds == 0 && !config.edge && directory.expected().is_none_or(|expected| expected <= 1) {
        return JoinPhase::Complete;
    } else if !config.is_voter() {
        return JoinPhase::SeekingUpstream;
    } else if config.seeds > 0 && !directory.has_discovered_any() {
        return JoinPhase::Discovering;
    }
    for (_, peer, exchange) in cluster.peers().filter(|(_, peer, _)| peer.is_voter() && !peer.is_ahead) {
        if exchange.is_refused() {
            return JoinPhase::BlockedByRefusal { peer: &peer.member.name };
        } else if !(peer.follows(config.id) && exchange.is_verified()) {
            return JoinPhase::Merging { joiner: &peer.member.name };
        }
    }
    awaiting_others(cluster, joining_since)
}

/// Whom a founder still waits for, once it has merged with all that are here.
fn awaiting_others<'a>(cluster: &Cluster<'a>, joining_since: Duration) -> JoinPhase<'a> {
    let (timeout, now, population) = (cluster.config.peer_timeout, cluster.now(), Population::of(cluster));
    let present = 1 + cluster.roster.voters().count();
    let is_given_up =
        |trouble: &Trouble| match trouble.is_refusal() || matches!(trouble.loss, Loss::SameName(_)) {
            true => now >= trouble.since + REFUSAL_PATIENCE,
            false => now >= joining_since + timeout * SILENCE_PATIENCE,
        };
    let mut absent = 0;
    for (address, trouble) in cluster.directory.absent(cluster.roster) {
        if !(trouble.is_some_and(is_given_up) && population.is_majority(present)) {
            return JoinPhase::AwaitingAbsent { address, loss: trouble.map(|trouble| &trouble.loss) };
        }
        absent += 1;
    }
    let may_yet_be_discovered = present + absent < population.voters() && now < joining_since + timeout;
    if may_yet_be_discovered || !population.is_majority(present) {
        JoinPhase::AwaitingVoters { present, population: population.voters() }
    } else {
        JoinPhase::Complete
    }
}
