//! Covey's store and peer protocol, free of I/O: time, randomness and frames are arguments.
//!
//! Four layers, each of which knows only those before it:
//!
//! - [`Store`] holds entries in memory and serves reads from any thread.
//! - The replica merges entries into the store, and keeps the log, the digest, the floors and the memory limit.
//! - [`Node`] speaks the protocol with other members.
//! - [`link`] replicates between caches.

mod clock;
mod config;
mod counters;
mod digest;
mod edit;
mod entry;
mod filter;
pub mod link;
mod node;
mod packed;
mod pins;
mod released;
mod replica;
mod store;
mod time;
mod version;

pub use config::Config;
pub use counters::{Counters, PeerCounters};
pub use edit::{Edit, Editor};
pub use entry::{Body, Cause, Entry, Key, KeyBuf, MAX_CONTENT_TYPE_LEN, MAX_KEY_LEN, Space, Value};
pub use node::{
    Ack, BadAck, ConnectionId, Current, Decided, Decider, Decision, Event, Gap, Gauges, Loss, MemberReport,
    Node, OTHER_PEERS, Outgoing, Report, RequestError, RestoreError, RoundSummary, STALE_AFTER, State,
    Ticket, Transaction, Write,
};
pub use packed::{Damage, Packer, unpack};
pub use pins::Pins;
#[allow(deprecated)]
pub use released::{SessionId, Undone};
pub use replica::Observer;
pub use store::{NotHeld, Spot, Store, Walk};
pub use time::{Millis, Now};
pub use version::{BadVersion, Seq, Stamp, Version, WriterId};

/// The version of the peer protocol that this release speaks, and the oldest that it still understands.
pub const PROTOCOL: u32 = 2;
pub const OLDEST_PROTOCOL: u32 = 1;

/// The frames of the peer protocol, generated from `proto/peer.proto`.
#[allow(clippy::large_enum_variant, reason = "the large Hello is sent once")]
pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/covey.peer.v1.rs"));
}
