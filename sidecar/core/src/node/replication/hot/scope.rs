//! What a core member has yet to tell one hot edge, in order.
//!
//! Only keys wait here. What they hold is read when their turn comes, so nothing that is told is older than what
//! was told before it, and an answer to a Fetch cannot undo a change.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::sieve::Sieve;
use crate::digest::{KeyHash, SHARDS};
use crate::node::Loss;
use crate::packed::take_entry;
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{Key, KeyBuf, Packer, Pins, Seq, Stamp, WriterId, wire};

/// With more changes than this waiting, or more bytes of keys, they are left to a check.
const MOST_CHANGES: usize = 1 << 15;
const MOST_BYTES: usize = 4 << 20;
/// With more bytes of questions than this waiting, the connection is ended.
const MOST_ASKED: usize = 32 << 20;

#[derive(Debug)]
enum Due {
    Change(Arc<KeyBuf>),
    DeadPrefix(Arc<KeyBuf>),
    /// The packed entries of a Fetch that have no answer yet.
    Fetch {
        id: u64,
        held: Bytes,
    },
    /// The pinned keys of this shard and all later ones, and then the End.
    Pinned {
        shard: usize,
    },
    PinnedKey(KeyBuf),
}

#[derive(Debug)]
enum Check {
    Awaited,
    /// With the pinned keys that the edge has named, and need not be sent.
    Running {
        named: HashSet<u64>,
    },
    Ended,
}

#[derive(Debug)]
pub struct Scope {
    pub(super) member: WriterId,
    pub(super) sieve: Sieve,
    pub(super) pins: Pins,
    /// Each with the position in the log before which it has nothing to tell.
    due: VecDeque<(Seq, Due)>,
    /// The keys of the changes among them.
    changed: HashSet<Arc<KeyBuf>>,
    changes: usize,
    most_changes: usize,
    changed_bytes: usize,
    asked_bytes: usize,
    check: Check,
    rechecks: u64,
    owes_recheck: bool,
    told_stamp: Stamp,
}

impl Scope {
    pub(super) fn new(member: WriterId, replica: &Replica) -> Self {
        Self {
            member,
            sieve: Sieve::new(replica.config.max_memory),
            pins: Pins::default(),
            due: VecDeque::new(),
            changed: HashSet::new(),
            changes: 0,
            most_changes: replica.config.log_size.unwrap_or(MOST_CHANGES).min(MOST_CHANGES),
            changed_bytes: 0,
            asked_bytes: 0,
            check: Check::Awaited,
            rechecks: 0,
            owes_recheck: false,
            told_stamp: Stamp::default(),
        }
    }

    /// Whether the edge will have been told of every change to what it holds, once nothing is due.
    pub fn is_checked(&self) -> bool {
        matches!(self.check, Check::Ended)
    }

    /// The position before which nothing is left to tell.
    pub fn covered(&self, head: Seq) -> Seq {
        self.due.front().map_or(head, |(position, _)| *position)
    }

    pub fn backlog(&self) -> usize {
        self.changes
    }

    /// Returns the number of changes that were dropped, if there were too many.
    pub(super) fn note_change(&mut self, key: &Arc<KeyBuf>, is_prefix: bool, seq: Seq) -> Option<u64> {
        if is_prefix {
            self.due.push_back((seq, Due::DeadPrefix(key.clone())));
        } else if self.changed.insert(key.clone()) {
            self.due.push_back((seq, Due::Change(key.clone())));
        } else {
            return None;
        }
        self.changes += 1;
        self.changed_bytes += key.name.len();
        (self.changes > self.most_changes || self.changed_bytes > MOST_BYTES).then(|| {
            self.due.retain(|(_, due)| matches!(due, Due::Fetch { .. }));
            (self.changed, self.changed_bytes) = (HashSet::new(), 0);
            (self.check, self.rechecks, self.owes_recheck) = (Check::Awaited, self.rechecks + 1, true);
            std::mem::take(&mut self.changes) as u64
        })
    }

    pub(super) fn begin_check(&mut self, scope: &wire::Scope) {
        self.pins = Pins::of(scope);
        self.due.retain(|(_, due)| !matches!(due, Due::Pinned { .. } | Due::PinnedKey(_)));
        // One that began before the last Recheck arrived may have passed over a dropped change.
        self.check = match scope.rechecks == self.rechecks {
            true => Check::Running { named: HashSet::new() },
            false => Check::Awaited,
        };
    }

    pub(super) fn note_named(&mut self, key: Key, hash: KeyHash) {
        if let Check::Running { named } = &mut self.check
            && self.pins.cover(key)
            && named.len() < MOST_ASKED / 16
        {
            named.insert(hash.bits());
        }
    }

