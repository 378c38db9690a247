//! Which changes are so recent that a stream may still be bringing them to a peer. A round that gets there first
//! has repaired nothing, and says so, lest the count of repairs rise in a sound cache.

use std::time::Duration;

use crate::replica::Replica;
use crate::{Seq, unpack, wire};

/// From an edge to its core member, to another, and on to an edge of that one.
const HOPS: u32 = 3;
const TRAVEL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Recent {
    /// The head of the log when the last period began, and when this one did.
    heads: [Seq; 2],
    period_ends: Duration,
}

impl Recent {
    pub fn tick(&mut self, replica: &Replica) {
        let now = replica.clock.uptime();
        if now >= self.period_ends {
            self.heads = [self.heads[1], replica.head()];
            self.period_ends =
                now.saturating_add(replica.config.batch_interval.saturating_mul(HOPS) + TRAVEL);
        }
    }

    /// Lists the recent entries of a batch that has just been packed.
    pub fn mark(&self, batch: &mut wire::Batch, replica: &Replica) {
        let entries = (0..).zip(unpack(batch).unwrap_or_default());
        let recent = entries.filter(|(_, entry)| replica.logged_at(entry.key) >= Some(self.heads[0]));
        batch.recent = recent.map(|(index, _)| index).collect();
    }
}
