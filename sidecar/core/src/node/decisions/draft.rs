//! Entries that have been decided and have yet to take effect. No reader sees them.

use bytes::Bytes;
use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::replica::as_delta;
use crate::{Body, Cause, Entry, Key, KeyBuf, Millis, Packer, Value, Version, wire};

/// An entry that owns its bytes.
#[derive(Clone, Debug)]
pub struct Drafted {
    pub key: KeyBuf,
    pub version: Version,
    /// `None` for a delete.
    pub value: Option<OwnedValue>,
    /// The edits that lead here from a value outside this draft, if any do.
    pub steps: Vec<wire::Step>,
}

#[derive(Clone, Debug)]
pub struct OwnedValue {
    pub bytes: Bytes,
    pub content_type: Option<Bytes>,
    pub deadline: Option<Millis>,
}

impl Drafted {
    /// Copies an entry, with other `bytes` if those are given.
    pub fn copy(entry: Entry, bytes: Option<Bytes>) -> Self {
        let value = entry.body.value().map(|value| OwnedValue {
            bytes: bytes.unwrap_or_else(|| Bytes::copy_from_slice(value.bytes)),
            content_type: value.content_type.map(Bytes::copy_from_slice),
            deadline: value.deadline,
        });
        Self { key: entry.key.to_buf(), version: entry.version, value, steps: Vec::new() }
    }

    pub fn entry(&self) -> Entry<'_> {
        let body = self.value.as_ref().map_or(Body::Dead(Cause::Deleted), |value| {
            let OwnedValue { bytes, content_type, deadline } = value;
            Body::Live(Value { bytes, content_type: content_type.as_deref(), deadline: *deadline })
        });
        Entry { key: self.key.as_key(), version: self.version, body }
    }
}

/// The last entry of each key, in the order of their first.
#[derive(Debug, Default)]
pub struct Draft {
    entries: Vec<Drafted>,
    index: HashTable<usize>,
    /// The memory that they will add to the store.
    pub growth: usize,
}

fn hash(key: Key) -> u64 {
    xxh3_64_with_seed(key.name, key.space.0.into())
}

impl Draft {
    pub fn entries(&self) -> &[Drafted] {
        &self.entries
    }

    fn position(&self, key: Key) -> Option<usize> {
        if self.entries.is_empty() {
            return None;
        }
        self.index.find(hash(key), |at| self.entries[*at].key.as_key() == key).copied()
    }

    pub fn get(&self, key: Key) -> Option<&Drafted> {
        self.position(key).map(|at| &self.entries[at])
    }

    /// An edit of an entry here goes on from that entry's steps. A value that began here has none.
    pub fn insert(&mut self, mut new: Drafted) {
        let Some(at) = self.position(new.key.as_key()) else {
            let (entries, new_hash) = (&mut self.entries, hash(new.key.as_key()));
            entries.push(new);
            self.index.insert_unique(new_hash, entries.len() - 1, |at| hash(entries[*at].key.as_key()));
            return;
        };
        let old = &mut self.entries[at];
        if new
            .steps
            .first()
            .is_some_and(|step| (step.stamp, step.writer) == (old.version.stamp.0, old.version.writer.0))
        {
            let own = std::mem::replace(&mut new.steps, std::mem::take(&mut old.steps));
            if !new.steps.is_empty() {
                new.steps.extend(own);
            }
        }
        *old = new;
    }

    /// Moves all of a later draft here.
    pub fn absorb(&mut self, later: &mut Self) {
        self.growth += later.growth;
        later.entries.drain(..).for_each(|entry| self.insert(entry));
        later.clear();
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.index.clear();
        self.growth = 0;
    }

    /// The entries as a batch, and those of them that it has as deltas.
    pub fn pack(&self) -> (wire::Batch, Vec<Drafted>) {
        let (mut packer, mut edited) = (Packer::new(usize::MAX), Vec::new());
        for drafted in &self.entries {
            match as_delta(drafted.entry(), &drafted.steps) {
                Some(delta) => {
                    packer.push_delta(delta, 0);
                    edited.push(drafted.clone());
                }
                None => packer.push(drafted.entry()),
            }
        }
        (packer.finish(), edited)
    }
}
