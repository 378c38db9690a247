//! How memory is counted, and kept within its limit.
//!
//! A core member that takes a write evicts at a *soft* limit, a little below the real one. Its evictions
//! reach the others before they are full themselves, so one write does not evict a key on each member.
//!
//! Garbage in pages is not counted, since it differs between members that hold the same entries. Compaction
//! keeps it within what the entries leave of the limit, and a little more.
//!
//! A shard also has a limit of its own, of about 1.75 GiB of pages for the living and a quarter of that for
//! the dead. A very large cache can reach it, and so can keys that were chosen to share a shard.

use std::cmp::Reverse;

use super::{Origin, Replica, Shedding, Strain};
use crate::Entry;
use crate::digest::SHARDS;
use crate::store::{Footprint, STUBBORN_GARBAGE, Shard, Spot};

/// Epochs in the time that it takes to write as much as the limit.
const EPOCHS_PER_FILL: usize = 8;
/// Choosing victims looks at every shard, so it is done for up to this many bytes more than is needed.
const EVICTION_BATCH: usize = 64 << 10;

/// Resident memory may pass the limit by a tenth. The rest of the process needs 4 MiB of that, and garbage gets
/// a quarter of what is left.
fn leeway(limit: usize) -> usize {
    (limit / 10).saturating_sub(4 << 20) / 4
}

#[derive(Debug)]
pub(super) struct Memory {
    shards: [Footprint; SHARDS],
    total: Footprint,
    /// What the process has room for. It lowers the configured limit.
    ceiling: usize,
    /// What decisions will add when they take effect.
    reserved: usize,
    written_in_epoch: usize,
    /// An epoch has ended since the gate was last looked at.
    may_soon_forget: bool,
    last_to_forget: usize,
}

impl Memory {
    pub fn new() -> Self {
        let nothing = Footprint::default();
        Self {
            shards: [nothing; SHARDS],
            total: nothing,
            ceiling: usize::MAX,
            reserved: 0,
            written_in_epoch: 0,
            may_soon_forget: false,
            last_to_forget: 0,
        }
    }

    pub fn measure(&mut self, index: usize, shard: &Shard) {
        let (before, after) = (self.shards[index], shard.footprint());
        self.total = Footprint {
            all: self.total.all + after.all - before.all,
            dead: self.total.dead + after.dead - before.dead,
            garbage: self.total.garbage + after.garbage - before.garbage,
        };
        self.shards[index] = after;
    }

    pub fn dead(&self) -> usize {
        self.total.dead
    }

    /// Only the fuller shards give, so that none gets down to its latest deletes.
    pub fn next_to_forget(&mut self) -> usize {
        loop {
            let next = self.next_shard();
            if self.shards[next].dead >= self.total.dead / SHARDS {
                return next;
            }
        }
    }

    pub fn next_shard(&mut self) -> usize {
        self.last_to_forget = (self.last_to_forget + 1) % SHARDS;
        self.last_to_forget
    }
}

impl Replica {
    /// The bytes that count against the limit.
    pub fn used(&self) -> usize {
        let passing = self.shedding.as_ref().map_or(0, Shedding::passing_bytes);
        self.memory.total.all.saturating_sub(passing) + self.prefixes.bytes() + self.log.bytes()
    }

    pub(super) fn dead_bytes(&self) -> usize {
        self.memory.total.dead + self.prefixes.bytes()
    }

    pub fn limit(&self, soft: bool) -> usize {
        let limit = self.config.max_memory.min(self.memory.ceiling);
        limit - if soft { limit / 32 + self.set_aside(limit) } else { 0 }
    }

    /// Eviction leaves each shard with pages that are partly empty. A tenth of a small limit cannot cover them.
    fn set_aside(&self, limit: usize) -> usize {
        let uncovered = STUBBORN_GARBAGE.saturating_sub(leeway(limit)).min(limit / 10);
        if self.config.reject_when_full { 0 } else { uncovered }
    }

    pub fn is_nearly_full(&self) -> bool {
        self.used() > self.limit(true) / 4 * 3
    }

    pub fn set_ceiling(&mut self, bytes: usize) {
        self.memory.ceiling = bytes;
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.memory.reserved = bytes;
    }

    /// How much a write would add, beside what is reserved. `None` if there is no room for it.
    pub fn room_for(&self, entry: &Entry) -> Option<usize> {
        if self.is_too_strained_for(entry, Strain::RefusesWrites) {
            return None;
        } else if !self.config.reject_when_full {
            return (Shard::cost(entry) <= self.limit(false) / 2).then_some(0);
        }
        let Spot { shard, hash } = self.store.spot(entry.key);
        let shard = self.store.shard(shard);
        let held = shard.find(hash, entry.key).map(|place| shard.entry(place));
        let growth = Shard::cost(entry).saturating_sub(held.as_ref().map_or(0, Shard::cost));
        (!entry.is_live() || self.has_room(&shard, entry, held.as_ref(), Origin::Here)).then_some(growth)
    }

