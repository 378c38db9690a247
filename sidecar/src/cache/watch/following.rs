//! Hearing of every change under a prefix in all databases, on any member. A hot edge has its core member
//! listen for it, and pass the changes on.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use covey_core::{Body, Cause, Entry, Key, Packer, Space, Value, WriterId, unpack, wire};
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use super::{ChangeKind, Interest, Listener, Notice, Subscription};
use crate::budget::{Share, Use};
use crate::cache::Cache;
use crate::cache::hot::{Pieces, Topic};
use crate::hub::Unanswered;

/// What may wait for one edge. The change that crosses the line still fits, whatever its size.
const BACKLOG: usize = 4 << 20;
const RETRY: Duration = Duration::from_millis(200);
/// A change's kind is sent as its index here.
const KINDS: [ChangeKind; 4] = [ChangeKind::Put, ChangeKind::Delete, ChangeKind::Expire, ChangeKind::Evict];

#[derive(Clone, PartialEq, Message)]
struct Question {
    #[prost(bytes = "bytes", tag = "1")]
    prefix: Bytes,
    #[prost(bool, tag = "2")]
    values: bool,
}

/// The first piece has no changes, and says that all later ones follow.
#[derive(Clone, PartialEq, Message)]
struct Piece {
    #[prost(uint32, repeated, tag = "1")]
    kinds: Vec<u32>,
    /// Two entries for each change: the new one, and the value before or else a dead one.
    #[prost(message, required, tag = "2")]
    entries: wire::Batch,
}

/// The listener is heard from no more once this is dropped.
#[derive(Debug)]
pub struct Following {
    _here: Vec<Subscription>,
    /// With whether the core member has been asked once, if only in vain.
    upstream: Option<(AbortOnDropHandle<()>, watch::Receiver<bool>)>,
}

impl Following {
    /// What has to end before every change is heard of, if anything.
    pub fn onset(&self) -> Option<impl Future<Output = ()> + use<>> {
        let mut has_begun = self.upstream.as_ref()?.1.clone();
        Some(async move { _ = has_begun.wait_for(|has_begun| *has_begun).await })
    }
}

/// On a hot edge: joins the changes that it sees itself with those that are passed on, so that each is told once.
#[derive(Debug)]
struct Confluence {
    listener: Arc<dyn Listener>,
    /// Its own puts are told at once, unless the listener needs the value before, which may not be held.
    own_puts: Option<WriterId>,
    is_passed_on: AtomicBool,
}

impl Confluence {
    fn is_own_put(&self, notice: &Notice) -> bool {
        notice.kind == ChangeKind::Put && self.own_puts == Some(notice.version.writer)
    }
}

impl Listener for Confluence {
    fn changed(&self, notice: &Notice) {
        if self.is_own_put(notice) || (self.own_puts.is_some() && !self.is_passed_on.load(Relaxed)) {
            self.listener.changed(notice);
        }
    }
}

impl Cache {
    /// Without `values` the listener must not look at any.
    pub fn follow(&self, prefix: &[u8], values: bool, listener: Arc<dyn Listener>) -> Following {
        if self.holds_all_under(Key::new(prefix)) {
            return Following { _here: self.listen_in_all_databases(prefix, listener), upstream: None };
        }
        let own_puts = (!values).then_some(self.0.hub.config.id);
        let confluence = Arc::new(Confluence { listener, own_puts, is_passed_on: AtomicBool::new(false) });
        let here = self.listen_in_all_databases(prefix, confluence.clone());
        let question = Question { prefix: Bytes::copy_from_slice(prefix), values }.encode_to_vec();
        let (cache, (begun, has_begun)) = (self.clone(), watch::channel(false));
        let task = tokio::spawn(async move {
            loop {
                cache.take_changes(&question, &confluence, &begun).await;
                if confluence.is_passed_on.swap(false, Relaxed) {
                    confluence.listener.missed();
                }
                begun.send_replace(true);
                tokio::time::sleep(RETRY).await;
            }
        });
        Following { _here: here, upstream: Some((AbortOnDropHandle::new(task), has_begun)) }
    }

