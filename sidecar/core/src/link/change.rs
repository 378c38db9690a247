//! Entries as a feed shows them.
//!
//! An eviction kills the version that it has, and must not do that in another cache. A sync shows it
//! as GONE, which arrives as [`Cause::Withheld`] and so hides only what is older. A collection is shown as GONE
//! too, but with its value, so that a follower which knows no collections misses it.

use bytes::Bytes;

use super::wire::{Change, Kind};
use crate::{Body, Cause, Entry, Key, MAX_CONTENT_TYPE_LEN, MAX_KEY_LEN, Millis, Space};
use crate::{Stamp, Value, Version, WriterId};

impl Change {
    /// The key, the version and the kind.
    pub(super) fn bare(entry: Entry) -> Self {
        let kind = match entry.body {
            Body::Live(_) => Kind::Put,
            Body::Dead(Cause::Deleted) => Kind::Delete,
            Body::Dead(Cause::Expired) => Kind::Expired,
            Body::Dead(Cause::Evicted | Cause::Withheld) => Kind::Gone,
            Body::DeadPrefix => Kind::DeletePrefix,
        };
        Self {
            kind: kind.into(),
            database: entry.key.space.0.into(),
            key: Bytes::copy_from_slice(entry.key.name),
            stamp: entry.version.stamp.0,
            writer: entry.version.writer.0,
            ..Self::default()
        }
    }

    pub(super) fn with_value(entry: Entry) -> Self {
        let Some(value) = entry.body.value() else { return Self::bare(entry) };
        let shown = if value.is_collection() { entry.killed(Cause::Withheld) } else { entry };
        Self {
            value: Bytes::copy_from_slice(value.bytes),
            content_type: value.content_type.map(Bytes::copy_from_slice),
            deadline: value.deadline.map(|deadline| deadline.0),
            ..Self::bare(shown)
        }
    }

    /// `None` for a kind that this release does not know, and for what no application could have written.
    pub fn entry(&self) -> Option<Entry<'_>> {
        let content_type = self.content_type.as_deref();
        let value = Value { bytes: &self.value, content_type, deadline: self.deadline.map(Millis) };
        let body = match self.kind() {
            Kind::Unspecified => return None,
            Kind::Put => Body::Live(value),
            Kind::Gone if value.is_collection() => Body::Live(value),
            Kind::Delete => Body::Dead(Cause::Deleted),
            Kind::DeletePrefix => Body::DeadPrefix,
            Kind::Expired => Body::Dead(Cause::Expired),
            Kind::Gone => Body::Dead(Cause::Withheld),
        };
        let sound = self.key.len() <= MAX_KEY_LEN
            && (body == Body::DeadPrefix || !self.key.is_empty())
            && content_type.is_none_or(|content_type| content_type.len() <= MAX_CONTENT_TYPE_LEN);
        let version = Version { stamp: Stamp(self.stamp), writer: WriterId(self.writer) };
        sound.then_some(Entry { key: key(self.database, &self.key)?, version, body })
    }
}

pub(super) fn key(database: u32, name: &[u8]) -> Option<Key<'_>> {
    let space = u8::try_from(database).ok().filter(|space| *space < Space::DATABASES)?;
    Some(Key { space: Space(space), name })
}
