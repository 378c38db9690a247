//! The member's own records. They replicate, expire and persist like any entry, in spaces that no
//! application can name. The numbers of the spaces are part of the wire and disk formats.

use covey_core::{Body, Cause, Key, Millis, Space, Value, Version};

use super::atomic::{Action, Atomic, Condition};
use super::{Cache, Error, Item};
use crate::hub::wall_time;

pub const LEASES: Space = Space::INTERNAL;
pub const SESSIONS: Space = Space(Space::INTERNAL.0 + 1);
pub const HEARTBEATS: Space = Space(Space::INTERNAL.0 + 2);
pub const ATTACHMENTS: Space = Space(Space::INTERNAL.0 + 3);
pub const FLAGS: Space = Space(Space::INTERNAL.0 + 4);

const PAGE: usize = 1000;

impl Cache {
    /// A read that counts as neither a hit nor a miss. Like any read, it keeps the entry from eviction.
    pub(super) fn peek<R>(&self, key: Key, f: impl FnOnce(Version, Value) -> R) -> Option<R> {
        self.0.store.read(key, wall_time, f)
    }

    /// The version of the key's value.
    pub(super) fn version(&self, key: Key) -> Option<Version> {
        self.peek(key, |version, _| version)
    }

    /// The same at the decider. It asks by a write that cannot apply, which a decider of any release knows.
    pub(super) async fn decided_version(&self, key: Key<'_>) -> Result<Option<Version>, Error> {
        let never = Condition::OneOf(Vec::new());
        let outcome = self.submit(key, Atomic::new(Action::Delete).when([never])).await?;
        Ok(outcome.version.filter(|_| outcome.existed))
    }

    pub(super) fn records(&self, prefix: Key) -> Vec<(bytes::Bytes, Item)> {
        let mut records: Vec<(bytes::Bytes, Item)> = Vec::new();
        loop {
            let page = self.page(prefix, records.last().map(|(name, _)| &name[..]), PAGE, true, |_| true);
            records.extend(page.items);
            if !page.more {
                return records;
            }
        }
    }

    pub(super) fn record(&self, key: Key, bytes: &[u8], deadline: Option<Millis>) -> Result<Version, Error> {
        self.change(|entries| entries.write(key, Body::Live(Value { bytes, content_type: None, deadline })))
    }

    /// Deletes one version of a key. Any later write wins over this, even one that has yet to arrive.
    pub(super) fn retract(&self, key: Key, version: Version) -> Result<(), Error> {
        self.change(|entries| {
            let holds = entries.with_entry(key, |entry| entry.is_none_or(|entry| entry.version <= version));
            if holds {
                entries.write_after(version, key, Body::Dead(Cause::Deleted)).map(drop)
            } else {
                Some(())
            }
        })
    }
}
