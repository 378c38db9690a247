//! What one member sends to another: its log from a cursor on, with rounds and barriers woven in.
//!
//! A stream begins with a deep round and gets another whenever the log may have missed something. Between
//! them it is *gapless*: the peer is given everything that this member holds, or gets it first hand from
//! the member that it came from. A barrier is a frame that waits until that is true of all changes before it.
//! Large values are [put off](super::put_off), and some barriers pass them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::hot::Scope;
use super::put_off::PutOff;
use super::round::{Kind, Round};
use crate::node::numbers::Ids;
use crate::replica::{Origin, Replica};
use crate::wire::{self, Purpose, frame::Body};
use crate::{Packer, Seq, WriterId};

/// What a stream needs to know of the two members.
#[derive(Debug)]
pub(super) struct Parties<'a> {
    pub peer: WriterId,
    pub direct: Direct<'a>,
    /// This member holds the whole cache.
    pub whole: bool,
    /// And it is not leaving, so it will be there to answer a Want.
    pub staying: bool,
    /// The peer could never hold a longer value.
    pub largest_value: Option<usize>,
    pub has_side_lane: bool,
}

impl Parties<'_> {
    pub fn packer(&self, limit: usize, replica: &Replica) -> Packer {
        let mut packer = Packer::for_peer(limit, &replica.config);
        (packer.large.limit, packer.large.may_put_off) = (self.largest_value, self.has_side_lane);
        packer
    }
}

/// The members that each side hears first hand.
#[derive(Clone, Copy, Debug)]
pub(super) struct Direct<'a> {
    pub ours: &'a [u32],
    pub theirs: &'a [u32],
}

impl Direct<'_> {
    /// Whether the peer gets a member's changes without a relay. This member must hear it too, since it
    /// would not otherwise notice that the member has failed halfway.
    fn both_hear(self, member: WriterId) -> bool {
        self.theirs.contains(&member.0) && self.ours.contains(&member.0)
    }
}

#[derive(Debug)]
pub(super) struct Stream {
    cursor: Seq,
    /// Coalescing may put a change off to a later slot; nothing before this position is put off.
    covered: Seq,
    /// The position that the cursor is bound to cover, while a frame waits for that.
    goal: Option<Seq>,
    /// Members whose changes were left out because the peer hears them itself.
    skipped: BTreeSet<WriterId>,
    /// Members whose changes are relayed all the same, and until when.
    relayed: BTreeMap<WriterId, Duration>,
    relays_all_before: Seq,
    barriers: VecDeque<(Seq, Body)>,
    /// The bytes of the published messages among them, which are never withdrawn.
    waiting_messages: usize,
    pub put_off: PutOff,
    batch_at: Duration,
    /// Alternates, so that neither a round nor the log holds up the other.
    round_goes_first: bool,

    pub round: Option<Round>,
    wanted: Option<Kind>,
    /// The first round waits for the cursor to get here, and then finds little to do.
    replay_until: Seq,
    pub repair_at: Duration,

    pub manner: Manner,
    /// A check is under way, which stands for a deep round.
    is_checking: bool,
    has_told_clock: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Whole,
    /// Its [`Scope`] stands for the log and the rounds.
    ToHotEdge,
    /// It has no rounds.
    FromHotEdge,
}

/// What is left of a stream that has stopped.
#[derive(Debug)]
pub struct EndedStream {
    pub was_in_round: bool,
    /// The barriers that never went out.
    pub unsent: Vec<Body>,
}

fn message_bytes(frame: &Body) -> usize {
    if let Body::Published(_) = frame { size_of::<Body>() + frame.encoded_len() } else { 0 }
}

impl Stream {
    pub fn new(replica: &Replica, manner: Manner, resume: Option<Seq>, repair_at: Duration) -> Self {
        let cursor = resume.filter(|cursor| replica.can_resume(*cursor)).unwrap_or(replica.head());
        Self {
            cursor,
            covered: cursor,
            goal: None,
            skipped: BTreeSet::new(),
            relayed: BTreeMap::new(),
            relays_all_before: Seq(0),
            barriers: VecDeque::new(),
            waiting_messages: 0,
            put_off: PutOff::default(),
            batch_at: Duration::ZERO,
            round_goes_first: false,
            round: None,
            wanted: (manner == Manner::Whole).then_some(Kind::Deep),
            replay_until: replica.head(),
            repair_at,
            manner,
            is_checking: manner != Manner::Whole,
            has_told_clock: false,
        }
    }

    pub fn cursor(&self) -> Seq {
        self.cursor
    }

    pub fn want(&mut self, kind: Kind) {
        if self.manner != Manner::ToHotEdge {
            self.wanted = self.wanted.max(Some(kind));
        }
    }

