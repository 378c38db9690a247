//! The addresses where members might be, who was found at each, and when to try it again.
//!
//! An address proves nothing: addresses get reused, so only a handshake says who is there.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Peer, Roster, census};
use crate::WriterId;
use crate::node::numbers::Dice;
use crate::node::{ConnectionId, Loss};
use crate::replica::Replica;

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
pub enum Who {
    Me,
    Member { id: WriterId, name: String, voter: bool },
}

impl Who {
    /// `None` for this member.
    pub(super) fn name(&self) -> Option<&str> {
        if let Self::Member { name, .. } = self { Some(name) } else { None }
    }
}

/// Why an address cannot be reached.
#[derive(Debug)]
pub struct Trouble {
    pub loss: Loss,
    pub since: Duration,
}

impl Trouble {
    /// The host answers, and no member of this cluster is there. Silence would prove no such thing.
    pub fn is_refusal(&self) -> bool {
        matches!(self.loss, Loss::Refused | Loss::OtherCluster(_))
    }
}

#[derive(Debug, Default)]
pub(super) struct Target {
    /// For an address that discovery does not list: whose it is said to be, and when that was last said.
    hearsay: Option<(String, Duration)>,
    pub who: Option<Who>,
    /// It was found there by dialing, and has not only said so.
    has_answered: bool,
    connection: Option<ConnectionId>,
    retry_at: Duration,
    failures: u32,
    pub trouble: Option<Trouble>,
}

#[derive(Debug, Default)]
pub struct Directory {
    pub(super) targets: BTreeMap<SocketAddr, Target>,
    /// How many seeds have yielded no address, if discovery says so.
    pub(super) unresolved: Option<usize>,
    /// The addresses of each seed that has them in both families.
    pub(super) dual_stack: Vec<BTreeSet<SocketAddr>>,
    expected: Option<usize>,
    /// When each voter was last connected, where it said that it listens, and who it was.
    voters: BTreeMap<String, (Duration, SocketAddr, Who)>,
    dialed_at: Duration,
}

impl Directory {
    /// How many core members there should be, if discovery says so.
    pub fn expected(&self) -> Option<usize> {
        self.expected
    }

    pub fn has_discovered_any(&self) -> bool {
        self.discovered().next().is_some()
    }

    /// Whether the last attempt to reach an address has failed.
    pub fn has_trouble_with(&self, address: SocketAddr) -> bool {
        self.targets.get(&address).is_some_and(|target| target.trouble.is_some())
    }

    /// The names of the voters that were connected lately and have not said farewell.
    pub fn recent_voters(&self) -> impl Iterator<Item = &str> {
        self.voters.keys().map(String::as_str)
    }

    pub(super) fn discovered(&self) -> impl Iterator<Item = (&SocketAddr, &Target)> {
        self.targets.iter().filter(|(_, target)| target.hearsay.is_none())
    }

    pub(super) fn discover(
        &mut self,
        addresses: &BTreeSet<SocketAddr>,
        expected: Option<usize>,
        own: SocketAddr,
        roster: &Roster,
    ) {
        self.expected = expected;
        self.targets.retain(|address, target| target.hearsay.is_some() || addresses.contains(address));
        for address in addresses {
            let is_listed = self.targets.get(address).is_some_and(|target| target.hearsay.is_none());
            let target = self.targets.entry(*address).or_default();
            if !is_listed && target.who.is_none() {
                // A voter may have dialed this member and gone again before discovery told of it.
                let met = self.voters.values().filter(|(_, at, _)| at == address);
                target.who = met.max_by_key(|(seen, ..)| *seen).map(|(.., who)| who.clone());
            }
            if target.hearsay.take().is_some() && target.failures == 0 {
                target.retry_at = Duration::ZERO;
            }
        }
        self.take_word(own, Who::Me);
        // A peer that dialed first must be neither dialed again nor counted twice.
        roster.iter().for_each(|peer| self.take_word(peer.address, peer.who()));
    }

    pub(super) fn note_seeds(&mut self, seeds: &[BTreeSet<SocketAddr>]) {
        self.unresolved = (!seeds.is_empty()).then(|| seeds.iter().filter(|seed| seed.is_empty()).count());
        self.dual_stack = census::dual_stack(seeds);
    }

    /// Notes who has answered at an address that this member dialed.
    pub(super) fn identify(&mut self, address: SocketAddr, who: Who) {
        // It may advertise another member's address, which only dialing that one can show.
        for (other, target) in &mut self.targets {
            if !target.has_answered && target.who.as_ref() == Some(&who) && !other.ip().is_unspecified() {
                target.who = None;
            }
        }
        if let Some(target) = self.targets.get_mut(&address) {
            (target.who, target.has_answered, target.trouble) = (Some(who), true, None);
        }
    }

