//! A version as protobuf, in atomic writes and in jobs alike.

use covey_core::{Stamp, WriterId};
use prost::Message;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Version {
    #[prost(fixed64, tag = "1")]
    stamp: u64,
    #[prost(fixed32, tag = "2")]
    writer: u32,
}

impl From<covey_core::Version> for Version {
    fn from(version: covey_core::Version) -> Self {
        Self { stamp: version.stamp.0, writer: version.writer.0 }
    }
}

impl From<Version> for covey_core::Version {
    fn from(version: Version) -> Self {
        Self { stamp: Stamp(version.stamp), writer: WriterId(version.writer) }
    }
}
