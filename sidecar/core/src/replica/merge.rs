//! The judgement of an entry against what is held: whether it wins, and in what form it is stored.

use super::{Origin, Replica};
use crate::digest::{KeyHash, Leaf};
use crate::{Body, Cause, Entry};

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

impl Outcome {
    /// Of an entry that has lost to another.
    fn of_loser(loser: &Entry, winner_is_dead: bool) -> Self {
        if loser.is_live() && winner_is_dead { Self::Overruled } else { Self::Known }
    }
}

/// Whether an entry may stand for a client's write of its stamp, as the grave of a buried one does too.
fn is_a_write(entry: &Entry, held: Option<&Entry>) -> bool {
    let follows = |held: &Entry| held.version.stamp == entry.version.stamp && held.version != entry.version;
    matches!(entry.body, Body::Live(_) | Body::Dead(Cause::Deleted | Cause::Withheld))
        && !held.is_some_and(follows)
}

impl Replica {
    /// Floors do not apply to an entry that is `vouched` for.
    pub(super) fn merge(&mut self, mut entry: Entry, mut origin: Origin, vouched: bool) -> Outcome {
        self.clock.observe(entry.version.stamp);
        if self.prefixes.covering(entry.key).is_some_and(|prefix| prefix.version >= entry.version) {
            return Outcome::of_loser(&entry, true);
        }
        if entry.body == Body::DeadPrefix {
            self.kill_prefix(entry, origin);
            return Outcome::Stored;
        }

        let (store, hash) = (self.store.clone(), KeyHash::of(entry.key));
        self.digest.prefetch(hash);
        let mut shard = store.shard(hash.leaf().shard());
        let mut old = shard.find(shard.hash(entry.key), entry.key);
        let held = old.map(|old| shard.entry(old));
        if let Some(outcome) = held.and_then(|held| self.loses_to(&entry, &held)) {
            return outcome;
        }

        if entry.version.stamp <= self.gate.closed() && !vouched && is_a_write(&entry, held.as_ref()) {
            self.gate.note_arrival(entry.version.stamp);
        }
        if entry.body == Body::Dead(Cause::Deleted) && held.is_some_and(|held| held.version == entry.version)
        {
            self.gate.note_burial(entry.version.stamp);
        }

        let mut outcome = Outcome::Stored;
        // The disk tells each key's story in order, so nothing in it can be a stale copy.
        if !vouched && origin != Origin::Disk && self.may_be_forgotten(&entry, held.as_ref(), hash.leaf()) {
            if !entry.is_live() {
                return Outcome::Known;
            }
            (entry, origin, outcome) = (entry.killed(Cause::Deleted), Origin::Here, Outcome::Overruled);
            self.counters.buried += 1;
        } else if entry.body.value().is_some_and(|value| value.is_expired(self.clock.time())) {
            entry = entry.killed(Cause::Expired);
        } else if entry.is_live() && !self.has_room(&shard, &entry, held.as_ref(), origin) {
            if origin == Origin::Here || !held.is_some_and(|held| held.is_live()) {
                return Outcome::Refused;
            }
            // The older value must go even though the newer one cannot come.
            (entry, outcome) = (entry.killed(Cause::Withheld), Outcome::Refused);
        }
        if let Some(growth) = self.needs_room_first(&entry, held.as_ref()) {
            // The entry has been judged, and floors that rise now must not change that.
            drop(shard);
            self.make_room_for(growth, origin.is_here() && self.config.is_voter());
            shard = store.shard(hash.leaf().shard());
            old = shard.find(shard.hash(entry.key), entry.key);
        }
        self.install(&mut shard, hash, old, entry, Some(origin), vouched);
        if shard.tidy() {
            self.memory.measure(hash.leaf().shard(), &shard);
        }
        self.evict_while_crowded(&mut shard);
        outcome
    }

    /// The outcome, if the entry that is held stays.
    fn loses_to(&self, entry: &Entry, held: &Entry) -> Option<Outcome> {
        let rival = (held.version == entry.version).then_some(held.body);
        match (entry.body, rival) {
            // Every member has the deadline, and goes by its own clock.
            (Body::Dead(Cause::Expired), Some(Body::Live(_))) => Some(Outcome::Known),
            (Body::Live(value), Some(Body::Dead(Cause::Expired))) => {
                value.is_expired(self.clock.time()).then_some(Outcome::Known)
            }
            // A read-only member holds nothing that its upstream does not.
            (Body::Dead(Cause::Withheld), Some(Body::Live(_))) if self.config.read_only => None,
            _ => (!entry.beats(held)).then(|| Outcome::of_loser(entry, !held.is_live())),
        }
    }

    /// Whether a later delete of the key may have come here and been forgotten.
    fn may_be_forgotten(&self, entry: &Entry, held: Option<&Entry>, leaf: Leaf) -> bool {
        // A renewed value keeps its old stamp. Its expiry here shows that no delete has come between.
        let renews = |held: &Entry| {
            held.body == Body::Dead(Cause::Expired) && held.version.stamp == entry.version.stamp
        };
        let is_no_proof = |held: &Entry| {
            entry.is_live() && !held.is_live() && held.version != entry.version && !renews(held)
        };
        entry.version.stamp <= self.floors.of(leaf) && held.is_none_or(is_no_proof)
    }
}
