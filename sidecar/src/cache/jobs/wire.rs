//! Jobs and their results as they cross between members. Tags are for ever.
//!
//! Both begin with [`HEADER`] and go on as protobuf. No protobuf message begins with a zero, so neither can be
//! taken for an atomic write or its reply, whichever release reads it.

use bytes::Bytes;
use covey_core::{Key, Millis, Space, Value};
use prost::Message;

pub use crate::cache::wire_version::Version;

/// A zero, and the version of this format.
const HEADER: &[u8] = &[0, 1];

pub fn encode(message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(HEADER.len() + message.encoded_len());
    bytes.extend_from_slice(HEADER);
    message.encode_raw(&mut bytes);
    bytes.into()
}

pub fn decode<M: Message + Default>(bytes: &[u8]) -> Option<M> {
    M::decode(bytes.strip_prefix(HEADER)?).ok()
}

/// It has either jobs or a commit.
#[derive(Clone, PartialEq, Message)]
pub struct Order {
    #[prost(message, repeated, tag = "1")]
    pub jobs: Vec<Job>,
    #[prost(message, optional, tag = "2")]
    pub commit: Option<Commit>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Job {
    /// As a client sends them.
    #[prost(bytes = "bytes", tag = "1")]
    pub commands: Bytes,
    #[prost(uint32, tag = "2")]
    pub database: u32,
    #[prost(bool, tag = "3")]
    pub resp3: bool,
    /// The number of commands, if they are a transaction.
    #[prost(uint32, optional, tag = "4")]
    pub transaction: Option<u32>,
    #[prost(message, repeated, tag = "5")]
    pub watched: Vec<Seen>,
    /// In milliseconds.
    #[prost(uint64, optional, tag = "6")]
    pub default_ttl: Option<u64>,
}

/// The writes of a job that ran elsewhere. They are made if nothing that it has seen has changed.
#[derive(Clone, PartialEq, Message)]
pub struct Commit {
    #[prost(message, repeated, tag = "1")]
    pub seen: Vec<Seen>,
    #[prost(message, repeated, tag = "2")]
    pub changes: Vec<Change>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Seen {
    #[prost(message, required, tag = "1")]
    pub name: Name,
    /// Absent if the key had no value.
    #[prost(message, optional, tag = "2")]
    pub version: Option<Version>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Change {
    #[prost(message, required, tag = "1")]
    pub name: Name,
    /// Absent for a delete.
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub bytes: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub content_type: Option<Bytes>,
    #[prost(uint64, optional, tag = "4")]
    pub deadline: Option<u64>,
    /// The version that was only given another deadline.
    #[prost(message, optional, tag = "5")]
    pub renews: Option<Version>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Name {
    #[prost(uint32, tag = "1")]
    space: u32,
    #[prost(bytes = "bytes", tag = "2")]
    name: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub struct Results {
    /// Of the first jobs, or of the commit. With none, nothing was written.
    #[prost(message, repeated, tag = "1")]
    pub done: Vec<Done>,
    /// Then this is the index of the job that was too much to do under the lock.
    #[prost(uint32, tag = "2")]
    pub too_much: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Done {
    /// Encoded for the client.
    #[prost(bytes = "bytes", tag = "1")]
    pub reply: Bytes,
    /// How many commands failed.
    #[prost(uint32, tag = "2")]
    pub errors: u32,
    #[prost(message, repeated, tag = "3")]
    pub written: Vec<Version>,
    /// For the asking member to publish.
    #[prost(message, repeated, tag = "4")]
    pub messages: Vec<Published>,
    /// It has read nothing but the asking member's own copy.
    #[prost(bool, tag = "5")]
    pub is_from_copy: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Published {
    #[prost(bytes = "bytes", tag = "1")]
    pub channel: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub body: Bytes,
}

impl Name {
    pub fn of(key: Key) -> Self {
        Self { space: key.space.0.into(), name: Bytes::copy_from_slice(key.name) }
    }

    pub fn key(&self) -> Key<'_> {
        Key { space: Space(self.space as u8), name: &self.name }
    }
}

impl Change {
    pub fn value(&self) -> Option<Value<'_>> {
        let (content_type, deadline) = (self.content_type.as_deref(), self.deadline.map(Millis));
        Some(Value { bytes: self.bytes.as_ref()?, content_type, deadline })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_has_the_bytes_of_version_1() {
        let watched = vec![Seen { name: Name::of(Key::new(b"k")), version: None }];
        let job = Job {
            commands: "x".into(),
            database: 2,
            resp3: true,
            transaction: Some(1),
            watched,
            default_ttl: Some(9),
        };
        let (order, bytes) = (
            Order { jobs: vec![job], commit: None },
            b"\0\x01\n\x12\n\x01x\x10\x02\x18\x01\x20\x01\x2a\x05\n\x03\x12\x01k\x30\x09",
        );
        assert_eq!((&encode(&order)[..], decode(bytes)), (&bytes[..], Some(order)));
    }
}
