//! The addresses where members might be, who was found at each, and when to try it again.
//!
//! An address proves nothing: addresses get reused, so only a handshake says who is there.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::net::SocketAddr;
use std::time::Duration;

use super::peer::Peer;
use super::{Event, Loss, Node, SessionId, State};
use crate::WriterId;

const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// An address that a peer has mentioned waits this long, since discovery may be about to name its member.
const HEARSAY_DELAY: Duration = Duration::from_secs(1);
const HEARSAY_LIFETIME: Duration = Duration::from_mins(1);
const MOST_ADDRESSES: usize = 1024;
/// A member that no address stands for counts as one of the cluster this long after it fell silent.
const ABSENCE: Duration = Duration::from_mins(5);
/// How long an edge waits for one core member before it tries another as well.
const EDGE_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Who {
    Me,
    Member { id: WriterId, name: String, voter: bool },
}

#[derive(Debug, Default)]
pub(super) struct Target {
    /// For an address that discovery does not list: whose it is said to be, and when that was last said.
    hearsay: Option<(String, Duration)>,
    pub who: Option<Who>,
    session: Option<SessionId>,
    retry_at: Duration,
    failures: u32,
    /// Why it cannot be reached, and since when.
    pub trouble: Option<(Loss, Duration)>,
}

#[derive(Debug, Default)]
pub(super) struct Directory {
    targets: BTreeMap<SocketAddr, Target>,
    pub expected: Option<usize>,
    /// When each voter was last connected.
    voters: BTreeMap<String, Duration>,
    dialed_at: Duration,
}

impl Directory {
    pub fn discovered(&self) -> impl Iterator<Item = (&SocketAddr, &Target)> {
        self.targets.iter().filter(|(_, target)| target.hearsay.is_none())
    }

    pub fn identify(&mut self, address: SocketAddr, who: Who) {
        if let Some(target) = self.targets.get_mut(&address) {
            (target.who, target.trouble) = (Some(who), None);
        }
    }

    pub fn hear_of(&mut self, address: SocketAddr, name: &str, now: Duration) {
        let room = self.expected.is_none() && self.targets.len() < MOST_ADDRESSES;
        let hearsay = Some((name.to_owned(), now));
        match self.targets.get_mut(&address) {
            Some(target) if target.hearsay.is_some() => target.hearsay = hearsay,
            None if room => {
                self.targets
                    .insert(address, Target { hearsay, retry_at: now + HEARSAY_DELAY, ..Target::default() });
            }
            _ => {}
        }
    }

    pub fn saw_voter(&mut self, name: &str, now: Duration) {
        self.voters.insert(name.to_owned(), now);
    }

    /// A member that left in good order is no longer waited for, unless discovery lists it.
    pub fn farewell(&mut self, name: &str) {
        self.voters.remove(name);
        self.targets.retain(|_, target| target.hearsay.as_ref().is_none_or(|(whose, _)| whose != name));
    }

    pub fn age(&mut self, now: Duration) {
        self.voters.retain(|_, seen| now < *seen + ABSENCE);
        self.targets.retain(|_, target| {
            target.session.is_some()
                || target.hearsay.as_ref().is_none_or(|(_, said)| now < *said + HEARSAY_LIFETIME)
        });
    }

    fn lists(&self, member: &str) -> bool {
        self.discovered()
            .any(|(_, target)| matches!(&target.who, Some(Who::Member { name, .. }) if name == member))
    }
}

impl Node {
    /// Takes the addresses that discovery yields now, and how many core members there should be.
    pub fn discover(&mut self, addresses: &BTreeSet<SocketAddr>, expected: Option<usize>) {
        let directory = &mut self.directory;
        directory.expected = expected;
        directory.targets.retain(|address, target| target.hearsay.is_some() || addresses.contains(address));
        for address in addresses {
            let target = directory.targets.entry(*address).or_default();
            if target.hearsay.take().is_some() && target.failures == 0 {
                target.retry_at = Duration::ZERO;
            }
            if *address == self.replica.config.address {
                target.who = Some(Who::Me);
            } else if target.who.is_none() {
                // A peer that dialed first must be neither dialed again nor counted twice.
                target.who = self.peers.values().find(|peer| peer.address == *address).map(Peer::who);
            }
        }
        self.settle();
    }

