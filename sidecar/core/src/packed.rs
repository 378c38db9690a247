//! Entries as bytes, the same on the wire and on disk. The layout is part of both formats.
//!
//! ```text
//! entry  = tag:u8 space:u8 stamp:u64 writer:u32 key:bytes [deadline:u64] [type:bytes] [value:bytes]
//! tag    = kind (low 3 bits) | 0x08 if there is a deadline | 0x10 if there is a content type
//! kind   = 0 live | 1 deleted | 2 evicted | 3 expired | 4 withheld | 5 dead prefix
//! bytes  = length:varint data
//! ```
//! Integers are little-endian. Only a live entry has the parts in brackets, and it always has a value.
//!
//! A batch has its [collections](Value::is_collection) apart, and each of them as withheld among its entries.

use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{decode_varint, encode_varint};
use xxhash_rust::xxh3::xxh3_64;

use crate::digest::KeyHash;
use crate::store::Standing;
use crate::{Body, Cause, Entry, Key, MAX_CONTENT_TYPE_LEN, MAX_KEY_LEN, Millis, Space, Stamp};
use crate::{Config, KeyBuf, Seq, Value, Version, WriterId, wire};

const HAS_DEADLINE: u8 = 0x08;
const HAS_TYPE: u8 = 0x10;
/// A tag, a space, a version and the length of an empty key.
const SHORTEST_ENTRY: usize = 15;

fn tag(body: Body) -> u8 {
    match body {
        Body::Live(value) => {
            value.deadline.map_or(0, |_| HAS_DEADLINE) | value.content_type.map_or(0, |_| HAS_TYPE)
        }
        Body::Dead(Cause::Deleted) => 1,
        Body::Dead(Cause::Evicted) => 2,
        Body::Dead(Cause::Expired) => 3,
        Body::Dead(Cause::Withheld) => 4,
        Body::DeadPrefix => 5,
    }
}

fn cause(tag: u8) -> Option<Cause> {
    match tag {
        1 => Some(Cause::Deleted),
        2 => Some(Cause::Evicted),
        3 => Some(Cause::Expired),
        4 => Some(Cause::Withheld),
        _ => None,
    }
}

/// Gathers entries into a batch, up to a bound in entries and in bytes.
#[derive(Debug)]
pub struct Packer {
    bytes: Vec<u8>,
    collections: Vec<u8>,
    count: usize,
    limit: usize,
    full_bytes: usize,
    /// The receiver takes deltas, and has the log before this position.
    pub(crate) covered: Option<Seq>,
    deltas: Vec<wire::Delta>,
    /// The values that the deltas stand for count too, which bounds the receiver's work.
    spared: usize,
    /// The indexes of the entries that floors do not apply to.
    vouched: Vec<u32>,
    standings: Vec<u8>,
    pub(crate) large: LargeValues,
}

/// What becomes of large values. By default they are packed like any other.
#[derive(Debug, Default)]
pub(crate) struct LargeValues {
    /// The receiver could never hold a longer value, so it is told only of the version.
    pub limit: Option<usize>,
    /// The highest stamp of which that was so.
    pub oversized: Stamp,
    /// Large values are not packed, but listed in `put_off`.
    pub may_put_off: bool,
    pub put_off: Vec<(KeyBuf, Version)>,
    /// The keys that were put off earlier, and have yet to be sent. A delta must not pass its base.
    pub waiting: Vec<KeyHash>,
}

impl Packer {
    /// A batch is full from this size on, so it can exceed it by one entry.
    pub(crate) const FULL_BYTES: usize = 256 << 10;
    const MOST_PUT_OFF: usize = 64;

    pub fn new(limit: usize) -> Self {
        Self {
            bytes: Vec::new(),
            collections: Vec::new(),
            count: 0,
            limit,
            full_bytes: Self::FULL_BYTES,
            covered: None,
            deltas: Vec::new(),
            spared: 0,
            vouched: Vec::new(),
            standings: Vec::new(),
            large: LargeValues::default(),
        }
    }

    pub(crate) fn for_peer(limit: usize, config: &Config) -> Self {
        Self { full_bytes: config.batch_bytes(), ..Self::new(limit) }
    }

    pub fn push(&mut self, mut entry: Entry) {
        if entry.body.value().is_some_and(|value| value.is_collection()) {
            pack_entry(entry, &mut self.collections);
            entry = entry.killed(Cause::Withheld);
        }
        pack_entry(entry, &mut self.bytes);
        self.count += 1;
    }

    pub(crate) fn push_delta(&mut self, delta: wire::Delta, value_len: usize) {
        self.deltas.push(delta);
        self.spared += value_len;
        self.count += 1;
    }

