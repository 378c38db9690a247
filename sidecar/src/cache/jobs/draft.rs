//! This member's copy as a keyspace. Writes are only drafted, for a commit here or on the decider.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use covey_commands::Keyspace;
use covey_core::{Key, Millis, NotHeld, Space, Value, Version, Write};

use super::perform::{Common, Venue};
use super::wire::{self, Change, Commit, Name, Seen};
use crate::cache::check_key;
use crate::cache::report::Tally;
use crate::hub::wall_time;

/// What a key takes in a draft beside its bytes, roughly.
const OVERHEAD: usize = 2 * size_of::<Change>();
/// So many keys are fetched for a job at a time.
const MOST_LACKING: usize = 1024;

#[derive(Debug)]
pub struct Draft<'a> {
    pub common: Common<'a>,
    now: OnceCell<Millis>,
    /// Counts hits and misses.
    tally: Option<&'a Tally>,
    /// The versions that were read, unless nobody will ask.
    seen: Option<BTreeMap<Name, Option<wire::Version>>>,
    /// A key has changed between two reads.
    is_torn: bool,
    changes: BTreeMap<Name, Change>,
}

impl<'a> Draft<'a> {
    /// For one read, or for work under the node's lock.
    pub fn unchecked(common: Common<'a>, tally: Option<&'a Tally>) -> Self {
        Self { common, now: OnceCell::new(), tally, seen: None, is_torn: false, changes: BTreeMap::new() }
    }

    pub fn checked(common: Common<'a>) -> Self {
        Self { seen: Some(BTreeMap::new()), ..Self::unchecked(common, None) }
    }

    /// `None` if what was read has changed already.
    pub fn into_commit(self) -> Option<Commit> {
        let seen = self.seen.into_iter().flatten().map(|(name, version)| Seen { name, version }).collect();
        (!self.is_torn).then(|| Commit { seen, changes: self.changes.into_values().collect() })
    }

    /// Shows `f` the value in the store, if there is one.
    fn read_stored(&mut self, key: Key, f: impl FnOnce(Value)) -> Option<Version> {
        let found =
            match self.common.store.try_read(key, || self.now(), |version, value| (f(value), version).1) {
                Ok(found) => found,
                Err(NotHeld) if check_key(key).is_err() => None,
                Err(NotHeld) => {
                    let keys = self.common.lacks.get_or_insert_default();
                    keys.extend((keys.len() < MOST_LACKING).then(|| key.to_buf()));
                    return None;
                }
            };
        if let Some(tally) = self.tally.filter(|_| !key.space.is_internal()) {
            if found.is_some() { &tally.hits } else { &tally.misses }.fetch_add(1, Relaxed);
        }
        if let Some(seen) = &mut self.seen {
            let (known, found) = (seen.len(), found.map(Into::into));
            if self.common.exceeded.is_none() {
                self.is_torn |= *seen.entry(Name::of(key)).or_insert(found) != found;
            }
            self.common.take_room((seen.len() - known) * (OVERHEAD + key.name.len()));
        }
        found
    }

    fn draft(&mut self, change: Change) {
        let size = |change: &Change| {
            OVERHEAD + change.name.key().name.len() + change.bytes.as_ref().map_or(0, Bytes::len)
        };
        self.common.room += self.changes.remove(&change.name).as_ref().map_or(0, size);
        if self.common.take_room(size(&change)) {
            self.changes.insert(change.name.clone(), change);
        }
    }
}

impl Keyspace for Draft<'_> {
    fn now(&self) -> Millis {
        *self.now.get_or_init(|| self.common.store.time(wall_time()))
    }

    fn read(&mut self, key: Key, f: &mut dyn FnMut(Option<Value>)) {
        if !self.changes.is_empty()
            && let Some(change) = self.changes.get(&Name::of(key))
        {
            f(change.value().filter(|value| !value.is_expired(self.now())));
        } else if self.read_stored(key, |value| f(Some(value))).is_none() {
            f(None);
        }
    }

    fn write(&mut self, key: Key, write: Write) {
        let (bytes, content_type, deadline) = match write {
            Write::Delete => (None, None, None),
            Write::Put { bytes, content_type, deadline } => (Some(bytes), content_type, deadline),
            Write::Edit { edit, content_type, deadline } => {
                // Only in a torn draft can the base be missing.
                let mut bytes = None;
                self.read(key, &mut |base| bytes = base.and_then(|base| edit.apply(base.bytes)));
                (bytes.map(Bytes::from), content_type, deadline)
            }
        };
        let deadline = deadline.map(|deadline| deadline.0);
        self.draft(Change { name: Name::of(key), bytes, content_type, deadline, renews: None });
    }

    fn renew(&mut self, key: Key, deadline: Option<Millis>) {
        let (name, deadline) = (Name::of(key), deadline.map(|deadline| deadline.0));
        if let Some(change) = self.changes.get_mut(&name) {
            change.deadline = deadline;
            return;
        }
        let (mut bytes, mut content_type) = (None, None);
        let version = self.read_stored(key, |value| {
            bytes = Some(Bytes::copy_from_slice(value.bytes));
            content_type = value.content_type.map(Bytes::copy_from_slice);
        });
        if let Some(version) = version {
            self.draft(Change { name, bytes, content_type, deadline, renews: Some(version.into()) });
        }
    }

    fn names(&mut self, space: Space, cursor: u16, wanted: usize, f: &mut dyn FnMut(&[u8])) -> Option<u16> {
        let now = self.now();
        let is_live = |change: &Change| change.value().is_some_and(|value| !value.is_expired(now));
        let written = self.changes.values().map(|change| (change.name.key(), is_live(change)));
        self.common.names((space, cursor, wanted), written, f)
    }

    fn publish(&mut self, channel: &[u8], message: &[u8]) -> usize {
        self.common.publish(channel, message)
    }
}

impl Venue for Draft<'_> {
    fn version(&mut self, key: Key) -> Option<Version> {
        self.read_stored(key, |_| {})
    }
}
