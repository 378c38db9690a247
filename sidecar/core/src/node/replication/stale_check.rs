//! The check for stale values: those held here that a peer may have deleted and forgotten.
//!
//! A forgotten delete cannot be sent. It takes effect only when this member offers the value in a round of
//! its own and has it bounced. Until then the peer's barriers wait, since not all before them has taken effect.

use crate::node::Loss;
use crate::node::queue::Queue;
use crate::wire::frame::Body as Frame;

/// Beyond this the connection is ended.
const MOST_HELD: usize = 64 << 20;

#[derive(Debug, Default)]
pub(super) struct StaleCheck {
    /// A round of ours has yet to begin.
    is_due: bool,
    is_running: bool,
    held: Queue,
}

impl StaleCheck {
    pub fn is_open(&self) -> bool {
        self.is_due || self.is_running
    }

    pub fn open(&mut self) {
        self.is_due = true;
    }

    pub fn hold(&mut self, barrier: Frame) -> Result<(), Loss> {
        if self.held.bytes() > MOST_HELD {
            return Err(Loss::Broken("it is too slow to answer a round".into()));
        }
        self.held.push(barrier);
        Ok(())
    }

    pub fn round_began(&mut self) {
        self.is_running |= std::mem::take(&mut self.is_due);
    }

    /// True if the round was the check.
    pub fn round_ended(&mut self) -> bool {
        std::mem::take(&mut self.is_running)
    }

    /// The next barrier that may now go on.
    pub fn release(&mut self) -> Option<Frame> {
        if self.is_open() { None } else { self.held.pop() }
    }
}
