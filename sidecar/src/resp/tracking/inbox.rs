//! The invalidations that one client has yet to be sent. A writer never waits for that client.

use std::collections::BTreeSet;

use covey_core::Version;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::budget::Share;
use crate::cache::watch::{ChangeKind, Listener, Notice};

const MOST_BYTES: usize = 256 << 10;

#[derive(Debug)]
struct Invalidation {
    name: Box<[u8]>,
    /// Absent after an expiry or an eviction, which keeps the version of a write but is not that write.
    write: Option<Version>,
}

#[derive(Debug)]
struct Pending {
    invalidations: Vec<Invalidation>,
    share: Share,
    everything: bool,
}

impl Pending {
    /// Gives the invalidations, and whether they stood for everything.
    fn reset(&mut self, everything: bool) -> (Vec<Invalidation>, bool) {
        self.share.hold(0);
        (std::mem::take(&mut self.invalidations), std::mem::replace(&mut self.everything, everything))
    }
}

#[derive(Debug)]
pub struct Inbox {
    pending: Mutex<Pending>,
    bell: Notify,
}

/// A session that goes down or up leaves its values as they are.
pub fn alters_value(notice: &Notice) -> bool {
    !matches!(notice.kind, ChangeKind::Down | ChangeKind::Up)
}

impl Listener for Inbox {
    fn changed(&self, notice: &Notice) {
        if alters_value(notice) {
            let write = matches!(notice.kind, ChangeKind::Put | ChangeKind::Delete).then_some(notice.version);
            self.push(notice.key.name, write);
        }
    }

    fn missed(&self) {
        self.flush();
    }
}

impl Inbox {
    pub fn new(share: Share) -> Self {
        let pending = Pending { invalidations: Vec::new(), share, everything: false };
        Self { pending: Mutex::new(pending), bell: Notify::new() }
    }

    pub fn push(&self, name: &[u8], write: Option<Version>) {
        let mut pending = self.pending.lock();
        if pending.everything {
            return;
        }
        let bytes = pending.share.bytes() + size_of::<Invalidation>() + name.len();
        if bytes > MOST_BYTES || !pending.share.try_take(bytes) {
            drop(pending);
            return self.flush();
        }
        pending.invalidations.push(Invalidation { name: name.into(), write });
        self.bell.notify_one();
    }

    pub fn flush(&self) {
        self.pending.lock().reset(true);
        self.bell.notify_one();
    }

    pub async fn news(&self) {
        self.bell.notified().await;
    }

    pub fn discard(&self, writes: &BTreeSet<Version>) {
        self.pending.lock().invalidations.retain(|it| it.write.is_none_or(|write| !writes.contains(&write)));
    }

    /// The keys that have changed. `None` stands for all of them.
    pub fn take(&self) -> Option<Vec<Box<[u8]>>> {
        let (invalidations, everything) = self.pending.lock().reset(false);
        (!everything).then(|| invalidations.into_iter().map(|invalidation| invalidation.name).collect())
    }
}