    pub(crate) fn push_vouched(&mut self, entry: Entry) {
        self.vouched.push((self.count - self.deltas.len()) as u32);
        self.push(entry);
    }

    pub(crate) fn push_standing(&mut self, key: Key, standing: Standing) {
        standing.pack(key, &mut self.standings);
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0 && self.standings.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.count >= self.limit
            || self.bytes.len() + self.collections.len() + self.standings.len() + self.spared
                >= self.full_bytes
            || self.large.put_off.len() >= Self::MOST_PUT_OFF
    }

    pub fn finish(self) -> wire::Batch {
        let checksum = xxh3_64(&self.bytes);
        wire::Batch {
            entries: Bytes::from(self.bytes),
            checksum,
            count: self.count as u32,
            deltas: self.deltas,
            vouched: self.vouched,
            standings: self.standings.into(),
            collections_checksum: if self.collections.is_empty() { 0 } else { xxh3_64(&self.collections) },
            collections: self.collections.into(),
            oversized: self.large.oversized.0,
            ..wire::Batch::default()
        }
    }
}

pub(crate) fn pack_entry(entry: Entry, out: &mut Vec<u8>) {
    let value = entry.body.value();
    out.reserve(64 + entry.key.name.len() + value.map_or(0, |value| value.bytes.len()));
    out.put_slice(&[tag(entry.body), entry.key.space.0]);
    out.put_u64_le(entry.version.stamp.0);
    out.put_u32_le(entry.version.writer.0);
    put_bytes(out, entry.key.name);
    if let Some(value) = value {
        if let Some(deadline) = value.deadline {
            out.put_u64_le(deadline.0);
        }
        if let Some(content_type) = value.content_type {
            put_bytes(out, content_type);
        }
        put_bytes(out, value.bytes);
    }
}

pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    encode_varint(bytes.len() as u64, out);
    out.put_slice(bytes);
}

pub(crate) fn take_bytes<'a>(rest: &mut &'a [u8], limit: usize) -> Option<&'a [u8]> {
    let len = usize::try_from(decode_varint(rest).ok()?).ok().filter(|len| *len <= limit)?;
    rest.split_off(..len)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("a batch does not match its checksum")]
    Checksum,
    #[error("a batch holds a malformed entry")]
    Malformed,
}

/// The entries of a batch. A damaged batch yields none of them.
pub fn unpack(batch: &wire::Batch) -> Result<Vec<Entry<'_>>, Damage> {
    let mut collections = &batch.collections[..];
    if xxh3_64(&batch.entries) != batch.checksum
        || (!collections.is_empty() && xxh3_64(collections) != batch.collections_checksum)
    {
        return Err(Damage::Checksum);
    }
    let mut rest = &batch.entries[..];
    let mut entries = Vec::with_capacity((batch.count as usize).min(rest.len() / SHORTEST_ENTRY));
    while !rest.is_empty() {
        entries.push(take_entry(&mut rest).ok_or(Damage::Malformed)?);
    }
    let mut places = entries.iter_mut();
    while !collections.is_empty() {
        let collection = take_entry(&mut collections).ok_or(Damage::Malformed)?;
        *places.find(|entry| **entry == collection.killed(Cause::Withheld)).ok_or(Damage::Malformed)? =
            collection;
    }
    Ok(entries)
}

/// Inlined, because copying an entry that has only just been built stalls the processor.
#[inline(always)]
pub(crate) fn take_entry<'a>(rest: &mut &'a [u8]) -> Option<Entry<'a>> {
    let (tag, space) = (rest.try_get_u8().ok()?, Space(rest.try_get_u8().ok()?));
    let version =
        Version { stamp: Stamp(rest.try_get_u64_le().ok()?), writer: WriterId(rest.try_get_u32_le().ok()?) };
    let key = Key { space, name: take_bytes(rest, MAX_KEY_LEN)? };
    let body = if tag & !(HAS_DEADLINE | HAS_TYPE) == 0 {
        let deadline = if tag & HAS_DEADLINE == 0 { None } else { Some(Millis(rest.try_get_u64_le().ok()?)) };
        let content_type =
            if tag & HAS_TYPE == 0 { None } else { Some(take_bytes(rest, MAX_CONTENT_TYPE_LEN)?) };
        Body::Live(Value { bytes: take_bytes(rest, usize::MAX)?, content_type, deadline })
    } else if tag == self::tag(Body::DeadPrefix) {
        Body::DeadPrefix
    } else {
        Body::Dead(cause(tag)?)
    };
    Some(Entry { key, version, body })
}
