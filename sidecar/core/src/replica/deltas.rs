//! The latest edits of large values, kept so that a peer can be sent the edit in place of the value.
//!
//! They are only a shortcut: an entry whose edit has been dropped from here travels whole.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use prost::Message;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Replica;
use crate::digest::KeyHash;
use crate::edit::splice;
use crate::packed::{pack_entry, take_entry};
use crate::{Body, Damage, Entry, Key, Seq, Stamp, Value, Version, WriterId, wire};

/// A smaller value is as cheap to send. A larger one could not be sent in answer to a Want.
const WORTHWHILE: RangeInclusive<usize> = 512..=16 << 20;
/// Each step costs its receiver a copy of the value.
const MOST_STEPS: usize = 64;
const MOST_BYTES: usize = 1 << 20;
/// The bookkeeping for one step or splice, roughly.
const OVERHEAD: usize = 64;

/// How a version came from the one that this member held before it.
#[derive(Debug)]
struct Derivation {
    base: Base,
    steps: Vec<wire::Step>,
}

/// A value that is about to be edited, and its place in the log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Base {
    version: Version,
    seq: Seq,
}

#[derive(Debug, Default)]
pub(super) struct Derivations {
    /// By the print of the key and the resulting version.
    known: BTreeMap<u64, Derivation>,
    ages: VecDeque<(u64, usize)>,
    bytes: usize,
}

/// What a delta turned out to be.
#[derive(Debug)]
pub(crate) enum Expansion<'a> {
    /// The key has a value that is at least as new.
    Known,
    Value {
        bytes: Vec<u8>,
        base: Base,
        steps: &'a [wire::Step],
    },
    BaseMissing,
}

fn base_of(step: &wire::Step) -> Version {
    Version { stamp: Stamp(step.stamp), writer: WriterId(step.writer) }
}

fn checksum(head: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(head))
}

/// The entry that a delta stands for, with a value of no bytes.
pub(crate) fn head_of(delta: &wire::Delta) -> Result<(Entry<'_>, Value<'_>), Damage> {
    take_entry(&mut &delta.head[..])
        .and_then(|entry| Some((entry, entry.body.value()?)))
        .ok_or(Damage::Malformed)
}

/// An entry as the steps that lead to it, if that at least halves it.
pub(crate) fn as_delta(entry: Entry, steps: &[wire::Step]) -> Option<wire::Delta> {
    let value = entry.body.value().filter(|value| WORTHWHILE.contains(&value.bytes.len()))?;
    let size = steps.iter().map(Message::encoded_len).sum::<usize>();
    ((1..=MOST_STEPS).contains(&steps.len()) && size <= value.bytes.len() / 2).then(|| {
        let mut head = Vec::new();
        pack_entry(Entry { body: Body::Live(Value { bytes: &[], ..value }), ..entry }, &mut head);
        wire::Delta { checksum: checksum(&head, value.bytes), head: head.into(), steps: steps.to_vec() }
    })
}

impl Replica {
    /// Shows `f` a key's value, expired or not.
    fn with_base<R>(&self, key: Key, f: impl FnOnce(Base, &[u8]) -> R) -> Option<R> {
        let shard = self.store.shard(KeyHash::of(key).leaf().shard());
        let place = shard.find(shard.hash(key), key)?;
        let (entry, seq) = (shard.entry(place), self.log.widen(shard.record(place).marks().seq));
        Some(f(Base { version: entry.version, seq }, entry.body.value()?.bytes))
    }

    /// The key's value, if the first of the steps starts from it.
    pub(super) fn base_of_steps(&self, key: Key, steps: &[wire::Step]) -> Option<Base> {
        let first = steps.first()?;
        self.with_base(key, |base, _| base).filter(|base| base.version == base_of(first))
    }

    /// Notes how a value of `len` bytes came about.
    pub fn derived(&mut self, (key, version, len): (Key, Version, usize), base: Base, steps: &[wire::Step]) {
        let limit = MOST_BYTES.min(self.config.max_memory / 64);
        let weight = |step: &wire::Step| step.encoded_len() + OVERHEAD * (2 + step.splices.len());
        let (print, weight) = (KeyHash::of(key).print(version), steps.iter().map(weight).sum());
        if !WORTHWHILE.contains(&len) || weight > limit {
            return;
        }
        // A slice of a frame would keep the whole frame in memory.
        let mut steps = steps.to_vec();
        for splice in steps.iter_mut().flat_map(|step| &mut step.splices) {
            splice.insert = bytes::Bytes::copy_from_slice(&splice.insert);
        }
        let Derivations { known, ages, bytes } = &mut self.derivations;
        known.insert(print, Derivation { base, steps });
        ages.push_back((print, weight));
        *bytes += weight;
        while let Some((oldest, weight)) = ages.pop_front_if(|_| *bytes > limit) {
            known.remove(&oldest);
            *bytes -= weight;
        }
    }

    /// The entry as a delta for a peer that has the log before `covered`, if that at least halves it.
    pub(super) fn delta(&self, entry: Entry, covered: Seq) -> Option<wire::Delta> {
        let value = entry.body.value().filter(|value| WORTHWHILE.contains(&value.bytes.len()))?;
        let (hash, mut version) = (KeyHash::of(entry.key), entry.version);
        let (mut steps, mut size) = (VecDeque::new(), 0);
        loop {
            let derivation = self.derivations.known.get(&hash.print(version))?;
            for step in derivation.steps.iter().rev() {
                size += step.encoded_len();
                steps.push_front(step.clone());
            }
            if steps.len() > MOST_STEPS || size > value.bytes.len() / 2 {
                return None;
            } else if derivation.base.seq < covered {
                break;
            }
            version = derivation.base.version;
        }
        as_delta(entry, steps.make_contiguous())
    }

    pub fn expand<'a>(&self, head: Entry, delta: &'a wire::Delta) -> Expansion<'a> {
        let expansion = self.with_base(head.key, |base, held| {
            if base.version >= head.version {
                return Some(Expansion::Known);
            }
            let first = delta.steps.iter().position(|step| base_of(step) == base.version)?;
            let steps = Some(&delta.steps[first..]).filter(|steps| steps.len() <= MOST_STEPS)?;
            let start = splice(held, &steps[0].splices)?;
            let bytes = steps[1..].iter().try_fold(start, |bytes, step| splice(&bytes, &step.splices))?;
            (checksum(&delta.head, &bytes) == delta.checksum).then_some(Expansion::Value {
                bytes,
                base,
                steps,
            })
        });
        expansion.flatten().unwrap_or(Expansion::BaseMissing)
    }
}
