//! Entries on their way out: from the log for a cursor, and from a shard for a round.

use std::collections::HashSet;
use std::ops::Range;

use super::log::Subject;
use super::{Origin, Replica};
use crate::digest::{KeyHash, LeafSet};
use crate::store::{Bookmark, LOOKAHEAD, Spot};
use crate::{Cause, Entry, Key, Packer, Seq, Version};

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
        let (mut packed_early, start, mut prefetched) = (HashSet::new(), *cursor, *cursor);
        while *cursor < until && !out.is_full() {
            let seq = *cursor;
            cursor.0 += 1;
            match self.log.get(seq) {
                Some((Subject::Key { shard, hash }, origin)) if wanted(origin) => {
                    if seq >= prefetched {
                        prefetched = until.min(Seq(seq.0 + LOOKAHEAD as u64));
                        self.prefetch_log(*cursor..prefetched);
                    }
                    let shard = self.store.shard(shard);
                    for place in shard.with_hash(hash) {
                        let latest = self.log.widen(shard.record(place).marks().seq);
                        let comes_later = seq < latest
                            && latest < until
                            && self.log.get(latest).is_some_and(|(_, origin)| wanted(origin));
                        if seq == latest || (!comes_later && packed_early.insert(latest)) {
                            self.pack_record(&shard, place, out);
                        }
                    }
                }
                Some((Subject::Prefix, _)) => self.pack_prefixes(seq..*cursor, &mut wanted, out),
                _ => {}
            }
        }
        if start < until && *cursor == until {
            self.pack_prefixes(until..self.head().max(until), &mut wanted, out);
        }
    }

    /// Packs an entry in the form that suits the receiver, or puts it off.
    pub(super) fn pack(&self, entry: Entry, is_vouched: bool, out: &mut Packer) {
        let len = entry.body.value().map_or(0, |value| value.bytes.len());
        if out.large.limit.is_some_and(|limit| len > limit) {
            out.large.oversized = out.large.oversized.max(entry.version.stamp);
            return out.push(entry.killed(Cause::Withheld));
        }
        let is_large = len > self.large_value && out.large.may_put_off;
        let is_waiting = is_large && out.large.waiting.contains(&KeyHash::of(entry.key));
        let covered = out.covered.filter(|_| !is_vouched && !is_waiting);
        match covered.and_then(|covered| self.delta(entry, covered)) {
            Some(delta) => out.push_delta(delta, len),
            None if is_large => out.large.put_off.push((entry.key.to_buf(), entry.version)),
            None if is_vouched => out.push_vouched(entry),
            None => out.push(entry),
        }
    }

    /// Packs what a key holds now, or else the dead prefix that has erased it.
    pub fn read_key(&self, key: Key, out: &mut Packer) {
        let Spot { shard, hash } = self.store.spot(key);
        let shard = self.store.shard(shard);
        if let Some(place) = shard.find(hash, key) {
            self.pack_record(&shard, place, out);
        } else if let Some(dead) = self.prefixes.covering(key) {
            out.push(dead.entry());
        }
    }

    /// Where the latest change of a key lies in the log.
    pub fn logged_at(&self, key: Key) -> Option<Seq> {
        let Spot { shard, hash } = self.store.spot(key);
        let shard = self.store.shard(shard);
        let own = shard.find(hash, key).map(|place| self.log.widen(shard.record(place).marks().seq));
        own.or_else(|| self.prefixes.covering(key).map(|dead| dead.seq))
    }

    /// Logs a key once more if it has come as far as `version`, so that the streams carry it wherever it came from.
    pub fn log_again(&mut self, key: Key, version: Version, origin: Origin) {
        let Spot { shard: index, hash } = self.store.spot(key);
        let shard = self.store.shard(index);
        if shard.find(hash, key).is_some_and(|place| shard.record(place).version() >= version) {
            self.log.append(Subject::Key { shard: index, hash }, origin);
        }
    }

    fn prefetch_log(&self, slots: Range<Seq>) {
        self.store.prefetch((slots.start.0..slots.end.0).filter_map(|seq| match self.log.get(Seq(seq))? {
            (Subject::Key { shard, hash }, _) => Some(Spot { shard, hash }),
            (Subject::Prefix, _) => None,
        }));
    }

    /// A dead prefix erases the keys under it, and so stands in for their earlier changes. It is therefore
    /// never put off until later, nor left to the member that it came from.
    fn pack_prefixes(&self, slots: Range<Seq>, wanted: &mut impl FnMut(Origin) -> bool, out: &mut Packer) {
        for dead in self.prefixes.within(slots) {
            let origin = match self.log.get(dead.seq) {
                Some((_, Origin::Peer(peer) | Origin::Bounce(peer))) => Origin::Bounce(peer),
                _ => Origin::Here,
            };
            if wanted(origin) {
                out.push(dead.entry());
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
                self.pack_record(&shard, place, out);
                shard.pack_standing(place, out);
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
