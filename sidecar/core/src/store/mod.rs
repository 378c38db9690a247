//! The entries in memory, and the ways to read them.
//!
//! Any thread may read, and a read of one key locks one shard. Only the replica changes entries.

mod arena;
mod heat;
mod index;
mod partial;
mod pool;
mod prefetch;
mod record;
mod sections;
mod shard;
mod standing;
mod table;
mod values;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};

pub(crate) use arena::{Bookmark, Place, STUBBORN_GARBAGE};
use heat::{Heat, Hints};
pub use partial::NotHeld;
use pool::Pool;
pub(crate) use prefetch::LOOKAHEAD;
pub use prefetch::Spot;
pub(crate) use record::{Marks, Since};
pub(crate) use shard::{Footprint, Shard};
pub(crate) use standing::Standing;
pub(crate) use table::TableHash;

use crate::digest::{KeyHash, SHARDS};
use crate::{Entry, Key, Millis, Packer, Pins, Value, Version};

#[derive(Debug)]
pub struct Store {
    shards: Box<[Mutex<Shard>]>,
    pool: Arc<Pool>,
    seed: u64,
    /// The replica's steady time, below which a reader's clock is not believed.
    time: AtomicU64,
    epoch: AtomicU8,
    hinting: AtomicBool,
    /// Set if the store holds only these keys in full.
    pins: OnceLock<Pins>,
    has_all_pinned: AtomicBool,
}

/// How far a walk over the whole store has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Walk {
    shard: usize,
    dead: bool,
    bookmark: Bookmark,
}

impl Store {
    pub(crate) fn new(seed: u64, memory_limit: usize) -> Self {
        let pool = Arc::new(Pool::new(memory_limit));
        let shard = |index| Mutex::new(Shard::new(index, seed, &pool, Hints::new(memory_limit)));
        Self {
            shards: (0..SHARDS).map(shard).collect(),
            pool,
            seed,
            time: AtomicU64::new(0),
            epoch: AtomicU8::new(1),
            hinting: AtomicBool::new(false),
            pins: OnceLock::new(),
            has_all_pinned: AtomicBool::new(false),
        }
    }

