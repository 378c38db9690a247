//! What a voter remembers of decisions beside its store: its promise, the last proposal, and the receipts.
//!
//! Every earlier proposal has taken effect, and its entries are in the store. None of this is on a disk, so a
//! voter that restarts must learn it from others.

use std::time::Duration;

use super::draft::{Draft, Drafted};
use super::receipts::Receipts;
use crate::node::Loss;
use crate::replica::{Expansion, Replica, head_of};
use crate::{Body, Entry, Packer, unpack, wire};

#[derive(Debug, Default)]
pub struct Record {
    /// No proposal of a lower term is accepted.
    pub promised: u64,
    /// The candidate that last asked for a promise and got it.
    pub promised_to: u32,
    /// Of the proposals that are known to have taken effect.
    pub receipts: Receipts,
    /// The last one that was accepted, without its deltas.
    proposal: wire::Proposal,
    /// The values that those stand for.
    edited: Vec<Drafted>,
}

fn entries(proposal: &wire::Proposal) -> Result<Vec<Entry<'_>>, Loss> {
    let entries = proposal.batch.as_ref().map_or(Ok(Vec::new()), unpack);
    match entries.map_err(|damage| Loss::Violation(damage.to_string()))? {
        entries if entries.iter().any(|entry| entry.body == Body::DeadPrefix) => {
            Err(Loss::Violation("it proposes a prefix delete".into()))
        }
        entries => Ok(entries),
    }
}

impl Record {
    /// The term and the index of the last proposal. The higher supersedes the lower.
    pub fn rank(&self) -> (u64, u64) {
        (self.proposal.term, self.proposal.index)
    }

    /// Whether the last proposal holds any memory.
    pub fn has_entries(&self) -> bool {
        self.proposal.batch.as_ref().is_some_and(|batch| batch.count > 0)
    }

    /// False if it cannot be accepted as it is.
    pub fn accept(&mut self, propose: wire::Propose, replica: &Replica) -> Result<bool, Loss> {
        let (wire::Propose { proposal, is_full, earlier }, now) = (propose, replica.clock.uptime());
        let mut proposal = proposal.unwrap_or_default();
        if (proposal.term, proposal.index) <= self.rank() {
            return Ok(true);
        } else if !is_full && (proposal.term, proposal.index.wrapping_sub(1)) != self.rank() {
            return Ok(false);
        }
        let (mut edited, credible) = (Vec::new(), replica.latest_credible());
        for delta in
            proposal.batch.as_mut().map(|batch| std::mem::take(&mut batch.deltas)).unwrap_or_default()
        {
            let (head, _) = head_of(&delta).map_err(|damage| Loss::Violation(damage.to_string()))?;
            match replica.expand(head, &delta) {
                Expansion::Value { bytes, .. } => edited.push(Drafted::copy(head, Some(bytes.into()))),
                Expansion::Known => {}
                Expansion::BaseMissing => return Ok(false),
            }
        }
        let versions = edited.iter().map(|drafted| drafted.version);
        if entries(&proposal)?.iter().map(|entry| entry.version).chain(versions).any(|it| it.stamp > credible)
        {
            return Err(Loss::Broken("it proposes versions from the future; check the clocks".into()));
        }
        if is_full {
            self.receipts = Receipts::from(earlier, now);
        } else {
            self.receipts.extend(std::mem::take(&mut self.proposal.receipts), now);
        }
        (self.proposal, self.edited) = (proposal, edited);
        Ok(true)
    }

    /// Makes this member's own next proposal, and gives it as it is sent.
    pub fn propose(&mut self, draft: &Draft, receipts: Vec<wire::Receipt>) -> wire::Propose {
        let (batch, edited) = draft.pack();
        let (term, index) = (self.proposal.term, self.proposal.index + 1);
        let own = wire::Batch { deltas: Vec::new(), ..batch.clone() };
        self.proposal = wire::Proposal { term, index, batch: Some(own), receipts };
        self.edited = edited;
        let proposal = wire::Proposal { batch: Some(batch), ..self.proposal.clone() };
        wire::Propose { proposal: Some(proposal), ..wire::Propose::default() }
    }

    /// Proposes the same again in this term, so that earlier acceptances do not count.
    pub fn propose_again(&mut self, term: u64) {
        let index = if term == self.proposal.term { self.proposal.index + 1 } else { 1 };
        (self.proposal.term, self.proposal.index) = (term, index);
    }

    pub fn pending_receipt(&self, request: &wire::Request) -> Option<&wire::Receipt> {
        find(&self.proposal.receipts, request)
    }

    /// The last proposal has taken effect.
    pub fn settle(&mut self, now: Duration) {
        self.receipts.extend(std::mem::take(&mut self.proposal.receipts), now);
    }

    fn all_entries(&self) -> impl Iterator<Item = Entry<'_>> {
        entries(&self.proposal).unwrap_or_default().into_iter().chain(self.edited.iter().map(Drafted::entry))
    }

    pub fn draft(&self) -> Draft {
        let mut draft = Draft::default();
        self.all_entries().for_each(|entry| draft.insert(Drafted::copy(entry, None)));
        draft
    }

    /// All of it but the promise, for a member that may have nothing earlier.
    pub fn in_full(&self) -> wire::Propose {
        let mut proposal = self.proposal.clone();
        if !self.edited.is_empty() {
            let mut packer = Packer::new(usize::MAX);
            self.all_entries().for_each(|entry| packer.push(entry));
            proposal.batch = Some(packer.finish());
        }
        wire::Propose { proposal: Some(proposal), is_full: true, earlier: self.receipts.export() }
    }
}

pub fn find<'a>(receipts: &'a [wire::Receipt], request: &wire::Request) -> Option<&'a wire::Receipt> {
    receipts.iter().find(|receipt| (receipt.origin, receipt.id) == (request.origin, request.id))
}
