//! Replication between caches: a *source* offers a feed, and a *sink* pulls it over a link.
//!
//! The source keeps nothing for a sink but a cursor: [`Tail`] reads its log and [`Excerpt`] its store. Each
//! member of the sink takes a [`share`] of the shards, for which its [`Follower`] plans the syncs that
//! [`compare`] and [`repair`] carry out. What must outlive a member is on the [`Board`].
//!
//! A key that the source holds and the sink lacks has either never arrived or was dropped here. The link's
//! *mark*, the time of its last complete sync, tells which: see [`Trust`].

mod board;
mod change;
mod excerpt;
mod follower;
mod sync;
mod tail;
mod trust;

pub use board::share;
pub use excerpt::Excerpt;
pub use follower::{Follower, Job, Scope};
pub use records::{Annex, Board, Control, FeedState, LinkNotes, LinkState, Order, Outcome, Progress, Synced};
pub use sync::{Caches, Plan, Sink, Tally, compare, repair};
pub use tail::Tail;
pub use trust::{Trust, Verdict};

pub use crate::filter::Filter;
#[allow(deprecated)]
pub use crate::released::{Ends, View};

/// The version of the feed protocol that this release speaks.
pub const PROTOCOL: u32 = 1;

/// The messages of the feed protocol, generated from `proto/feed.proto`.
pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/covey.feed.v1.rs"));
}

/// Generated from `proto/board.proto`.
mod records {
    include!(concat!(env!("OUT_DIR"), "/covey.board.v1.rs"));
}

/// The shards whose bits are set.
pub fn each_shard(shards: u64) -> impl Iterator<Item = usize> {
    (0..crate::digest::SHARDS).filter(move |shard| shards >> shard & 1 == 1)
}
