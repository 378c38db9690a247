//! The calls of the feed API. Each begins with [`Caller::admit`], which gives the only excerpt that it may use.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use covey_config::Feed;
use covey_core::link::wire::{
    CompareRequest, CompareResponse, ConfirmRequest, ConfirmResponse, FollowRequest,
};
use covey_core::link::wire::{GetRequest, GetResponse, ListRequest, ListResponse, Selection, Source, Update};
use covey_core::link::{Excerpt, Filter, PROTOCOL, Tail};
use covey_core::{Millis, Seq};
use futures::StreamExt;
use futures::stream::BoxStream;
use prost::Message;
use rustls::pki_types::CertificateDer;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::pace::{Class, Pace};
use super::{Links, credential, spans};

const HEARTBEAT: Duration = Duration::from_secs(1);
const LONGEST_FOLLOWER: usize = 512;
const MOST_SKIPPED_WRITERS: usize = 10_000;

/// A feed as this member offers it, until its settings change.
#[derive(Debug)]
pub struct Offer {
    pub feed: Feed,
    pub filter: Filter,
    pub usage: Arc<Usage>,
    /// A cursor up to here may have been given out when the feed carried other changes.
    carries_since: Seq,
    withdrawn: CancellationToken,
}

/// What outlasts a change of the feed's settings.
#[derive(Debug, Default)]
pub struct Usage {
    pace: Pace,
    pub streams: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub overflowed: AtomicU64,
}

impl Offer {
    pub fn new(feed: &Feed, head: Seq) -> Self {
        let prefixes = feed.prefixes.clone().unwrap_or_else(|| vec![String::new()]);
        let filter = Filter::new(prefixes.into_iter().map(Bytes::from));
        let (usage, withdrawn) = Default::default();
        Self { feed: feed.clone(), filter, usage, carries_since: head, withdrawn }
    }

    pub fn succeeded_by(&self, feed: &Feed, head: Seq) -> Self {
        let next = Self::new(feed, head);
        let carries_the_same = next.filter == self.filter && feed.repair_only == self.feed.repair_only;
        let carries_since = if carries_the_same { self.carries_since } else { head };
        Self { usage: self.usage.clone(), carries_since, ..next }
    }

    /// Ends its calls. Nothing that is written from now on leaves under its filter.
    pub fn withdraw(&self) {
        self.withdrawn.cancel();
    }

    fn check_current(&self) -> Result<(), Status> {
        match self.withdrawn.is_cancelled() {
            true => Err(Status::unavailable("the feed was changed or removed at the source")),
            false => Ok(()),
        }
    }
}

/// The other end of one connection.
#[derive(Debug)]
pub struct Caller {
    pub links: Arc<Links>,
    pub address: SocketAddr,
    /// Its certificate and this cache's name, under TLS.
    pub proof: Option<(CertificateDer<'static>, String)>,
}

impl Caller {
    /// Gives the feed, and the part of it that the call may see.
    fn admit(&self, selection: Option<&Selection>) -> Result<(Arc<Offer>, Excerpt), Status> {
        let selection =
            selection.ok_or_else(|| Status::invalid_argument("give a selection with the feed's name"))?;
        let name: String = selection.feed.chars().take(64).collect();
        if let Some((certificate, cache)) = &self.proof
            && !credential::opens(certificate, &name, cache)
        {
            return Err(Status::permission_denied(format!("this credential is not for the feed {name:?}")));
        }
        let offer = self.links.state.lock().offers.iter().find(|offer| offer.feed.name == name).cloned();
        let offer = offer.ok_or_else(|| Status::not_found(format!("the source has no feed {name:?}")))?;
        if selection.protocol > PROTOCOL {
            let complaint =
                format!("the source speaks the feed protocol up to version {PROTOCOL}; upgrade it");
            return Err(Status::failed_precondition(complaint));
        }
        self.check_open(&offer)?;
        let excerpt = Excerpt::new(&offer.filter, selection, self.links.hub.config.id);
        Ok((offer, excerpt))
    }

    fn check_open(&self, offer: &Offer) -> Result<(), Status> {
        offer.check_current()?;
        if !self.links.hub.is_ready() || !self.links.state.lock().is_restored {
            Err(Status::unavailable("this member of the source is not Ready"))
        } else if self.links.feed_control(&offer.feed.name).suspended {
            Err(Status::unavailable("the feed is suspended at the source"))
        } else {
            Ok(())
        }
    }

    async fn send<M: Message>(
        &self,
        offer: &Offer,
        class: Class,
        make: impl FnOnce() -> M,
    ) -> Result<M, Status> {
        let (links, usage) = (&self.links, &offer.usage);
        let limit = || links.feed_control(&offer.feed.name).bandwidth.or(offer.feed.bandwidth);
        offer.withdrawn.run_until_cancelled(usage.pace.wait(class, &links.ticks, limit)).await;
        if matches!(class, Class::Bulk) {
            links.room_for_sync().await;
        }
        let message = make();
        offer.check_current()?;
        usage.pace.spend(class, message.encoded_len());
        usage.sent_bytes.fetch_add(message.encoded_len() as u64, Relaxed);
        Ok(message)
    }

    pub async fn list(self: Arc<Self>, request: ListRequest) -> Result<ListResponse, Status> {
        let (offer, excerpt) = self.admit(request.selection.as_ref())?;
        self.send(&offer, Class::Bulk, || excerpt.list(&self.links.store, &request)).await
    }

