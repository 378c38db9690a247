//! The changes that wait for one watcher, and the bound on all that wait for any.
//!
//! A writer never waits for a watcher. A queue that grows too long is emptied and marked, so its reader
//! learns of the gap before it is given anything that came later.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use covey_core::{Value, Version};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{ChangeKind, Detail, Listener, Notice};
use crate::cache::Item;
use crate::hub::wall_time;

/// What one watcher may leave unread. The change that crosses the line still fits, whatever its size.
const BACKLOG: usize = 4 << 20;
/// What is kept after it was read, for a watcher whose connection lost it.
const HISTORY: usize = 256 << 10;
/// What all queues together may hold.
const POOL: usize = 16 << 20;
/// A place in a queue, which may have room for twice as many.
const SLOT: usize = 2 * size_of::<Arc<Change>>();

/// A change, as long as some watcher has yet to see it.
#[derive(Debug)]
pub struct Change {
    pub kind: ChangeKind,
    pub key: Bytes,
    pub version: Version,
    /// Without [`Detail::values`] its bytes are empty.
    pub value: Option<Item>,
    pub previous: Option<Item>,
    size: usize,
    pool: Arc<Pool>,
}

impl Change {
    fn copy(notice: &Notice, detail: Detail, pool: &Arc<Pool>) -> Self {
        let value =
            notice.value.map(|value| if detail.values { value } else { Value { bytes: &[], ..value } });
        let previous = notice.previous.filter(|(_, value)| {
            detail.previous && (notice.kind == ChangeKind::Expire || !value.is_expired(wall_time()))
        });
        let weight = |value: Value| value.bytes.len() + value.content_type.map_or(0, <[u8]>::len);
        let size = size_of::<Self>()
            + notice.key.name.len()
            + value.map_or(0, weight)
            + previous.map_or(0, |(_, value)| weight(value));
        pool.bytes.fetch_add(size, Relaxed);
        Self {
            kind: notice.kind,
            key: Bytes::copy_from_slice(notice.key.name),
            version: notice.version,
            value: value.map(|value| Item::copy(notice.version, value)),
            previous: previous.map(|(version, value)| Item::copy(version, value)),
            size,
            pool: pool.clone(),
        }
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        self.pool.bytes.fetch_sub(self.size, Relaxed);
    }
}

/// Every queue of a member.
#[derive(Debug, Default)]
pub struct Pool {
    pub bytes: AtomicUsize,
    pub overflows: AtomicU64,
    queues: Mutex<HashMap<u64, Weak<Queue>>>,
}

impl Pool {
    pub fn watchers(&self) -> usize {
        self.queues.lock().len()
    }

    /// Gives up what was read already, and then the watchers that are furthest behind.
    fn shed(&self) {
        let mut queues: Vec<_> = self.queues.lock().values().filter_map(Weak::upgrade).collect();
        queues.iter().for_each(|queue| queue.state.lock().forget_down_to(0, self));
        queues.sort_by_cached_key(|queue| queue.state.lock().unread_bytes);
        while self.bytes.load(Relaxed) > POOL / 4 * 3
            && let Some(queue) = queues.pop()
        {
            queue.state.lock().overflow(self);
            queue.news.notify_waiters();
        }
    }
}

#[derive(Debug, Default)]
struct State {
    history: VecDeque<Arc<Change>>,
    history_bytes: usize,
    unread: VecDeque<Arc<Change>>,
    unread_bytes: usize,
    /// How many changes have been read. A gap counts as one, so that no earlier position leads across it.
    position: u64,
    gap: bool,
}

impl State {
    fn forget_down_to(&mut self, bytes: usize, pool: &Pool) {
        while self.history_bytes > bytes
            && let Some(oldest) = self.history.pop_front()
        {
            self.history_bytes -= oldest.size;
            pool.bytes.fetch_sub(SLOT, Relaxed);
        }
    }

    fn clear(&mut self, pool: &Pool) {
        pool.bytes.fetch_sub(SLOT * (self.history.len() + self.unread.len()), Relaxed);
        *self = Self { position: self.position, gap: self.gap, ..Self::default() };
    }

    fn overflow(&mut self, pool: &Pool) {
        if !self.unread.is_empty() {
            self.clear(pool);
            self.gap = true;
            pool.overflows.fetch_add(1, Relaxed);
        }
    }
}

#[derive(Debug)]
pub struct Gap;

#[derive(Debug)]
pub struct Queue {
    /// Random, so that no other member and no later run mistakes it for one of its own.
    pub id: u64,
    pub detail: Detail,
    pub news: Notify,
    state: Mutex<State>,
    pool: Arc<Pool>,
}

impl Queue {
    pub fn new(detail: Detail, pool: Arc<Pool>) -> Arc<Self> {
        let queue =
            Arc::new(Self { id: rand::random(), detail, news: Notify::new(), state: Mutex::default(), pool });
        queue.pool.queues.lock().insert(queue.id, Arc::downgrade(&queue));
        queue
    }

    pub fn position(&self) -> u64 {
        self.state.lock().position
    }

    /// The next change, and the position after it.
    pub fn pop(&self) -> Result<Option<(Arc<Change>, u64)>, Gap> {
        let state = &mut *self.state.lock();
        if std::mem::take(&mut state.gap) {
            state.position += 1;
            return Err(Gap);
        }
        let Some(change) = state.unread.pop_front() else {
            state.unread.shrink_to(64);
            return Ok(None);
        };
        state.position += 1;
        state.unread_bytes -= change.size;
        state.history_bytes += change.size;
        state.history.push_back(change.clone());
        state.forget_down_to(HISTORY, &self.pool);
        Ok(Some((change, state.position)))
    }

    /// Makes the changes after a position unread again. False if they are not all here.
    pub fn rewind(&self, position: u64) -> bool {
        let state = &mut *self.state.lock();
        let steps = state.position.checked_sub(position).and_then(|steps| usize::try_from(steps).ok());
        let Some(from) = steps.and_then(|steps| state.history.len().checked_sub(steps)) else { return false };
        for change in state.history.drain(from..).rev() {
            state.history_bytes -= change.size;
            state.unread_bytes += change.size;
            state.unread.push_front(change);
        }
        state.position = position;
        true
    }

    /// Drops the unread changes of the keys that a snapshot has yet to show.
    pub fn discard_after(&self, shown: Option<&[u8]>) {
        let state = &mut *self.state.lock();
        state.unread.retain(|change| {
            let keep = shown.is_some_and(|shown| change.key <= shown);
            if !keep {
                state.unread_bytes -= change.size;
                self.pool.bytes.fetch_sub(SLOT, Relaxed);
            }
            keep
        });
    }
}

impl Listener for Queue {
    fn changed(&self, notice: &Notice) {
        if self.pool.bytes.load(Relaxed) > POOL {
            self.pool.shed();
        }
        let mut state = self.state.lock();
        if state.unread_bytes > BACKLOG {
            state.overflow(&self.pool);
        } else if !state.gap {
            let copy =
                &notice.copies[usize::from(self.detail.values) * 2 + usize::from(self.detail.previous)];
            let change = copy.get_or_init(|| Arc::new(Change::copy(notice, self.detail, &self.pool)));
            self.pool.bytes.fetch_add(SLOT, Relaxed);
            state.unread_bytes += change.size;
            state.unread.push_back(change.clone());
        }
        // A reader waits only when it has read everything.
        if state.unread.len() == 1 {
            self.news.notify_waiters();
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.state.get_mut().clear(&self.pool);
        self.pool.queues.lock().remove(&self.id);
    }
}
