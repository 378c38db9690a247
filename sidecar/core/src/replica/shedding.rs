//! How a hot edge makes room. It tells nobody what it drops, and keeps no trace of it.
//!
//! So it drops only records that have *spread*: a majority of voters has them, or something newer. Whichever core
//! member it asks next can then be brought to know them too, and no version goes back.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use super::Replica;
use crate::digest::SHARDS;
use crate::store::{Bookmark, Place, Shard, Spot};
use crate::{Body, Cause, Entry, Key, KeyBuf, Pins, Seq};

/// How long a value that is too large to keep stays for its readers, unless the next such value comes.
const PASSAGE: Duration = Duration::from_secs(1);
/// The part of the limit that knowledge of absent keys can keep from values.
const SHARE_OF_THE_DEAD: usize = 8;

#[derive(Debug, Default)]
pub(crate) struct Shedding {
    /// How many records have gone.
    pub dropped: u64,
    /// The bytes of all entries that have been stored.
    stored: usize,
    spread: Progress,
    /// Too little could be dropped, and no more has spread since.
    is_short: bool,
    /// One value may take more than half of the limit, and does not count against it.
    passing: Option<Passing>,
}

/// A point in the life of a hot edge.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    position: Seq,
    stored: usize,
}

#[derive(Debug)]
struct Passing {
    key: KeyBuf,
    cost: usize,
    since: Duration,
}

impl Shedding {
    pub(super) fn passing_bytes(&self) -> usize {
        self.passing.as_ref().map_or(0, |passing| passing.cost)
    }

    /// A key's record is being replaced or removed.
    pub(super) fn note_gone(&mut self, key: Key) {
        self.passing.take_if(|passing| passing.key.as_key() == key);
    }
}

impl Replica {
    pub fn hold_only(&mut self, pins: Pins) {
        self.store.set_pins(pins);
        self.store.set_hinting(true);
        self.shedding = Some(Shedding::default());
    }

    pub fn progress(&self) -> Progress {
        Progress { position: self.head(), stored: self.shedding.as_ref().map_or(0, |it| it.stored) }
    }

    /// All that was held at that point has spread.
    pub fn note_spread(&mut self, spread: Progress) {
        if let Some(shedding) = &mut self.shedding {
            (shedding.spread, shedding.is_short) = (spread, false);
        }
        let dead = self.prefixes.within(Seq(0)..spread.position).map(|dead| dead.prefix.clone());
        dead.collect::<Vec<_>>().iter().for_each(|prefix| self.prefixes.remove(prefix.as_key()));
    }

    /// The upstream lacks this key's record. If that had spread, the core members have lost what they had.
    pub fn note_lacking(&mut self, key: Key) {
        let logged_at = self.logged_at(key);
        if let Some(shedding) = self.shedding.as_mut().filter(|it| logged_at < Some(it.spread.position)) {
            (shedding.spread.position, shedding.is_short) = (Seq(0), true);
            shedding.stored += 1;
        }
    }

    /// Whether so much has yet to spread that it is worth asking for.
    pub fn needs_spreading(&self) -> bool {
        self.has_unspread(32)
    }

    /// Whether writers should wait until more has spread, or they would fill the memory or the log.
    #[inline]
    pub fn outruns_spreading(&self) -> bool {
        self.has_unspread(2)
    }

    /// Whether that is more than one of so many parts, or anything at all while room is short.
    #[inline]
    fn has_unspread(&self, parts: usize) -> bool {
        self.shedding.as_ref().is_some_and(|Shedding { stored, spread, is_short, .. }| {
            let (bytes, changes) = (stored - spread.stored, (self.head().0 - spread.position.0) as usize);
            bytes > self.limit(false) / parts
                || (bytes > 0 && (*is_short || changes > self.log.capacity() / parts.min(8)))
        })
    }

    fn is_too_large_to_keep(&self, entry: &Entry) -> bool {
        Shard::cost(entry) > self.limit(false) / 2
    }

    /// Drops what it must and may, and says whether the entry fits now.
    pub(super) fn make_space(&mut self, entry: &Entry) -> bool {
        let is_passing = self.is_too_large_to_keep(entry);
        if is_passing && (self.store.pins().is_some_and(|pins| pins.cover(entry.key)) || !self.end_passage())
        {
            return false;
        }
        let surcharge = self.store.shard(self.store.spot(entry.key).shard).surcharge(entry, true);
        let coming = surcharge + if is_passing { 0 } else { Shard::cost(entry) };
        self.make_room_for(coming, true);
        self.used() + coming <= self.limit(true)
    }