    /// On a hot edge: whether a check must begin, in place of a deep round.
    pub fn take_deep_want(&mut self) -> bool {
        let is_wanted = self.wanted.take() == Some(Kind::Deep);
        self.is_checking |= is_wanted;
        is_wanted
    }

    pub fn end_check(&mut self) {
        self.is_checking = false;
    }

    /// Makes up for a member's changes that were left out, and leaves out no more until then.
    pub fn relay(&mut self, member: WriterId, until: Duration) {
        self.relayed.insert(member, until);
        if self.skipped.remove(&member) {
            self.want(Kind::Deep);
        }
    }

    /// The same for all changes before `position`.
    pub fn relay_all(&mut self, position: Seq) {
        self.relays_all_before = position;
        if !std::mem::take(&mut self.skipped).is_empty() {
            self.want(Kind::Deep);
        }
    }

    pub fn is_gapless(&self) -> bool {
        !self.is_in_deep_round() && self.wanted != Some(Kind::Deep) && !self.is_checking
    }

    fn is_in_deep_round(&self) -> bool {
        self.round.as_ref().is_some_and(|round| round.kind == Kind::Deep && !round.has_ended())
    }

    /// Whether a joiner could become Ready without being given a change that is made now.
    pub fn is_past_transfer(&self) -> bool {
        self.manner == Manner::ToHotEdge
            || self.is_gapless()
            || self.round.as_ref().is_some_and(|round| round.draining().is_some())
    }

    pub fn finish_round(&mut self, id: u64) -> Option<Round> {
        self.round.take_if(|round| round.id == id && round.has_ended())
    }

    /// Sends a frame after every change before `position`.
    pub fn push_barrier(&mut self, position: Seq, frame: Body) {
        self.waiting_messages += message_bytes(&frame);
        self.barriers.push_back((position, frame));
    }

    pub fn waiting_messages(&self) -> usize {
        self.waiting_messages
    }

    /// Takes back the barriers that have not been sent and that `unwanted` picks.
    pub fn withdraw(&mut self, unwanted: impl Fn(&Body) -> bool) {
        self.barriers.retain(|(_, frame)| !unwanted(frame));
    }

    pub fn barriers(&self) -> impl Iterator<Item = &Body> {
        self.barriers.iter().map(|(_, frame)| frame)
    }

    pub fn end(self) -> EndedStream {
        let unsent = self.barriers.into_iter().map(|(_, frame)| frame).collect();
        EndedStream { was_in_round: self.round.is_some(), unsent }
    }

    /// Asks for a deep round if changes were left out that the peer may now never get.
    pub fn check_skipped(&mut self, direct: Direct) {
        if !self.skipped.iter().all(|member| direct.both_hear(*member)) {
            self.skipped.clear();
            self.want(Kind::Deep);
        }
    }

    /// If the cursor has fallen off the log, leaves the unsent changes to a deep round and returns their number.
    pub fn recover_from_overflow(&mut self, replica: &mut Replica) -> Option<u64> {
        if replica.can_resume(self.cursor) || self.manner == Manner::ToHotEdge {
            return None;
        }
        let unsent = replica.head().0 - self.cursor.0;
        replica.counters.log_overflows += 1;
        (self.cursor, self.goal) = (replica.head(), None);
        self.want(Kind::Deep);
        Some(unsent)
    }

    /// The cursor must be in the log: see [`Self::recover_from_overflow`].
    pub fn poll(&mut self, replica: &Replica, parties: &Parties, ids: &mut Ids) -> Option<Body> {
        self.round_goes_first ^= true;
        if self.round_goes_first
            && let Some(frame) = self.poll_round(replica, parties, ids)
        {
            return Some(frame);
        }
        self.poll_barrier()
            .or_else(|| self.poll_log(replica, parties))
            .or_else(|| self.poll_round(replica, parties, ids))
            .or_else(|| self.poll_barrier())
    }

    /// As [`Self::poll`], for a hot edge.
    pub fn poll_scope(&mut self, scope: &mut Scope, replica: &Replica, is_whole: bool) -> Option<Body> {
        (self.covered, self.is_checking) = (scope.covered(replica.head()), !scope.is_checked());
        let Some((_, next)) =
            self.barriers.front().filter(|(at, _)| *at <= self.covered && !self.is_checking)
        else {
            return scope.poll(replica, is_whole);
        };
        let needs_clock = !matches!(next, Body::Published(_)) && !self.has_told_clock;
        let clock = needs_clock.then(|| scope.tell_clock(replica)).flatten();
        self.has_told_clock = clock.is_some();
        clock.or_else(|| self.poll_barrier())
    }

