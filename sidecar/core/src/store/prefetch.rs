//! Fetching the entries of many keys into the processor's cache at once, ahead of their use.
//!
//! One lookup must wait for its slot and then for its record. Many can wait together. Nothing here changes
//! what a read or a write does.

use super::{Store, TableHash};
use crate::Key;
use crate::digest::KeyHash;

/// More entries than this would push each other out again.
const MOST_KEYS: usize = 128;

impl Store {
    /// Prepares for the use of the first hundred or so of these keys.
    pub fn prefetch<'a>(&self, keys: impl IntoIterator<Item = Key<'a>>) {
        let mut slots = [(0, TableHash::default()); MOST_KEYS];
        let mut count = 0;
        for (slot, key) in slots.iter_mut().zip(keys) {
            *slot = (KeyHash::of(key).leaf().shard(), TableHash::of(key, self.seed));
            count += 1;
        }
        self.prefetch_slots(slots[..count].iter().copied());
    }

    /// As [`Store::prefetch`], by shard and hash.
    pub(crate) fn prefetch_slots(&self, slots: impl Iterator<Item = (usize, TableHash)> + Clone) {
        slots.clone().for_each(|(shard, hash)| self.shard(shard).prefetch_slot(hash));
        slots.for_each(|(shard, hash)| self.shard(shard).prefetch_record(hash));
    }
}
