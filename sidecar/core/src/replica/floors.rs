//! The highest stamp that was forgotten, for each of 4,096 buckets of keys.
//!
//! A key that is absent here and arrives from at or below its floor may have been deleted and forgotten,
//! so it is taken for dead. Buckets keep one recent delete from casting that doubt on every key.

use crate::Stamp;
use crate::digest::{LEAVES, Leaf};

const BUCKETS: usize = 4096;
pub(crate) const LEAVES_PER_FLOOR: usize = LEAVES / BUCKETS;

#[derive(Clone, Debug)]
pub(crate) struct Floors {
    stamps: Vec<Stamp>,
    changes: u64,
}

impl Floors {
    pub fn new() -> Self {
        Self { stamps: vec![Stamp::default(); BUCKETS], changes: 0 }
    }

    fn bucket(leaf: Leaf) -> usize {
        usize::from(leaf.0) / LEAVES_PER_FLOOR
    }

    pub fn of(&self, leaf: Leaf) -> Stamp {
        self.stamps[Self::bucket(leaf)]
    }

    /// Grows whenever a floor moves.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn highest(&self) -> Stamp {
        self.stamps.iter().copied().max().unwrap_or_default()
    }

    fn raise_bucket(&mut self, bucket: usize, stamp: Stamp) {
        if stamp > self.stamps[bucket] {
            self.stamps[bucket] = stamp;
            self.changes += 1;
        }
    }

    pub fn raise(&mut self, leaf: Leaf, stamp: Stamp) {
        self.raise_bucket(Self::bucket(leaf), stamp);
    }

    pub fn raise_all(&mut self, stamp: Stamp) {
        (0..BUCKETS).for_each(|bucket| self.raise_bucket(bucket, stamp));
    }

    /// Empty while nothing has been forgotten.
    pub fn export(&self) -> Vec<u64> {
        if self.changes == 0 { Vec::new() } else { self.stamps.iter().map(|stamp| stamp.0).collect() }
    }

    /// Gives the highest of those that were above their own.
    pub fn adopt(&mut self, floors: &[u64]) -> Stamp {
        let mut highest = Stamp::default();
        for (bucket, &stamp) in (0..BUCKETS).zip(floors) {
            if Stamp(stamp) > self.stamps[bucket] {
                highest = highest.max(Stamp(stamp));
                self.raise_bucket(bucket, Stamp(stamp));
            }
        }
        highest
    }

    /// Drops the floors that a wrong clock has set.
    pub fn clear_above(&mut self, limit: Stamp) {
        self.stamps.iter_mut().filter(|stamp| **stamp > limit).for_each(|stamp| *stamp = Stamp::default());
        self.changes += 1;
    }
}
