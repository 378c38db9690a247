//! How links bend the rules of forgetting.
//!
//! Dead entries are retained until every link has synced. A link also brings versions from below the floors,
//! which are no stale copies: they are *vouched* for, here and on their way to the other members, until
//! every core member has them and an edge that was cut off has had time to return.

use std::time::Duration;

use super::floors::{Floors, LEAVES_PER_FLOOR};
use super::{Origin, Outcome, Replica};
use crate::digest::{FANOUT, KeyHash, Leaf};
use crate::filter::Filter;
use crate::store::{Place, Shard};
use crate::{Body, Cause, Entry, Millis, Packer, Seq, Stamp};

/// Edges are not waited for, so a vouch lasts for one to two of these at least.
const VOUCH_PERIOD: Duration = Duration::from_mins(30);

#[derive(Debug)]
pub(crate) struct LinkRetention {
    pub since: Option<Millis>,
    /// The keys that any feed or link carries.
    pub filter: Filter,
    /// Floors of only those deletes in the filter that were forgotten before everyone had them.
    pub lost: Floors,
    /// Every core member has the log before this position.
    acknowledged: Seq,
    /// The head of the log when the last two periods began, and the end of the current one.
    periods: ([Seq; 2], Duration),
}

impl LinkRetention {
    pub fn new() -> Self {
        Self {
            since: None,
            filter: Filter::default(),
            lost: Floors::new(),
            acknowledged: Seq(0),
            periods: Default::default(),
        }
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
        let leaves = (shard * FANOUT * FANOUT..).take(FANOUT * FANOUT).step_by(LEAVES_PER_FLOOR);
        let floors: Vec<_> = leaves.map(|leaf| self.lost.of(Leaf(leaf as u16))).collect();
        let any = floors.iter().any(|floor| *floor > Stamp(0));
        floors.into_iter().filter(|_| any).map(|floor| floor.0).collect()
    }
}

impl Replica {
    /// Lets vouches age, and gives what is added to the grace of a dead entry.
    pub(super) fn renew_retention(&mut self, acknowledged: Option<Seq>) -> Duration {
        let (retention, uptime) = (&mut self.link_retention, self.clock.uptime());
        retention.acknowledged = retention.acknowledged.max(acknowledged.unwrap_or_default());
        if uptime >= retention.periods.1 {
            retention.periods = ([retention.periods.0[1], self.log.head()], uptime + VOUCH_PERIOD);
        }
        retention.since.map_or(Duration::ZERO, |since| self.clock.time().since(since))
    }

    /// Merges an entry that a link has found good. A `live` one that is as fresh as a peer's needs no vouch.
    pub fn import(&mut self, entry: Entry, live: bool) -> Outcome {
        let (stamp, config) = (entry.version.stamp, &self.config);
        let is_fresh = self.clock.time().since(stamp.time())
            < config.peer_timeout.min(config.tombstone_grace / 2)
            && stamp > self.floors.of(KeyHash::of(entry.key).leaf());
        self.merge(entry, Origin::Here, !(live && is_fresh))
    }

    /// Merges an entry that a core member vouches for. One that hands it over `late` may have missed its delete.
    pub fn apply_vouched(&mut self, entry: Entry, origin: Origin, late: bool) -> Outcome {
        let lost = self.link_retention.lost.of(KeyHash::of(entry.key).leaf());
        self.merge(entry, origin, !late || entry.version.stamp > lost)
    }

    /// Packs a record for a peer.
    pub(super) fn pack_record(&self, shard: &Shard, place: Place, out: &mut Packer) {
        let marks = shard.record(place).marks();
        let is_vouched = marks.vouched
            && self.log.widen(marks.seq)
                >= self.link_retention.acknowledged.min(self.link_retention.periods.0[0]);
        self.pack(shard.entry(place), is_vouched, out);
    }
}