    /// How many voters the cluster has, present or not.
    pub(super) fn population(&self) -> usize {
        // A member that was dialed can be Ready before discovery has told it anything.
        let is_uninformed = self.directory.expected.is_none() && self.directory.discovered().next().is_none();
        let rumours = self.peers.values().filter(|peer| is_uninformed && peer.is_voter());
        rumours.map(|peer| peer.status.population as usize).fold(self.known_population(), usize::max)
    }

    /// The same, without taking a peer's word for it.
    pub(super) fn known_population(&self) -> usize {
        let (config, directory) = (&self.replica.config, &self.directory);
        let connected = self.peers.values().filter(|peer| peer.is_voter());
        if let Some(expected) = directory.expected {
            return expected.max(connected.count() + usize::from(config.is_voter()));
        }
        let mut names: BTreeSet<&str> = connected.map(|peer| peer.member.name.as_str()).collect();
        names.extend(directory.voters.keys().map(String::as_str));
        let mut nameless = config.seeds.saturating_sub(directory.discovered().count());
        for (_, target) in directory.discovered() {
            match &target.who {
                Some(Who::Member { name, voter: true, .. }) => _ = names.insert(name),
                Some(_) => {}
                None => nameless += 1,
            }
        }
        names.len() + nameless + usize::from(config.is_voter())
    }

    /// Whether a voter might be at this address with which there is no session.
    pub(super) fn is_absent(&self, target: &Target) -> bool {
        match &target.who {
            Some(Who::Member { name, voter: true, .. }) => {
                !self.peers.values().any(|peer| peer.member.name == *name)
            }
            Some(_) => false,
            None => true,
        }
    }

    fn is_worth_dialing(&self, target: &Target) -> bool {
        let connected = |id| self.peers.values().any(|peer| peer.id() == id);
        target.session.is_none()
            && target.retry_at <= self.uptime()
            && match (&target.who, &target.hearsay) {
                (Some(Who::Me), _) => false,
                (Some(Who::Member { id, .. }), _) if connected(*id) => false,
                (_, Some((name, _))) => {
                    !self.directory.lists(name) && !self.peers.values().any(|peer| peer.member.name == *name)
                }
                _ => true,
            }
    }

    /// A core member dials every address. An edge dials one at a time, until it has a source.
    pub(super) fn dial(&mut self) {
        let (edge, now) = (self.replica.config.edge, self.uptime());
        if self.state == State::Left || (edge && self.source.is_some()) {
            return;
        }
        let due = self.directory.targets.iter().filter(|(_, target)| self.is_worth_dialing(target));
        let mut due: Vec<_> =
            due.map(|(address, target)| (target.failures, target.hearsay.is_some(), *address)).collect();
        if edge {
            let dialing = self.directory.targets.values().any(|target| target.session.is_some());
            if dialing && now < self.directory.dialed_at + EDGE_PATIENCE {
                return;
            }
            due = due
                .into_iter()
                .min_by_key(|(failures, hearsay, _)| (*failures, *hearsay, self.random()))
                .into_iter()
                .collect();
        }
        for (_, _, address) in due {
            let session = self.open(address.ip(), Some(address));
            self.directory.targets.entry(address).and_modify(|target| target.session = Some(session));
            self.directory.dialed_at = now;
            self.events.push_back(Event::Dial { session, address });
        }
    }

    /// Notes the end of a session that this member dialed, and sets the time of the next attempt.
    pub(super) fn back_off(
        &mut self,
        address: SocketAddr,
        session: SessionId,
        loss: &Loss,
        lasted: Duration,
    ) {
        let (now, first, jitter) = (self.uptime(), self.replica.config.retry_delay, self.random() % 512);
        let Some(target) = self.directory.targets.get_mut(&address) else { return };
        if target.session.take_if(|current| *current == session).is_none() {
            return;
        }
        target.failures = if lasted > LONGEST_BACKOFF { 0 } else { target.failures.saturating_add(1) };
        let wait = first
            .saturating_mul(1 << target.failures.saturating_sub(1).min(16))
            .min(LONGEST_BACKOFF.max(first));
        target.retry_at = now + wait / 1024 * (512 + jitter as u32);
        // One lasting fault can show as a reset, a closed connection and a broken pipe in turn.
        let is_news =
            target.trouble.as_ref().is_none_or(|(before, _)| discriminant(before) != discriminant(loss));
        if *loss != Loss::Unneeded && is_news {
            target.trouble = Some((loss.clone(), now));
            if lasted.is_zero() {
                self.events.push_back(Event::Unreachable { address, loss: loss.clone() });
            }
        }
    }
}
