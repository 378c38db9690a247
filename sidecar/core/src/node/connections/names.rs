//! Two processes with one name. Every member prefers the same one, and the other is not Ready until the name is free.
//!
//! A restart looks the same at first, since the earlier run's connection may outlive it. What tells them apart is
//! whether the holder of the name has answered since the newcomer started.

use std::time::Duration;

use super::{Connections, Peer};
use crate::node::{ConnectionId, State};
use crate::{Config, wire};

/// A refusal holds so long unless it is repeated, which each attempt to connect does.
const REFUSAL: Duration = Duration::from_secs(5);

/// A process's claim to its name. The lower wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Claim {
    is_no_voter: bool,
    is_joining: bool,
    started: u64,
    id: u32,
}

impl Claim {
    fn new(member: &wire::Member, state: State, started: u64) -> Self {
        Self {
            is_no_voter: member.edge || member.read_only,
            is_joining: !state.is_whole(),
            started,
            id: member.id,
        }
    }

    pub fn of(hello: &wire::Hello) -> Self {
        let parts = hello.member.as_ref().zip(hello.status.as_ref());
        parts.map_or_else(Self::default, |(member, status)| {
            Self::new(member, status.state().into(), started(hello))
        })
    }
}

/// A Hello of protocol 1 does not say it.
pub(super) fn started(hello: &wire::Hello) -> u64 {
    match &hello.status {
        Some(status) if hello.started == 0 => status.time.saturating_sub(status.uptime),
        _ => hello.started,
    }
}

/// Why a newcomer cannot have the name that `holder` has. `None` if it can.
pub(super) fn objection(
    holder: &Peer,
    (newcomer, claim, uptime): (&Peer, Claim, u64),
    config: &Config,
    now: Duration,
) -> Option<wire::NameTaken> {
    let is_certain = holder.status.echo > (now.as_millis() as u64).saturating_sub(uptime);
    let is_better = Claim::new(&holder.member, holder.state(), holder.started) < claim;
    // Only one process can listen at an address. Elsewhere the holder's next heartbeat, or its lack, will tell.
    let may_be_alive =
        holder.is_responsive(config, now) && (is_certain || holder.address != newcomer.address);
    (is_better && may_be_alive).then(|| wire::NameTaken { address: holder.address.to_string(), is_certain })
}

/// This member has been told that its name is another's.
#[derive(Debug)]
pub(super) struct Refusal {
    holder: String,
    by: String,
    until: Duration,
}

impl Connections {
    /// The address of the process that has this member's name.
    pub fn namesake(&self, now: Duration) -> Option<&str> {
        self.refusal.as_ref().filter(|refusal| now < refusal.until).map(|refusal| refusal.holder.as_str())
    }

    pub fn note_namesake(&mut self, holder: String, by: String, config: &Config, now: Duration) {
        let until = now.saturating_add(REFUSAL.max(config.retry_delay.saturating_mul(2)));
        self.refusal = Some(Refusal { holder, by, until });
    }

    /// A peer has sent a heartbeat, so it has nothing against the name. An edge needs only one such peer.
    pub fn note_welcome(&mut self, connection: ConnectionId, config: &Config) {
        let peer = self.roster.get(connection);
        self.refusal
            .take_if(|refusal| config.edge || peer.is_some_and(|peer| peer.member.name == refusal.by));
    }
}
