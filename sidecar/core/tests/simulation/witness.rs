//! Guarantees 1 and 3 on one running member: every change that a reader could see moves its key forward.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, Sender, channel};

use covey_core::{Body, Cause, Entry, Key, Millis, Node, Observer, Value, Version};

use crate::ledger::{Ledger, Mark};
use crate::operations::LOCK;
use crate::script::Id;

#[derive(Debug)]
struct Change {
    key: String,
    version: Version,
    fate: Result<(Vec<u8>, Option<Millis>), Cause>,
}

#[derive(Debug)]
struct Tap(Sender<Change>, Sender<String>);

impl Observer for Tap {
    fn changed(&mut self, entry: Entry, _: Option<(Version, Value)>) {
        let fate = match entry.body {
            Body::Live(value) => Ok((value.bytes.to_vec(), value.deadline)),
            Body::Dead(cause) => Err(cause),
            Body::DeadPrefix => Err(Cause::Deleted),
        };
        let key = String::from_utf8_lossy(entry.key.name).into();
        self.0.send(Change { key, version: entry.version, fate }).expect("the witness outlives its node");
    }

    fn dropped(&mut self, key: Key) {
        self.1.send(String::from_utf8_lossy(key.name).into()).expect("the witness outlives its node");
    }
}

#[derive(Debug)]
pub struct Witness {
    changes: Receiver<Change>,
    seen: BTreeMap<String, Mark>,
    read_only: bool,
    drops: Receiver<String>,
    /// The keys that a hot edge has dropped at some time, and whether it can still be held to their versions.
    dropped: BTreeSet<String>,
    pub trusts_the_cores: bool,
}

impl Witness {
    pub fn attach(node: &mut Node) -> Self {
        let ((sender, changes), (dropper, drops)) = (channel(), channel());
        node.set_observer(Some(Box::new(Tap(sender, dropper))));
        let (seen, dropped, read_only) = (BTreeMap::new(), BTreeSet::new(), node.config().read_only);
        Self { changes, seen, read_only, drops, dropped, trusts_the_cores: true }
    }

    pub fn latest(&self, key: &str) -> Option<Mark> {
        self.seen.get(key).copied()
    }

    /// A delete of an absent key shows no change, and must hold all the same.
    pub fn saw(&mut self, key: &str, mark: Mark) {
        let seen = self.seen.entry(key.into()).or_insert(mark);
        *seen = mark.max(*seen);
    }

    /// Notes what loading a disk has done, which no reader saw.
    pub fn take_stock(&mut self, ledger: &mut Ledger) {
        while let Ok(change) = self.changes.try_recv() {
            self.seen.insert(change.key.clone(), note(&change, self.read_only, true, ledger));
        }
    }

    /// A member that resets its clock takes back what the wrong time has done, so its keys start afresh.
    pub fn check(&mut self, id: Id, ledger: &mut Ledger, joining: bool, clock_was_reset: bool) {
        self.dropped.extend(self.drops.try_iter());
        while let Ok(change) = self.changes.try_recv() {
            let (mut mark, key) = (note(&change, self.read_only, joining, ledger), &change.key);
            // A version that arrives expired by a faster clock has not been served here, and still may be.
            mark.dead &= change.fate != Err(Cause::Expired)
                || self.latest(key).is_some_and(|seen| seen.version == mark.version);
            if let Some(before) = self.latest(key).filter(|_| change.fate.is_ok()) {
                assert!(
                    mark >= before,
                    "guarantees 1 and 3: on m{id}, {key} went from {before:?} to {mark:?}"
                );
            }
            if change.fate == Err(Cause::Deleted) && !clock_was_reset && !self.read_only {
                assert!(
                    !ledger.must_stay(key, change.version),
                    "guarantee 4 or promise 5: m{id} buried {key}@{}",
                    change.version
                );
            }
            self.saw(key, mark);
        }
        if !self.trusts_the_cores {
            std::mem::take(&mut self.dropped).iter().for_each(|key| _ = self.seen.remove(key));
        }
        if clock_was_reset {
            self.seen.clear();
        }
    }
}

fn note(Change { key, version, fate }: &Change, read_only: bool, joining: bool, ledger: &mut Ledger) -> Mark {
    match fate {
        Ok((bytes, deadline)) => {
            ledger.record(key, *version, Some(Value { bytes, content_type: None, deadline: *deadline }));
        }
        // What a read-only member evicts is gone from that member alone.
        Err(Cause::Evicted) if read_only => return Mark { version: *version, dead: !joining },
        // No reader sees what a joiner evicts, and its upstream may hand it over again.
        Err(Cause::Evicted) if joining => {
            ledger.record_eviction(key, *version).lost = true;
            return Mark { version: *version, dead: false };
        }
        Err(Cause::Evicted) => _ = ledger.record_eviction(key, *version),
        // Only decisions delete the lock, and no client learns of each.
        Err(Cause::Deleted) if key == LOCK && !ledger.is_known(key, *version) => {
            _ = ledger.record(key, *version, None)
        }
        Err(_) => {}
    }
    Mark { version: *version, dead: fate.as_ref().is_err_and(|cause| *cause != Cause::Withheld) }
}