    /// Stores an entry by way of `store`, and counts it.
    pub(super) fn admit<R>(&mut self, entry: Entry, store: impl FnOnce(&mut Self) -> R) {
        let (cost, is_passing, since) =
            (Shard::cost(&entry), self.is_too_large_to_keep(&entry), self.clock.uptime());
        store(self);
        let is_passing = is_passing && self.with_entry(entry.key, |held| held == Some(entry));
        if let Some(shedding) = &mut self.shedding {
            shedding.stored += cost;
            if is_passing {
                shedding.passing = Some(Passing { key: entry.key.to_buf(), cost, since });
            }
        }
    }

    /// Lets the passing value go once its readers have had their time, and what else may go by now.
    pub(super) fn sweep_partially(&mut self) {
        if let Some(shedding) = self.shedding.as_mut().filter(|it| it.stored == it.spread.stored) {
            shedding.is_short = false;
        }
        let passing = self.shedding.as_ref().and_then(|shedding| shedding.passing.as_ref());
        if passing.is_some_and(|passing| self.clock.uptime() >= passing.since + PASSAGE) {
            self.end_passage();
        }
    }

    /// False if the passing value must stay.
    fn end_passage(&mut self) -> bool {
        let Some(passing) = self.shedding.as_ref().and_then(|it| it.passing.as_ref()) else { return true };
        let (store, key) = (self.store.clone(), passing.key.clone());
        let Spot { shard, hash } = store.spot(key.as_key());
        let mut shard = store.shard(shard);
        let place = shard.find(hash, key.as_key()).filter(|place| self.may_drop(&shard, *place));
        place.map(|place| self.remove(&mut shard, place)).is_some()
    }

    fn may_drop(&self, shard: &Shard, place: Place) -> bool {
        let (record, spread) = (shard.record(place), self.shedding.as_ref().map(|it| it.spread.position));
        let must_stay = match shard.entry(place).body {
            Body::Live(_) => self.store.pins().is_some_and(|pins| pins.cover(record.key())),
            // The edge could not offer this version, so it spreads only if a core member brings it.
            Body::Dead(Cause::Withheld) if record.marks().vouched => {
                self.clock.uptime() < Duration::from_secs(record.died().into()) + self.config.tombstone_grace
            }
            _ => false,
        };
        Some(self.log.widen(record.marks().seq)) < spread && !must_stay
    }

    /// Drops records until so many bytes are free below the soft limit, if it can.
    pub(super) fn shed(&mut self, coming: usize) {
        let fits = self.used() + coming <= self.limit(true);
        if fits || self.shedding.as_ref().is_none_or(|shedding| shedding.is_short) {
            return self.drop_indexes(self.limit(false));
        }
        let target = self.limit(true).saturating_sub(coming + self.slack());
        let share = self.limit(false) / SHARE_OF_THE_DEAD;
        self.shed_dead(|replica| replica.used() > target && replica.dead_bytes() > share);
        self.shed_values(target);
        self.shed_dead(|replica| replica.used() > target);
        self.drop_indexes(target);
        let is_short = self.used() > target;
        self.shedding.iter_mut().for_each(|shedding| shedding.is_short = is_short);
    }

    /// Shards take turns, which is close to the order of arrival.
    fn shed_dead(&mut self, goes_on: impl Fn(&Self) -> bool) {
        let (store, mut in_vain) = (self.store.clone(), 0);
        while in_vain < SHARDS && goes_on(self) {
            let mut shard = store.shard(self.memory.next_shard());
            let oldest = shard.scan(false, Bookmark::default()).map(|(place, _)| place);
            let found = oldest.take(4096).find(|place| self.may_drop(&shard, *place));
            in_vain = if found.is_some() { 0 } else { in_vain + 1 };
            found.into_iter().for_each(|place| self.remove(&mut shard, place));
        }
    }

    /// Goes in the order of eviction, and passes over what must stay.
    fn shed_values(&mut self, target: usize) {
        let store = self.store.clone();
        let front = |index: usize, shard: &mut Shard| {
            shard.next_in_line().map(|(turn, place)| Reverse((turn, index, place)))
        };
        let mut fronts: BinaryHeap<_> =
            (0..SHARDS).filter_map(|index| front(index, &mut store.shard(index))).collect();
        // The turn of the first record in a row of those that must stay. When it comes up, all have been seen.
        let mut round_ends = None;
        while self.used() > target
            && let Some(Reverse((turn, index, place))) = fronts.pop()
            && round_ends.is_none_or(|end| turn < end)
        {
            let (mut shard, now) = (store.shard(index), self.clock.stamp());
            let passing = self.shedding.as_ref().and_then(|shedding| shedding.passing.as_ref());
            if !self.may_drop(&shard, place)
                || passing.is_some_and(|it| it.key.as_key() == shard.record(place).key())
            {
                shard.pass_over(place, now);
                round_ends.get_or_insert(now);
            } else {
                round_ends = None;
                if !shard.spare(place, now) {
                    self.remove(&mut shard, place);
                }
            }
            shard.tidy();
            fronts.extend(front(index, &mut shard));
            self.memory.measure(index, &shard);
        }
    }
}
