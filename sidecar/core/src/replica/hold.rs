//! How links bend the rules of forgetting.
//!
//! Dead entries are *held* until every link has synced. A link also brings versions from below the floors,
//! which are no stale copies: they are *vouched* for, here and on their way to the other members, until
//! every core member has them.

use std::time::Duration;

use super::floors::Floors;
use super::{Origin, Outcome, Replica, Seq};
use crate::digest::{FANOUT, KeyHash, Leaf};
use crate::link::Filter;
use crate::store::{Place, Shard};
use crate::{Body, Cause, Entry, Millis, Packer, Stamp};

#[derive(Debug)]
pub(crate) struct Hold {
    pub since: Option<Millis>,
    /// The keys that any feed or link carries.
    pub filter: Filter,
    /// Floors of only those deletes in the filter that were forgotten before everyone had them.
    pub lost: Floors,
    /// Every core member has the log before this position.
    acknowledged: Seq,
}

impl Hold {
    pub fn new() -> Self {
        Self { since: None, filter: Filter::default(), lost: Floors::new(), acknowledged: Seq(0) }
    }

    /// What is added to the grace of a dead entry.
    pub(super) fn delay(&mut self, now: Millis, acknowledged: Option<Seq>) -> Duration {
        self.acknowledged = self.acknowledged.max(acknowledged.unwrap_or_default());
        self.since.map_or(Duration::ZERO, |since| now.since(since))
    }

    /// Must precede the forgetting of an entry.
    pub(super) fn note_forgotten(&mut self, Entry { key, version, body }: Entry, seq: Seq) {
        if !self.since.is_some_and(|since| version.stamp.time() >= since || seq >= self.acknowledged) {
            return;
        }
        if body == Body::Dead(Cause::Deleted) && self.filter.admits(key) {
            self.lost.raise(KeyHash::of(key).leaf(), version.stamp);
        } else if body == Body::DeadPrefix
            && !key.space.is_internal()
            && !self.filter.within(key.name).prefixes().is_empty()
        {
            self.lost.raise_all(version.stamp);
        }
    }

    pub fn lost_in(&self, shard: usize) -> Vec<u64> {
        let leaves = (shard * FANOUT * FANOUT..).take(FANOUT * FANOUT).step_by(16);
        let floors: Vec<_> = leaves.map(|leaf| self.lost.of(Leaf(leaf as u16))).collect();
        let any = floors.iter().any(|floor| *floor > Stamp(0));
        floors.into_iter().filter(|_| any).map(|floor| floor.0).collect()
    }
}

impl Replica {
    /// Merges an entry that a link has found good.
    pub fn import(&mut self, entry: Entry) -> Outcome {
        self.merge(entry, Origin::Here, true)
    }

    /// Merges an entry that a core member vouches for, unless that member may have missed its delete.
    pub fn apply_vouched(&mut self, entry: Entry, origin: Origin) -> Outcome {
        let lost = self.hold.lost.of(KeyHash::of(entry.key).leaf());
        self.merge(entry, origin, entry.version.stamp > lost)
    }

    /// Packs a record for a peer. Edges are not waited for, so a vouch lasts for them as long as the log does.
    pub(super) fn pack(&self, shard: &Shard, place: Place, out: &mut Packer) {
        let marks = shard.record(place).marks();
        if marks.vouched && self.log.widen(marks.seq) >= self.hold.acknowledged.min(self.log.oldest()) {
            out.vouch_for_next();
        }
        out.push(shard.entry(place));
    }
}
