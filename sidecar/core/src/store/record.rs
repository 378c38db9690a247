//! How an entry lies in a page. This layout never leaves the process.
//!
//! ```text
//! stamp:u64 writer:u32 seq:u32 turn:u32 leaf:u16 key_len:u16 tail_len:u16 flags:u8 heat:u8 space:u8 key tail
//! tail = [deadline:u64] [type_len:u8 type] (value | spill:u32)
//! ```

use bytes::BufMut;

use super::heat::Heat;
use crate::digest::Leaf;
use crate::packed::{self, HAS_DEADLINE, HAS_TYPE, KIND};
use crate::{Body, Entry, Key, Millis, Space, Stamp, Value, Version, WriterId};

/// Longer values get an allocation of their own, so that pages stay dense and cheap to compact.
pub(super) const LONGEST_INLINE: usize = 1024;

const WRITER: usize = 8;
const SEQ: usize = 12;
const TURN: usize = 16;
const LEAF: usize = 20;
const KEY_LEN: usize = 22;
const TAIL_LEN: usize = 24;
const FLAGS: usize = 26;
const HEAT: usize = 27;
const SPACE: usize = 28;
const HEADER: usize = 29;

const VOUCHED: u8 = 0x20;
const SPILLED: u8 = 0x40;
const GARBAGE: u8 = 0x80;

/// What the store keeps about an entry beside the entry itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Marks {
    /// The low bits of its latest position in the log.
    pub seq: u32,
    /// Live: its place in the queue for eviction. Dead: the second of uptime in which it died.
    pub turn: u32,
    pub leaf: Leaf,
    /// A link has brought it.
    pub vouched: bool,
}

/// The bytes that an entry takes in a page.
pub(super) fn size(entry: &Entry) -> usize {
    let tail = entry.body.value().map_or(0, |value| {
        value.deadline.map_or(0, |_| 8)
            + value.content_type.map_or(0, |content_type| 1 + content_type.len())
            + if value.bytes.len() > LONGEST_INLINE { 4 } else { value.bytes.len() }
    });
    HEADER + entry.key.name.len() + tail
}

/// Fills `out`, which must be [`size`] bytes long.
pub(super) fn write(mut out: &mut [u8], entry: &Entry, marks: Marks, heat: Heat, spill: Option<u32>) {
    let tail_len = out.len() - HEADER - entry.key.name.len();
    out.put_u64_le(entry.version.stamp.0);
    out.put_u32_le(entry.version.writer.0);
    out.put_u32_le(marks.seq);
    out.put_u32_le(marks.turn);
    out.put_u16_le(marks.leaf.0);
    out.put_u16_le(entry.key.name.len() as u16);
    out.put_u16_le(tail_len as u16);
    let flags = spill.map_or(0, |_| SPILLED) | if marks.vouched { VOUCHED } else { 0 };
    out.put_slice(&[packed::tag(entry.body) | flags, heat.0, entry.key.space.0]);
    out.put_slice(entry.key.name);
    let Some(value) = entry.body.value() else { return };
    if let Some(deadline) = value.deadline {
        out.put_u64_le(deadline.0);
    }
    if let Some(content_type) = value.content_type {
        out.put_u8(content_type.len() as u8);
        out.put_slice(content_type);
    }
    match spill {
        Some(spill) => out.put_u32_le(spill),
        None => out.put_slice(value.bytes),
    }
}

pub(super) fn set_heat(record: &mut [u8], heat: Heat) {
    record[HEAT] = heat.0;
}

pub(super) fn set_turn(record: &mut [u8], turn: u32) {
    record[TURN..LEAF].copy_from_slice(&turn.to_le_bytes());
}

pub(super) fn set_garbage(record: &mut [u8]) {
    record[FLAGS] |= GARBAGE;
}

/// A view of the record at the start of a slice.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a>(pub(super) &'a [u8]);

impl<'a> Record<'a> {
    fn field<const N: usize>(self, at: usize) -> [u8; N] {
        *self.0[at..].first_chunk().expect("a page holds whole records")
    }

    fn key_end(self) -> usize {
        HEADER + usize::from(u16::from_le_bytes(self.field(KEY_LEN)))
    }

    pub(super) fn size(self) -> usize {
        self.key_end() + usize::from(u16::from_le_bytes(self.field(TAIL_LEN)))
    }

    pub fn key(self) -> Key<'a> {
        Key { space: Space(self.0[SPACE]), name: &self.0[HEADER..self.key_end()] }
    }

    pub fn version(self) -> Version {
        Version {
            stamp: Stamp(u64::from_le_bytes(self.field(0))),
            writer: WriterId(u32::from_le_bytes(self.field(WRITER))),
        }
    }

    pub fn marks(self) -> Marks {
        Marks {
            seq: u32::from_le_bytes(self.field(SEQ)),
            turn: u32::from_le_bytes(self.field(TURN)),
            leaf: Leaf(u16::from_le_bytes(self.field(LEAF))),
            vouched: self.0[FLAGS] & VOUCHED != 0,
        }
    }

    pub(super) fn heat(self) -> Heat {
        Heat(self.0[HEAT])
    }

    pub(super) fn is_garbage(self) -> bool {
        self.0[FLAGS] & GARBAGE != 0
    }

    pub(super) fn deadline(self) -> Option<Millis> {
        (self.0[FLAGS] & HAS_DEADLINE != 0).then(|| Millis(u64::from_le_bytes(self.field(self.key_end()))))
    }

    pub(super) fn spill(self) -> Option<usize> {
        (self.0[FLAGS] & SPILLED != 0).then(|| u32::from_le_bytes(self.field(self.size() - 4)) as usize)
    }

    pub(super) fn entry(self, spilled: impl FnOnce(usize) -> &'a [u8]) -> Entry<'a> {
        let body = packed::cause(self.0[FLAGS] & KIND).map(Body::Dead).unwrap_or_else(|| {
            let deadline = self.deadline();
            let mut tail = &self.0[self.key_end() + deadline.map_or(0, |_| 8)..self.size()];
            let content_type = (self.0[FLAGS] & HAS_TYPE != 0).then(|| {
                let content_type;
                (content_type, tail) = tail[1..].split_at(tail[0].into());
                content_type
            });
            Body::Live(Value { bytes: self.spill().map_or(tail, spilled), content_type, deadline })
        });
        Entry { key: self.key(), version: self.version(), body }
    }
}