    pub(crate) fn shard(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].lock()
    }

    /// The time by which deadlines are judged, given the wall clock's.
    pub fn time(&self, wall: Millis) -> Millis {
        wall.max(Millis(self.time.load(Relaxed)))
    }

    pub(crate) fn set_time(&self, time: Millis) {
        self.time.store(time.0, Relaxed);
    }

    /// Shows a key's value to `f`, under the shard's lock. The clock is read only if there is a deadline.
    pub fn read<R>(
        &self,
        key: Key,
        wall: impl FnOnce() -> Millis,
        f: impl FnOnce(Version, Value) -> R,
    ) -> Option<R> {
        self.try_read(key, wall, f).ok().flatten()
    }

    /// As [`Store::read`], but tells a key that has no value from one of which a hot edge knows nothing.
    #[inline]
    pub fn try_read<R>(
        &self,
        key: Key,
        wall: impl FnOnce() -> Millis,
        f: impl FnOnce(Version, Value) -> R,
    ) -> Result<Option<R>, NotHeld> {
        let mut shard = self.shard(KeyHash::of(key).leaf().shard());
        let place = match shard.find(shard.hash(key), key) {
            Some(place) if place.is_live() => place,
            place => return self.check_known(key, &shard, place).map(|()| None),
        };
        shard.warm(place, self.epoch.load(Relaxed), self.hinting.load(Relaxed));
        let entry = shard.entry(place);
        let is_expired = |value: &Value| value.deadline.is_some() && value.is_expired(self.time(wall()));
        Ok(match entry.body.value() {
            Some(value) if !is_expired(&value) => Some(f(entry.version, value)),
            _ => None,
        })
    }

    /// The live keys under a prefix. A key that expired counts until the next sweep.
    pub fn count(&self, prefix: Key) -> u64 {
        self.shards.iter().map(|shard| shard.lock().count(prefix) as u64).sum()
    }

    /// Shows `f` the values under a prefix in key order, beginning after `after`, until it breaks.
    /// The whole store is locked meanwhile.
    pub fn scan(
        &self,
        prefix: Key,
        after: Option<&[u8]>,
        wall: Millis,
        mut f: impl FnMut(Key, Version, Value) -> ControlFlow<()>,
    ) {
        // Building an index takes a while, and must hold up its own shard only.
        self.shards.iter().for_each(|shard| shard.lock().ensure_index());
        let shards: Vec<_> = self.shards.iter().map(Mutex::lock).collect();
        let before = |key: Key| key < prefix || after.is_some_and(|name| key <= Key { name, ..prefix });
        let mut runs: Vec<_> =
            shards.iter().filter_map(|shard| Some((shard, shard.ordered(before)?))).collect();
        let mut places = vec![None; runs.len()];
        let mut advance = |run: usize, places: &mut [Option<_>]| {
            let (shard, rest) = &mut runs[run];
            let shard = *shard;
            let place = rest.next()?;
            places[run] = Some((shard, place));
            let key = shard.record(place).key();
            key.starts_with(prefix).then_some(Reverse((key.name, run)))
        };
        let mut heads: BinaryHeap<_> =
            (0..places.len()).filter_map(|run| advance(run, &mut places)).collect();
        let now = self.time(wall);
        while let Some(Reverse((_, run))) = heads.pop() {
            if let Some(entry) = places[run].map(|(shard, place)| shard.entry(place))
                && let Some(value) = entry.body.value().filter(|value| !value.is_expired(now))
                && f(entry.key, entry.version, value).is_break()
            {
                return;
            }
            heads.extend(advance(run, &mut places));
        }
    }

    /// Shows `f` live and dead entries, in no order, until it breaks: that entry is then the next one.
    /// Returns `None` at the end. An entry that is held throughout is shown at least once.
    pub fn walk(&self, at: Walk, mut f: impl FnMut(Entry) -> ControlFlow<()>) -> Option<Walk> {
        self.visit(at, |shard, place| f(shard.entry(place)))
    }

    /// Walks on until `out` is full, and packs each entry with what it has earned against eviction.
    pub fn pack(&self, at: Walk, out: &mut Packer) -> Option<Walk> {
        self.visit(at, |shard, place| {
            if out.is_full() {
                return ControlFlow::Break(());
            }
            out.push(shard.entry(place));
            shard.pack_standing(place, out);
            ControlFlow::Continue(())
        })
    }

    fn visit(&self, mut at: Walk, mut f: impl FnMut(&Shard, Place) -> ControlFlow<()>) -> Option<Walk> {
        while at.shard < SHARDS {
            let shard = self.shard(at.shard);
            // The dead come second, so that a key that dies during the walk is still met.
            for (place, _) in shard.scan(!at.dead, at.bookmark) {
                if f(&shard, place).is_break() {
                    return Some(Walk { bookmark: shard.bookmark(place), ..at });
                }
            }
            at = Walk {
                shard: at.shard + usize::from(at.dead),
                dead: !at.dead,
                bookmark: Bookmark::default(),
            };
        }
        None
    }

    /// Gives freed memory to the kernel, but for a reserve that suits a store of `size` bytes.
    /// The caller must hold no shard.
    pub(crate) fn trim(&self, size: usize) {
        let move_down =
            |owner: pool::Owner| self.pool.move_down(self.shard(owner.shard.into()).block_mut(owner));
        self.pool.compact(pool::reserve(size), move_down);
    }

    pub(crate) fn next_epoch(&self) {
        self.epoch.store(self.epoch.load(Relaxed) % Heat::EPOCHS + 1, Relaxed);
    }

    pub(crate) fn epoch(&self) -> u8 {
        self.epoch.load(Relaxed)
    }

    /// The epoch, while reads are worth a hint.
    pub(crate) fn hinted_epoch(&self) -> Option<u8> {
        self.hinting.load(Relaxed).then(|| self.epoch())
    }

    /// Counts a read that another member has had to ask for.
    pub(crate) fn note_read(&self, shard: &mut Shard, place: Place) {
        shard.warm(place, self.epoch(), self.hinting.load(Relaxed));
    }

    pub(crate) fn set_hinting(&self, hinting: bool) {
        self.hinting.store(hinting, Relaxed);
    }

    pub(crate) fn take_hints(&self) -> Vec<u8> {
        self.shards.iter().flat_map(|shard| shard.lock().hints.take()).collect()
    }

    /// Counts another member's reads as if they were made here. With `pass_on` they are hinted again.
    pub(crate) fn heed(&self, hints: &[u8], pass_on: bool) {
        for key in Hints::unpack(hints) {
            let mut shard = self.shard(KeyHash::of(key).leaf().shard());
            if let Some(place) = shard.find(shard.hash(key), key).filter(|place| place.is_live()) {
                shard.warm(place, self.epoch.load(Relaxed), pass_on);
            }
        }
    }
}
