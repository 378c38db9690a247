//! Values here that a peer may have deleted and forgotten.
//!
//! A forgotten delete cannot be sent. It takes effect only when this member offers the value in a round of
//! its own and has it bounced, so until then this member vouches for nothing that the peer has sent.

use std::mem::take;

use crate::wire::Flush;

/// Beyond this a Flush is dropped, and its wait times out.
const MOST_FLUSHES: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct Doubt {
    /// Present from the peer's deep round until a round of ours begins, with the flushes that came meanwhile.
    raised: Option<Vec<Flush>>,
    /// The same, while that round runs.
    checking: Option<Vec<Flush>>,
}

impl Doubt {
    pub fn is_open(&self) -> bool {
        self.raised.is_some() || self.checking.is_some()
    }

    pub fn raise(&mut self) {
        self.raised.get_or_insert_default();
    }

    pub fn holds_back(&mut self, flush: Flush) -> bool {
        let Some(held) = self.raised.as_mut().or(self.checking.as_mut()) else { return false };
        held.extend((held.len() < MOST_FLUSHES).then_some(flush));
        true
    }

    pub fn round_began(&mut self) {
        if let Some(raised) = take(&mut self.raised) {
            let checking = self.checking.get_or_insert_default();
            checking.extend(raised);
            checking.truncate(MOST_FLUSHES);
        }
    }

    /// The flushes that may now go on, if the round has settled a doubt.
    pub fn round_ended(&mut self) -> Option<Vec<Flush>> {
        take(&mut self.checking)
    }
}
