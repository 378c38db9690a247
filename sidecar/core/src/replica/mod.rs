//! One copy of the cache: the store, with the log, the digest and the floors that must change with it.
//!
//! [`Replica::apply`] is the only way in, whether an entry comes from an application, a peer or the disk.

mod deltas;
mod feed;
mod floors;
mod hold;
mod log;
mod memory;
mod prefixes;

use std::fmt::Debug;
use std::sync::Arc;

use deltas::Derivations;
pub(crate) use deltas::{Expansion, head_of};
use floors::{Bootstrap, Floors};
use hold::Hold;
pub(crate) use log::Origin;
pub use log::Seq;
use log::{Log, Subject};
use memory::Memory;
use prefixes::{DeadPrefix, Prefixes};

use crate::clock::Clock;
use crate::digest::{Digest, KeyHash, SHARDS};
use crate::store::{Marks, Place, Shard};
use crate::{Body, Cause, Config, Counters, Entry, Key, Now, Stamp, Store, Value, Version};

/// Sees every change that a reader could notice, in order, and none that lost.
pub trait Observer: Debug + Send {
    /// Runs under the node's lock and the key's shard lock, so it must be quick and must not read the store.
    fn changed(&mut self, entry: Entry, previous: Option<(Version, Value)>);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Stored,
    /// Nothing new.
    Known,
    /// A value that is dead here. Its sender should be told.
    Overruled,
    /// There is no room for it.
    Refused,
}

