//! Reads. They take a shard's lock at most, and never touch the disk or the network. On a hot edge
//! they may ask for a [fetch](super::hot) instead.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use covey_core::{Key, Millis, Space, Value, Version, Walk};

use super::{Cache, Error, check_key, check_prefix};
use crate::budget::Share;
use crate::hub::wall_time;

/// A page or a chunk of a dump ends once it holds this much.
const MOST_BYTES: usize = 4 << 20;
/// Dead entries count too, so a chunk takes a bounded time and may be empty.
const DUMP_ENTRIES: usize = 1000;

/// What an entry of a page costs: a copy, and an encoding of up to twice its size.
pub(super) fn cost(key: Key, value: Value) -> usize {
    3 * (key.name.len() + value.bytes.len() + value.content_type.map_or(0, <[u8]>::len))
        + 3 * size_of::<Item>()
}

/// A copy of a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub version: Version,
    pub value: Bytes,
    pub content_type: Option<Bytes>,
    pub deadline: Option<Millis>,
}

impl Item {
    pub fn copy(version: Version, value: Value) -> Self {
        let content_type = value.content_type.map(Bytes::copy_from_slice);
        Self { version, value: Bytes::copy_from_slice(value.bytes), content_type, deadline: value.deadline }
    }
}

#[derive(Debug, Default)]
pub struct Page {
    pub items: Vec<(Bytes, Item)>,
    pub more: bool,
}

/// What a scan gives.
#[derive(Clone, Copy, Debug)]
pub struct Listing {
    /// Without them the items' bytes are empty.
    pub values: bool,
    /// Leaves out the keys whose session has missed its heartbeats.
    pub only_up: bool,
}

pub type DumpCursor = Walk;
pub type Dumped = (Vec<(Space, Bytes, Item)>, Option<DumpCursor>);

impl Cache {
    /// Shows a value to `f` without copying it. `f` runs under a shard's lock.
    pub fn read<R>(&self, key: Key, f: impl FnOnce(Version, Value) -> R) -> Result<Option<R>, Error> {
        self.check_ready()?;
        check_key(key)?;
        let found = self.0.store.try_read(key, wall_time, f)?;
        if found.is_some() { &self.0.tally.hits } else { &self.0.tally.misses }.fetch_add(1, Relaxed);
        Ok(found)
    }

    /// For how long this member has been out of touch with a majority, if that makes its copy stale.
    pub fn staleness(&self) -> Option<Duration> {
        self.0.hub.staleness().filter(|_| self.is_ready())
    }

    /// Must precede an application's read. Without a `limit` of the caller's, the member's applies.
    pub fn check_fresh(&self, limit: Option<Duration>) -> Result<(), Error> {
        let excess = |limit| Some(Error::Stale(self.staleness().filter(|age| *age > limit)?.as_secs()));
        limit.or(self.0.max_stale).and_then(excess).map_or(Ok(()), Err)
    }

    /// Waits until the key is at `version` or a newer one here, live or dead.
    pub async fn wait_for(&self, key: Key<'_>, version: Version) -> Result<(), Error> {
        self.check_ready()?;
        check_key(key)?;
        // A hot edge may drop the key meanwhile, and would hear no more of it.
        let deadline = Instant::now() + self.0.hub.config.ack_timeout;
        while Instant::now() < deadline {
            self.hold(key).await?;
            if self.arrival(key, version).await && self.knows(key) {
                return Ok(());
            }
        }
        Err(Error::VersionTimeout(version))
    }

    /// Brings this member's copy of a key up to the decider's. False, and counted as a miss, if the key has no
    /// value there.
    pub async fn catch_up(&self, key: Key<'_>) -> Result<bool, Error> {
        self.check_ready()?;
        check_key(key)?;
        match self.version_at_decider(key).await? {
            Some(version) => self.wait_for(key, version).await.map(|()| true),
            None => {
                self.0.tally.misses.fetch_add(1, Relaxed);
                Ok(false)
            }
        }
    }

    async fn version_at_decider(&self, key: Key<'_>) -> Result<Option<Version>, Error> {
        let decided = self.0.hub.read(key).await?;
        Ok(decided.version.filter(|_| !decided.reply.is_empty()))
    }

