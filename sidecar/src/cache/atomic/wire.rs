//! Operations and replies as protobuf, since they cross between members of different releases.
//!
//! Tags are for ever. Protobuf skips a field that it does not know, so whatever an older decider must not
//! ignore is added as a new case of [`Action`] or [`Test`], which that decider then refuses.

use bytes::Bytes;
use covey_core::{Millis, Value};
use prost::{Enumeration, Message, Oneof};

use super::{Atomic, Outcome};
pub use crate::cache::wire_version::Version;
use crate::cache::{Error, Expiry, Item};

#[derive(Clone, PartialEq, Message)]
pub struct Operation {
    #[prost(oneof = "Action", tags = "1, 2, 3, 4, 5, 6, 7")]
    pub action: Option<Action>,
    #[prost(message, repeated, tag = "16")]
    pub conditions: Vec<Condition>,
    /// Without one the value never expires.
    #[prost(oneof = "Lifetime", tags = "17, 18")]
    pub lifetime: Option<Lifetime>,
    #[prost(bool, tag = "19")]
    pub keep_deadline: bool,
    #[prost(bool, tag = "20")]
    pub return_previous: bool,
    /// The version of the value that the caller holds.
    #[prost(message, optional, tag = "21")]
    pub base: Option<Version>,
    /// The write takes the version right after this one or the key's own, whichever is higher.
    #[prost(message, optional, tag = "22")]
    pub after: Option<Version>,
    #[prost(bool, tag = "23")]
    pub everywhere: bool,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Action {
    #[prost(message, tag = "1")]
    Put(Content),
    #[prost(message, tag = "2")]
    Delete(()),
    #[prost(sint64, tag = "3")]
    Increment(i64),
    #[prost(double, tag = "4")]
    IncrementFloat(f64),
    #[prost(bytes = "bytes", tag = "5")]
    Append(Bytes),
    #[prost(bytes = "bytes", tag = "6")]
    MergePatch(Bytes),
    #[prost(message, tag = "7")]
    Expire(ExpireIf),
}

#[derive(Clone, PartialEq, Message)]
pub struct Content {
    #[prost(bytes = "bytes", tag = "1")]
    pub bytes: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub content_type: Option<Bytes>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct ExpireIf {
    #[prost(bool, tag = "1")]
    pub lasting: bool,
    #[prost(bool, tag = "2")]
    pub expiring: bool,
    #[prost(bool, tag = "3")]
    pub later: bool,
    #[prost(bool, tag = "4")]
    pub sooner: bool,
}

#[derive(Clone, Copy, PartialEq, Oneof)]
pub enum Lifetime {
    #[prost(uint64, tag = "17")]
    Millis(u64),
    #[prost(uint64, tag = "18")]
    Until(u64),
}

#[derive(Clone, PartialEq, Message)]
pub struct Condition {
    #[prost(oneof = "Test", tags = "1, 2, 3, 4")]
    pub test: Option<Test>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Test {
    #[prost(bool, tag = "1")]
    Exists(bool),
    #[prost(message, tag = "2")]
    OneOf(Versions),
    #[prost(message, tag = "3")]
    NoneOf(Versions),
    #[prost(message, tag = "4")]
    NotAfter(Version),
}

#[derive(Clone, PartialEq, Message)]
pub struct Versions {
    #[prost(message, repeated, tag = "1")]
    pub versions: Vec<Version>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Reply {
    #[prost(enumeration = "Verdict", tag = "1")]
    pub verdict: i32,
    #[prost(bool, tag = "2")]
    pub existed: bool,
    #[prost(message, optional, tag = "3")]
    pub previous: Option<Previous>,
    #[prost(bytes = "bytes", tag = "4")]
    pub value: Bytes,
    /// The value is left out, as the action was applied to the caller's base.
    #[prost(bool, tag = "5")]
    pub caller_knows_value: bool,
    #[prost(uint64, tag = "6")]
    pub len: u64,
    #[prost(uint64, optional, tag = "7")]
    pub deadline: Option<u64>,
    /// The decider's limit, with [`Verdict::TooLarge`].
    #[prost(uint64, tag = "8")]
    pub limit: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum Verdict {
    Unsupported = 0,
    Applied = 1,
    ConditionFailed = 2,
    NotAnInteger = 3,
    NotAFloat = 4,
    Overflow = 5,
    NotJson = 6,
    TooLarge = 7,
    WrongType = 8,
}

#[derive(Clone, PartialEq, Message)]
pub struct Previous {
    #[prost(message, required, tag = "1")]
    version: Version,
    #[prost(message, required, tag = "2")]
    content: Content,
    #[prost(uint64, optional, tag = "3")]
    deadline: Option<u64>,
}

impl Content {
    pub fn copy(bytes: &[u8], content_type: Option<&[u8]>) -> Self {
        Self { bytes: Bytes::copy_from_slice(bytes), content_type: content_type.map(Bytes::copy_from_slice) }
    }
}

impl Previous {
    pub fn copy(version: covey_core::Version, value: Value) -> Self {
        let content = Content::copy(value.bytes, value.content_type);
        Self { version: version.into(), content, deadline: value.deadline.map(|deadline| deadline.0) }
    }
}

impl Operation {
    /// The default lifetime must have been resolved.
    pub fn new(atomic: &Atomic, base: Option<covey_core::Version>) -> Self {
        Self {
            action: Some(atomic.action.into()),
            conditions: atomic.conditions.iter().map(|test| Condition { test: Some(test.into()) }).collect(),
            lifetime: match atomic.expiry {
                Expiry::Default | Expiry::Never => None,
                Expiry::After(ttl) => Some(Lifetime::Millis(Millis(0).after(ttl).0)),
                Expiry::At(deadline) => Some(Lifetime::Until(deadline.0)),
            },
            keep_deadline: atomic.keep_deadline,
            return_previous: atomic.return_previous,
            base: base.map(Version::from),
            after: atomic.after.map(Version::from),
            everywhere: atomic.everywhere,
        }
    }
}

impl From<super::Action<'_>> for Action {
    fn from(action: super::Action) -> Self {
        use super::Action::*;
        match action {
            Put { value, content_type } => Self::Put(Content::copy(value, content_type)),
            Delete => Self::Delete(()),
            Increment(by) => Self::Increment(by),
            IncrementFloat(by) => Self::IncrementFloat(by),
            Append(tail) => Self::Append(Bytes::copy_from_slice(tail)),
            MergePatch(patch) => Self::MergePatch(Bytes::copy_from_slice(patch)),
            Expire(_, super::ExpireIf { lasting, expiring, later, sooner }) => {
                Self::Expire(ExpireIf { lasting, expiring, later, sooner })
            }
        }
    }
}

impl From<&super::Condition> for Test {
    fn from(condition: &super::Condition) -> Self {
        use super::Condition::*;
        let list =
            |versions: &[_]| Versions { versions: versions.iter().copied().map(Version::from).collect() };
        match condition {
            Absent => Self::Exists(false),
            Present => Self::Exists(true),
            OneOf(versions) => Self::OneOf(list(versions)),
            NoneOf(versions) => Self::NoneOf(list(versions)),
            NotAfter(version) => Self::NotAfter((*version).into()),
        }
    }
}

impl Reply {
    pub fn into_outcome(self, version: Option<covey_core::Version>) -> Result<Outcome, Error> {
        let len = self.len as usize;
        // Any verdict that a later release adds is a refusal too.
        let applied = match self.verdict() {
            Verdict::Applied => true,
            Verdict::ConditionFailed => false,
            Verdict::Unsupported => return Err(Error::Unsupported),
            Verdict::NotAnInteger => return Err(Error::NotAnInteger),
            Verdict::NotAFloat => return Err(Error::NotAFloat),
            Verdict::Overflow => return Err(Error::Overflow),
            Verdict::WrongType => return Err(Error::WrongType),
            Verdict::NotJson => return Err(Error::NotJson),
            Verdict::TooLarge => return Err(Error::ValueTooLarge { len, limit: self.limit as usize }),
        };
        let previous = self.previous.map(|Previous { version, content, deadline }| Item {
            version: version.into(),
            value: content.bytes,
            content_type: content.content_type,
            deadline: deadline.map(Millis),
        });
        let (existed, deadline) = (self.existed, self.deadline.map(Millis));
        Ok(Outcome { applied, existed, version, previous, value: self.value, len, deadline })
    }
}