    pub(super) fn note_fetch(&mut self, fetch: wire::Fetch, head: Seq) -> Result<(), Loss> {
        let held = fetch.held.unwrap_or_default().entries;
        self.asked_bytes += size_of::<Due>() + held.len();
        self.due.push_back((head, Due::Fetch { id: fetch.id, held }));
        if fetch.ends_check && matches!(self.check, Check::Running { .. }) {
            self.due.push_back((head, Due::Pinned { shard: 0 }));
        }
        if self.asked_bytes > MOST_ASKED {
            Err(Loss::Broken("it asks and does not read".into()))
        } else {
            Ok(())
        }
    }

    /// The edge sees few stamps, and its next write must still be later than all that a barrier vouches for.
    pub fn tell_clock(&mut self, replica: &Replica) -> Option<Frame> {
        (self.told_stamp < replica.clock.last()).then(|| self.told(Packer::new(0), 0, false, replica))
    }

    /// `is_whole` tells whether this member holds the whole cache.
    pub fn poll(&mut self, replica: &Replica, is_whole: bool) -> Option<Frame> {
        if std::mem::take(&mut self.owes_recheck) {
            return Some(Frame::Recheck(wire::Recheck { count: self.rechecks }));
        }
        let mut packer = Packer::for_peer(replica.config.batch_size, &replica.config);
        while !packer.is_full()
            && let Some((position, due)) = self.due.pop_front()
        {
            match due {
                Due::Change(key) => {
                    self.note_told(&key);
                    self.changed.remove(&key);
                    replica.tell(key.as_key(), None, &mut packer);
                }
                Due::DeadPrefix(prefix) => {
                    self.note_told(&prefix);
                    if !replica.pack_dead_prefix(prefix.as_key(), &mut packer) {
                        // It has been forgotten while it waited, so only a check finds what it has erased.
                        (self.check, self.rechecks, self.owes_recheck) =
                            (Check::Awaited, self.rechecks + 1, true);
                        self.due.retain(|(_, due)| !matches!(due, Due::Pinned { .. } | Due::PinnedKey(_)));
                        break;
                    }
                }
                Due::PinnedKey(key) => replica.tell(key.as_key(), None, &mut packer),
                due if !packer.is_empty() => {
                    self.due.push_front((position, due));
                    break;
                }
                Due::Fetch { id, held } => return Some(self.answer(position, id, held, packer, replica)),
                Due::Pinned { shard: SHARDS } => {
                    self.check = Check::Ended;
                    return Some(Frame::End(wire::End {
                        deep: true,
                        whole: is_whole,
                        ..wire::End::default()
                    }));
                }
                Due::Pinned { shard } => self.list_pinned(position, shard, replica),
            }
        }
        match packer.is_empty() {
            true if self.owes_recheck => self.poll(replica, is_whole),
            true => None,
            false => Some(self.told(packer, 0, false, replica)),
        }
    }

    fn note_told(&mut self, key: &KeyBuf) {
        self.changes -= 1;
        self.changed_bytes -= key.name.len();
    }

    fn answer(
        &mut self,
        position: Seq,
        id: u64,
        held: Bytes,
        mut packer: Packer,
        replica: &Replica,
    ) -> Frame {
        let mut rest = &held[..];
        while !packer.is_full()
            && let Some(entry) = take_entry(&mut rest)
        {
            replica.tell(entry.key, Some(&entry), &mut packer);
        }
        self.asked_bytes -= held.len() - rest.len();
        if rest.is_empty() {
            self.asked_bytes -= size_of::<Due>();
        } else {
            self.due.push_front((position, Due::Fetch { id, held: held.slice_ref(rest) }));
        }
        self.told(packer, id, rest.is_empty(), replica)
    }

    fn list_pinned(&mut self, position: Seq, index: usize, replica: &Replica) {
        self.due.push_front((position, Due::Pinned { shard: index + 1 }));
        let (Check::Running { named }, mut shard) = (&self.check, replica.store.shard(index)) else { return };
        for range in self.pins.ranges() {
            for place in shard.under(range) {
                let key = shard.record(place).key();
                if !named.contains(&KeyHash::of(key).bits()) {
                    self.due.push_front((position, Due::PinnedKey(key.to_buf())));
                }
            }
        }
    }

    fn told(&mut self, packer: Packer, fetch: u64, ends_fetch: bool, replica: &Replica) -> Frame {
        self.told_stamp = replica.clock.last();
        let batch = (!packer.is_empty()).then(|| packer.finish());
        Frame::Told(wire::Told { batch, fetch, ends_fetch, latest: self.told_stamp.0 })
    }
}
