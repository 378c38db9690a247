//! Writes that depend on what a key holds. The decider decides them one at a time, and answers once
//! a majority of core members has the result.
//!
//! This side checks limits, sends the operation, and waits until the result can be read here.

mod decide;
mod merge;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use covey_commands::arguments::ExpireIf;
use covey_core::{Ack, Key, Millis, Version};
use prost::Message;

pub(super) use decide::Referee;

use super::{Cache, Error, Expiry, Item, Put, check_key};
use crate::budget::{Share, Use};
use crate::hub::wall_time;

/// How many times a value is in memory on its way to the decider: as it came, in the operation, and encoded.
pub const COPIES: usize = 3;
/// An operation below this size is covered by what its connection pays.
const TRIFLING: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Absent,
    Present,
    /// The key has a value at one of these versions.
    OneOf(Vec<Version>),
    /// The key has no value, or one at another version.
    NoneOf(Vec<Version>),
    /// Nothing newer than this was written to the key, not even a delete.
    NotAfter(Version),
}

#[derive(Clone, Copy, Debug)]
pub enum Action<'a> {
    Put {
        value: &'a [u8],
        content_type: Option<&'a [u8]>,
    },
    Delete,
    /// A missing key counts as 0.
    Increment(i64),
    IncrementFloat(f64),
    Append(&'a [u8]),
    /// A JSON merge patch (RFC 7386). A missing key counts as `{}`.
    MergePatch(&'a [u8]),
    /// Gives a value another lifetime. One that is already over deletes the key.
    Expire(Expiry, ExpireIf),
}

/// An action, and the terms on which it is taken.
#[derive(Clone, Debug)]
pub struct Atomic<'a> {
    action: Action<'a>,
    conditions: Vec<Condition>,
    expiry: Expiry,
    keep_deadline: bool,
    return_previous: bool,
    after: Option<Version>,
    everywhere: bool,
}

impl<'a> Atomic<'a> {
    /// A put starts the default lifetime. Other actions do so only when they create the key.
    pub fn new(action: Action<'a>) -> Self {
        let (expiry, keep_deadline) = match action {
            Action::Put { .. } => (Expiry::Default, false),
            Action::Expire(expiry, _) => (expiry, false),
            _ => (Expiry::Default, true),
        };
        // A new lifetime is no new value, and must not beat a write that the decider has yet to hear of.
        let after = matches!(action, Action::Expire(..)).then(Version::default);
        Self {
            action,
            conditions: Vec::new(),
            expiry,
            keep_deadline,
            return_previous: false,
            after,
            everywhere: false,
        }
    }

    pub fn put(Put { value, content_type, expiry }: Put<'a>) -> Self {
        Self::new(Action::Put { value, content_type }).expiring(expiry)
    }

    #[must_use]
    pub fn when(mut self, conditions: impl IntoIterator<Item = Condition>) -> Self {
        self.conditions.extend(conditions);
        self
    }

    #[must_use]
    pub fn expiring(self, expiry: Expiry) -> Self {
        Self { expiry, keep_deadline: false, ..self }
    }

    /// A key that has a value keeps its deadline, or its lack of one.
    #[must_use]
    pub fn expiring_if_new(self, expiry: Expiry) -> Self {
        Self { expiry, keep_deadline: true, ..self }
    }

    #[must_use]
    pub fn returning_previous(self) -> Self {
        Self { return_previous: true, ..self }
    }

    /// With [`Ack::All`] the decider waits for every connected member, which only the writer of a change can do.
    #[must_use]
    pub fn reaching(self, ack: Ack) -> Self {
        Self { everywhere: ack == Ack::All, ..self }
    }

    /// Dates the write right after `version` or the key's own, so that any write made since wins over it.
    pub(super) fn following(self, version: Version) -> Self {
        Self { after: Some(version), ..self }
    }
}

