//! A connection's share of the budget, and the replies that it pays for.
//!
//! A command that finds no room for its reply goes on only to measure it. It is run again once there is
//! room for the whole, so no connection waits while it holds half a reply.

use covey_commands::Reply;
use covey_resp::Replies;
use tokio::time::Instant;

use crate::budget::{Busy, Share};

/// What a busy connection keeps of each of its two buffers.
pub const BUFFER: usize = 64 << 10;
/// The most that the protocol adds to a value.
const FRAMING: usize = 32;

#[derive(Debug)]
pub struct Memory {
    pub share: Share,
    /// The bytes that are missing from the current reply.
    pub lacking: usize,
    /// Since when the current request or reply has waited for room.
    waiting: Option<Instant>,
}

impl Memory {
    pub fn new(share: Share) -> Self {
        Self { share, lacking: 0, waiting: None }
    }

    /// Writes a key or a value, or notes that it is lacking.
    #[inline]
    pub fn bulk(&mut self, out: &mut Replies, bytes: &[u8]) {
        if self.make_room(out, bytes.len() + FRAMING) {
            out.bulk(bytes);
        } else {
            self.lacking += Replies::bulk_len(bytes);
        }
    }

    /// The same for a whole reply.
    pub fn reply(&mut self, out: &mut Replies, reply: &Reply) {
        let len = reply.size();
        if self.make_room(out, len) {
            reply.encode(out);
        } else {
            self.lacking += len;
        }
    }

    #[inline]
    fn make_room(&mut self, out: &mut Replies, len: usize) -> bool {
        self.lacking == 0 && (len <= out.spare() || self.reserve(out, len.max(out.footprint() / 2)))
    }

    /// Exchanges an empty buffer for one that has room for a reply of `len` bytes, unless the budget has none.
    pub fn renew(&mut self, out: &mut Replies, len: usize) -> bool {
        self.share.hold(self.share.bytes().saturating_sub(out.footprint()));
        out.trim(0);
        self.reserve(out, len)
    }

    #[cold]
    fn reserve(&mut self, out: &mut Replies, len: usize) -> bool {
        let len = len + 2 * FRAMING;
        let fits = self.share.try_take(self.share.bytes() + len.saturating_sub(out.spare()));
        if fits {
            out.reserve(len);
        }
        fits
    }

    /// Notes that the connection has to wait for room, and refuses once it has waited for long enough.
    pub fn wait(&mut self) -> Result<(), Busy> {
        let waited = self.waiting.get_or_insert_with(Instant::now).elapsed();
        self.share.budget().check_patience(waited).inspect_err(|_| self.waiting = None)
    }

    /// Whether [`Memory::wait`] would refuse.
    pub fn has_waited_enough(&self) -> bool {
        self.waiting.is_some_and(|since| self.share.budget().is_past_patience(since.elapsed()))
    }

    #[inline]
    pub fn stop_waiting(&mut self) {
        self.waiting = None;
    }
}
