//! What the store of a hot edge knows. A key that has no record there may have a value all the same.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::{Place, Shard, Store};
use crate::digest::KeyHash;
use crate::{Body, Cause, Key, Pins};

/// The key must be [fetched](crate::Node::fetch) first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this edge does not hold the key")]
pub struct NotHeld;

impl Store {
    /// `None` for a full copy.
    #[inline]
    pub fn pins(&self) -> Option<&Pins> {
        self.pins.get()
    }

    pub(crate) fn set_pins(&self, pins: Pins) {
        _ = self.pins.set(pins);
    }

    pub(crate) fn set_has_all_pinned(&self, has_all: bool) {
        self.has_all_pinned.store(has_all, Release);
    }

    /// Whether every key under a prefix is here, so that a scan or a count is right.
    #[inline]
    pub fn holds_all_under(&self, prefix: Key) -> bool {
        self.pins().is_none_or(|pins| pins.cover(prefix) && self.has_all_pinned.load(Acquire))
    }

    /// Whether a read of the key would be answered. It does not count as one.
    pub fn knows(&self, key: Key) -> bool {
        self.pins().is_none() || {
            let shard = self.shard(KeyHash::of(key).leaf().shard());
            self.check_known(key, &shard, shard.find(shard.hash(key), key)).is_ok()
        }
    }

    #[inline]
    pub(super) fn check_known(&self, key: Key, shard: &Shard, place: Option<Place>) -> Result<(), NotHeld> {
        let is_known = match place {
            _ if self.pins().is_none() => true,
            Some(place) => {
                shard.entry(place).body != Body::Dead(Cause::Withheld) || shard.record(place).marks().vouched
            }
            None => self.holds_all_under(key),
        };
        if is_known { Ok(()) } else { Err(NotHeld) }
    }
}