#[derive(Debug)]
pub(crate) struct Replica {
    pub config: Config,
    pub clock: Clock,
    pub store: Arc<Store>,
    pub digest: Digest,
    pub floors: Floors,
    pub hold: Hold,
    pub counters: Counters,
    pub observer: Option<Box<dyn Observer>>,
    bootstrap: Option<Bootstrap>,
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
        let log_size = config.log_size.unwrap_or(config.max_memory / 1024);
        Self {
            clock: Clock::default(),
            store: Arc::new(Store::new(config.seed)),
            digest: Digest::new(),
            floors: Floors::new(),
            hold: Hold::new(),
            counters: Counters::default(),
            observer: None,
            bootstrap: None,
            log: Log::new(log_size.min(config.max_memory / 4 / Log::SLOT_BYTES).max(1)),
            prefixes: Prefixes::default(),
            derivations: Derivations::default(),
            memory: Memory::new(),
            entries: 0,
            dead_entries: 0,
            config,
        }
    }

    pub fn advance(&mut self, now: Now) {
        let before = self.clock.time();
        self.clock.advance(now);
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
        let outcome = self.apply(entry, Origin::Here);
        self.make_room(self.config.is_voter());
        (outcome != Outcome::Refused).then_some(entry.version)
    }

    /// Merges an entry. The caller makes room afterwards.
    pub fn apply(&mut self, entry: Entry, origin: Origin) -> Outcome {
        self.merge(entry, origin, false)
    }

    /// Floors do not apply to an entry that is `vouched` for.
    fn merge(&mut self, mut entry: Entry, mut origin: Origin, vouched: bool) -> Outcome {
        self.clock.observe(entry.version.stamp);
        let offers_value = entry.is_live();
        let loss = |dead_here| if offers_value && dead_here { Outcome::Overruled } else { Outcome::Known };
        if self.prefixes.covering(entry.key).is_some_and(|prefix| prefix.version >= entry.version) {
            return loss(true);
        }
        if entry.body == Body::DeadPrefix {
            self.kill_prefix(entry, origin);
            return Outcome::Stored;
        }

        let (store, hash) = (self.store.clone(), KeyHash::of(entry.key));
        self.digest.prefetch(hash);
        let mut shard = store.shard(hash.leaf().shard());
        let old = shard.find(shard.hash(entry.key), entry.key);
        let held = old.map(|old| shard.entry(old));
        let rival = held.filter(|held| held.version == entry.version).map(|held| held.body);
        match (entry.body, rival) {
            // Every member has the deadline, and goes by its own clock.
            (Body::Dead(Cause::Expired), Some(Body::Live(_))) => return Outcome::Known,
            (Body::Live(value), Some(Body::Dead(Cause::Expired))) => {
                if value.is_expired(self.clock.time()) {
                    return Outcome::Known;
                }
            }
            // A read-only member holds nothing that its source does not.
            (Body::Dead(Cause::Withheld), Some(Body::Live(_))) if self.config.read_only => {}
            _ => match held {
                Some(held) if !entry.beats(&held) => return loss(!held.is_live()),
                _ => {}
            },
        }

        let mut outcome = Outcome::Stored;
        // The disk tells each key's story in order, so nothing in it can be a stale copy.
        let below_floor =
            !vouched && origin != Origin::Disk && entry.version.stamp <= self.burial_floor(hash.leaf());
        // A renewed value keeps its old stamp. Its expiry here shows that no delete has come between.
        let renews = held.is_some_and(|held| {
            held.body == Body::Dead(Cause::Expired) && held.version.stamp == entry.version.stamp
        });
        if below_floor && held.is_none() && !offers_value {
            return Outcome::Known;
        } else if below_floor
            && offers_value
            && rival.is_none()
            && !renews
            && !old.is_some_and(Place::is_live)
        {
            (entry, origin, outcome) = (entry.killed(Cause::Deleted), Origin::Here, Outcome::Overruled);
            self.counters.buried += 1;
        } else if entry.body.value().is_some_and(|value| value.is_expired(self.clock.time())) {
            entry = entry.killed(Cause::Expired);
        } else if offers_value && !self.has_room(&entry, held.as_ref(), origin) {
            if origin == Origin::Here || !old.is_some_and(Place::is_live) {
                return Outcome::Refused;
            }
            // The older value must go even though the newer one cannot come.
            (entry, outcome) = (entry.killed(Cause::Withheld), Outcome::Refused);
        }
        self.install(&mut shard, hash, old, entry, Some(origin), vouched);
        shard.tidy();
        outcome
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
        }
        self.tally(hash, entry, 1);
        let seq = match origin {
            Some(origin) => {
                self.log.append(Subject::Key { shard: leaf.shard(), hash: table_hash }, origin).0 as u32
            }
            None => old.map_or(0, |old| shard.record(old).marks().seq),
        };
        let turn = if entry.is_live() {
            self.next_turn(Shard::cost(&entry))
        } else {
            self.clock.uptime().as_secs() as u32
        };
        shard.put(table_hash, old, &entry, Marks { seq, turn, leaf, vouched });
        self.memory.measure(leaf.shard(), shard);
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
        let hash = KeyHash::of(held.key);
        self.announce(Entry { version: by, ..held.killed(Cause::Deleted) }, Some(held));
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
        let store = self.store.clone();
        for mut shard in (0..SHARDS).map(|shard| store.shard(shard)) {
            for place in shard.under(key) {
                if shard.record(place).version() < version {
                    self.erase(&mut shard, place, version);
                }
            }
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
        self.floors.adopt(floors);
        self.clock.observe(self.floors.highest());
    }

    /// Returns to the wall clock, and drops what the wrong time has left: versions that no peer accepts,
    /// and entries that expired early.
    pub fn reset_clock(&mut self) {
        self.clock.reset();
        self.store.set_time(self.clock.time());
        self.counters.clock_resets += 1;
        let (limit, store) = (self.latest_credible(), self.store.clone());
        for mut shard in (0..SHARDS).map(|shard| store.shard(shard)) {
            let all = [true, false].into_iter().flat_map(|live| shard.scan(live, Default::default()));
            for place in all.map(|(place, _)| place).collect::<Vec<_>>() {
                let Entry { version, body, .. } = shard.entry(place);
                if version.stamp > limit || body == Body::Dead(Cause::Expired) {
                    self.erase(&mut shard, place, version);
                } else {
                    self.clock.observe(version.stamp);
                }
            }
        }
        for (prefix, version) in
            self.prefixes.iter().map(|dead| (dead.prefix.clone(), dead.version)).collect::<Vec<_>>()
        {
            if version.stamp > limit {
                self.prefixes.remove(prefix.as_key())
            } else {
                self.clock.observe(version.stamp)
            }
        }
        self.floors.clear_above(limit);
        self.clock.observe(self.floors.highest());
        // The log cannot tell of an erasure, so every consumer starts afresh.
        let marker = self.log.append(Subject::Prefix, Origin::Here);
        self.log.lose(marker);
    }
}
