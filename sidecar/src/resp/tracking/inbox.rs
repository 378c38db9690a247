//! The invalidations that one client has yet to be sent. A writer never waits for that client.

use std::collections::BTreeSet;

use covey_core::Version;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cache::watch::{ChangeKind, Listener, Notice};

const MOST_BYTES: usize = 256 << 10;

#[derive(Debug)]
struct Invalidation {
    name: Box<[u8]>,
    /// Absent after an expiry or an eviction, which keeps the version of a write but is not that write.
    write: Option<Version>,
}

#[derive(Debug, Default)]
struct Pending {
    invalidations: Vec<Invalidation>,
    bytes: usize,
    everything: bool,
}

#[derive(Debug, Default)]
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
        let mut pending = self.pending.lock();
        if pending.everything || !alters_value(notice) {
            return;
        }
        pending.bytes += size_of::<Invalidation>() + notice.key.name.len();
        if pending.bytes > MOST_BYTES {
            drop(pending);
            return self.flush();
        }
        let write = matches!(notice.kind, ChangeKind::Put | ChangeKind::Delete).then_some(notice.version);
        pending.invalidations.push(Invalidation { name: notice.key.name.into(), write });
        self.bell.notify_one();
    }
}

impl Inbox {
    pub fn flush(&self) {
        *self.pending.lock() = Pending { everything: true, ..Pending::default() };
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
        let Pending { invalidations, everything, .. } = std::mem::take(&mut *self.pending.lock());
        (!everything).then(|| invalidations.into_iter().map(|invalidation| invalidation.name).collect())
    }
}
