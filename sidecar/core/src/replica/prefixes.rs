//! Prefix deletes that are still remembered. They are few, and each hides any number of keys.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Body, Entry, Key, KeyBuf, Seq, Version};

/// The bookkeeping for one prefix, roughly.
const OVERHEAD: usize = 128;

#[derive(Debug)]
pub(super) struct DeadPrefix {
    pub prefix: KeyBuf,
    pub version: Version,
    pub seq: Seq,
    /// The uptime at which it arrived.
    pub since: Duration,
}

impl DeadPrefix {
    pub fn entry(&self) -> Entry<'_> {
        Entry { key: self.prefix.as_key(), version: self.version, body: Body::DeadPrefix }
    }
}

/// Position in the log, then order of arrival, since records from the disk share one position.
type Order = (Seq, u64);

#[derive(Debug, Default)]
pub(super) struct Prefixes {
    records: BTreeMap<Order, DeadPrefix>,
    by_prefix: HashTable<Order>,
    /// How many prefixes there are of each length: the only lengths that a lookup needs to try.
    lengths: BTreeMap<usize, usize>,
    arrivals: u64,
    bytes: usize,
}

impl Prefixes {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    fn find(&self, prefix: Key) -> Option<Order> {
        self.by_prefix
            .find(xxh3_64(prefix.name), |order| self.records[order].prefix.as_key() == prefix)
            .copied()
    }

    pub fn get(&self, prefix: Key) -> Option<&DeadPrefix> {
        self.find(prefix).map(|order| &self.records[&order])
    }

    /// The newest delete that covers a key.
    pub fn covering(&self, key: Key) -> Option<&DeadPrefix> {
        let found = self
            .lengths
            .range(..=key.name.len())
            .filter_map(|(len, _)| self.find(Key { name: &key.name[..*len], ..key }));
        found.map(|order| &self.records[&order]).max_by_key(|record| record.version)
    }

    pub fn within(&self, slots: Range<Seq>) -> impl Iterator<Item = &DeadPrefix> {
        self.records.range((slots.start, 0)..(slots.end, 0)).map(|(_, record)| record)
    }

    pub fn iter(&self) -> impl Iterator<Item = &DeadPrefix> {
        self.records.values()
    }

    pub fn insert(&mut self, record: DeadPrefix) {
        self.remove(record.prefix.as_key());
        self.arrivals += 1;
        let (order, hash) = ((record.seq, self.arrivals), xxh3_64(&record.prefix.name));
        self.bytes += record.prefix.name.len() + OVERHEAD;
        *self.lengths.entry(record.prefix.name.len()).or_default() += 1;
        self.records.insert(order, record);
        self.by_prefix.insert_unique(hash, order, |order| xxh3_64(&self.records[order].prefix.name));
    }

    pub fn remove(&mut self, prefix: Key) {
        let Some(order) = self.find(prefix) else { return };
        if let Ok(slot) = self.by_prefix.find_entry(xxh3_64(prefix.name), |other| *other == order) {
            slot.remove();
        }
        self.records.remove(&order);
        self.bytes -= prefix.name.len() + OVERHEAD;
        self.lengths.entry(prefix.name.len()).and_modify(|count| *count -= 1);
        self.lengths.retain(|_, count| *count > 0);
    }
}
