//! This member's role in deciding, and the changes between the roles.
//!
//! A voter campaigns only when a majority says that it hears no decider, so one that has lost a link deposes
//! nobody. A decider that no longer hears a majority steps down. Time decides only who tries, never what holds.

use std::collections::BTreeMap;
use std::time::Duration;

use super::canvass::Canvass;
use super::record::Record;
use super::recovery::Blank;
use super::term::Term;
use crate::Stamp;
use crate::node::cluster::Cluster;
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::node::membership::Population;
use crate::node::numbers::{Dice, Ids};
use crate::node::{ConnectionId, Loss, State};
use crate::replica::Replica;
use crate::wire::{self, frame::Body as Frame};

/// The distances of the member that decides or campaigns, and of those that hear it.
pub const LEADS: u32 = 1;
const HEARS: u32 = 2;
/// A greater distance is taken for a rumour that goes round.
const FARTHEST: u32 = 5;

/// One to four of these pass between two campaigns of a member, so that rivals do not go on outbidding each other.
const CAMPAIGN_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
enum Role {
    /// It is no voter, or does not hold the whole cache.
    #[default]
    Outside,
    Recovering(Canvass),
    Following,
    Campaigning(Canvass),
    Deciding(Box<Term>),
}

#[derive(Debug, Default)]
pub struct Office {
    role: Role,
    pub record: Record,
    blank: Option<Blank>,
    /// What each elector last said of its meetings, and whether it takes part.
    heard: BTreeMap<ConnectionId, (u64, bool)>,
    /// How often that has changed.
    pub doubts: u64,
    may_campaign_at: Duration,
}

impl Office {
    pub fn takes_part(&self) -> bool {
        !matches!(self.role, Role::Outside | Role::Recovering(_))
    }

    /// This member's word for a write counts if the write is later than this.
    pub fn trusted_from(&self) -> Stamp {
        if self.takes_part() {
            Stamp::default()
        } else {
            self.blank.as_ref().map_or(Stamp::MAX, |blank| blank.may_have_closed)
        }
    }

    pub fn leads(&self) -> bool {
        matches!(self.role, Role::Campaigning(_) | Role::Deciding(_))
    }

    pub fn term(&mut self) -> Option<(&mut Term, &mut Record)> {
        match &mut self.role {
            Role::Deciding(term) => Some((term, &mut self.record)),
            _ => None,
        }
    }

    pub fn term_number(&self) -> Option<u64> {
        if let Role::Deciding(term) = &self.role { Some(term.number) } else { None }
    }

