//! How far the floors may rise, and what this member has promised so that others' floors can.
//!
//! The *gate* is a stamp up to which every write that was or will be confirmed is here. A floor rises no
//! further, so it buries no such write. For that a majority must have *closed* the time up to the gate: a write
//! from then that reaches one of them later is *late*, and that member's word for it does not count.

use crate::Stamp;
use crate::digest::{SHARDS, ShardSet};

/// Unless memory is short, writes get at least this long to arrive before their time is closed.
const MARGIN: Stamp = Stamp(100 << 16);

#[derive(Debug)]
pub(crate) struct Gate {
    /// A round raises them one by one, so a member that is far behind can forget as it catches up.
    shards: [Stamp; SHARDS],
    whole: Stamp,
    closed: Stamp,
    /// The highest stamp that has arrived late.
    late: Stamp,
    /// The highest stamp of a value here that some member's floor has buried.
    buried: Stamp,
    /// The highest gate that any member is known to need.
    wanted: Stamp,
    has_new_want: bool,
    /// The bytes of dead entries when none could be forgotten, unless the gate has risen since.
    stuck_at: Option<usize>,
}

impl Gate {
    /// No gate at all, as for loading a file that names none.
    pub fn open() -> Self {
        Self { closed: Stamp::default(), ..Self::at(Stamp::MAX) }
    }

    pub fn at(stamp: Stamp) -> Self {
        let (late, buried, wanted) = Default::default();
        Self {
            shards: [stamp; SHARDS],
            whole: stamp,
            closed: stamp,
            late,
            buried,
            wanted,
            has_new_want: false,
            stuck_at: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.whole == Stamp::MAX
    }

    pub fn of(&self, shard: usize) -> Stamp {
        self.shards[shard]
    }

    /// The gate that holds for every shard.
    pub fn whole(&self) -> Stamp {
        self.whole
    }

    pub(super) fn raise(&mut self, shards: ShardSet, stamp: Stamp) {
        for (index, gate) in self.shards.iter_mut().enumerate() {
            if shards.contains(index) && *gate < stamp {
                (*gate, self.stuck_at) = (stamp, None);
            }
        }
        self.whole = self.shards.into_iter().min().unwrap_or(stamp);
    }

    pub fn closed(&self) -> Stamp {
        self.closed
    }

    pub(super) fn close(&mut self, stamp: Stamp) {
        self.closed = self.closed.max(stamp);
    }

    /// A write from closed time has arrived, or may have.
    pub fn note_arrival(&mut self, stamp: Stamp) {
        self.late = self.late.max(stamp);
    }

    /// Whether all writes from this stamp on that are here came in time.
    pub fn is_in_time(&self, since: Stamp) -> bool {
        since > self.late
    }

    pub(super) fn note_burial(&mut self, stamp: Stamp) {
        self.buried = self.buried.max(stamp);
    }

    pub fn has_buried_since(&self, since: Stamp) -> bool {
        self.buried >= since
    }

    pub fn wanted(&self) -> Stamp {
        self.wanted
    }

    pub fn want(&mut self, stamp: Stamp) {
        self.has_new_want |= stamp > self.wanted && self.wanted <= self.whole;
        self.wanted = self.wanted.max(stamp);
    }

    /// Whether a higher gate has been wanted since the last call, and none was before.
    pub fn take_new_want(&mut self) -> bool {
        std::mem::take(&mut self.has_new_want)
    }

    /// The next entry to be forgotten needs this gate. Half of the time since is asked for, so that the gate
    /// stays ahead of the need and well behind the writes that are on their way.
    pub(super) fn foresee(&mut self, needed: Stamp, now: Stamp, is_urgent: bool) {
        let age = now.0.saturating_sub(needed.0);
        let is_near = self.wanted.max(self.whole).0 < needed.0.saturating_add(age / 8);
        if is_near && (is_urgent || age / 2 >= MARGIN.0) {
            self.want(Stamp(needed.0 + age / 2));
        }
    }

    pub(super) fn stick(&mut self, dead_bytes: usize) {
        self.stuck_at = Some(dead_bytes);
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.stuck_at.is_some()
    }

    /// Whether another look for something to forget would be a waste.
    pub(super) fn is_stuck_at(&self, dead_bytes: usize) -> bool {
        self.stuck_at.is_some_and(|then| dead_bytes <= then + then / 16)
    }
}