    /// Notes where a member says that it listens, unless something else is known of the member or the address.
    pub(super) fn take_word(&mut self, address: SocketAddr, who: Who) {
        let has_answered = self.discovered().any(|(_, it)| it.has_answered && it.who.as_ref() == Some(&who));
        let Some(target) = self.targets.get_mut(&address) else { return };
        if target.who.as_ref().map_or(!has_answered, |known| known.name() == who.name()) {
            (target.who, target.trouble) = (Some(who), None);
        }
    }

    pub(super) fn hear_of(&mut self, address: SocketAddr, name: &str, now: Duration) {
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

    pub(super) fn saw_voter(&mut self, peer: &Peer, now: Duration) {
        self.voters.insert(peer.member.name.clone(), (now, peer.address, peer.who()));
    }

    /// A member that left in good order is no longer waited for, unless discovery lists it.
    pub(super) fn farewell(&mut self, name: &str) {
        self.voters.remove(name);
        self.targets.retain(|_, target| target.hearsay.as_ref().is_none_or(|(whose, _)| whose != name));
    }

    pub(super) fn age(&mut self, now: Duration) {
        self.voters.retain(|_, (seen, ..)| now < *seen + ABSENCE);
        self.targets.retain(|_, target| {
            target.connection.is_some()
                || target.hearsay.as_ref().is_none_or(|(_, said)| now < *said + HEARSAY_LIFETIME)
        });
    }

    pub(super) fn all_to_dial(&self, roster: &Roster, now: Duration) -> Vec<SocketAddr> {
        self.worth_dialing(roster, now).map(|(address, _)| *address).collect()
    }

    /// One of the addresses that have failed least, unless another was dialed a moment ago.
    pub(super) fn best_to_dial(&self, roster: &Roster, now: Duration, dice: &mut Dice) -> Option<SocketAddr> {
        let is_dialing = self.targets.values().any(|target| target.connection.is_some());
        if is_dialing && now < self.dialed_at + EDGE_PATIENCE {
            return None;
        }
        self.worth_dialing(roster, now)
            .min_by_key(|(_, target)| (target.failures, target.hearsay.is_some(), dice.roll()))
            .map(|(address, _)| *address)
    }

    fn worth_dialing(&self, roster: &Roster, now: Duration) -> impl Iterator<Item = (&SocketAddr, &Target)> {
        self.targets.iter().filter(move |(_, target)| {
            target.connection.is_none()
                && target.retry_at <= now
                && match (&target.who, &target.hearsay) {
                    (Some(Who::Me), _) => false,
                    (Some(Who::Member { id, .. }), _) if roster.with_id(*id).is_some() => false,
                    (_, Some((name, _))) => !self.lists(name) && roster.named(name).is_none(),
                    _ => true,
                }
        })
    }

    fn lists(&self, member: &str) -> bool {
        self.discovered().any(|(_, target)| target.who.as_ref().and_then(Who::name) == Some(member))
    }

    pub(super) fn note_dial(&mut self, address: SocketAddr, connection: ConnectionId, now: Duration) {
        self.targets.entry(address).and_modify(|target| target.connection = Some(connection));
        self.dialed_at = now;
    }

    /// Notes the end of a connection that this member dialed, and sets the time of the next attempt.
    /// Returns true if the address has a trouble that it did not have before.
    pub(super) fn back_off(
        &mut self,
        address: SocketAddr,
        connection: ConnectionId,
        loss: &Loss,
        lasted: Duration,
        replica: &Replica,
        dice: &mut Dice,
    ) -> bool {
        let (now, first, jitter) = (replica.clock.uptime(), replica.config.retry_delay, dice.roll() % 512);
        let Some(target) = self.targets.get_mut(&address) else { return false };
        if target.connection.take_if(|current| *current == connection).is_none() {
            return false;
        }
        target.failures = if lasted > LONGEST_BACKOFF { 0 } else { target.failures.saturating_add(1) };
        let wait = first
            .saturating_mul(1 << target.failures.saturating_sub(1).min(16))
            .min(LONGEST_BACKOFF.max(first));
        target.retry_at = now + wait / 1024 * (512 + jitter as u32);
        if matches!(loss, Loss::SameName(_)) {
            // It still counts as a member of its own, which it is meant to be.
            (target.who, target.has_answered) = (None, false);
        }
        // One lasting fault can show as a reset, a closed connection and a broken pipe.
        let is_news = *loss != Loss::Unneeded
            && target.trouble.as_ref().is_none_or(|before| discriminant(&before.loss) != discriminant(loss));
        if is_news {
            target.trouble = Some(Trouble { loss: loss.clone(), since: now });
        }
        is_news
    }
}
