//! One copy of the cache: the store, with the log, the digest and the floors that must change with it.
//!
//! [`Replica::apply`] is the only way in, whether an entry comes from an application, a peer or the disk.

mod deltas;
mod eviction;
mod floors;
mod forgetting;
mod gate;
mod link_retention;
mod log;
mod memory;
mod merge;
mod outflow;
mod partial;
mod prefixes;
mod reset;
mod shedding;
mod strain;
mod tap;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use deltas::Derivations;
pub(crate) use deltas::{Base, Expansion, as_delta, head_of};
use floors::Floors;
pub(crate) use floors::LEAVES_PER_FLOOR;
use gate::Gate;
use link_retention::LinkRetention;
pub(crate) use log::Origin;
use log::{Log, Subject};
use memory::Memory;
pub(crate) use merge::Outcome;
pub(crate) use partial::Kept;
use prefixes::{DeadPrefix, Prefixes};
pub(crate) use shedding::Progress;
use shedding::Shedding;
pub(crate) use strain::Strain;
pub(crate) use tap::Tap;

use crate::clock::Clock;
use crate::digest::{Digest, KeyHash, SHARDS, ShardSet};
use crate::store::{Marks, Place, Shard, Since};
use crate::{Body, Cause, Config, Counters, Entry, Key, Now, Stamp, Store, Value, Version, wire};

/// Sees every change that a reader could notice, in order, and none that lost.
pub trait Observer: Debug + Send {
    /// Runs under the node's lock and the key's shard lock, so it must be quick and must not read the store.
    fn changed(&mut self, entry: Entry, previous: Option<(Version, Value)>);

    /// A hot edge has let go of a key, so that changes of it will not be seen. It runs under the same locks.
    fn dropped(&mut self, _key: Key) {}
}

#[derive(Debug)]
pub(crate) struct Replica {
    pub config: Config,
    pub clock: Clock,
    pub store: Arc<Store>,
    pub digest: Digest,
    pub floors: Floors,
    pub gate: Gate,
    pub link_retention: LinkRetention,
    pub counters: Counters,
    pub observer: Option<Box<dyn Observer>>,
    /// Forgetting a prefix delete raises every floor, so this many of the latest outlast the grace.
    pub lasting_prefixes: usize,
    /// A longer value travels in fragments, between which other frames pass.
    pub large_value: usize,
    /// Present while somebody must see the key of every change.
    pub tap: Option<Tap>,
    /// Present on a hot edge.
    pub shedding: Option<Shedding>,
    log: Log,
    prefixes: Prefixes,
    derivations: Derivations,
    memory: Memory,
    /// Live entries of applications.
    entries: u64,
    dead_entries: u64,
}

impl Replica {
    pub fn new(config: Config) -> Self {
        Self {
            clock: Clock::default(),
            store: Arc::new(Store::new(config.seed, config.max_memory)),
            digest: Digest::new(),
            floors: Floors::new(),
            gate: Gate::open(),
            link_retention: LinkRetention::new(),
            counters: Counters::default(),
            observer: None,
            lasting_prefixes: 10_000,
            large_value: config.batch_bytes() / 4,
            tap: None,
            shedding: None,
            log: Log::new(config.log_size, config.max_memory),
            prefixes: Prefixes::default(),
            derivations: Derivations::default(),
            memory: Memory::new(),
            entries: 0,
            dead_entries: 0,
            config,
        }
    }

    pub fn advance(&mut self, now: Now, fraction: Duration) {
        let before = self.clock.time();
        self.clock.advance(now, fraction);
        if self.clock.time() != before {
            self.store.set_time(self.clock.time());
        }
    }

    pub fn entries(&self) -> u64 {
        self.entries
    }

    pub fn dead_entries(&self) -> u64 {
        self.dead_entries
    }

    /// Stamps beyond this one come from a wrong clock.
    pub fn latest_credible(&self) -> Stamp {
        Stamp::at(self.clock.time().after(self.config.max_clock_skew))
    }

    /// Makes a change under a new version. `None` if there is no room for it.
    pub fn write(&mut self, key: Key, body: Body) -> Option<Version> {
        let version = Version { stamp: self.clock.stamp(), writer: self.config.id };
        self.write_entry(Entry { key, version, body })
    }