    pub fn listen_in_all_databases(&self, name: &[u8], listener: Arc<dyn Listener>) -> Vec<Subscription> {
        let prefixes = (0..Space::DATABASES).map(|space| Key { space: Space(space), name }.to_buf());
        prefixes.map(|prefix| self.listen(Interest::Prefix(prefix), listener.clone())).collect()
    }

    /// Ends when changes have been missed.
    async fn take_changes(
        &self,
        question: &[u8],
        to: &Confluence,
        begun: &watch::Sender<bool>,
    ) -> Option<()> {
        let mut errand = self.errand(Topic::Changes, question);
        errand.next().await.ok()??;
        to.is_passed_on.store(true, Relaxed);
        if begun.send_replace(true) {
            to.listener.missed();
        }
        loop {
            let piece = Piece::decode(errand.next().await.ok()??).ok()?;
            for (kind, pair) in piece.kinds.iter().zip(unpack(&piece.entries).ok()?.chunks_exact(2)) {
                let previous = pair[1].body.value().map(|value| (pair[1].version, value));
                let notice = Notice::new(*KINDS.get(*kind as usize)?, pair[0], previous);
                if !to.is_own_put(&notice) {
                    to.listener.changed(&notice);
                }
            }
        }
    }

    pub(in crate::cache) fn relay_changes(&self, question: Bytes) -> Pieces {
        let Some(Question { prefix, values }) =
            Question::decode(question).ok().filter(|_| self.budget().check_room_to_stay().is_ok())
        else {
            return stream::iter([Err(Unanswered)]).boxed();
        };
        let share = self.budget().share(Use::Watches);
        let waiting = Waiting { kinds: Vec::new(), entries: Packer::new(usize::MAX), share };
        let relay = Arc::new(Relay { values, waiting: Mutex::new(Some(waiting)), news: Notify::new() });
        let subscriptions = self.listen_in_all_databases(&prefix, relay.clone());
        let pieces =
            stream::unfold((relay, subscriptions), async |state| Some((state.0.next().await, state)));
        stream::iter([Ok(Bytes::new())]).chain(pieces).boxed()
    }
}

/// On a core member: the changes that wait for one edge's listener.
#[derive(Debug)]
struct Relay {
    values: bool,
    /// `None` once there were too many.
    waiting: Mutex<Option<Waiting>>,
    news: Notify,
}

#[derive(Debug)]
struct Waiting {
    kinds: Vec<u32>,
    entries: Packer,
    share: Share,
}

impl Listener for Relay {
    fn changed(&self, notice: &Notice) {
        let (Some(kind), mut waiting) =
            (KINDS.iter().position(|kind| *kind == notice.kind), self.waiting.lock())
        else {
            return;
        };
        let values =
            [notice.value, notice.previous.map(|(_, value)| value)].map(|it| it.filter(|_| self.values));
        let size = 2 * (size_of::<Entry>() + notice.key.name.len())
            + values.iter().flatten().map(|value: &Value| value.bytes.len()).sum::<usize>();
        waiting.take_if(|it| it.share.bytes() > BACKLOG || !it.share.try_take(it.share.bytes() + size));
        if let Some(Waiting { kinds, entries, .. }) = &mut *waiting {
            kinds.push(kind as u32);
            let versions = [notice.version, notice.previous.map_or(notice.version, |(version, _)| version)];
            for (version, value) in versions.into_iter().zip(values) {
                entries.push(Entry {
                    key: notice.key,
                    version,
                    body: value.map_or(Body::Dead(Cause::Deleted), Body::Live),
                });
            }
        }
        self.news.notify_one();
    }
}

impl Relay {
    async fn next(&self) -> Result<Bytes, Unanswered> {
        loop {
            self.news.notified().await;
            let mut waiting = self.waiting.lock();
            let Waiting { kinds, entries, share } = waiting.as_mut().ok_or(Unanswered)?;
            if !kinds.is_empty() {
                share.hold(0);
                let entries = std::mem::replace(entries, Packer::new(usize::MAX)).finish();
                return Ok(Piece { kinds: std::mem::take(kinds), entries }.encode_to_vec().into());
            }
        }
    }
}
