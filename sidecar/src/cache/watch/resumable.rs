//! A watch for a reader across a network: it can begin with a snapshot, and outlives its connection for a
//! while so that the reader can resume.
//!
//! A snapshot is taken page by page while changes are queued already. Each page drops the queued changes
//! that it or a later page includes, so none is lost, repeated or given out of order.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use covey_core::{Key, State};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::queue::{Gap, Queue};
use super::{Change, Detail, Interest, Subscription};
use crate::budget::{Share, Use};
use crate::cache::read::{Page, cost};
use crate::cache::{Cache, Error, Item, check_key, check_prefix};

/// How long a watch can be resumed after its reader has gone, and how many can wait for that.
const LINGER: Duration = Duration::from_secs(30);
const MOST_LINGERING: usize = 1024;
const PAGE: usize = 500;

/// A place in one watch of one run of one member.
#[derive(Clone, Copy, Debug)]
pub struct Bookmark {
    queue: u64,
    position: u64,
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}-{}", self.queue, self.position)
    }
}

impl Bookmark {
    fn parse(text: &[u8]) -> Option<Self> {
        let (queue, position) = str::from_utf8(text).ok()?.split_once('-')?;
        Some(Self { queue: u64::from_str_radix(queue, 16).ok()?, position: position.parse().ok()? })
    }
}

/// A key, its value, and whether it is down.
type Marked = (Bytes, Item, bool);

#[derive(Debug)]
pub enum Step {
    /// Changes were lost, and whatever the reader learned before may be stale.
    Resync,
    /// Part of a snapshot, and the share that pays for it and for its encoding.
    Page(Vec<Marked>, Share),
    /// Every change from here on follows.
    Synced(Bookmark),
    Change(Arc<Change>, Bookmark),
}

#[derive(Debug)]
pub struct Channels {
    by_queue: Mutex<HashMap<u64, Weak<Channel>>>,
    lingering: Arc<Semaphore>,
}

impl Default for Channels {
    fn default() -> Self {
        Self { by_queue: Mutex::default(), lingering: Arc::new(Semaphore::new(MOST_LINGERING)) }
    }
}

#[derive(Debug)]
struct Channel {
    cache: Cache,
    queue: Arc<Queue>,
    /// No key is under two of them, and they are in the order of their keys.
    subscriptions: Vec<Subscription>,
    /// Counts the readers. Only the latest may read, as an earlier one's connection may look open for long.
    reader: Mutex<u64>,
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.cache.0.watches.channels.by_queue.lock().remove(&self.queue.id);
    }
}

#[derive(Debug)]
enum Phase {
    Resync,
    Snapshot { after: Option<Bytes> },
    Synced,
    Changes,
}

#[derive(Debug)]
pub struct Watch {
    channel: Arc<Channel>,
    reader: u64,
    snapshot: bool,
    phase: Phase,
}

impl Cache {
    /// Goes on from a bookmark's text if it can, and otherwise begins with [`Step::Resync`].
    pub fn watch(
        &self,
        interests: Vec<Interest>,
        detail: Detail,
        snapshot: bool,
        resume: Option<&[u8]>,
    ) -> Result<Watch, Error> {
        self.check_ready()?;
        for interest in &interests {
            match interest {
                Interest::Key(key) => check_key(key.as_key())?,
                Interest::Prefix(prefix) => check_prefix(prefix.as_key())?,
            }
        }
        let interests = Interest::disjoint(interests);
        let resumed = resume.and_then(Bookmark::parse).and_then(|at| self.take_over(at, &interests, detail));
        if let Some((channel, reader)) = resumed {
            return Ok(Watch { channel, reader, snapshot, phase: Phase::Synced });
        }
        let queue = Queue::new(detail, self.0.watches.pool.clone());
        let subscriptions =
            interests.into_iter().map(|interest| self.listen(interest, queue.clone())).collect();
        let channel = Arc::new(Channel { cache: self.clone(), queue, subscriptions, reader: Mutex::new(0) });
        self.0.watches.channels.by_queue.lock().insert(channel.queue.id, Arc::downgrade(&channel));
        let phase = if resume.is_some() { Phase::Resync } else { Phase::first(snapshot) };
        Ok(Watch { channel, reader: 0, snapshot, phase })
    }

    fn take_over(&self, at: Bookmark, interests: &[Interest], detail: Detail) -> Option<(Arc<Channel>, u64)> {
        let channel = self.0.watches.channels.by_queue.lock().get(&at.queue)?.upgrade()?;
        let mut reader = channel.reader.lock();
        let same = channel.interests().eq(interests) && channel.queue.detail == detail;
        if !same || !channel.queue.rewind(at.position) {
            return None;
        }
        *reader += 1;
        channel.queue.news.notify_waiters();
        Some((channel.clone(), *reader))
    }
}

