//! A shard's live records in key order. The index is built on first use, and dropped when it has long been idle.

use super::{Shard, counter};
use crate::store::arena::{Bookmark, Place};
use crate::store::index::{self, Index};
use crate::{Key, Space};

/// Keeping the index slows writes, so it is dropped after this many sweeps without a scan.
const INDEX_PATIENCE: u32 = 6000;
/// The bytes of the smallest chunk are not worth dropping an index for.
const THIN_ENOUGH: usize = 128;

impl Shard {
    pub(in crate::store) fn ensure_index(&mut self) {
        self.index_idle = 0;
        self.index.get_or_insert_with(|| Index::build(self.arenas.of(true), self.index_supply.clone()));
    }

    /// Live records in key order, from the first key that is not `before`. Needs the index.
    pub(in crate::store) fn ordered(
        &self,
        before: impl Fn(Key) -> bool,
    ) -> Option<impl Iterator<Item = Place>> {
        self.index.as_ref().map(|index| index.from(self.arenas.of(true), before))
    }

    /// The live records under a prefix.
    pub fn under(&mut self, prefix: Key) -> Vec<Place> {
        if self.counted(prefix.space) == Some(0) {
            return Vec::new();
        } else if prefix.name.is_empty() && self.index.is_none() {
            let all = self.scan(true, Bookmark::default());
            return all
                .filter(|(_, record)| record.key().space == prefix.space)
                .map(|(place, _)| place)
                .collect();
        }
        self.ensure_index();
        let places = self.ordered(|key| key < prefix).into_iter().flatten();
        places.take_while(|place| self.record(*place).key().starts_with(prefix)).collect()
    }

    fn counted(&self, space: Space) -> Option<usize> {
        self.counts.get(counter(space)?).copied()
    }

    pub(in crate::store) fn count(&mut self, prefix: Key) -> usize {
        if let (Some(count), []) = (self.counted(prefix.space), prefix.name) {
            return count;
        }
        self.ensure_index();
        let arena = self.arenas.of(true);
        self.index.as_ref().map_or(0, |index| {
            index.rank(arena, |key| key < prefix || key.starts_with(prefix))
                - index.rank(arena, |key| key < prefix)
        })
    }

    pub fn drop_index(&mut self) {
        self.index = None;
    }

    pub(super) fn age_index(&mut self) {
        self.index_idle = self.index_idle.saturating_add(1);
        // Deletes leave chunks thin, and building anew packs them.
        let is_sparse = |index: &Index| index.bytes() > 4 * index::RESERVED * self.live + THIN_ENOUGH;
        self.index.take_if(|index| self.index_idle > INDEX_PATIENCE || is_sparse(index));
    }
}
