//! Recovery from a clock that ran ahead and was then set right.

use super::gate::Gate;
use super::log::Subject;
use super::{Origin, Replica};
use crate::digest::SHARDS;
use crate::{Body, Cause, Entry, Stamp};

impl Replica {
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
            shard.reset_turns(limit, self.clock.latest());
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
        self.gate = Gate::at(Stamp::default());
        self.close(self.floors.highest());
        // The log cannot tell of an erasure, so every consumer starts afresh.
        let marker = self.log.append(Subject::Prefix, Origin::Here);
        self.log.lose(marker);
    }
}