impl Phase {
    fn first(snapshot: bool) -> Self {
        if snapshot { Self::Snapshot { after: None } } else { Self::Synced }
    }
}

impl Watch {
    /// `None` once the member has left, another reader has resumed the watch, or a snapshot has found no memory.
    /// It must not be cancelled while the watch is still to be read.
    pub async fn next(&mut self) -> Option<Step> {
        let channel = self.channel.clone();
        if let Phase::Snapshot { after } = &mut self.phase {
            let after = after.take();
            let page = move |_: &Cache, share: &mut Share| Ok(channel.page(after.as_deref(), share));
            let cache = &self.channel.cache;
            let ((items, more), share) =
                cache.copy_in_background(cache.budget().share(Use::Http), page).await.ok()?;
            let after = items.last().filter(|_| more).map(|(key, ..)| key.clone());
            self.phase = if after.is_some() { Phase::Snapshot { after } } else { Phase::Synced };
            return Some(Step::Page(items, share));
        }
        loop {
            let news = channel.queue.news.notified();
            if let Some(step) = self.try_next() {
                return Some(step);
            } else if *channel.reader.lock() != self.reader {
                return None;
            }
            tokio::select! {
                () = news => {}
                () = channel.cache.0.hub.state_is(State::Left) => return None,
            }
        }
    }

    /// The next step, if it needs no waiting.
    pub fn try_next(&mut self) -> Option<Step> {
        let queue = &self.channel.queue;
        let _only_reader = Some(self.channel.reader.lock()).filter(|latest| **latest == self.reader)?;
        let bookmark = |position| Bookmark { queue: queue.id, position };
        let (step, phase) = match self.phase {
            Phase::Snapshot { .. } => return None,
            Phase::Resync => (Step::Resync, Phase::first(self.snapshot)),
            Phase::Synced => (Step::Synced(bookmark(queue.position())), Phase::Changes),
            Phase::Changes => match queue.pop().transpose()? {
                Ok((change, position)) => (Step::Change(change, bookmark(position)), Phase::Changes),
                Err(Gap) => (Step::Resync, Phase::first(self.snapshot)),
            },
        };
        self.phase = phase;
        Some(step)
    }
}

impl Channel {
    fn interests(&self) -> impl Iterator<Item = &Interest> {
        self.subscriptions.iter().map(|subscription| &subscription.interest)
    }

    /// Also says whether more may follow. `None` if the share cannot pay for the first item.
    fn page(&self, after: Option<&[u8]>, share: &mut Share) -> Option<(Vec<Marked>, bool)> {
        let cache = &self.cache;
        let is_shown = |interest: &&Interest| {
            let last = after.map(|name| Key { name, ..interest.key() });
            last.is_some_and(|last| interest.key() <= last && !interest.is_prefix_of(last))
        };
        let mut left = self.interests().skip_while(is_shown).peekable();
        if let Some(Interest::Prefix(prefix)) = left.peek() {
            // Builds the index, if need be, without holding up the node.
            cache.page(prefix.as_key(), None, 0, false, |_| true);
        }
        cache.0.hub.between_changes(|_| {
            self.queue.discard_after(after);
            // A page holds the keys of one interest.
            while let Some(interest) = left.next() {
                let Page { items, more } = self.page_under(interest, after, share);
                let with_mark = |(name, item): (Bytes, Item)| {
                    let down = cache.is_down(Key { name: &name, ..interest.key() }, item.version);
                    (name, item, down)
                };
                if !items.is_empty() {
                    return Some((items.into_iter().map(with_mark).collect(), more || left.peek().is_some()));
                } else if more {
                    return None;
                }
            }
            Some((Vec::new(), false))
        })
    }

    fn page_under(&self, interest: &Interest, after: Option<&[u8]>, share: &mut Share) -> Page {
        match interest {
            Interest::Prefix(prefix) => {
                let values = self.queue.detail.values;
                self.cache.page(prefix.as_key(), after, PAGE, values, |cost| share.try_take(cost))
            }
            Interest::Key(key) => {
                let found = self.cache.peek(key.as_key(), |version, value| {
                    let is_paid = share.try_take(cost(key.as_key(), value));
                    is_paid.then(|| (key.name.clone().into(), Item::copy(version, value)))
                });
                Page { more: matches!(found, Some(None)), items: Vec::from_iter(found.flatten()) }
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let place = self.channel.cache.0.watches.channels.lingering.clone().try_acquire_owned();
        if let (Ok(place), Ok(runtime)) = (place, tokio::runtime::Handle::try_current()) {
            let kept = (self.channel.clone(), place);
            runtime.spawn(async move {
                tokio::time::sleep(LINGER).await;
                drop(kept);
            });
        }
    }
}
