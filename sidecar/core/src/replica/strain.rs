//! What a full member does while its gate lets it forget nothing: it evicts, then slows writers, then refuses.

use super::Replica;
use crate::{Body, Entry};

/// Room for one dead entry with a long key.
const LAST_ROOM: usize = 256;

/// About what an entry takes in its shard's table.
const SLOT: usize = 12;

/// Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Strain {
    None,
    /// Writers should wait, and no lease holds the gate back.
    Pressed,
    /// Applications can write only keys that have an entry.
    RefusesWrites,
    /// So can peers, except in a round, which raises the gate as it goes.
    RefusesPeers,
}

impl Replica {
    pub fn strain(&self) -> Strain {
        if !self.gate.is_stuck() {
            return Strain::None;
        }
        let (soft, hard) = (self.limit(true), self.limit(false));
        let (level, marks) = if self.config.reject_when_full {
            (self.used(), [soft, soft.midpoint(hard), hard.saturating_sub(LAST_ROOM)])
        } else if self.used() + self.slack() > soft {
            let room = hard - self.log.bytes().min(hard);
            (self.dead_bytes() + SLOT * self.dead_entries as usize, [room / 5 * 2, room / 2, room / 4 * 3])
        } else {
            return Strain::None;
        };
        let levels = [Strain::None, Strain::Pressed, Strain::RefusesWrites, Strain::RefusesPeers];
        levels[marks.iter().filter(|mark| level > **mark).count()]
    }

    /// Whether an entry must be refused from a writer that is refused at `level`.
    pub fn is_too_strained_for(&self, entry: &Entry, level: Strain) -> bool {
        match entry.body {
            // It may well free memory.
            Body::DeadPrefix => self.strain() >= Strain::RefusesPeers,
            _ => {
                self.strain() >= level
                    && self
                        .with_entry(entry.key, |held| held.is_none_or(|held| held.body == Body::DeadPrefix))
            }
        }
    }
}
