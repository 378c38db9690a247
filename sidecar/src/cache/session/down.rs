//! Which keys are down, as this member judges it. The marks are not replicated, so they need neither the
//! session's keeper nor a majority.
//!
//! Marks change under the node's lock, together with the notices that tell of them.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use covey_core::{Key, KeyBuf, Version};
use parking_lot::RwLock;

use super::{IN_USE, SessionId};
use crate::cache::watch::{ChangeKind, Notice};
use crate::cache::{Cache, Error};
use crate::hub::Entries;

const PACE: Duration = Duration::from_millis(200);

/// By the version that is down.
type Marks = HashMap<Version, (KeyBuf, SessionId)>;

#[derive(Debug, Default)]
pub struct Down {
    /// Spares reads the lock while nothing is down.
    pub count: AtomicUsize,
    marks: RwLock<Marks>,
}

impl Cache {
    /// Whether this version of a key belongs to a session that has missed its heartbeats.
    /// It may be asked under a shard's lock.
    pub fn is_down(&self, key: Key, version: Version) -> bool {
        let down = &self.0.down;
        down.count.load(Relaxed) > 0
            && down.marks.read().get(&version).is_some_and(|(marked, _)| marked.as_key() == key)
    }

    pub(in crate::cache) fn count_down(&self, prefix: Key) -> u64 {
        // A shard's lock comes before that of the marks, so the keys are copied first.
        let marks = self.0.down.marks.read();
        let under = marks.iter().filter(|(_, (key, _))| key.as_key().starts_with(prefix));
        let marked: Vec<_> = under.map(|(version, (key, _))| (*version, key.clone())).collect();
        drop(marks);
        marked.iter().filter(|(version, key)| self.version(key.as_key()) == Some(*version)).count() as u64
    }

    pub(super) async fn mark_down_keys(&self) {
        loop {
            tokio::time::sleep(PACE).await;
            if self.version(IN_USE).is_some() || self.0.down.count.load(Relaxed) > 0 {
                let cache = self.clone();
                // It fails only while the member is not Ready, and serves no reads.
                let _ = tokio::task::spawn_blocking(move || cache.update_marks()).await;
            }
        }
    }

    fn update_marks(&self) -> Result<(), Error> {
        let (down, now) = (&self.0.down, self.now());
        let (silent, alive): (Vec<_>, Vec<_>) =
            self.sessions()?.into_iter().partition(|session| session.is_down(now));
        let alive: HashSet<_> = alive.into_iter().map(|session| session.id).collect();

        let before = down.marks.read().clone();
        // The keys of a session that has ended stay down until their removal arrives.
        let mut marks = before.clone();
        marks.retain(|_, (_, session)| !alive.contains(session));
        let attachments = silent.iter().flat_map(|session| self.attachments(Some(&session.id)));
        let is_current = |key: &KeyBuf, version| self.version(key.as_key()) == Some(version);
        marks.retain(|version, (key, _)| is_current(key, *version));
        // A hot edge may fetch the key at any moment.
        let attachments =
            attachments.filter(|held| is_current(&held.key, held.version) || !self.knows(held.key.as_key()));
        marks.extend(attachments.map(|held| (held.version, (held.key, held.session))));
        if marks != before {
            self.0.hub.between_changes(|entries| {
                down.count.store(marks.len(), Relaxed);
                down.marks.write().clone_from(&marks);
                self.announce(entries, ChangeKind::Up, &before, &marks);
                self.announce(entries, ChangeKind::Down, &marks, &before);
            });
        }
        Ok(())
    }

    fn announce(&self, entries: &Entries, kind: ChangeKind, marks: &Marks, except: &Marks) {
        for (version, (key, _)) in marks.iter().filter(|(version, _)| !except.contains_key(version)) {
            entries.with_entry(key.as_key(), |entry| {
                if let Some(entry) = entry.filter(|entry| entry.is_live() && entry.version == *version) {
                    self.0.watches.audience.tell(&Notice::new(kind, entry, None));
                }
            });
        }
    }
}
