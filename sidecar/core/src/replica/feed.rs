//! Entries on their way out: from the log for a cursor, and from a shard for a round.

use std::collections::HashSet;

use super::log::Subject;
use super::{Origin, Replica, Seq};
use crate::digest::{KeyHash, LeafSet};
use crate::store::Bookmark;
use crate::{Entry, Packer};

impl Replica {
    pub fn head(&self) -> Seq {
        self.log.head()
    }

    /// Whether a cursor can go on without a gap.
    pub fn can_resume(&self, cursor: Seq) -> bool {
        (self.log.oldest()..=self.log.head()).contains(&cursor)
    }

    /// Packs the `wanted` changes from `cursor` on, and moves it. Once it is at `until`, the consumer has
    /// been given every such change before that point, or a newer entry of the same key.
    pub fn read_log(
        &self,
        cursor: &mut Seq,
        until: Seq,
        mut wanted: impl FnMut(Origin) -> bool,
        out: &mut Packer,
    ) {
        let mut packed_early = HashSet::new();
        while *cursor < until && !out.is_full() {
            let seq = *cursor;
            cursor.0 += 1;
            match self.log.get(seq).filter(|(_, origin)| wanted(*origin)) {
                Some((Subject::Key { shard, hash }, _)) => {
                    let shard = self.store.shard(shard);
                    for place in shard.with_hash(hash) {
                        let latest = self.log.widen(shard.record(place).marks().seq);
                        let comes_later = seq < latest
                            && latest < until
                            && self.log.get(latest).is_some_and(|(_, origin)| wanted(origin));
                        if seq == latest || (!comes_later && packed_early.insert(latest)) {
                            out.push(shard.entry(place));
                        }
                    }
                }
                Some((Subject::Prefix, _)) => {
                    self.prefixes.at(seq).into_iter().for_each(|dead| out.push(dead.entry()))
                }
                None => {}
            }
        }
    }

    /// Packs a shard's live or dead entries in `leaves`, except those whose print is `known`.
    /// Returns where to go on, or `None` at the shard's end.
    pub fn read_shard(
        &self,
        (shard, live): (usize, bool),
        from: Bookmark,
        leaves: &LeafSet,
        known: &HashSet<u64>,
        out: &mut Packer,
    ) -> Option<Bookmark> {
        let shard = self.store.shard(shard);
        for (place, record) in
            shard.scan(live, from).filter(|(_, record)| leaves.contains(record.marks().leaf))
        {
            if out.is_full() {
                return Some(shard.bookmark(place));
            }
            if known.is_empty() || !known.contains(&KeyHash::of(record.key()).print(record.version())) {
                out.push(shard.entry(place));
            }
        }
        None
    }

    /// The prints of a shard's live entries in `leaves`, at most `limit` of them.
    pub fn prints(&self, shard: usize, leaves: &LeafSet, limit: usize) -> Vec<u64> {
        let shard = self.store.shard(shard);
        let records =
            shard.scan(true, Bookmark::default()).filter(|(_, record)| leaves.contains(record.marks().leaf));
        records.map(|(_, record)| KeyHash::of(record.key()).print(record.version())).take(limit).collect()
    }

    pub fn dead_prefixes(&self) -> impl Iterator<Item = Entry<'_>> {
        self.prefixes.iter().map(|dead| dead.entry())
    }
}