    pub fn write_entry(&mut self, entry: Entry) -> Option<Version> {
        if self.is_too_strained_for(&entry, Strain::RefusesWrites) {
            return None;
        } else if self.shedding.is_some() {
            return self.write_partially(entry).then_some(entry.version);
        }
        let outcome = self.apply(entry, Origin::Here);
        self.make_room(self.config.is_voter());
        (outcome != Outcome::Refused).then_some(entry.version)
    }

    /// Stores what a majority has accepted, with the `steps` that lead to it. Every stream will carry it or
    /// the entry that has beaten it.
    pub fn write_decided(&mut self, entry: Entry, steps: &[wire::Step]) {
        let base = self.base_of_steps(entry.key, steps);
        if self.apply(entry, Origin::Decision) != Outcome::Stored {
            self.log_again(entry.key, entry.version, Origin::Here);
        } else if let Some((base, value)) = base.zip(entry.body.value()) {
            self.derived((entry.key, entry.version, value.bytes.len()), base, steps);
        }
        self.make_room(true);
    }

    /// Merges an entry. The caller makes room afterwards.
    pub fn apply(&mut self, entry: Entry, origin: Origin) -> Outcome {
        self.merge(entry, origin, false)
    }

    /// Puts an entry in place of `old`. Without an origin it is not logged and keeps the old position.
    fn install(
        &mut self,
        shard: &mut Shard,
        hash: KeyHash,
        old: Option<Place>,
        entry: Entry,
        origin: Option<Origin>,
        vouched: bool,
    ) {
        let (leaf, table_hash) = (hash.leaf(), shard.hash(entry.key));
        let held = old.map(|old| shard.entry(old));
        self.announce(entry, held);
        if let Some(held) = held {
            self.tally(hash, held, -1);
            self.shedding.iter_mut().for_each(|shedding| shedding.note_gone(held.key));
        }
        self.tally(hash, entry, 1);
        let seq = match origin {
            Some(origin) => {
                let seq = self.log.append(Subject::Key { shard: leaf.shard(), hash: table_hash }, origin);
                if let Some(tap) = &mut self.tap {
                    tap.push(entry.key, Some(hash), seq, origin);
                }
                seq.0 as u32
            }
            None => old.map_or(0, |old| shard.record(old).marks().seq),
        };
        let since = if !entry.is_live() {
            Since::Died(self.time_of_death(origin))
        } else if held.is_some_and(|held| held.version.stamp == entry.version.stamp) {
            // A renewal is a write, although it keeps the stamp.
            Since::Turn(self.clock.latest())
        } else if self.shedding.is_some() {
            // On a hot edge a value waits from its arrival, however old it is.
            Since::Turn(self.clock.latest())
        } else {
            Since::Written
        };
        if entry.is_live() {
            self.note_written(Shard::cost(&entry));
        }
        shard.put(table_hash, old, &entry, Marks { seq, leaf, vouched }, since);
        self.memory.measure(leaf.shard(), shard);
        self.forget_while_crowded(shard);
    }

    /// The second of uptime by which an entry that dies now is dead. What a disk brings counts as long dead.
    fn time_of_death(&self, origin: Option<Origin>) -> u32 {
        if origin == Some(Origin::Disk) { 0 } else { self.clock.uptime().as_secs() as u32 + 1 }
    }

    /// Turns a live record dead at the version it has.
    fn kill(&mut self, shard: &mut Shard, place: Place, cause: Cause, origin: Option<Origin>) {
        let (key, version) = (shard.record(place).key().to_buf(), shard.record(place).version());
        let entry = Entry { key: key.as_key(), version, body: Body::Dead(cause) };
        self.install(shard, KeyHash::of(entry.key), Some(place), entry, origin, false);
    }

    /// Removes a record without a trace. A live one is announced as deleted at version `by`.
    fn erase(&mut self, shard: &mut Shard, place: Place, by: Version) {
        let held = shard.entry(place);
        self.announce(Entry { version: by, ..held.killed(Cause::Deleted) }, Some(held));
        self.remove(shard, place);
    }

