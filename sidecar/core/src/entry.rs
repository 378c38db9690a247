//! Entries, the unit of replication, and the rule that decides between two of one key.

use std::cmp::Ordering;

use crate::{Millis, Version};

pub const MAX_KEY_LEN: usize = 4096;
pub const MAX_CONTENT_TYPE_LEN: usize = 255;

/// A separate set of keys. The first ones are the databases of the Redis protocol; those from
/// [`Space::INTERNAL`] up hold the member's own records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Space(pub u8);

impl Space {
    /// The keys of the HTTP API.
    pub const DEFAULT: Self = Self(0);
    pub const DATABASES: u8 = 16;
    pub const INTERNAL: Self = Self(0x80);

    pub fn is_internal(self) -> bool {
        self >= Self::INTERNAL
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key<'a> {
    pub space: Space,
    pub name: &'a [u8],
}

impl<'a> Key<'a> {
    /// A key in the default space.
    pub fn new(name: &'a [u8]) -> Self {
        Self { space: Space::DEFAULT, name }
    }

    pub fn starts_with(self, prefix: Key) -> bool {
        self.space == prefix.space && self.name_starts_with(prefix.name)
    }

    pub fn name_starts_with(self, prefix: &[u8]) -> bool {
        // An empty slice may point at nothing, and then glibc's vector `memcmp` is very slow.
        prefix.is_empty() || self.name.starts_with(prefix)
    }

    pub fn to_buf(self) -> KeyBuf {
        KeyBuf { space: self.space, name: self.name.into() }
    }
}

/// A key that owns its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyBuf {
    pub space: Space,
    pub name: Box<[u8]>,
}

impl KeyBuf {
    pub fn as_key(&self) -> Key<'_> {
        Key { space: self.space, name: &self.name }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Value<'a> {
    pub bytes: &'a [u8],
    pub content_type: Option<&'a [u8]>,
    pub deadline: Option<Millis>,
}

impl Value<'_> {
    /// Whether the bytes encode a hash, a set or the like. Its content type then begins with a zero, which no
    /// application can give. Releases that do not know this are told that the entry is [`Cause::Withheld`].
    #[inline]
    pub fn is_collection(&self) -> bool {
        matches!(self.content_type, Some([0, ..]))
    }

    pub fn is_expired(&self, now: Millis) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= now)
    }
}

/// Why an entry is dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Deleted,
    Evicted,
    /// Its deadline passed on some member's clock.
    Expired,
    /// This version may be live elsewhere but is not held here. It hides older values until it arrives.
    Withheld,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Live(Value<'a>),
    Dead(Cause),
    /// Every older key that starts with this entry's key is dead.
    DeadPrefix,
}

impl<'a> Body<'a> {
    pub fn value(self) -> Option<Value<'a>> {
        match self {
            Self::Live(value) => Some(value),
            Self::Dead(_) | Self::DeadPrefix => None,
        }
    }

    /// Decides between two fates of one version.
    fn rank(self) -> u8 {
        match self {
            Self::Dead(Cause::Withheld) => 0,
            Self::Live(_) => 1,
            Self::Dead(Cause::Expired) => 2,
            Self::Dead(Cause::Deleted | Cause::Evicted) | Self::DeadPrefix => 3,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: Key<'a>,
    pub version: Version,
    pub body: Body<'a>,
}

impl Entry<'_> {
    pub fn is_live(&self) -> bool {
        matches!(self.body, Body::Live(_))
    }

    /// The merge rule: the higher version wins, and at equal versions dead wins.
    pub fn beats(&self, held: &Entry) -> bool {
        self.version.cmp(&held.version).then(self.body.rank().cmp(&held.body.rank())) == Ordering::Greater
    }

    /// The same version and kind under `key`, without the value.
    pub(crate) fn outline<'k>(&self, key: Key<'k>) -> Entry<'k> {
        let body = match self.body {
            Body::Live(_) => Body::Live(Value::default()),
            Body::Dead(cause) => Body::Dead(cause),
            Body::DeadPrefix => Body::DeadPrefix,
        };
        Entry { key, version: self.version, body }
    }

    /// The same version of the same key, dead.
    #[must_use]
    pub fn killed(self, cause: Cause) -> Self {
        Self { body: Body::Dead(cause), ..self }
    }
}
