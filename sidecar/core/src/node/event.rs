//! What a node asks of its driver, and what it has to tell.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use bytes::Bytes;

use crate::{Version, wire};

/// Names one connection between two members, on this side of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(super) u64);

/// Names a wait that ends with [`Event::Acknowledged`], [`Event::Decided`] or [`Event::Fetched`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(super) u64);

impl Ticket {
    /// The `id` in the frames of a request.
    pub fn id(self) -> u64 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It may lack entries, or hold stale ones.
    Joining,
    Ready,
    /// It holds the whole cache and is handing over its last writes.
    Leaving,
    /// It talks to no other member.
    Left,
}

impl State {
    /// Whether a member in this state holds the whole cache.
    pub fn is_whole(self) -> bool {
        matches!(self, Self::Ready | Self::Leaving)
    }
}

impl From<wire::State> for State {
    fn from(state: wire::State) -> Self {
        match state {
            wire::State::Joining => Self::Joining,
            wire::State::Ready => Self::Ready,
            wire::State::Leaving => Self::Leaving,
        }
    }
}

/// How far a write must have come before it is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ack {
    #[default]
    Local,
    Disk,
    Quorum,
    All,
}

impl fmt::Display for Ack {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Local => "local",
            Self::Disk => "disk",
            Self::Quorum => "quorum",
            Self::All => "all",
        })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("write local, disk, quorum or all")]
pub struct BadAck;

impl FromStr for Ack {
    type Err = BadAck;

    fn from_str(text: &str) -> Result<Self, BadAck> {
        match text {
            "local" => Ok(Self::Local),
            "disk" => Ok(Self::Disk),
            "quorum" => Ok(Self::Quorum),
            "all" => Ok(Self::All),
            _ => Err(BadAck),
        }
    }
}

/// Why a connection ended, or never began.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Loss {
    /// The host answered, and no member listens there.
    #[error("nothing listens there")]
    Refused,
    #[error("it did not answer in time")]
    Silent,
    #[error("{0}")]
    Broken(String),
    #[error("it broke the protocol: {0}")]
    Violation(String),
    #[error("it belongs to the cluster {0:?}")]
    OtherCluster(String),
    #[error("it has the name {0:?} too; give each member its own --name")]
    SameName(String),
    #[error(
        "it speaks protocol versions {0} to {1}, which this member does not; upgrade the older of the two"
    )]
    OtherProtocol(u32, u32),
    #[error("it has left")]
    Left,
    /// Nothing is wrong: the connection is a duplicate, or has served its purpose.
    #[error("the connection is not needed")]
    Unneeded,
}

/// What a round did, as its sender saw it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoundSummary {
    pub divergent_buckets: u64,
    pub entries: u64,
    /// In both directions.
    pub bytes: u64,
    pub repaired: u64,
}

/// What the decider has answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decided {
    pub reply: Bytes,
    /// The key's version at the decider afterwards, if it knows one.
    pub version: Option<Version>,
}

/// Why a request has no decision to show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestError {
    /// Nothing was written.
    NoMajority,
    /// Nothing was written.
    Full,
    /// No answer came in time. The write may have been made, and any later answer shows whether it was.
    Undecided,
}

pub(super) type Events = VecDeque<Event>;

/// A field cannot have an alias, so those that name a connection are called `session`, as they were released.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Connect, then carry frames both ways until either side hangs up.
    Dial {
        session: ConnectionId,
        address: SocketAddr,
    },
    /// The connection, which was idle, may have a frame to send.
    Wake(ConnectionId),
    /// The node has forgotten the connection. Drop it.
    Close(ConnectionId),
    /// Write the log to the disk now, and flush it.
    SyncDisk,
    /// A message that was published through another member.
    Published {
        channel: Bytes,
        text: Bytes,
    },
    /// The error says how far the writes have come.
    Acknowledged {
        ticket: Ticket,
        result: Result<(), String>,
    },
    Decided {
        ticket: Ticket,
        result: Result<Decided, RequestError>,
    },
    /// The keys are known now, unless there was no room for them. Without an answer no core member was in reach.
    Fetched {
        ticket: Ticket,
        is_answered: bool,
    },
    /// What the driver of a hot edge has sent to that of its upstream, or the other way round.
    Errand {
        session: ConnectionId,
        message: Bytes,
    },
    StateChanged(State),
    Connected {
        peer: String,
        address: SocketAddr,
    },
    Disconnected {
        peer: String,
        loss: Loss,
    },
    /// Sent when the reason changes, not at each attempt.
    Unreachable {
        address: SocketAddr,
        loss: Loss,
    },
    RoundStarted {
        session: ConnectionId,
        peer: String,
        bootstrap: bool,
    },
    /// There is no summary if the round was cut short.
    RoundEnded {
        session: ConnectionId,
        summary: Option<RoundSummary>,
    },
    /// The peer's clock has left the tolerated range, or come back into it.
    Skew {
        peer: String,
        millis: i64,
        tolerated: bool,
    },
    /// The peer fell off the log with this many changes unsent. A round makes up for them.
    Overflowed {
        peer: String,
        changes: u64,
    },
    /// This member's clock had run ahead, and what it wrote meanwhile has been dropped.
    ClockReset,
}

/// What a connection has to send.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each frame")]
pub enum Outgoing {
    Frame(wire::frame::Body),
    /// Nothing until an [`Event::Wake`].
    Idle,
    /// Nothing ever again: end the stream in good order.
    Finished,
}
