//! Why the cache did not do what was asked. Each message names the cause and the cure.

use covey_core::{Ack, MAX_CONTENT_TYPE_LEN, MAX_KEY_LEN, RequestError, Version};

use crate::budget::Busy;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("this member is not Ready: {0}")]
    NotReady(String),
    #[error(
        "this member has been out of touch with a majority for {0} s, which is more than max_stale or --max-stale allows; try again, or read from another member"
    )]
    Stale(u64),
    #[error(
        "this edge does not hold the key, and has no room to fetch it; try again, or raise its --max-memory or pin less"
    )]
    NotHeld,
    #[error("this edge holds too little to answer, and no core member is in reach to ask; try again")]
    CutOff,
    #[error("this member is read-only; write through another member")]
    ReadOnly,
    #[error("the key is empty; give it at least one byte")]
    EmptyKey,
    #[error("the key has {0} bytes; shorten it to {MAX_KEY_LEN}")]
    KeyTooLong(usize),
    #[error(
        "the value has at least {len} bytes, and the limit is {limit}; make it smaller, or raise --max-value-size"
    )]
    ValueTooLarge { len: usize, limit: usize },
    #[error("the content type has {0} bytes; shorten it to {MAX_CONTENT_TYPE_LEN}")]
    ContentTypeTooLong(usize),
    #[error("the cache has no room for this value; delete keys, or raise --max-memory")]
    Full,
    #[error(transparent)]
    Busy(#[from] Busy),
    #[error("ack=disk needs a disk; set --data-dir, or ask for ack=quorum")]
    NoDisk,
    #[error("the disk cannot be written: {0}; free or repair the volume, or ask for ack=quorum")]
    DiskFailed(String),
    #[error(
        "the write was made, but was not acknowledged in time: {0}. It goes on spreading, and is safe to repeat"
    )]
    AckTimeout(String),
    #[error(
        "version {0} of the key has not reached this member in time; try again, or read without min_version"
    )]
    VersionTimeout(Version),
    #[error(
        "no majority of core members is in touch with a decider, and nothing was written; try again when they reach each other"
    )]
    NoMajority,
    #[error(
        "the decider did not answer in time, so the write may or may not have been made; read the key with consistent=true to find out"
    )]
    Undecided,
    #[error(
        "the write was made, as version {0}, but has not reached this member in time; do not repeat it, and read with min_version"
    )]
    Unseen(Version),
    #[error("the decider runs an older release that does not know this write; finish the upgrade")]
    Unsupported,
    #[error("the value is not a 64-bit integer in decimal; overwrite or delete the key")]
    NotAnInteger,
    #[error("the value is not a number; overwrite or delete the key")]
    NotAFloat,
    #[error("the sum is out of range, and nothing was written; reset the counter")]
    Overflow,
    #[error("the value is not JSON, so it cannot be patched; overwrite or delete the key")]
    NotJson,
    #[error("the key holds a hash, a set or a list; change it through the Redis protocol, or overwrite it")]
    WrongType,
    #[error("the patch cannot be read: {0}; send one JSON document")]
    BadPatch(String),
    #[error("the write was made, as version {0}, but ack={1} did not come in time; do not repeat it")]
    Unconfirmed(Version, Ack),
    #[error("another caller still holds the lease on this key; try again, or wait longer")]
    LeaseTimeout,
    #[error(
        "the lease has run out, or the key was written or deleted since, and nothing was stored; use the value without caching it"
    )]
    LeaseVoid,
    #[error("there is no such session, or it has ended; open it and write its keys again")]
    NoSession,
}

impl From<RequestError> for Error {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::NoMajority => Self::NoMajority,
            RequestError::Full => Self::Full,
            RequestError::Undecided => Self::Undecided,
        }
    }
}
