//! The memory that all connections share for large requests and replies.
//!
//! Each connection has [`FREE`] bytes of its own, which ordinary traffic never leaves.

use prometheus_client::metrics::gauge::Gauge;

/// What a connection keeps of each of its two buffers.
pub const BUFFER: usize = 64 << 10;
const FREE: usize = 2 * BUFFER + BUFFER / 2;

#[derive(Clone, Debug)]
pub struct Budget {
    pub limit: usize,
    pub used: Gauge,
}

impl Budget {
    fn used(&self) -> usize {
        self.used.get() as usize
    }

    /// Large replies wait while this holds.
    pub fn is_spent(&self) -> bool {
        self.used() > self.limit
    }

    pub fn share(&self) -> Share {
        Share { budget: self.clone(), bytes: 0 }
    }
}

/// One connection's part of the budget.
#[derive(Debug)]
pub struct Share {
    budget: Budget,
    bytes: usize,
}

impl Share {
    /// Notes the memory that the connection holds.
    pub fn hold(&mut self, footprint: usize) {
        let bytes = footprint.saturating_sub(FREE);
        if bytes != self.bytes {
            self.budget.used.inc_by(bytes as i64 - self.bytes as i64);
            self.bytes = bytes;
        }
    }

    /// As [`Share::hold`], if there is room. Half of the budget is kept for connections that have
    /// begun a large request, so that they do not all wait for each other.
    pub fn request(&mut self, footprint: usize) -> bool {
        let (used, limit) = (self.budget.used(), self.budget.limit);
        let more = footprint.saturating_sub(FREE + self.bytes);
        let ceiling = if self.bytes > 0 || used == 0 { limit } else { limit / 2 };
        let granted = more == 0 || used + more <= ceiling;
        if granted {
            self.hold(footprint);
        }
        granted
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Whether the connection holds memory that others may be waiting for.
    pub fn is_in_the_way(&self) -> bool {
        self.bytes > 0 && self.budget.used() > self.budget.limit / 8
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.hold(0);
    }
}