    /// False if the version does not come in time. A key that a hot edge does not hold is not waited for.
    pub(super) async fn arrival(&self, key: Key<'_>, version: Version) -> bool {
        let hub = &self.0.hub;
        let has_reached = || hub.has_reached(key, version) || !self.knows(key);
        if has_reached() {
            return true;
        }
        let arrival = async {
            loop {
                let received = hub.received.notified();
                if has_reached() {
                    return;
                }
                received.await;
            }
        };
        tokio::time::timeout(hub.config.ack_timeout, arrival).await.is_ok()
    }

    /// The first count or scan under a prefix builds the ordered index, which can take a while.
    pub fn count(&self, prefix: Key) -> Result<u64, Error> {
        self.check_ready()?;
        self.check_held(prefix)?;
        Ok(self.0.store.count(prefix))
    }

    pub(super) fn check_held(&self, prefix: Key) -> Result<(), Error> {
        check_prefix(prefix)?;
        if self.holds_all_under(prefix) { Ok(()) } else { Err(Error::NotHeld) }
    }

    /// Like [`Cache::count`], without the keys that are down.
    pub fn count_up(&self, prefix: Key) -> Result<u64, Error> {
        Ok(self.count(prefix)?.saturating_sub(self.count_down(prefix)))
    }

    /// The keys under a prefix that follow `after`, in order.
    /// The page ends where `share` cannot grow. `None` if that is before its first key.
    pub fn scan(
        &self,
        prefix: Key,
        after: Option<&[u8]>,
        limit: usize,
        listing: Listing,
        share: &mut Share,
    ) -> Result<Option<Page>, Error> {
        self.check_ready()?;
        self.check_held(prefix)?;
        let page = self.page_of(prefix, after, limit, listing, |cost| share.try_take(cost));
        Ok(Some(page).filter(|page| !page.more || !page.items.is_empty()))
    }

    /// `pay` is asked for the cost of the page so far.
    pub(super) fn page(
        &self,
        prefix: Key,
        after: Option<&[u8]>,
        limit: usize,
        values: bool,
        pay: impl FnMut(usize) -> bool,
    ) -> Page {
        self.page_of(prefix, after, limit, Listing { values, only_up: false }, pay)
    }

    fn page_of(
        &self,
        prefix: Key,
        after: Option<&[u8]>,
        limit: usize,
        Listing { values, only_up }: Listing,
        mut pay: impl FnMut(usize) -> bool,
    ) -> Page {
        let (mut page, mut bytes, mut total) = (Page::default(), 0, 0);
        self.0.store.scan(prefix, after, wall_time(), |key, version, value| {
            if only_up && self.is_down(key, version) {
                return ControlFlow::Continue(());
            }
            let value = if values { value } else { Value { bytes: &[], ..value } };
            total += cost(key, value);
            page.more = page.items.len() >= limit || bytes >= MOST_BYTES || !pay(total);
            if page.more {
                return ControlFlow::Break(());
            }
            bytes += key.name.len() + value.bytes.len();
            page.items.push((Bytes::copy_from_slice(key.name), Item::copy(version, value)));
            ControlFlow::Continue(())
        });
        page
    }

    /// The next chunk of all applications' values, in no order. A key that changes meanwhile may come twice.
    /// The chunk ends where `share` cannot grow. `None` if that is before its first value.
    pub fn dump(&self, cursor: DumpCursor, share: &mut Share) -> Result<Option<Dumped>, Error> {
        self.check_ready()?;
        let (mut items, mut bytes, mut visited, now) = (Vec::new(), 0, 0, self.now());
        let (mut total, mut is_paid) = (0, true);
        let next = self.0.store.walk(cursor, |entry| {
            if visited >= DUMP_ENTRIES || bytes >= MOST_BYTES {
                return ControlFlow::Break(());
            }
            visited += 1;
            if let Some(value) =
                entry.body.value().filter(|value| !value.is_expired(now) && !entry.key.space.is_internal())
            {
                total += cost(entry.key, value);
                is_paid = share.try_take(total);
                if !is_paid {
                    return ControlFlow::Break(());
                }
                bytes += entry.key.name.len() + value.bytes.len();
                items.push((
                    entry.key.space,
                    Bytes::copy_from_slice(entry.key.name),
                    Item::copy(entry.version, value),
                ));
            }
            ControlFlow::Continue(())
        });
        Ok((is_paid || !items.is_empty()).then_some((items, next)))
    }
}
