//! The bounded log of changed keys.
//!
//! A slot holds a key's hash, not its value: a consumer sends whatever the key holds when its cursor gets
//! there, and only from the key's latest slot. Writers never wait for a consumer; a cursor that falls
//! behind [`Log::oldest`] has missed changes and must reconcile by digest.

use std::collections::VecDeque;

use crate::store::TableHash;
use crate::{Seq, WriterId};

/// By default the log has a slot for each KiB of the memory limit, within these bounds. Beyond the lower one
/// it grows only as the cache does, since a round brings a small cache up to date as quickly.
const BYTES_FOR_A_SLOT: usize = 1024;
const FIRST_SLOTS: usize = 1 << 18;
/// Records know their place in the log by 32 bits only.
const MOST_SLOTS: usize = 1 << 26;

/// Where a change came from, which decides who needs it from this member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Here,
    /// Made here too, and a majority has accepted it, so there must be room for it.
    Decision,
    /// The peer sends it to its own peers as well.
    Peer(WriterId),
    /// The peer sent it to this member alone.
    Bounce(WriterId),
    /// It is not logged: every new stream starts with a round, and the disk has it.
    Disk,
}

impl Origin {
    pub fn is_here(self) -> bool {
        matches!(self, Self::Here | Self::Decision)
    }
}

/// What a slot points at.
#[derive(Clone, Copy, Debug)]
pub(super) enum Subject {
    Key { shard: usize, hash: TableHash },
    Prefix,
}

#[derive(Clone, Copy, Debug)]
#[repr(C, packed)]
struct Slot {
    hash: TableHash,
    /// Zero for a change made here.
    peer: WriterId,
    /// The shard or [`Slot::PREFIX`], and [`Slot::BOUNCE`].
    bits: u8,
}

impl Slot {
    const PREFIX: u8 = 0x40;
    const BOUNCE: u8 = 0x80;
}

#[derive(Debug)]
pub(super) struct Log {
    slots: VecDeque<Slot>,
    capacity: usize,
    longest: usize,
    head: Seq,
    horizon: Seq,
}

impl Log {
    pub fn new(size: Option<usize>, memory_limit: usize) -> Self {
        let longest = size.unwrap_or(MOST_SLOTS.min(memory_limit / BYTES_FOR_A_SLOT));
        let longest = longest.min(memory_limit / 4 / size_of::<Slot>()).max(1);
        let capacity = if size.is_some() { longest } else { longest.min(FIRST_SLOTS) };
        Self { slots: VecDeque::with_capacity(capacity), capacity, longest, head: Seq(1), horizon: Seq(1) }
    }

    pub fn bytes(&self) -> usize {
        self.capacity * size_of::<Slot>()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Grows to suit a cache of so many bytes.
    pub fn suit(&mut self, used: usize) {
        let wanted = (used / BYTES_FOR_A_SLOT).next_power_of_two().min(self.longest);
        if wanted > self.capacity {
            self.slots.reserve_exact(wanted - self.slots.len());
            self.capacity = wanted;
        }
    }

    /// The position of the next change.
    pub fn head(&self) -> Seq {
        self.head
    }

    fn start(&self) -> u64 {
        self.head.0 - self.slots.len() as u64
    }

    /// The earliest cursor that has missed nothing.
    pub fn oldest(&self) -> Seq {
        self.horizon.max(Seq(self.start()))
    }

    pub fn append(&mut self, subject: Subject, origin: Origin) -> Seq {
        let (peer, bounce) = match origin {
            Origin::Here | Origin::Decision => (WriterId(0), 0),
            Origin::Peer(peer) => (peer, 0),
            Origin::Bounce(peer) => (peer, Slot::BOUNCE),
            Origin::Disk => return Seq(0),
        };
        let (shard, hash) = match subject {
            Subject::Key { shard, hash } => (shard as u8, hash),
            Subject::Prefix => (Slot::PREFIX, TableHash::default()),
        };
        if self.slots.len() == self.capacity {
            self.slots.pop_front();
        }
        self.slots.push_back(Slot { hash, peer, bits: shard | bounce });
        self.head.0 += 1;
        Seq(self.head.0 - 1)
    }

    pub fn get(&self, seq: Seq) -> Option<(Subject, Origin)> {
        let Slot { hash, peer, bits } = *self.slots.get(seq.0.checked_sub(self.start())? as usize)?;
        let subject = match bits & !Slot::BOUNCE {
            Slot::PREFIX => Subject::Prefix,
            shard => Subject::Key { shard: shard.into(), hash },
        };
        let origin = match (peer, bits & Slot::BOUNCE != 0) {
            (WriterId(0), _) => Origin::Here,
            (peer, false) => Origin::Peer(peer),
            (peer, true) => Origin::Bounce(peer),
        };
        Some((subject, origin))
    }

    /// The latest position with these low bits.
    pub fn widen(&self, low: u32) -> Seq {
        Seq(self.head.0.saturating_sub((self.head.0 as u32).wrapping_sub(low).into()))
    }

    /// The change at `seq` can no longer be read, so every cursor up to it has a gap.
    pub fn lose(&mut self, seq: Seq) {
        self.horizon = self.horizon.max(Seq(seq.0 + 1));
    }
}
