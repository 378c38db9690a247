//! The changes that pass between this member and one peer, in both directions, as other parts may read them.

use super::deltas::MissingValues;
use super::stale_check::StaleCheck;
use super::stream::{Manner, Stream};
use crate::Seq;
use crate::digest::ShardSet;

/// How much the peer's stream to this member has brought.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Inflow {
    /// No deep round has ended since the stream began.
    #[default]
    Partial,
    /// This member has all that the peer has sent or ever held, which was the `whole` cache or not.
    Synced { whole: bool },
    /// Something was not accepted, so nothing more is confirmed on this connection.
    Refused,
}

#[derive(Debug, Default)]
pub struct Exchange {
    /// How far the peer had come in our log before this connection.
    pub(super) resume: Option<Seq>,
    /// Present while this member sends it changes.
    pub(super) stream: Option<Stream>,

    pub(super) inflow: Inflow,
    pub(super) received: u64,
    /// What the peer's current round has changed.
    pub(super) repaired: u64,
    /// The shards in which an entry of that round was refused, so that its gate does not hold for them.
    pub(super) round_gaps: ShardSet,
    pub(super) stale_check: StaleCheck,
    pub(super) missing: MissingValues,
    /// The streams have been made to carry what this follower wrote through its earlier upstreams.
    pub(super) is_past_relayed: bool,
}

impl Exchange {
    pub(super) fn resuming(resume: Option<Seq>) -> Self {
        Self { resume, ..Self::default() }
    }

    /// This member has all that the peer has sent or ever held.
    pub fn is_synced(&self) -> bool {
        matches!(self.inflow, Inflow::Synced { .. })
    }

    /// It is synced, and the peer held the whole cache.
    pub fn gave_whole_cache(&self) -> bool {
        self.inflow == Inflow::Synced { whole: true }
    }

    /// Something that the peer sent was not accepted.
    pub fn is_refused(&self) -> bool {
        self.inflow == Inflow::Refused
    }

    /// The position in the peer's log up to which all has arrived.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// This member sends it changes.
    pub fn has_stream(&self) -> bool {
        self.stream.is_some()
    }

    /// The one rule for a verified copy: an unbroken deep round from the peer has ended, and nothing is left here
    /// that the peer has deleted and forgotten.
    pub fn is_verified(&self) -> bool {
        self.is_synced() && !self.stale_check.is_open()
    }

    /// Nothing before the cursor is left for a deep round to hand over.
    pub fn is_gapless(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::is_gapless)
    }

    /// Whether a joiner could become Ready without being given a change that is made now.
    pub fn is_past_transfer(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::is_past_transfer)
    }

    /// No change in our log before this one has yet to be sent.
    pub fn cursor(&self) -> Option<Seq> {
        self.log_stream().map(|stream| stream.put_off.first().unwrap_or(stream.cursor()))
    }

    /// The position before which the peer has been given everything.
    pub fn sent(&self) -> Seq {
        self.cursor().filter(|_| self.is_gapless()).unwrap_or(Seq(0))
    }

    /// How many changes before `head` have not been sent.
    pub fn backlog(&self, head: Seq) -> u64 {
        self.log_stream().map_or(0, |stream| head.0 - stream.cursor().0 + stream.put_off.len() as u64)
    }

    /// The stream, if it goes by the log.
    fn log_stream(&self) -> Option<&Stream> {
        self.stream.as_ref().filter(|stream| stream.manner != Manner::ToHotEdge)
    }
}
