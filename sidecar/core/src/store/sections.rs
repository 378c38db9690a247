//! Listing keys piece by piece, with a cursor that means the same on every member and for ever.
//!
//! The order is that of the digest's leaves, which depends on nothing but the key. So a listing ends
//! however busy the writers are, shows no key twice, and shows every key that is held throughout.

use super::{Bookmark, Store};
use crate::digest::{FANOUT, LEAVES, Leaf, SHARDS};
use crate::{Key, Millis, Space};

const LEAVES_IN_SHARD: usize = LEAVES / SHARDS;
/// Any section costs a pass over its whole shard, so this bounds the passes of a listing.
const FEWEST_LEAVES: usize = FANOUT;

impl Store {
    /// Shows `f` the live keys of a database from the cursor `from`, which begins at zero: about `wanted`
    /// of them, or more in a large database. Returns the next cursor, or `None` at the end.
    pub fn section(
        &self,
        space: Space,
        from: u16,
        mut wanted: usize,
        wall: Millis,
        mut f: impl FnMut(&[u8]),
    ) -> Option<u16> {
        let (now, mut from) = (self.time(wall), from);
        loop {
            let index = Leaf(from).shard();
            let mut shard = self.shard(index);
            let (start, shard_end) = (usize::from(from), (index + 1) * LEAVES_IN_SHARD);
            let held = shard.count(Key { space, name: &[] });
            let leaves = wanted.saturating_mul(LEAVES_IN_SHARD).checked_div(held).unwrap_or(usize::MAX);
            let end = shard_end.min(start.saturating_add(leaves.max(FEWEST_LEAVES)));
            let records = shard.scan(true, Bookmark::default()).map(|(_, record)| record);
            for record in records.filter(|record| record.key().space == space).take(held) {
                if (start..end).contains(&record.marks().leaf.0.into())
                    && record.deadline().is_none_or(|deadline| deadline > now)
                {
                    wanted = wanted.saturating_sub(1);
                    f(record.key().name);
                }
            }
            from = end.try_into().ok()?;
            if wanted == 0 || end < shard_end {
                return Some(from);
            }
        }
    }
}
