//! The decider during its term. It decides into a draft, proposes the draft, and stores it once a majority has
//! accepted it. One proposal is under way at a time, and all that is decided meanwhile shares the next.

use std::cell::{Cell, OnceCell};
use std::collections::VecDeque;

use bytes::Bytes;

use super::draft::Draft;
use super::early::Early;
use super::followers::Followers;
use super::outcome::Outcome;
use super::receipts::Known;
use super::record::{self, Record};
use super::requests::RequestId;
use super::transaction::{Leases, Transaction};
use super::{Current, Decider};
use crate::node::cluster::Cluster;
use crate::node::effect::Effects;
use crate::node::membership::Population;
use crate::node::numbers::Dice;
use crate::node::{Decided, RequestError};
use crate::replica::{Replica, Strain};
use crate::{Key, KeyBuf, Space, Stamp, Version, wire};

#[derive(Debug)]
pub struct Term {
    pub number: u64,
    pub followers: Followers,
    /// The requests that wait to be decided.
    pub queue: VecDeque<RequestId>,
    pub early: Early,
    open: Bundle,
    proposed: Bundle,
    stage: Stage,
    leases: Leases,
    /// Empty between decisions. It is kept for its allocation.
    scratch: Draft,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// The last proposal of an earlier term is under way again, and nothing is decided before it takes effect.
    Inheriting,
    Proposing,
    Idle,
}

/// Decisions that take effect together.
#[derive(Debug)]
struct Bundle {
    draft: Draft,
    receipts: Vec<wire::Receipt>,
    outcomes: Vec<(RequestId, Outcome)>,
    /// Time must stay open from here on.
    earliest: Stamp,
    bytes: usize,
}

impl Default for Bundle {
    fn default() -> Self {
        let (draft, receipts, outcomes) = Default::default();
        Self { draft, receipts, outcomes, earliest: Stamp::MAX, bytes: 0 }
    }
}

impl Term {
    pub fn begin(number: u64, record: &mut Record) -> Self {
        record.propose_again(number);
        let (followers, queue, early, open, leases, scratch) = Default::default();
        let proposed = Bundle { draft: record.draft(), ..Bundle::default() };
        Self { number, followers, queue, early, open, proposed, stage: Stage::Inheriting, leases, scratch }
    }

    pub fn is_established(&self) -> bool {
        self.stage != Stage::Inheriting
    }

    pub fn can_decide(&self, replica: &Replica) -> bool {
        self.is_established() && self.open.bytes < replica.config.batch_bytes()
    }

    /// Acceptances so far may have come from a member that has restarted since.
    pub fn doubt(&mut self, record: &mut Record) {
        if self.stage != Stage::Idle {
            record.propose_again(self.number);
        }
    }

    /// The stamp up to which time may be closed.
    pub fn limit(&mut self, replica: &Replica) -> Stamp {
        let (now, is_pressed) = (replica.clock.time(), replica.strain() >= Strain::Pressed);
        while let Some(lapsed) = self.leases.first_entry().filter(|lease| *lease.get() <= now) {
            lapsed.remove();
        }
        let lease = self.leases.keys().next().copied().filter(|_| !is_pressed);
        let open =
            [self.open.earliest, self.proposed.earliest, replica.clock.latest()].into_iter().chain(lease);
        Stamp(open.min().unwrap_or_default().0.saturating_sub(1))
    }