    fn remove(&mut self, shard: &mut Shard, place: Place) {
        let held = shard.entry(place);
        let hash = KeyHash::of(held.key);
        if let Some(shedding) = &mut self.shedding {
            shedding.dropped += 1;
            shedding.note_gone(held.key);
            self.observer.iter_mut().for_each(|observer| observer.dropped(held.key));
        }
        self.tally(hash, held, -1);
        shard.remove(place);
        self.memory.measure(hash.leaf().shard(), shard);
    }

    fn announce(&mut self, entry: Entry, held: Option<Entry>) {
        let Some(observer) = &mut self.observer else { return };
        let previous = held.and_then(|held| Some((held.version, held.body.value()?)));
        if entry.is_live() || previous.is_some() {
            observer.changed(entry, previous);
        }
    }

    fn tally(&mut self, hash: KeyHash, entry: Entry, change: i64) {
        self.digest.toggle(hash, entry.version, entry.is_live());
        if !entry.is_live() {
            self.dead_entries = self.dead_entries.wrapping_add_signed(change);
        } else if !entry.key.space.is_internal() {
            self.entries = self.entries.wrapping_add_signed(change);
        }
    }

    fn kill_prefix(&mut self, Entry { key, version, .. }: Entry, origin: Origin) {
        let seq = self.log.append(Subject::Prefix, origin);
        self.prefixes.insert(DeadPrefix { prefix: key.to_buf(), version, seq, since: self.clock.uptime() });
        if let Some(tap) = &mut self.tap {
            tap.push(key, None, seq, origin);
        }
        let store = self.store.clone();
        for (index, mut shard) in (0..SHARDS).map(|index| (index, store.shard(index))) {
            for place in shard.under(key) {
                if shard.record(place).version() < version {
                    self.erase(&mut shard, place, version);
                }
            }
            // It may have built the index.
            self.memory.measure(index, &shard);
        }
    }

    /// Shows `f` the entry that decides a key's fate, which may be a dead prefix over it.
    pub fn with_entry<R>(&self, key: Key, f: impl FnOnce(Option<Entry>) -> R) -> R {
        let shard = self.store.shard(KeyHash::of(key).leaf().shard());
        let own = shard.find(shard.hash(key), key).map(|place| shard.entry(place));
        f(own
            .into_iter()
            .chain(self.prefixes.covering(key).map(DeadPrefix::entry))
            .max_by_key(|entry| entry.version))
    }

    /// Whether a key is at this version or a newer one here, live or dead.
    pub fn has_reached(&self, key: Key, version: Version) -> bool {
        self.with_entry(key, |entry| match entry {
            Some(entry) if entry.is_live() => entry.version >= version,
            Some(entry) if entry.version >= version => true,
            _ => self.floors.of(KeyHash::of(key).leaf()) >= version.stamp,
        })
    }

    pub fn adopt_floors(&mut self, floors: &[u64]) {
        let highest = self.floors.adopt(floors);
        // A floor stands for deletes that never arrived.
        self.close(highest);
        self.gate.note_arrival(highest);
    }

    /// Sets the gate that a disk has kept.
    pub fn restore_gate(&mut self, stamp: Stamp) {
        self.gate = Gate::at(stamp);
    }

    /// Ends the loading. The gate was at least as high as the floors.
    pub fn shut_gate(&mut self) {
        let kept = if self.gate.is_open() { Stamp::default() } else { self.gate.whole() };
        self.gate = Gate::at(kept.max(self.floors.highest()));
        self.clock.observe(self.gate.whole());
    }

    /// Promises to confirm no write up to this stamp that is not here yet, and dates none of its own there.
    pub fn close(&mut self, stamp: Stamp) {
        self.gate.close(stamp);
        self.clock.observe(stamp);
    }

    /// Every write up to `stamp` that was or will be confirmed is here, as far as these shards go.
    pub fn raise_gate(&mut self, shards: ShardSet, stamp: Stamp) {
        self.gate.raise(shards, stamp);
        self.close(stamp);
        self.make_room(false);
    }
}