    pub async fn get(self: Arc<Self>, request: GetRequest) -> Result<GetResponse, Status> {
        let (offer, excerpt) = self.admit(request.selection.as_ref())?;
        self.send(&offer, Class::Bulk, || excerpt.get(&self.links.store, &request.keys)).await
    }

    pub async fn compare(self: Arc<Self>, request: CompareRequest) -> Result<CompareResponse, Status> {
        let ((offer, excerpt), links) = (self.admit(request.selection.as_ref())?, &self.links);
        let (time, mut sums) = (links.now(), Vec::new());
        for part in excerpt.digests(&links.store, &request) {
            sums.extend(part);
            tokio::task::yield_now().await;
        }
        let response = links.hub.comparison(&excerpt, &request, time, sums);
        self.send(&offer, Class::Bulk, || response).await
    }

    pub fn confirm(&self, request: ConfirmRequest) -> Result<ConfirmResponse, Status> {
        let ((offer, _), now) = (self.admit(request.selection.as_ref())?, self.links.now());
        if !(1..=LONGEST_FOLLOWER).contains(&request.follower.len()) {
            return Err(Status::invalid_argument(format!(
                "name the follower in 1 to {LONGEST_FOLLOWER} bytes"
            )));
        }
        let mut state = self.links.state.lock();
        offer.check_current()?;
        let feed = state.board.feeds.entry(offer.feed.name.clone()).or_default();
        let time = match request.time {
            0 => feed.followers.get(&request.follower).copied().unwrap_or(now.0),
            time => time.min(now.0),
        };
        match feed.confirm(&request.follower, Millis(time)) {
            true => Ok(ConfirmResponse {}),
            false => Err(Status::resource_exhausted("the feed has too many followers; declare another feed")),
        }
    }

    pub fn follow(
        self: Arc<Self>,
        mut request: FollowRequest,
    ) -> Result<BoxStream<'static, Result<Update, Status>>, Status> {
        let (offer, excerpt) = self.admit(request.selection.as_ref())?;
        if request.skip_writers.len() > MOST_SKIPPED_WRITERS {
            return Err(Status::invalid_argument(format!("skip at most {MOST_SKIPPED_WRITERS} writers")));
        }
        request.cursor.take_if(|cursor| cursor.position <= offer.carries_since.0);
        let excerpt = Some(excerpt).filter(|_| !offer.feed.repair_only);
        let tail = self.links.hub.tail(excerpt, request);
        offer.usage.streams.fetch_add(1, Relaxed);
        let stream = Stream { caller: self, offer, tail, due: Instant::now(), told: None, traced: None };
        // HTTP/2 pulls only as fast as the follower reads, which is what makes batches adapt.
        let next = |mut stream: Stream| async move { Ok(Some((stream.next().await?, stream))) };
        Ok(futures::stream::try_unfold(stream, next).boxed())
    }
}

#[derive(Debug)]
struct Stream {
    caller: Arc<Caller>,
    offer: Arc<Offer>,
    tail: Tail,
    /// When an update must go out even if it has no changes.
    due: Instant,
    /// What the follower was last told of the source.
    told: Option<Source>,
    /// The last trace that an update went on with, so that each is continued once.
    traced: Option<String>,
}

impl Stream {
    async fn next(&mut self) -> Result<Update, Status> {
        let (links, offer) = (&self.caller.links, &self.offer);
        let mut update = loop {
            let from = self.tail.awaits();
            let change = async {
                match from {
                    Some(from) => links.hub.logged(from).await,
                    None => std::future::pending().await,
                }
            };
            let trace = tokio::time::timeout_at(self.due, change).await.ok().flatten();
            self.caller.check_open(offer)?;
            let mut update = links.hub.next_update(&mut self.tail);
            if !update.changes.is_empty() {
                let parent = trace.filter(|trace| self.traced.replace(trace.clone()).as_ref() != Some(trace));
                update.traceparent = spans::send(&self.caller, &offer.feed.name, &update, parent);
                break update;
            } else if update.missed || Instant::now() >= self.due {
                break update;
            }
            tokio::task::yield_now().await;
        };
        if Instant::now() >= self.due {
            self.due = Instant::now() + HEARTBEAT;
            let source = Some(self.source());
            update.source = source.clone().filter(|_| source != self.told);
            self.told = source;
        }
        offer.usage.overflowed.fetch_add(update.overflowed, Relaxed);
        self.caller.send(offer, Class::Live, || update).await
    }

    fn source(&self) -> Source {
        let (links, offer) = (&self.caller.links, &self.offer);
        let state = links.state.lock();
        let others = state.others.values().map(|(_, board, _)| board);
        let offering =
            others.filter(|board| !board.endpoint.is_empty() && board.feeds.contains_key(&offer.feed.name));
        let mut endpoints: Vec<_> = offering.map(|board| board.endpoint.clone()).collect();
        endpoints.sort_unstable();
        Source {
            protocol: PROTOCOL,
            cluster: links.hub.config.cluster.clone(),
            member: links.hub.config.name.clone(),
            prefixes: offer.filter.prefixes().to_vec(),
            repair_only: offer.feed.repair_only,
            endpoints,
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.offer.usage.streams.fetch_sub(1, Relaxed);
    }
}
