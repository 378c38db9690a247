//! One shard: a hash table of places over an arena of live records and one of dead ones.
//!
//! A shard holds what it is given; what wins is decided in the replica. A [`Place`] stays valid until its
//! record is replaced, removed or requeued, or until [`Shard::tidy`].

mod eviction;
mod ordered;
mod upkeep;

use std::sync::Arc;

use super::arena::{Arena, Bookmark, Place};
use super::heat::{Heat, Hints};
use super::index::{self, Index};
use super::pool::{Part, Pool, Supply};
use super::record::{self, Marks, Record, Since};
use super::table::{Table, TableHash};
use super::values::{self, Spill, Values};
use crate::{Entry, Key, Millis, Space};

/// The bytes that a shard answers for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Footprint {
    pub all: usize,
    pub dead: usize,
    /// What compaction could free. It is no part of `all`.
    pub garbage: usize,
}

#[derive(Debug)]
struct Arenas([Arena; 2]);

impl Arenas {
    fn of(&self, live: bool) -> &Arena {
        &self.0[usize::from(live)]
    }

    fn of_mut(&mut self, live: bool) -> &mut Arena {
        &mut self.0[usize::from(live)]
    }

    fn record(&self, place: Place) -> Record<'_> {
        self.of(place.is_live()).record(place)
    }
}

#[derive(Debug)]
pub(crate) struct Shard {
    seed: u64,
    table: Table,
    arenas: Arenas,
    values: Values,
    live: usize,
    /// The live records of the databases, and then of the first internal spaces.
    counts: [usize; 2 * Space::DATABASES as usize],
    index: Option<Index>,
    index_supply: Supply,
    index_idle: u32,
    pub(super) hints: Hints,
}

fn counter(space: Space) -> Option<usize> {
    match space.0.checked_sub(Space::INTERNAL.0) {
        Some(internal) => Some(usize::from(Space::DATABASES + internal)),
        None => (space.0 < Space::DATABASES).then_some(space.0.into()),
    }
}

impl Shard {
    pub(super) fn new(index: usize, seed: u64, pool: &Arc<Pool>, hints: Hints) -> Self {
        let supply = |part| Supply::new(pool, index, part);
        Self {
            seed,
            table: Table::new(index, supply(Part::Table)),
            arenas: Arenas([false, true].map(|live| Arena::new(live, supply(Part::Page { live })))),
            values: Values::new(supply(Part::Value)),
            live: 0,
            counts: Default::default(),
            index: None,
            index_supply: supply(Part::Index),
            index_idle: 0,
            hints,
        }
    }

    /// About what holding an entry adds to the footprint.
    pub fn cost(entry: &Entry) -> usize {
        let outside = entry.body.value().map_or(0, |value| index::RESERVED + values::cost(value.bytes.len()));
        record::size(entry) + outside
    }

    /// What storing a live entry now may add beyond its cost, for the end of a page and for a larger table.
    pub fn surcharge(&self, entry: &Entry, is_new: bool) -> usize {
        let table = if is_new { self.table.growth() } else { 0 };
        table + self.arenas.of(true).waste(record::size(entry))
    }

    pub fn footprint(&self) -> Footprint {
        let (live, dead) = (self.arenas.of(true), self.arenas.of(false));
        let index = self.index.as_ref().map_or(0, Index::bytes).max(self.live * index::RESERVED);
        Footprint {
            all: live.held() + dead.held() + self.values.bytes() + self.table.bytes() + index,
            dead: dead.held(),
            garbage: live.garbage() + dead.garbage(),
        }
    }

    /// Whether the live or the dead near the end of the shard's addresses, which no memory limit moves.
    pub fn is_crowded(&self, live: bool) -> bool {
        self.arenas.of(live).is_crowded()
    }

    pub fn hash(&self, key: Key) -> TableHash {
        TableHash::of(key, self.seed)
    }

    pub fn find(&self, hash: TableHash, key: Key) -> Option<Place> {
        self.table.candidates(hash).find(|place| {
            // The value is fetched while the key is compared.
            self.arenas.of(place.is_live()).prefetch(*place);
            self.record(*place).key() == key
        })
    }

    pub(super) fn prefetch_slot(&self, hash: TableHash) {
        self.table.prefetch(hash);
    }

    pub(super) fn prefetch_record(&self, hash: TableHash) {
        if let Some(place) = self.table.candidates(hash).next() {
            self.arenas.of(place.is_live()).prefetch(place);
        }
    }