    /// What the next key that was put off holds now.
    pub fn poll_put_off(&mut self, replica: &Replica, parties: &Parties) -> Option<wire::Batch> {
        let takes_deltas = parties.staying && self.is_gapless();
        let (value, mut packer) = (self.put_off.begin()?, parties.packer(1, replica));
        packer.large.may_put_off = false;
        packer.covered = (takes_deltas && value.purpose == Purpose::Live).then_some(value.from);
        replica.read_key(value.key.as_key(), &mut packer);
        let purpose = value.purpose.into();
        if replica.with_entry(value.key.as_key(), |held| held.is_none_or(|held| held.version < value.version))
        {
            // It has died and been forgotten while it waited, so the peer may keep an older value.
            self.want(Kind::Deep);
        }
        Some(wire::Batch { purpose, ..packer.finish() })
    }

    fn poll_barrier(&mut self) -> Option<Body> {
        let due =
            self.barriers.iter().take_while(|(position, _)| *position <= self.covered && self.is_gapless());
        let (position, mut frame) = self.barriers.remove(self.put_off.first_to_pass(due)?)?;
        self.waiting_messages -= message_bytes(&frame);
        self.put_off.let_pass(position, &mut frame);
        if let Body::Fenced(fenced) = &mut frame {
            fenced.skipped = self.skipped.iter().map(|member| member.0).collect();
        }
        Some(frame)
    }

    fn poll_round(&mut self, replica: &Replica, parties: &Parties, ids: &mut Ids) -> Option<Body> {
        let Some(round) = &mut self.round else {
            let kind =
                self.wanted.take_if(|_| self.cursor >= self.replay_until && self.manner == Manner::Whole)?;
            if kind == Kind::Deep {
                self.skipped.clear();
            }
            let (round, open) = Round::open(ids.next(), kind, parties.whole, replica);
            self.round = Some(round);
            return Some(open);
        };
        if let Some(frame) = round.poll(replica, parties, (&mut self.put_off, self.covered)) {
            return Some(frame);
        }
        let draining = round.draining()?;
        if draining <= self.covered {
            let has_sent_all = self.put_off.has_sent_all_before(draining) && !self.put_off.holds_up_round();
            return has_sent_all.then(|| round.end(self.wanted == Some(Kind::Deep)));
        } else if self.put_off.is_full() {
            return None;
        }
        // A batch may be held back for the interval, which no longer applies.
        self.poll_log(replica, parties).or_else(|| self.poll_round(replica, parties, ids))
    }

    fn poll_log(&mut self, replica: &Replica, parties: &Parties) -> Option<Body> {
        let (config, head, now) = (&replica.config, replica.head(), replica.clock.uptime());
        let awaited = self
            .barriers
            .back()
            .map(|(position, _)| *position)
            .max(self.round.as_ref().and_then(Round::draining));
        let urgent = awaited.is_some_and(|position| position > self.covered);
        let is_early = !urgent && now < self.batch_at && head.0 - self.cursor.0 < config.batch_size as u64;
        if is_early || self.put_off.is_full() {
            return None;
        }
        let (mut packer, from) = (parties.packer(config.batch_size, replica), self.covered);
        packer.large.waiting = self.put_off.keys();
        packer.covered = (parties.staying && self.is_gapless()).then_some(self.covered);
        self.relayed.retain(|_, until| now < *until);
        // A change may replace an entry that a deep round has yet to hand over, and must then stand in for it.
        let may_skip = self.covered >= self.relays_all_before && !self.is_in_deep_round();
        let mut wanted = |origin| match origin {
            _ if config.read_only => false,
            Origin::Peer(from)
                if from != parties.peer
                    && may_skip
                    && parties.direct.both_hear(from)
                    && !self.relayed.contains_key(&from) =>
            {
                self.skipped.insert(from);
                false
            }
            Origin::Peer(from) | Origin::Bounce(from) => from != parties.peer,
            Origin::Here | Origin::Decision | Origin::Disk => true,
        };
        loop {
            let until = if urgent { *self.goal.get_or_insert(head) } else { head };
            replica.read_log(&mut self.cursor, until, &mut wanted, &mut packer);
            if self.cursor >= until {
                (self.covered, self.goal) = (self.cursor, None);
            }
            self.put_off.extend(std::mem::take(&mut packer.large.put_off), from, Purpose::Live);
            if !packer.is_empty() || self.covered == head || self.put_off.is_full() {
                break;
            }
        }
        (!packer.is_empty()).then(|| {
            self.batch_at = now + config.batch_interval;
            Body::Batch(packer.finish())
        })
    }
}