    /// The neighbour that is nearest to a member which decides or campaigns.
    pub fn nearest<'a>(&self, cluster: &Cluster<'a>) -> Option<&'a Peer> {
        let is_deposed =
            |peer: &Peer| peer.status.distance == LEADS && peer.status.term < self.record.promised;
        let near = cluster.electors().filter(|peer| (LEADS..FARTHEST).contains(&peer.status.distance));
        near.filter(|peer| !is_deposed(peer)).min_by_key(|peer| (peer.status.distance, !peer.status.term))
    }

    pub fn stream_ended(&mut self, connection: ConnectionId) {
        self.heard.remove(&connection);
        match &mut self.role {
            Role::Recovering(canvass) | Role::Campaigning(canvass) => canvass.forget(connection),
            Role::Deciding(term) => term.followers.forget(connection),
            Role::Outside | Role::Following => {}
        }
    }

    pub fn review(&mut self, cluster: &Cluster, ids: &mut Ids, dice: &mut Dice, effects: &mut Effects) {
        if !cluster.config.is_voter() {
            return;
        }
        self.review_memory(cluster, ids, effects);
        let (now, population) = (cluster.now(), Population::of(cluster));
        let voters = || cluster.electors().filter(|peer| peer.status.takes_part);
        let highest = voters().map(|peer| peer.status.term).fold(self.record.promised, u64::max);
        let may_lead = cluster.me.state == State::Ready && population.is_majority_with(voters());
        if let Role::Campaigning(canvass) = &self.role
            && now > canvass.began + cluster.config.peer_timeout
        {
            // Another member may do better.
            self.may_campaign_at = now + cluster.config.peer_timeout / 1024 * (dice.roll() % 512) as u32;
            self.role = Role::Following;
        } else if self.leads() && !(may_lead && highest == self.record.promised) {
            self.role = Role::Following;
        }
        if matches!(self.role, Role::Following)
            && may_lead
            && now >= self.may_campaign_at
            && self.nearest(cluster).is_none_or(|peer| peer.status.distance != LEADS)
            && population
                .is_majority_with(voters().filter(|peer| ![LEADS, HEARS].contains(&peer.status.distance)))
        {
            // Terms follow the clock, so that founders begin above those that they have forgotten.
            let term =
                highest.max(cluster.replica.clock.latest().0).saturating_add(1 + dice.roll() % (1 << 16));
            (self.record.promised, self.record.promised_to) = (term, cluster.config.id.0);
            self.may_campaign_at = now + CAMPAIGN_PAUSE / 256 * (256 + dice.roll() % 768) as u32;
            self.role = Role::Campaigning(Canvass::new(term, now, ids));
        }
        if let Role::Campaigning(canvass) = &mut self.role {
            canvass.ask(cluster, effects);
            if population.is_majority_with(canvass.supporters(cluster)) {
                self.role = Role::Deciding(Box::new(Term::begin(canvass.term, &mut self.record)));
            }
        }
    }

    /// Forgets everything on leaving the mesh, and learns it again on entering.
    fn review_memory(&mut self, cluster: &Cluster, ids: &mut Ids, effects: &mut Effects) {
        let now = cluster.now();
        match self.role {
            Role::Outside if cluster.me.is_verified => {
                self.role = Role::Recovering(Canvass::new(0, now, ids))
            }
            Role::Outside => {}
            _ if !cluster.me.is_verified => *self = Self { doubts: self.doubts, ..Self::default() },
            _ => {}
        }
        self.note_meetings(cluster, ids);
        if self.takes_part() {
            return;
        }
        let blank = self.blank.get_or_insert_with(|| Blank::new(cluster));
        blank.count_companions(cluster);
        if let Role::Recovering(canvass) = &mut self.role {
            canvass.ask(cluster, effects);
            if blank.ends(canvass, cluster) {
                self.role = Role::Following;
            }
        }
    }

    /// A voter that has met another may have helped it to recover, after that one had answered this member.
    fn note_meetings(&mut self, cluster: &Cluster, ids: &mut Ids) {
        let mut has_changed = false;
        for peer in cluster.roster.voters().filter(|peer| peer.state().is_whole()) {
            let said = (peer.status.meetings, peer.status.takes_part);
            has_changed |= self.heard.insert(peer.connection, said) != Some(said);
        }
        self.doubts += u64::from(has_changed);
        match &mut self.role {
            Role::Recovering(canvass) | Role::Campaigning(canvass) if has_changed => canvass.doubt(ids),
            Role::Deciding(term) if has_changed => term.doubt(&mut self.record),
            _ => {}
        }
    }

    /// Makes a promise, unless this member takes no part or has made a higher one.
    fn promise(&mut self, term: u64) -> bool {
        if self.takes_part() && term > self.record.promised {
            (self.record.promised, self.role) = (term, Role::Following);
            return true;
        }
        self.takes_part() && term == self.record.promised && !self.leads()
    }

    pub fn may_close_for(&self, term: u64) -> bool {
        self.takes_part() && term != 0 && term >= self.record.promised
    }

    pub fn take_canvass(
        &mut self,
        peer: &Peer,
        canvass: wire::Canvass,
        replica: &Replica,
        effects: &mut Effects,
    ) {
        // Two candidates can draw the same term, and only the first to ask may have it.
        let is_second = canvass.term == self.record.promised && self.record.promised_to != peer.member.id;
        if canvass.term > self.record.promised && self.promise(canvass.term) {
            self.record.promised_to = peer.member.id;
        }
        let vote = wire::Vote {
            id: canvass.id,
            takes_part: self.takes_part() && !(is_second && canvass.term != 0),
            promised: self.record.promised,
            closed: replica.gate.closed().0,
            accepted: Some(self.record.in_full()),
            cofounder: self.blank.as_ref().is_some_and(|blank| blank.is_cofounder(peer)),
        };
        effects.push(Effect::RelayAll(peer.connection));
        effects.send_in_order(peer.connection, Frame::Vote(vote));
    }

    pub fn take_vote(
        &mut self,
        connection: ConnectionId,
        mut vote: wire::Vote,
        replica: &mut Replica,
    ) -> Result<(), Loss> {
        let (Role::Recovering(canvass) | Role::Campaigning(canvass)) = &mut self.role else { return Ok(()) };
        let closed = Stamp(vote.closed).min(replica.latest_credible());
        if !canvass.is_current(vote.id)
            || !self.record.accept(vote.accepted.take().unwrap_or_default(), replica)?
        {
            return Ok(());
        }
        canvass.count(connection, &vote);
        replica.close(closed);
        if canvass.term == 0 {
            // What has arrived so far came without regard to the promises of an earlier run.
            replica.gate.note_arrival(closed);
            if let Some(blank) = &mut self.blank {
                blank.is_founder |= vote.cofounder;
            }
            self.record.promised = self.record.promised.max(vote.promised);
        } else {
            self.promise(vote.promised);
        }
        Ok(())
    }

    /// Returns true if that was a new promise.
    pub fn take_propose(
        &mut self,
        connection: ConnectionId,
        propose: wire::Propose,
        replica: &Replica,
        effects: &mut Effects,
    ) -> Result<bool, Loss> {
        let (term, index) =
            propose.proposal.as_ref().map_or((0, 0), |proposal| (proposal.term, proposal.index));
        let is_new = term > self.record.promised;
        // A candidate that drew the same term has lost.
        if term == self.record.promised && matches!(self.role, Role::Campaigning(_)) {
            self.role = Role::Following;
        }
        if self.promise(term) {
            let needs_full = !self.record.accept(propose, replica)?;
            effects.send(connection, Frame::Accept(wire::Accept { term, index, needs_full }));
        }
        Ok(is_new)
    }
}
