//! Many keys at a time: runs of plain writes, and listings by a cursor.

use std::sync::atomic::Ordering::Relaxed;

use covey_core::{Body, Key, Space, Value, Version};

use super::{Cache, Error, Put, check_key, check_ready};
use crate::hub::wall_time;

impl Cache {
    /// Whether a key and its value are within the limits.
    pub fn check_entry(&self, key: Key, put: &Put) -> Result<(), Error> {
        check_key(key).and_then(|()| self.check_put(put))
    }

    /// As [`Cache::put`] for each, with one reading of the clock and no other write in between.
    /// `done` runs under the node's lock.
    pub fn put_each<'a>(
        &self,
        puts: impl Iterator<Item = (Key<'a>, Put<'a>)> + Clone,
        mut done: impl FnMut(Result<Version, Error>),
    ) {
        let (mut written, tally) = (0, &self.0.tally);
        self.0.hub.write(|entries| {
            let open = self.check_writable().and_then(|()| check_ready(entries));
            entries.prepare_to_write(puts.clone().map(|(key, _)| key));
            for (key, put) in puts {
                done(open.clone().and_then(|()| self.check_entry(key, &put)).and_then(|()| {
                    let deadline = self.deadline(put.expiry, entries.time());
                    let value = Value { bytes: put.value, content_type: put.content_type, deadline };
                    let Some(version) = entries.write(key, Body::Live(value)) else {
                        tally.rejected.fetch_add(1, Relaxed);
                        return Err(Error::Full);
                    };
                    written += 1;
                    Ok(version)
                }));
            }
        });
        tally.puts.fetch_add(written, Relaxed);
    }

    /// Shows `f` about `wanted` keys of a database, under a shard's lock, and gives the next cursor.
    /// Cursors begin at zero, and mean the same on every member.
    pub fn section(
        &self,
        space: Space,
        cursor: u16,
        wanted: usize,
        f: impl FnMut(&[u8]),
    ) -> Result<Option<u16>, Error> {
        self.check_ready()?;
        self.check_held(Key { space, name: &[] })?;
        Ok(self.0.store.section(space, cursor, wanted, wall_time(), f))
    }
}