    pub(super) fn has_room(
        &self,
        shard: &Shard,
        entry: &Entry,
        held: Option<&Entry>,
        origin: Origin,
    ) -> bool {
        let (cost, freed) = (Shard::cost(entry), held.map_or(0, Shard::cost));
        // A hot edge has made its room before.
        if origin == Origin::Decision || self.shedding.is_some() {
            true
        } else if self.config.reject_when_full {
            // A disk may tell of a new value before the delete that made room for it.
            let ahead = if origin == Origin::Disk { self.limit(false) / 8 } else { 0 };
            let limit = (self.limit(origin == Origin::Here) + ahead).saturating_sub(self.memory.reserved);
            let fits = || self.used() + cost - freed + shard.surcharge(entry, held.is_none()) <= limit;
            !shard.is_crowded(true) && (cost <= freed || fits())
        } else {
            cost <= self.limit(false) / 2
        }
    }

    pub(super) fn note_written(&mut self, cost: usize) {
        self.memory.written_in_epoch += cost;
        if self.memory.written_in_epoch >= self.limit(false) / EPOCHS_PER_FILL {
            self.memory.written_in_epoch = 0;
            self.store.next_epoch();
            self.memory.may_soon_forget = true;
        }
    }

    /// What an entry adds, if that is too much to be taken before the room for it is made.
    pub(super) fn needs_room_first(&self, entry: &Entry, held: Option<&Entry>) -> Option<usize> {
        entry.body.value().filter(|value| value.bytes.len() > EVICTION_BATCH && self.shedding.is_none())?;
        Some(Shard::cost(entry).saturating_sub(held.map_or(0, Shard::cost)))
    }

    /// Brings memory back under the limit, or under the `soft` one.
    pub fn make_room(&mut self, soft: bool) {
        self.make_room_for(0, soft);
    }

    /// As [`Replica::make_room`], with so many bytes to spare.
    pub(super) fn make_room_for(&mut self, coming: usize, soft: bool) {
        let limit = self.limit(false);
        if std::mem::take(&mut self.memory.may_soon_forget) && self.shedding.is_none() {
            self.look_ahead();
        }
        if self.used() + coming + self.memory.total.garbage < limit / 2 {
            return self.store.trim(limit);
        } else if self.shedding.is_some() {
            self.shed(coming);
        } else if self.used() + coming + self.slack() > self.limit(true) {
            self.drop_entries(coming, soft);
        }
        let most = limit.saturating_add(leeway(limit)) - self.set_aside(limit);
        // With less garbage than a share of the whole, compaction would copy too much for what it frees.
        let least = STUBBORN_GARBAGE.max(limit / 32);
        while self.memory.total.garbage > most.saturating_sub(self.used() + coming).max(least)
            && self.squeeze()
        {}
        self.store.trim(limit);
    }

    /// What dead entries may take in a full cache, if the gate lets the rest be forgotten.
    pub(super) fn share_of_the_dead(&self) -> usize {
        self.limit(false) / if self.config.reject_when_full { 64 } else { 16 }
    }

    /// How much more than is needed is freed at a time.
    pub(super) fn slack(&self) -> usize {
        (self.limit(false) / 256).min(EVICTION_BATCH)
    }

    fn drop_entries(&mut self, coming: usize, soft: bool) {
        let slack = self.slack();
        let over = |replica: &Self, soft| (replica.used() + coming).saturating_sub(replica.limit(soft));
        loop {
            while self.dead_bytes() > self.share_of_the_dead()
                && self.used() + coming + slack > self.limit(true)
                && self.forget_oldest()
            {}
            // An eviction leaves one more dead entry, so the rest of the cache is not given up for them.
            let is_futile = self.strain() >= Strain::RefusesWrites && over(self, false) == 0;
            if over(self, soft) == 0 || is_futile {
                return;
            }
            if self.config.reject_when_full || !self.evict(over(self, soft) + slack) {
                break;
            }
        }
        // Nothing can be evicted. An index can be built again, and what is forgotten cannot.
        self.drop_indexes(self.limit(false).saturating_sub(coming));
        while over(self, false) > 0 && self.dead_bytes() > 0 {
            if !self.forget_oldest() {
                self.forget_in_spite_of_the_gate();
            }
        }
    }

    /// Stops when no more than `target` bytes are used.
    pub(super) fn drop_indexes(&mut self, target: usize) {
        for index in 0..SHARDS {
            if self.used() <= target {
                return;
            }
            let mut shard = self.store.shard(index);
            shard.drop_index();
            self.memory.measure(index, &shard);
        }
    }

    /// Compacts where there is most garbage. False if nothing can be gained.
    fn squeeze(&mut self) -> bool {
        let mut shards: [usize; SHARDS] = std::array::from_fn(|index| index);
        shards.sort_unstable_by_key(|index| Reverse(self.memory.shards[*index].garbage));
        shards.into_iter().any(|index| {
            let mut shard = self.store.shard(index);
            let moved = shard.squeeze();
            self.memory.measure(index, &shard);
            moved
        })
    }
}
