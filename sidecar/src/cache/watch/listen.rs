//! Who wants to hear of which keys. The node has an observer only while somebody does.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;

use covey_core::{Body, Cause, Entry, Key, KeyBuf, Observer, Space, Value, Version};
use parking_lot::Mutex;

use super::queue::Change;
use super::trie::Trie;
use crate::cache::Cache;

/// One key, or every key under a prefix. An empty prefix is a whole space.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interest {
    Key(KeyBuf),
    Prefix(KeyBuf),
}

impl Interest {
    pub fn key(&self) -> Key<'_> {
        let (Self::Key(key) | Self::Prefix(key)) = self;
        key.as_key()
    }

    /// The same keys, each under one interest only, and the interests in the order of their keys.
    pub(super) fn disjoint(mut interests: Vec<Self>) -> Vec<Self> {
        let is_key = |interest: &Self| matches!(interest, Self::Key(_));
        interests.sort_by(|one, other| one.key().cmp(&other.key()).then(is_key(one).cmp(&is_key(other))));
        interests.dedup_by(|later, earlier| later == earlier || earlier.is_prefix_of(later.key()));
        interests
    }

    pub(super) fn is_prefix_of(&self, key: Key) -> bool {
        matches!(self, Self::Prefix(prefix) if key.starts_with(prefix.as_key()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Put,
    Delete,
    Expire,
    Evict,
    /// The key's session has missed its heartbeats. The value and its version stay.
    Down,
    /// The heartbeats have come back.
    Up,
}

/// A change while it is being made.
#[derive(Debug)]
pub struct Notice<'a> {
    pub kind: ChangeKind,
    pub key: Key<'a>,
    pub version: Version,
    pub value: Option<Value<'a>>,
    pub previous: Option<(Version, Value<'a>)>,
    /// One for each level of detail, shared by all the queues that want it. `None` if there was no room.
    pub(super) copies: [OnceCell<Option<Arc<Change>>>; 4],
}

impl<'a> Notice<'a> {
    pub(in crate::cache) fn new(
        kind: ChangeKind,
        entry: Entry<'a>,
        previous: Option<(Version, Value<'a>)>,
    ) -> Self {
        let Entry { key, version, body } = entry;
        Self { kind, key, version, value: body.value(), previous, copies: Default::default() }
    }
}

/// Hears every change that a reader could notice, in order, and none that lost.
pub trait Listener: Debug + Send + Sync {
    /// Runs under the node's lock and the key's shard lock. It must be quick, and must neither call the
    /// cache nor drop a [`Subscription`].
    fn changed(&self, notice: &Notice);

    /// A hot edge has let go of a key, and will not hear of its changes. It runs under the same locks.
    fn dropped(&self, _key: Key) {}

    /// Changes may have gone unheard. Only those who [follow](Cache::follow) are told this.
    fn missed(&self) {}
}

#[derive(Debug)]
struct Subscriber {
    id: u64,
    whole_key: bool,
    listener: Arc<dyn Listener>,
}

/// Locked only under the node's lock, and so never contended.
#[derive(Clone, Debug, Default)]
pub struct Audience(Arc<Mutex<Subscribers>>);

#[derive(Debug, Default)]
struct Subscribers {
    spaces: BTreeMap<Space, Trie<Subscriber>>,
    ids: u64,
}

impl Audience {
    pub fn tell(&self, notice: &Notice) {
        self.each_over(notice.key, |listener| listener.changed(notice));
    }

    fn each_over(&self, key: Key, f: impl Fn(&dyn Listener)) {
        if let Some(trie) = self.0.lock().spaces.get(&key.space) {
            trie.over(key.name, |subscriber, whole_key| {
                if whole_key || !subscriber.whole_key {
                    f(&*subscriber.listener);
                }
            });
        }
    }
}

impl Observer for Audience {
    fn changed(&mut self, entry: Entry, previous: Option<(Version, Value)>) {
        let kind = match entry.body {
            Body::Live(_) => ChangeKind::Put,
            Body::Dead(Cause::Deleted) | Body::DeadPrefix => ChangeKind::Delete,
            Body::Dead(Cause::Expired) => ChangeKind::Expire,
            Body::Dead(Cause::Evicted | Cause::Withheld) => ChangeKind::Evict,
        };
        self.tell(&Notice::new(kind, entry, previous));
    }

    fn dropped(&mut self, key: Key) {
        self.each_over(key, |listener| listener.dropped(key));
    }
}

/// The listener is heard from no more once this is dropped.
#[derive(Debug)]
#[must_use]
pub struct Subscription {
    cache: Cache,
    pub(super) interest: Interest,
    id: u64,
}

impl Cache {
    /// Tells `listener` of every change from now on. A hot edge hears only of the keys that it holds.
    pub fn listen(&self, interest: Interest, listener: Arc<dyn Listener>) -> Subscription {
        let (audience, key) = (&self.0.watches.audience, interest.key());
        let id = self.0.hub.between_changes(|entries| {
            let Subscribers { spaces, ids } = &mut *audience.0.lock();
            if spaces.is_empty() {
                entries.set_observer(Some(Box::new(audience.clone())));
            }
            *ids += 1;
            let subscriber =
                Subscriber { id: *ids, whole_key: matches!(interest, Interest::Key(_)), listener };
            spaces.entry(key.space).or_default().insert(key.name, subscriber);
            *ids
        });
        Subscription { cache: self.clone(), interest, id }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let (shared, key) = (&self.cache.0, self.interest.key());
        shared.hub.between_changes(|entries| {
            let spaces = &mut shared.watches.audience.0.lock().spaces;
            spaces.entry(key.space).and_modify(|trie| trie.remove(key.name, |other| other.id == self.id));
            spaces.retain(|_, trie| !trie.is_empty());
            if spaces.is_empty() {
                entries.set_observer(None);
            }
        });
    }
}
