//! What a command gives, before it is encoded for a client or handed to a script.

use std::borrow::Cow;

use covey_resp::{Protocol, Replies};

use crate::Error;
use crate::number::spell;

/// The most that the protocol adds to a string or a list.
pub(crate) const FRAMING: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Null,
    NullArray,
    Status(Cow<'static, str>),
    Error(Error),
    Boolean(bool),
    Integer(i64),
    Double(f64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    /// Each name, and then its value.
    Map(Vec<Reply>),
    Strings(Layout, Strings),
}

/// How RESP3 arranges a run of strings. In RESP2 each is a flat array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Array,
    Set,
    Map,
    /// An array of arrays of two.
    Pairs,
    /// The same, where the second is a float.
    Scored,
}

/// Many strings in one allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Strings {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Strings {
    pub fn push(&mut self, string: &[u8]) {
        self.bytes.extend_from_slice(string);
        self.ends.push(self.bytes.len());
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |end| &self.bytes[std::mem::replace(&mut start, *end)..*end])
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// The most bytes that they take when encoded.
    pub fn size(&self) -> usize {
        self.bytes.len() + FRAMING * self.count()
    }

    fn encode(&self, layout: Layout, out: &mut Replies) {
        let layout = if out.protocol == Protocol::Resp2 { Layout::Array } else { layout };
        match layout {
            Layout::Array => out.array(self.count()),
            Layout::Set => out.set(self.count()),
            Layout::Map => out.map(self.count() / 2),
            Layout::Pairs | Layout::Scored => out.array(self.count() / 2),
        }
        for (index, string) in self.iter().enumerate() {
            match (layout, index % 2) {
                (Layout::Pairs | Layout::Scored, 0) => {
                    out.array(2);
                    out.bulk(string);
                }
                (Layout::Scored, _) => out.double(string),
                _ => out.bulk(string),
            }
        }
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Strings {
    fn from_iter<I: IntoIterator<Item = T>>(all: I) -> Self {
        let mut strings = Self::default();
        all.into_iter().for_each(|string| strings.push(string.as_ref()));
        strings
    }
}

impl Reply {
    pub const OK: Self = Self::Status(Cow::Borrowed("OK"));

    pub(crate) fn count(count: usize) -> Self {
        Self::Integer(count as i64)
    }

    pub(crate) fn flag(flag: bool) -> Self {
        Self::Integer(flag.into())
    }

    pub(crate) fn bulk_or_null(bytes: Option<&[u8]>) -> Self {
        bytes.map_or(Self::Null, |bytes| Self::Bulk(bytes.into()))
    }

    pub(crate) fn strings(layout: Layout, strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::Strings(layout, strings.into_iter().collect())
    }

    /// The most bytes that it takes when encoded.
    pub fn size(&self) -> usize {
        FRAMING
            + match self {
                Self::Null | Self::NullArray | Self::Boolean(_) => 0,
                Self::Integer(_) | Self::Double(_) => FRAMING,
                Self::Status(text) => text.len(),
                Self::Error(error) => error.to_string().len(),
                Self::Bulk(bytes) => bytes.len(),
                Self::Array(items) | Self::Set(items) | Self::Map(items) => {
                    items.iter().map(Self::size).sum()
                }
                Self::Strings(_, strings) => strings.size(),
            }
    }

    pub fn encode(&self, out: &mut Replies) {
        match self {
            Self::Null => out.null(),
            Self::NullArray => out.null_array(),
            Self::Status(text) => out.status(text),
            Self::Error(error) => out.error(error),
            Self::Boolean(truth) => out.boolean(*truth),
            Self::Integer(number) => out.integer(*number),
            Self::Double(number) => out.double(spell(*number).as_bytes()),
            Self::Bulk(bytes) => out.bulk(bytes),
            Self::Array(items) => out.array(items.len()),
            Self::Set(items) => out.set(items.len()),
            Self::Map(items) => out.map(items.len() / 2),
            Self::Strings(layout, strings) => strings.encode(*layout, out),
        }
        if let Self::Array(items) | Self::Set(items) | Self::Map(items) = self {
            items.iter().for_each(|item| item.encode(out));
        }
    }
}
