//! What a node offers to a disk, which is one more consumer of the log, and what it takes back from one.

use super::Node;
use crate::replica::{Origin, Outcome};
use crate::{Damage, Entry, Millis, Packer, Seq, Stamp, unpack, wire};

/// The cursor in this log, which is no member's, holds the gate.
const GATE: u32 = 0;

/// The cursor has missed changes, so the disk needs a fresh copy of everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RestoreError {
    #[error(transparent)]
    Damaged(#[from] Damage),
    #[error("it holds more than the memory limit allows")]
    Full,
}

impl Node {
    /// Takes back a batch that an earlier run stored. Batches must come in the order they were written.
    pub fn restore(&mut self, batch: &wire::Batch) -> Result<(), RestoreError> {
        let (entries, store) = (unpack(batch)?, self.store());
        for &entry in store.prefetching(&entries, |entry| Some(entry.key)) {
            if self.replica.apply(entry, Origin::Disk) == Outcome::Refused {
                return Err(RestoreError::Full);
            }
            self.replica.make_room(false);
        }
        self.replica.adopt_standings(&batch.standings, Origin::Disk);
        Ok(())
    }

    /// Goes on from an earlier run's time and cursors. Call it before [`Node::restore`].
    pub fn resume(&mut self, time: Millis, mut cursors: Vec<wire::Cursor>) {
        self.replica.clock.resume(time);
        self.replica.store.set_time(self.replica.clock.time());
        if let Some(gate) = cursors.extract_if(.., |cursor| cursor.log == GATE).last() {
            self.replica.restore_gate(Stamp(gate.position));
        }
        self.replication.restore_cursors(cursors);
    }

    /// Takes back stored floors. Call it after the last [`Node::restore`].
    pub fn restore_floors(&mut self, floors: &[u64]) {
        self.replica.adopt_floors(floors);
    }

    /// How far this member has come, in other members' logs and by its gate. Like the floors, they may be
    /// stored only together with every change that came before them.
    pub fn cursors(&self) -> Vec<wire::Cursor> {
        let gate = Some(&self.replica.gate).filter(|gate| !gate.is_open());
        let gate = gate.map(|gate| wire::Cursor { log: GATE, position: gate.whole().0 });
        self.replication.cursors().into_iter().chain(gate).collect()
    }

    /// Floors may be stored only together with every change that came before them: a member that had
    /// the floors but not the entries would take those entries for deleted.
    pub fn floors(&self) -> Vec<u64> {
        self.replica.floors.export()
    }

    /// Grows whenever a floor moves.
    pub fn floor_changes(&self) -> u64 {
        self.replica.floors.changes()
    }

    /// The position of the next change.
    pub fn head(&self) -> Seq {
        self.replica.head()
    }

    /// Packs changes from `cursor` toward `until`, and moves the cursor.
    pub fn read_changes(&self, cursor: &mut Seq, until: Seq, out: &mut Packer) -> Result<(), Gap> {
        if !self.replica.can_resume(*cursor) {
            return Err(Gap);
        }
        self.replica.read_log(cursor, until, |_| true, out);
        Ok(())
    }

    /// The entries that a walk over the store does not meet.
    pub fn dead_prefixes(&self) -> impl Iterator<Item = Entry<'_>> {
        self.replica.dead_prefixes()
    }

    /// Every change before `position` will now survive a crash.
    pub fn mark_durable(&mut self, position: Seq) {
        self.acknowledgements.note_durable(position);
        self.check_waiters();
        self.check_departure();
    }
}
