//! The records of a hot edge: how a core member tells what a key holds, and how the edge keeps that.
//!
//! | record | the key |
//! |---|---|
//! | none | is unknown, unless it is pinned |
//! | withheld | is unknown, and must not be served below this version |
//! | withheld and vouched | has no value: the edge has served this version, which its upstream lacks and it cannot offer |
//! | deleted at version 0 | has no entry on the core member |
//! | any other | holds that |

use super::{Origin, Replica};
use crate::digest::{KeyHash, SHARDS};
use crate::store::{Shard, Spot};
use crate::{Body, Cause, Entry, Key, Packer, Version, WriterId};

/// What came of an entry that a hot edge was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kept {
    Stored,
    Unchanged,
    /// The core member lacks what is held here.
    Ahead,
    /// There is no room for it, and the key is unknown now.
    Refused,
}

impl Replica {
    /// On a core member: packs what a key holds, unless the edge has said that it `holds` just that.
    pub fn tell(&self, key: Key, holds: Option<&Entry>, out: &mut Packer) {
        self.with_entry(key, |entry| {
            let told = self.as_told(key, entry);
            let floor = self.as_told(key, None);
            // A delete may have outlasted a later one, which only the floor remembers.
            if matches!(told.body, Body::Dead(Cause::Deleted | Cause::Evicted))
                && told.version.stamp < floor.version.stamp
                && holds.is_none_or(|held| held.version > told.version)
            {
                out.push(floor);
            }
            if !holds.is_some_and(|held| is_alike(held, &told)) {
                out.push(told);
            }
        });
    }

    /// On a core member: packs the latest delete of just this prefix. False if it has been forgotten.
    pub fn pack_dead_prefix(&self, prefix: Key, out: &mut Packer) -> bool {
        self.prefixes.get(prefix).map(|dead| out.push(dead.entry())).is_some()
    }

    /// On a core member: whether an edge that holds this entry has nothing to learn of its key.
    pub fn agrees_with(&self, held: &Entry) -> bool {
        self.with_entry(held.key, |entry| is_alike(held, &self.as_told(held.key, entry)))
    }

    fn as_told<'a>(&self, key: Key<'a>, entry: Option<Entry<'a>>) -> Entry<'a> {
        let floor = || Version { stamp: self.floors.of(KeyHash::of(key).leaf()), writer: WriterId(0) };
        let (version, body) = match entry.map(|entry| (entry.version, entry.body)) {
            None => (floor(), Body::Dead(Cause::Withheld)),
            Some((version, Body::DeadPrefix)) => (version, Body::Dead(Cause::Deleted)),
            // That too is a miss which hides older values, and gives way to the value of its own version.
            Some((version, Body::Dead(Cause::Withheld))) => (version, Body::Dead(Cause::Expired)),
            Some(held) => held,
        };
        Entry { key, version, body }
    }

    /// On a core member: a hot edge's miss is a read of the key.
    pub fn note_read(&self, key: Key) {
        let Spot { shard, hash } = self.store.spot(key);
        let mut shard = self.store.shard(shard);
        if let Some(place) = shard.find(hash, key).filter(|place| place.is_live()) {
            self.store.note_read(&mut shard, place);
        }
    }

