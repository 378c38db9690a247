//! Plain writes, which any member takes by itself, and waiting for them to spread.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use covey_core::{Ack, Body, Cause, Key, MAX_CONTENT_TYPE_LEN, Millis, Stamp, Value, Version};

use super::scheduling::requeue;
use super::{Cache, Error, check_key, check_prefix, check_ready};
use crate::hub::Entries;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    /// The cache's default lifetime, if it has one.
    #[default]
    Default,
    Never,
    After(Duration),
    At(Millis),
}

#[derive(Clone, Copy, Debug)]
pub struct Put<'a> {
    pub value: &'a [u8],
    pub content_type: Option<&'a [u8]>,
    pub expiry: Expiry,
}

#[derive(Clone, Copy, Debug)]
pub struct Deleted {
    pub version: Version,
    /// Whether this member held a value.
    pub existed: bool,
}

impl Cache {
    pub fn put(&self, key: Key, put: Put) -> Result<Version, Error> {
        check_key(key)?;
        self.check_put(&put)?;
        let version = self.change(|entries| {
            let deadline = self.deadline(put.expiry, entries.time());
            entries
                .write(key, Body::Live(Value { bytes: put.value, content_type: put.content_type, deadline }))
        })?;
        self.0.tally.puts.fetch_add(1, Relaxed);
        Ok(version)
    }

    pub fn delete(&self, key: Key) -> Result<Deleted, Error> {
        check_key(key)?;
        let deleted = self.change(|entries| {
            let value_is_current = |value: Value| !value.is_expired(entries.time());
            let existed = entries.with_entry(key, |entry| {
                entry.and_then(|entry| entry.body.value()).is_some_and(value_is_current)
            });
            Some(Deleted { version: entries.write(key, Body::Dead(Cause::Deleted))?, existed })
        })?;
        self.0.tally.deletes.fetch_add(1, Relaxed);
        Ok(deleted)
    }

    /// Deletes every older key under a prefix, also those that have yet to arrive here.
    pub fn delete_prefix(&self, prefix: Key) -> Result<Version, Error> {
        check_prefix(prefix)?;
        let version = self.change(|entries| entries.write(prefix, Body::DeadPrefix))?;
        self.0.tally.deletes.fetch_add(1, Relaxed);
        Ok(version)
    }

    /// The state is checked under the node's lock, so no write can slip in behind a hand-over.
    pub(super) fn change<R>(&self, write: impl FnOnce(&mut Entries) -> Option<R>) -> Result<R, Error> {
        self.check_writable()?;
        self.0
            .hub
            .write(|entries| {
                check_ready(entries)?;
                write(entries).ok_or(Error::Full)
            })
            .inspect_err(|refusal| {
                self.0
                    .tally
                    .rejected
                    .fetch_add((*refusal == Error::Full && !self.will_have_room(refusal)).into(), Relaxed);
            })
    }

    pub(super) fn check_writable(&self) -> Result<(), Error> {
        if self.0.hub.config.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    pub(super) fn check_put(&self, put: &Put) -> Result<(), Error> {
        match (put.value.len(), put.content_type.map_or(0, <[u8]>::len)) {
            (len, _) if len > self.0.max_value_size => {
                Err(Error::ValueTooLarge { len, limit: self.0.max_value_size })
            }
            (_, len) if len > MAX_CONTENT_TYPE_LEN => Err(Error::ContentTypeTooLong(len)),
            _ => Ok(()),
        }
    }

    pub(super) fn deadline(&self, expiry: Expiry, now: Millis) -> Option<Millis> {
        match expiry {
            Expiry::Default => self.0.default_ttl.map(|ttl| now.after(ttl)),
            Expiry::Never => None,
            Expiry::After(ttl) => Some(now.after(ttl)),
            Expiry::At(deadline) => Some(deadline),
        }
    }

    /// Refuses, before anything is written, an acknowledgement that cannot come.
    pub fn check_ack(&self, ack: Ack) -> Result<(), Error> {
        if ack != Ack::Disk {
            return Ok(());
        } else if !self.0.hub.can_reach_disk() {
            return Err(Error::NoDisk);
        }
        self.0.disk.failure.lock().clone().map_or(Ok(()), |failure| Err(Error::DiskFailed(failure)))
    }

    /// Waits until every write made so far on this member has come as far as `ack`.
    pub async fn acknowledge(&self, ack: Ack) -> Result<(), Error> {
        self.acknowledge_since(ack, None).await
    }

    /// The same for a caller that knows the stamp of its earliest write, or one before it.
    pub async fn acknowledge_since(&self, ack: Ack, since: Option<Stamp>) -> Result<(), Error> {
        if ack == Ack::Local {
            return Ok(());
        }
        if ack == Ack::Disk {
            // The other writes that have arrived then share the commit.
            requeue().await;
        }
        self.0.hub.acknowledge(ack, since).await.or_else(|progress| {
            self.0.tally.ack_timeouts.fetch_add(1, Relaxed);
            self.check_ack(ack).and(Err(Error::AckTimeout(progress)))
        })
    }
}