    /// Even a refusal or a read is answered only when a later proposal shows that this is still the decider.
    ///
    /// Gives the `untouched` of its Answer, or the value that the request must wait for.
    pub fn decide(
        &mut self,
        request: &wire::Request,
        decider: Option<&mut (dyn Decider + 'static)>,
        record: &mut Record,
        replica: &mut Replica,
        dice: &mut Dice,
    ) -> Result<u64, (KeyBuf, Version)> {
        let (outcome, untouched) = match self.earlier_outcome(request, record, replica) {
            Some(outcome) => (outcome, 0),
            None => {
                let (outcome, touched) = self.transact(request, decider, replica, dice)?;
                self.open.receipts.extend((!request.is_read).then(|| outcome.receipt(request)));
                (outcome, !touched)
            }
        };
        self.open.bytes +=
            size_of::<Outcome>() + outcome.result.as_ref().map_or(0, |decided| decided.reply.len());
        self.open.outcomes.push((RequestId::of(request), outcome));
        Ok(untouched)
    }

    fn earlier_outcome(
        &self,
        request: &wire::Request,
        record: &mut Record,
        replica: &Replica,
    ) -> Option<Outcome> {
        if request.is_read {
            return None;
        }
        match record.receipts.look_up(request, replica.clock.uptime()) {
            Known::New => None,
            Known::Decided(receipt) => Some(Outcome::of(receipt)),
            // Nobody reads this answer, but the members that hold the copy wait for one.
            Known::Over => Some(Outcome {
                result: Ok(Decided { reply: Bytes::new(), version: None }),
                everywhere: false,
            }),
            Known::Perhaps => record::find(&self.open.receipts, request)
                .or(record.pending_receipt(request))
                .map(Outcome::of),
        }
    }

    fn transact(
        &mut self,
        request: &wire::Request,
        decider: Option<&mut (dyn Decider + 'static)>,
        replica: &mut Replica,
        dice: &mut Dice,
    ) -> Result<(Outcome, u64), (KeyBuf, Version)> {
        let key = Key { space: Space(request.space as u8), name: &request.key };
        let mut transaction = Transaction {
            earliest: replica.clock.latest(),
            replica,
            dice,
            earlier: [&self.open.draft, &self.proposed.draft],
            writes: &mut self.scratch,
            leases: &mut self.leases,
            everywhere: false,
            is_full: Cell::new(false),
            passed: &request.passed,
            awaited: OnceCell::new(),
            touched: Cell::new(0),
        };
        let reply = match decider.filter(|_| !request.is_read) {
            Some(decider) => decider.transact(&request.operation, key, &mut transaction),
            None => transaction.read(key, presence),
        };
        let version = match transaction.writes.get(key) {
            Some(written) => Some(written.version),
            None => transaction.with_entry(key, |entry| entry.map(|entry| entry.version)),
        };
        let Transaction { earliest, everywhere, is_full, awaited, touched, .. } = transaction;
        if let Some(awaited) = awaited.into_inner() {
            self.scratch.clear();
            return Err(awaited);
        } else if is_full.get() {
            self.scratch.clear();
            return Ok((Outcome { result: Err(RequestError::Full), everywhere: false }, touched.get()));
        }
        for written in self.scratch.entries() {
            self.open.earliest = self.open.earliest.min(earliest);
            // An edit of a value that is drafted already adds little.
            let is_new = written.steps.is_empty() || self.open.draft.get(written.key.as_key()).is_none();
            let value = written.value.as_ref().filter(|_| is_new);
            self.open.bytes += written.key.name.len() + value.map_or(0, |value| value.bytes.len());
        }
        self.open.draft.absorb(&mut self.scratch);
        replica.reserve(self.open.draft.growth + self.proposed.draft.growth);
        Ok((Outcome { result: Ok(Decided { reply, version }), everywhere }, touched.get()))
    }

    /// Proposes what has been decided, if nothing is under way. An empty proposal `frees` the voters' memory.
    pub fn propose(&mut self, frees: bool, record: &mut Record, cluster: &Cluster, effects: &mut Effects) {
        let is_due = !self.open.outcomes.is_empty() || (frees && record.has_entries());
        let next = (self.stage == Stage::Idle && is_due).then(|| {
            std::mem::swap(&mut self.open, &mut self.proposed);
            self.stage = Stage::Proposing;
            record.propose(&self.proposed.draft, std::mem::take(&mut self.proposed.receipts))
        });
        self.followers.offer(record, next.as_ref(), cluster, effects);
    }

    pub fn is_accepted(&self, record: &Record, population: Population, cluster: &Cluster) -> bool {
        self.stage != Stage::Idle
            && population.is_majority_with(self.followers.holders(record.rank().1, cluster))
    }

    /// Lets the proposal that a majority has accepted take effect, and gives the outcomes that waited for that.
    pub fn commit(&mut self, record: &mut Record, replica: &mut Replica) -> Vec<(RequestId, Outcome)> {
        replica.reserve(self.open.draft.growth);
        for drafted in self.proposed.draft.entries() {
            replica.write_decided(drafted.entry(), &drafted.steps);
        }
        record.settle(replica.clock.uptime());
        self.proposed.draft.clear();
        (self.stage, self.proposed.earliest, self.proposed.bytes) = (Stage::Idle, Stamp::MAX, 0);
        std::mem::take(&mut self.proposed.outcomes)
    }
}

/// The reply to a read.
fn presence(current: Current) -> Bytes {
    Bytes::from_static(if current.value.is_some() { &[1] } else { &[] })
}