/// What the decider did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// False if a condition did not hold, or if there was no value to expire.
    pub applied: bool,
    /// Whether the key had a value before.
    pub existed: bool,
    /// The key's version afterwards. There always is one if the action was applied.
    pub version: Option<Version>,
    /// The value before, if it was asked for, whether or not the action was applied.
    pub previous: Option<Item>,
    /// The new number, as text, or the new document. Empty after other actions.
    pub value: Bytes,
    /// The length and the deadline of the new value.
    pub len: usize,
    pub deadline: Option<Millis>,
}

impl Cache {
    /// Has the decider decide, after every write made so far on this member. On return, reads here
    /// see what the decider saw or wrote.
    pub async fn atomic(&self, key: Key<'_>, atomic: Atomic<'_>) -> Result<Outcome, Error> {
        check_key(key)?;
        let _share = self.pay_for(key, &atomic).await?;
        self.check_action(atomic.action)?;
        let decided = self.submit(key, atomic).await;
        let tally = &self.0.tally;
        let counter = match &decided {
            Ok(Outcome { applied: true, .. }) => &tally.atomic_writes,
            Ok(_) => &tally.atomic_conflicts,
            Err(Error::NoMajority | Error::Undecided | Error::Unseen(_)) => &tally.atomic_failures,
            Err(Error::Full) => &tally.rejected,
            Err(_) => return decided,
        };
        counter.fetch_add(1, Relaxed);
        decided
    }

    /// Takes a share for the copies of what an operation sends, and of the held value if that comes back.
    async fn pay_for(&self, key: Key<'_>, atomic: &Atomic<'_>) -> Result<Option<Share>, Error> {
        let (sent, patches) = match atomic.action {
            Action::Put { value, .. } | Action::Append(value) => (value.len(), false),
            Action::MergePatch(patch) => (patch.len(), true),
            _ => (0, false),
        };
        let held = (patches || atomic.return_previous).then(|| self.peek(key, |_, value| value.bytes.len()));
        let size = sent.min(self.0.max_value_size).max(held.flatten().unwrap_or(0));
        if size < TRIFLING {
            return Ok(None);
        }
        let mut share = self.0.budget.share(Use::Atomic);
        share.take((COPIES - 1) * size).await?;
        Ok(Some(share))
    }

    fn check_action(&self, action: Action) -> Result<(), Error> {
        let check = |value, content_type| self.check_put(&Put { value, content_type, expiry: Expiry::Never });
        match action {
            Action::Put { value, content_type } => check(value, content_type),
            Action::Append(tail) => check(tail, None),
            Action::MergePatch(patch) => check(patch, None).and_then(|()| merge::check(patch)),
            Action::Delete | Action::Increment(_) | Action::IncrementFloat(_) | Action::Expire(..) => Ok(()),
        }
    }

    /// As [`Cache::atomic`], but not counted: the member's own records go this way.
    pub(super) async fn submit(&self, key: Key<'_>, mut atomic: Atomic<'_>) -> Result<Outcome, Error> {
        self.check_writable()?;
        self.check_ready()?;
        if atomic.expiry == Expiry::Default {
            atomic.expiry = self.0.default_ttl.map_or(Expiry::Never, Expiry::After);
        }
        // If the decider patches the document that is held here, the result need not cross the network.
        let base = match atomic.action {
            Action::MergePatch(_) => self.0.store.read(key, wall_time, Item::copy),
            _ => None,
        };
        let base_version = base.as_ref().map(|base| base.version);
        let encoded = wire::Operation::new(&atomic, base_version).encode_to_vec().into();
        let decided = self.0.hub.request(key, encoded).await?;
        let reply = wire::Reply::decode(decided.reply).map_err(|_| Error::Undecided)?;
        let caller_knows_value = reply.caller_knows_value;
        let mut outcome = reply.into_outcome(decided.version)?;
        if let (true, Some(base), Action::MergePatch(patch)) = (caller_knows_value, base, atomic.action) {
            outcome.value = merge::apply(&base.value, patch).map_err(|_| Error::Undecided)?.into();
        }
        match outcome.version {
            // A member that is leaving serves no more reads, and its caller must still learn the outcome.
            Some(version) if !self.arrival(key, version).await && outcome.applied && self.is_ready() => {
                Err(Error::Unseen(version))
            }
            _ => Ok(outcome),
        }
    }
}
