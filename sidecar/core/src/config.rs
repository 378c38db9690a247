//! What a node is told at its start.

use std::net::SocketAddr;
use std::time::Duration;

use crate::{Packer, WriterId};

#[derive(Clone, Debug)]
pub struct Config {
    pub cluster: String,
    pub name: String,
    /// Must differ from run to run, and must not be zero.
    pub id: WriterId,
    /// Seeds the node's random choices and its hash tables.
    pub seed: u64,
    /// Where peers reach this member. With an unspecified IP they use the one that they see.
    pub address: SocketAddr,
    pub edge: bool,
    pub read_only: bool,
    pub has_disk: bool,
    /// The least number of addresses that discovery will yield. With none the member starts alone.
    pub seeds: usize,

    pub max_memory: usize,
    /// At the memory limit, refuse writes instead of evicting.
    pub reject_when_full: bool,
    /// Changes in the log; by default one for each KiB of the memory limit.
    pub log_size: Option<usize>,
    pub tombstone_grace: Duration,
    pub tombstone_retention: Duration,
    pub max_clock_skew: Duration,

    pub batch_size: usize,
    pub chunk_size: usize,
    /// The least time between two batches that are not full.
    pub batch_interval: Duration,
    /// Zero turns periodic repair off.
    pub repair_interval: Duration,
    pub peer_timeout: Duration,
    pub retry_delay: Duration,
    pub ack_timeout: Duration,
}

impl Config {
    /// A core member without a disk or seeds.
    pub fn new(name: &str, id: WriterId, address: SocketAddr) -> Self {
        Self {
            cluster: "covey".into(),
            name: name.into(),
            id,
            seed: id.0.into(),
            address,
            edge: false,
            read_only: false,
            has_disk: false,
            seeds: 0,
            max_memory: 256 << 20,
            reject_when_full: false,
            log_size: None,
            tombstone_grace: Duration::from_mins(5),
            tombstone_retention: Duration::from_hours(7 * 24),
            max_clock_skew: Duration::from_mins(1),
            batch_size: 1000,
            chunk_size: 1000,
            batch_interval: Duration::ZERO,
            repair_interval: Duration::from_secs(10),
            peer_timeout: Duration::from_secs(10),
            retry_delay: Duration::from_millis(100),
            ack_timeout: Duration::from_secs(5),
        }
    }

    /// The size from which a batch for a peer is full. Several are in memory at once, so it follows the limit.
    pub fn batch_bytes(&self) -> usize {
        (self.max_memory / 1024).clamp(Packer::FULL_BYTES / 8, Packer::FULL_BYTES)
    }

    /// This member could never hold a longer value.
    pub fn largest_value(&self) -> usize {
        if self.reject_when_full { self.max_memory } else { self.max_memory / 2 }
    }

    /// A longer frame ends its connection. Even a small member takes part in decisions on values that it cannot hold.
    pub fn largest_frame(&self) -> usize {
        self.max_memory.clamp(64 << 20, 512 << 20) + (4 << 20)
    }

    /// Voters are the core members that take writes. They lead, decide and make up majorities.
    pub fn is_voter(&self) -> bool {
        !self.edge && !self.read_only
    }
}