    /// The records whose key has this hash: nearly always one or none, and rarely of another key too.
    pub fn with_hash(&self, hash: TableHash) -> impl Iterator<Item = Place> {
        self.table.candidates(hash)
    }

    pub fn record(&self, place: Place) -> Record<'_> {
        self.arenas.record(place)
    }

    pub fn entry(&self, place: Place) -> Entry<'_> {
        self.record(place).entry(|spill| self.values.get(spill))
    }

    /// Stores an entry in place of `old`, the record that its key has now. A new value inherits the heat.
    pub fn put(&mut self, hash: TableHash, old: Option<Place>, entry: &Entry, marks: Marks, since: Since) {
        let (value, size) = (entry.body.value(), record::size(entry));
        let old_spill = old.and_then(|old| self.release(old));
        let spill = self.values.replace(old_spill, value.map_or(&[], |value| value.bytes));
        self.tally(entry.key.space, entry.is_live().into());

        let replaced = old.filter(|old| entry.is_live() && old.is_live()).map(|old| (old, self.record(old)));
        let heat = replaced.map_or_else(Heat::default, |(_, record)| record.heat());
        // A record that has room for a turn keeps it, so that it can be written over.
        let since = match (since, replaced) {
            (Since::Written, Some((_, old))) if old.own_turn().is_some() && old.value_end() == size => {
                Since::Turn(entry.version.stamp)
            }
            _ => since,
        };
        let size = size + if matches!(since, Since::Turn(_)) { record::TURN } else { 0 };
        let reusable = replaced.filter(|(_, record)| record.size() == size).map(|(old, _)| old);
        let write = |out: &mut [u8]| {
            record::write(out, entry, marks, since, spill);
            record::set_heat(out, heat);
        };
        let arena = self.arenas.of_mut(entry.is_live());
        match reusable {
            Some(old) => arena.rewrite(old, write),
            None => {
                let new = arena.append(size, write);
                self.repoint(hash, old, Some(new));
            }
        }
    }

    pub fn remove(&mut self, place: Place) {
        let spill = self.release(place);
        self.values.replace(spill, &[]);
        self.repoint(self.hash(self.record(place).key()), Some(place), None);
    }

    /// Takes a record out of the counts. The caller must see to its long value.
    fn release(&mut self, place: Place) -> Option<Spill> {
        self.tally(self.record(place).key().space, -isize::from(place.is_live()));
        self.record(place).spill()
    }

    fn tally(&mut self, space: Space, change: isize) {
        self.live = self.live.wrapping_add_signed(change);
        if let Some(count) = counter(space).and_then(|index| self.counts.get_mut(index)) {
            *count = count.wrapping_add_signed(change);
        }
    }

    /// Points the table and the index at a key's new record, and discards its old one.
    fn repoint(&mut self, hash: TableHash, old: Option<Place>, new: Option<Place>) {
        let arenas = &self.arenas;
        match (old, new) {
            (Some(old), Some(new)) => self.table.replace(hash, old, new),
            (Some(old), None) => self.table.remove(hash, old),
            (None, Some(new)) => self.table.insert(hash, new),
            (None, None) => {}
        }
        if let Some(index) = &mut self.index {
            match (old.filter(|old| old.is_live()), new.filter(|new| new.is_live())) {
                (Some(old), Some(new)) => index.replace(arenas.of(true), old, new),
                (Some(old), None) => index.remove(arenas.of(true), old),
                (None, Some(new)) => index.insert(arenas.of(true), new),
                (None, None) => {}
            }
        }
        if let Some(old) = old {
            self.arenas.of_mut(old.is_live()).discard(old);
        }
    }

    /// About the record that died first.
    pub fn longest_dead(&self) -> Option<Place> {
        self.arenas.of(false).first()
    }

    pub fn scan(&self, live: bool, from: Bookmark) -> impl Iterator<Item = (Place, Record<'_>)> {
        self.arenas.of(live).scan(from)
    }

    pub fn bookmark(&self, place: Place) -> Bookmark {
        self.arenas.of(place.is_live()).bookmark(place)
    }

    pub fn end(&self, live: bool) -> Bookmark {
        self.arenas.of(live).end()
    }

    pub fn take_expired(&mut self, now: Millis, limit: usize) -> Vec<Place> {
        self.arenas.of_mut(true).take_expired(now, limit)
    }
}
