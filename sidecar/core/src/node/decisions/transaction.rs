//! One decision while it is being made: it reads and writes any keys, and takes effect whole or not at all.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;

use bytes::Bytes;

use super::draft::{Draft, Drafted, OwnedValue};
use super::{Current, Decider, Decision, Write};
use crate::digest::KeyHash;
use crate::node::numbers::Dice;
use crate::replica::Replica;
use crate::{Body, Cause, Entry, Key, KeyBuf, Millis, Stamp, Version, WriterId, wire};

/// The stamps that must not be closed, and until when: a later decision may be dated just after each.
pub(super) type Leases = BTreeMap<Stamp, Millis>;

/// What a [`Decider`] sees of the cache. No other decision comes between its steps.
#[derive(Debug)]
pub struct Transaction<'a> {
    pub(super) replica: &'a mut Replica,
    pub(super) dice: &'a mut Dice,
    /// Earlier decisions that have yet to take effect.
    pub(super) earlier: [&'a Draft; 2],
    pub(super) writes: &'a mut Draft,
    pub(super) leases: &'a mut Leases,
    /// The lowest stamp that must stay open until this has taken effect.
    pub(super) earliest: Stamp,
    pub(super) everywhere: bool,
    /// A write found no room, or a value that was read had found none here.
    pub(super) is_full: Cell<bool>,
    /// The large values that the request has passed on its way.
    pub(super) passed: &'a [wire::Passed],
    /// One of those that was needed, and has yet to arrive.
    pub(super) awaited: OnceCell<(KeyBuf, Version)>,
    /// The marks of the keys that were read or written.
    pub(super) touched: Cell<u64>,
}

impl Transaction<'_> {
    /// The time by which deadlines are judged. It stands still during a decision.
    pub fn now(&self) -> Millis {
        self.replica.clock.time()
    }

    /// Shows `f` what a key holds, after this transaction's own writes. `f` must not read again.
    pub fn read<R>(&self, key: Key, f: impl FnOnce(Current) -> R) -> R {
        let now = self.now();
        // The answer rests on the value, so a lock that others keep asking for is spared by eviction.
        self.replica.store.read(key, || now, |_, _| ());
        self.with_entry(key, |entry| {
            self.is_full
                .update(|was| was || entry.is_some_and(|entry| entry.body == Body::Dead(Cause::Withheld)));
            let value = entry.and_then(|entry| entry.body.value()).filter(|value| !value.is_expired(now));
            f(Current { version: entry.map(|entry| entry.version), value })
        })
    }

    pub(super) fn with_entry<R>(&self, key: Key, f: impl FnOnce(Option<Entry>) -> R) -> R {
        self.touch(key);
        let drafts = [&*self.writes].into_iter().chain(self.earlier);
        let drafted = drafts.filter_map(|draft| draft.get(key)).map(Drafted::entry).next();
        // At equal versions the store knows better, since it may have evicted the value.
        self.replica
            .with_entry(key, |held| f(drafted.into_iter().chain(held).max_by_key(|entry| entry.version)))
    }

    fn touch(&self, key: Key) {
        let hash = KeyHash::of(key);
        self.touched.update(|touched| touched | hash.mark());
        for passed in self.passed.iter().filter(|passed| passed.key == hash.bits()) {
            let version = Version { stamp: Stamp(passed.stamp), writer: WriterId(passed.writer) };
            if !self.replica.has_reached(key, version) {
                self.awaited.get_or_init(|| (key.to_buf(), version));
            }
        }
    }

    /// Writes under a new version. `None` if there is no room, in which case nothing of the decision takes effect.
    pub fn write(&mut self, key: Key, write: Write) -> Option<Version> {
        let version = Version { stamp: self.replica.clock.stamp(), writer: self.replica.config.id };
        self.draft(key, version, write)
    }

    /// As [`Transaction::write`], under a version just above `base`, which must not be below the key's own.
    /// For a key that has no value, `base` must be [open](Transaction::is_open).
    pub fn write_after(&mut self, base: Version, key: Key, write: Write) -> Option<Version> {
        if !self.with_entry(key, |entry| entry.is_some_and(|entry| entry.is_live())) {
            self.earliest = self.earliest.min(base.stamp);
        }
        self.leases.remove(&base.stamp);
        let version = self.dice.version_after(base);
        self.draft(key, version, write)
    }

    /// Whether a new key can be dated just after this version without any member taking it for deleted.
    pub fn is_open(&self, version: Version) -> bool {
        version.stamp > self.replica.gate.closed()
    }

    /// Keeps a version open until a write follows it or the time is over, unless memory runs short.
    pub fn keep_open(&mut self, version: Version, until: Millis) {
        self.leases.insert(version.stamp, until);
    }

    /// Takes back all writes so far.
    pub fn roll_back(&mut self) {
        self.writes.clear();
    }

    /// The answer waits for every connected member, and not only for a majority.
    pub fn reach_everyone(&mut self) {
        self.everywhere = true;
    }

    /// Has [`Decider::decide`] decide an operation on one key, and gives its reply.
    pub fn decide_with(
        &mut self,
        decider: &mut (impl Decider + ?Sized),
        operation: &[u8],
        key: Key,
    ) -> Bytes {
        let decision = self.read(key, |current| decider.decide(operation, key, current, self.now()));
        self.carry_out(key, decision).0
    }

    /// Gives the decision's reply, and the version that it has written.
    pub fn carry_out(&mut self, key: Key, decision: Decision) -> (Bytes, Option<Version>) {
        let Decision { write, reply, after, everywhere } = decision;
        self.everywhere |= everywhere && write.is_some();
        let version = write.and_then(|write| match after {
            Some(base) => self.write_after(base, key, write),
            None => self.write(key, write),
        });
        (reply, version)
    }

    fn draft(&mut self, key: Key, version: Version, write: Write) -> Option<Version> {
        self.touch(key);
        let drafted = self.resolve(key, write).map(|(value, steps)| Drafted {
            key: key.to_buf(),
            version,
            value,
            steps,
        });
        self.replica
            .reserve(self.earlier.iter().map(|draft| draft.growth).sum::<usize>() + self.writes.growth);
        let growth = drafted.as_ref().and_then(|drafted| self.replica.room_for(&drafted.entry()));
        let Some((drafted, growth)) = drafted.zip(growth) else {
            self.is_full.set(true);
            return None;
        };
        self.writes.growth += growth;
        self.writes.insert(drafted);
        Some(version)
    }

    /// The value that a write leaves, and the step that leads there. `None` if an edit does not fit its base.
    fn resolve(&self, key: Key, write: Write) -> Option<(Option<OwnedValue>, Vec<wire::Step>)> {
        match write {
            Write::Delete => Some((None, Vec::new())),
            Write::Put { bytes, content_type, deadline } => {
                Some((Some(OwnedValue { bytes, content_type, deadline }), Vec::new()))
            }
            Write::Edit { edit, content_type, deadline } => self.with_entry(key, |base| {
                let Entry { version, body, .. } = base?;
                let bytes = edit.apply(body.value()?.bytes)?.into();
                let step = wire::Step { stamp: version.stamp.0, writer: version.writer.0, splices: edit.0 };
                Some((Some(OwnedValue { bytes, content_type, deadline }), vec![step]))
            }),
        }
    }
}
