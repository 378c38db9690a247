//! A tree of XORed hashes of (key, version): a root over 64 shards of 32 branches of 32 leaves.
//!
//! The tree covers live entries. Dead ones have one sum for each shard, since members forget them at
//! different times. The hashes and the shape are part of the wire format.

use std::ops::Range;

use prefetch_index::prefetch_index;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::{Key, Version};

pub(crate) const SHARDS: usize = 64;
pub(crate) const FANOUT: usize = 32;
pub(crate) const BRANCHES: usize = SHARDS * FANOUT;
pub(crate) const LEAVES: usize = BRANCHES * FANOUT;

/// A key's hash, the same on every member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    pub fn of(key: Key) -> Self {
        Self(xxh3_64_with_seed(key.name, key.space.0.into()))
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    /// Its bits in a Bloom filter of one word.
    pub fn mark(self) -> u64 {
        [58, 52, 46, 40].into_iter().fold(0, |mark, shift| mark | 1 << (self.0 >> shift & 63))
    }

    pub fn leaf(self) -> Leaf {
        Leaf((self.0 >> 48) as u16)
    }

    /// What one version of this key adds to the sums.
    pub fn print(self, version: Version) -> u64 {
        let mut bytes = [0; 20];
        bytes[..8].copy_from_slice(&self.0.to_le_bytes());
        bytes[8..16].copy_from_slice(&version.stamp.0.to_le_bytes());
        bytes[16..].copy_from_slice(&version.writer.0.to_le_bytes());
        xxh3_64(&bytes)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Leaf(pub u16);

impl Leaf {
    pub fn shard(self) -> usize {
        usize::from(self.0) / (FANOUT * FANOUT)
    }
}

/// Some of the leaves of one shard.
#[derive(Clone, Debug, Default)]
pub(crate) struct LeafSet([u32; FANOUT]);

impl LeafSet {
    pub const ALL: Self = Self([u32::MAX; FANOUT]);

    pub fn of(leaves: &[u32]) -> Self {
        let mut set = Self::default();
        for leaf in leaves.iter().map(|leaf| *leaf as usize) {
            set.0[leaf / FANOUT % FANOUT] |= 1 << (leaf % FANOUT);
        }
        set
    }

    pub fn contains(&self, leaf: Leaf) -> bool {
        let leaf = usize::from(leaf.0);
        self.0[leaf / FANOUT % FANOUT] & 1 << (leaf % FANOUT) != 0
    }
}

/// The numbers of a node's children, on the level below it.
pub(crate) fn children(node: usize) -> Range<usize> {
    node * FANOUT..(node + 1) * FANOUT
}

#[derive(Debug)]
pub(crate) struct Digest {
    pub shards: [u64; SHARDS],
    pub branches: Vec<u64>,
    pub leaves: Vec<u64>,
    pub graves: [u64; SHARDS],
}

impl Digest {
    pub fn new() -> Self {
        Self {
            shards: [0; SHARDS],
            branches: vec![0; BRANCHES],
            leaves: vec![0; LEAVES],
            graves: [0; SHARDS],
        }
    }

    pub fn root(&self) -> u64 {
        self.shards.iter().fold(0, |root, sum| root ^ sum)
    }

    /// Prepares for a change of this key. The leaves are too many to stay in the processor's cache.
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch_index(&self.leaves, hash.leaf().0.into());
    }

    /// Adds an entry to the sums, or takes it out again.
    pub fn toggle(&mut self, hash: KeyHash, version: Version, live: bool) {
        let (leaf, print) = (hash.leaf(), hash.print(version));
        if live {
            self.leaves[usize::from(leaf.0)] ^= print;
            self.branches[usize::from(leaf.0) / FANOUT] ^= print;
            self.shards[leaf.shard()] ^= print;
        } else {
            self.graves[leaf.shard()] ^= print;
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShardSet(u64);

impl ShardSet {
    pub const ALL: Self = Self(u64::MAX);

    pub fn first(count: u32) -> Self {
        Self(!u64::MAX.unbounded_shl(count))
    }

    pub fn insert(&mut self, shard: usize) {
        self.0 |= 1 << shard;
    }

    pub fn contains(self, shard: usize) -> bool {
        self.0 >> shard & 1 == 1
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }
}