    /// The version and the kind of a key's own record. A value has no bytes here.
    fn record_of<'k>(&self, key: Key<'k>) -> Option<Entry<'k>> {
        let Spot { shard, hash } = self.store.spot(key);
        let shard = self.store.shard(shard);
        shard.find(hash, key).map(|place| shard.entry(place).outline(key))
    }

    /// Merges what the upstream has told. A key that has no record gets one only if it is wanted or pinned.
    pub fn keep(&mut self, told: Entry, is_wanted: bool, origin: Origin) -> Kept {
        let key = told.key;
        if told.body == Body::DeadPrefix {
            self.delete_under(told, origin);
            self.make_room(false);
            return Kept::Stored;
        }
        let is_pinned = self.store.pins().is_some_and(|pins| pins.cover(key));
        if !is_wanted && !is_pinned && self.record_of(key).is_none() {
            return Kept::Unchanged;
        }
        let has_room = self.make_space(&told);
        let held = self.record_of(key);
        let entry = match self.judge_told(told, held) {
            Ok(_) if held.is_none() && !is_wanted && !is_pinned => return Kept::Unchanged,
            Ok(entry) => entry,
            Err(Kept::Ahead) if self.config.read_only || held.is_some_and(|held| is_withheld(&held)) => {
                // It cannot offer this version, and must not go back from it. Nor can it have a write confirmed.
                if let Some(held) = held {
                    let is_final = matches!(held.body, Body::Dead(Cause::Deleted | Cause::Evicted));
                    self.gate.note_burial(held.version.stamp);
                    self.withhold(
                        Entry { version: held.version.plus(is_final.into()), ..held },
                        true,
                        origin,
                    );
                }
                return Kept::Unchanged;
            }
            Err(kept) => return kept,
        };
        if !has_room && (entry.is_live() || held.is_none()) {
            if is_pinned {
                self.store.set_has_all_pinned(false);
            }
            // A withheld version gives way to its value, which a dead one must not.
            let remembered = held.filter(|held| held.is_live() || is_withheld(held)).unwrap_or(entry);
            self.withhold(remembered, false, origin);
            return Kept::Refused;
        }
        // Nothing has changed for a reader who could not read the key before.
        let is_new = held.is_none() && !is_pinned;
        let observer = if is_new { self.observer.take() } else { None };
        self.admit(entry, |replica| replica.put(entry, is_new, origin));
        self.observer = observer.or(self.observer.take());
        Kept::Stored
    }

    /// The upstream's later words take a dead prefix into account, so only the values under it need to change.
    fn delete_under(&mut self, prefix: Entry, origin: Origin) {
        let (store, version) = (self.store.clone(), prefix.version);
        for index in 0..SHARDS {
            let mut shard = store.shard(index);
            let older = shard.under(prefix.key).into_iter().map(|place| shard.record(place));
            let keys: Vec<_> =
                older.filter(|record| record.version() < version).map(|it| it.key().to_buf()).collect();
            // It may have built the index.
            self.memory.measure(index, &shard);
            drop(shard);
            for key in keys {
                let entry = Entry { key: key.as_key(), version, body: Body::Dead(Cause::Deleted) };
                self.admit(entry, |replica| replica.put(entry, false, origin));
            }
        }
    }

    /// The entry that is to replace what is `held`, or why there is none.
    fn judge_told<'a>(&mut self, told: Entry<'a>, held: Option<Entry<'a>>) -> Result<Entry<'a>, Kept> {
        let key = told.key;
        let mut entry = told;
        if is_withheld(&told) {
            self.floors.raise(KeyHash::of(key).leaf(), told.version.stamp);
            entry = match held {
                None => Entry { key, version: Version::default(), body: Body::Dead(Cause::Deleted) },
                Some(held) if held.version.stamp > told.version.stamp => return Err(Kept::Ahead),
                Some(held) if held.is_live() => held.killed(Cause::Deleted),
                Some(held) if is_withheld(&held) => held.killed(Cause::Expired),
                Some(_) => return Err(Kept::Unchanged),
            };
        }
        if let Some(prefix) = self.prefixes.covering(key).filter(|prefix| prefix.version >= entry.version) {
            entry = Entry { key, version: prefix.version, body: Body::Dead(Cause::Deleted) };
        }
        let Some(held) = held else { return Ok(entry) };
        match (held.body, entry.body) {
            // Each side goes by its own clock.
            (Body::Live(_), Body::Dead(Cause::Expired)) if held.version == entry.version => {
                Err(if self.config.read_only { Kept::Unchanged } else { Kept::Ahead })
            }
            (Body::Dead(Cause::Expired), Body::Live(value)) if held.version == entry.version => {
                if value.is_expired(self.clock.time()) { Err(Kept::Unchanged) } else { Ok(entry) }
            }
            _ if entry.beats(&held) => Ok(entry),
            // The floor that was told with this older delete stands for what is held.
            (Body::Dead(Cause::Expired), Body::Dead(_))
                if held.version.stamp <= self.floors.of(KeyHash::of(key).leaf()) =>
            {
                Err(Kept::Unchanged)
            }
            _ if held.beats(&entry) => Err(Kept::Ahead),
            _ => Err(Kept::Unchanged),
        }
    }

    fn put(&mut self, mut entry: Entry, is_new: bool, origin: Origin) {
        let (store, hash) = (self.store.clone(), KeyHash::of(entry.key));
        let mut shard = store.shard(hash.leaf().shard());
        let old = shard.find(shard.hash(entry.key), entry.key);
        if entry.body.value().is_some_and(|value| value.is_expired(self.clock.time())) {
            entry = entry.killed(Cause::Expired);
        } else if entry.body == Body::Dead(Cause::Deleted)
            && old.is_some_and(|old| shard.record(old).version() == entry.version)
        {
            self.gate.note_burial(entry.version.stamp);
        }
        self.clock.observe(entry.version.stamp);
        self.install(&mut shard, hash, old, entry, Some(origin), false);
        if let Some(place) = shard.find(shard.hash(entry.key), entry.key).filter(|it| is_new && it.is_live())
        {
            shard.note_fetched(place, store.epoch());
        }
        shard.tidy();
        self.memory.measure(hash.leaf().shard(), &shard);
    }

    /// Replaces a key's record with just this version. The key `is_missing` from then on, or else unknown.
    fn withhold(&mut self, Entry { key, version, .. }: Entry, is_missing: bool, origin: Origin) {
        let (store, Spot { shard, hash }) = (self.store.clone(), self.store.spot(key));
        let mut shard = store.shard(shard);
        let Some(place) = shard.find(hash, key) else { return };
        if !is_withheld(&shard.entry(place)) || shard.record(place).marks().vouched != is_missing {
            self.observer.iter_mut().for_each(|observer| observer.dropped(key));
            let entry = Entry { key, version, body: Body::Dead(Cause::Withheld) };
            self.install(&mut shard, KeyHash::of(key), Some(place), entry, Some(origin), is_missing);
        }
    }

    /// An application's write on a hot edge. False if there is no room for it.
    pub(super) fn write_partially(&mut self, entry: Entry) -> bool {
        let shrinks = |held: Entry| !entry.is_live() && Shard::cost(&entry) <= Shard::cost(&held);
        let fits = self.make_space(&entry) || self.record_of(entry.key).is_some_and(shrinks);
        if fits {
            self.admit(entry, |replica| replica.merge(entry, Origin::Here, true));
            self.drop_indexes(self.limit(false));
        }
        fits
    }
}

/// Whether an edge that holds one entry would learn nothing from being told the other.
fn is_alike(held: &Entry, told: &Entry) -> bool {
    match (held.body, told.body) {
        (Body::Dead(Cause::Withheld), _) => false,
        (_, Body::Dead(Cause::Withheld)) => !held.is_live() && held.version.stamp <= told.version.stamp,
        _ => held.version == told.version && !held.beats(told) && !told.beats(held),
    }
}

fn is_withheld(entry: &Entry) -> bool {
    entry.body == Body::Dead(Cause::Withheld)
}
