//! One link on one member of the sink: it connects, takes live changes, and runs syncs beside them.

use std::convert::Infallible;
use std::sync::Arc;

use covey_config::{LARGEST_VALUE, Link, SyncScope, is_loopback};
use covey_core::Millis;
use covey_core::link::wire::{Selection, Source, Update};
use covey_core::link::{Follower, LinkState, PROTOCOL, Progress, Scope, Tally};
use futures::FutureExt;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, timeout};

use super::connection::{Broken, Connection};
use super::credential::Credential;
use super::endpoints::Endpoints;
use super::pace::{Class, Pace};
use super::sync::Syncer;
use super::{Duty, Links, is_suspended, spans};
use crate::dialect::Dialect;
use crate::grpc::Incoming;
use crate::tls::reload::Reloaded;

/// Room in a message beside its largest value.
const MESSAGE_SLACK: usize = 32 << 20;
/// Room in an entry beside its value, for the longest key and content type.
const ENTRY_SLACK: usize = 8 << 10;

/// What lasts from one connection to the next.
#[derive(Debug)]
pub struct Puller {
    pub links: Arc<Links>,
    pub link: Link,
    pub follower: Mutex<Follower>,
    pub pace: Pace,
    /// Where the follower's cursor is from.
    pub endpoint: Mutex<Option<String>>,
    /// The source's other members, as it has named them during this connection.
    discovered: Mutex<Option<Vec<String>>>,
    credential: Option<Reloaded<Credential>>,
}

/// Does this member's duty in the link, and begins anew whenever that changes.
pub async fn run(links: Arc<Links>, link: Link, credential: Option<Reloaded<Credential>>) {
    let mut endpoints = Endpoints::new(&link.endpoints, links.hub.config.retry_delay);
    let (follower, mut ticks) = (Mutex::new(follower(&links, &link, 0)), links.ticks.subscribe());
    let (pace, endpoint, discovered) = Default::default();
    let puller = Puller { links, link, follower, pace, endpoint, discovered, credential };
    let (links, link) = (&puller.links, &puller.link);
    loop {
        let duty = links.duty(link);
        let shards = duty.as_ref().map_or(0, |duty| duty.shards);
        if shards != 0 && puller.follower.lock().shards() != shards {
            *puller.follower.lock() = self::follower(links, link, shards);
        }
        puller.note(|progress| progress.shards = shards);
        puller.stop_counting();
        let reassigned = async {
            while links.duty(link) == duty {
                let is_cut_off = |state: &mut LinkState, progress: &mut Progress| {
                    progress.source.is_empty() && (duty.is_some() || is_suspended(state))
                };
                if links.link(link, is_cut_off) {
                    puller.note_lag();
                }
                let _ = ticks.changed().await;
            }
        };
        tokio::select! {
            () = reassigned => puller.note(|progress| (progress.source, progress.error) = Default::default()),
            never = puller.persist(duty.as_ref(), &mut endpoints) => match never {},
        }
        puller.note(|progress| progress.syncing = false);
    }
}

/// The longest value that is worth sending: a longer one could not be stored.
fn largest_value(links: &Links) -> usize {
    (links.hub.config.max_memory / 2 - ENTRY_SLACK).min(LARGEST_VALUE as usize)
}

fn follower(links: &Links, link: &Link, shards: u64) -> Follower {
    let largest_value = largest_value(links) as u64;
    let selection = Selection {
        feed: link.feed.clone(),
        protocol: PROTOCOL,
        shards,
        largest_value,
        ..Selection::default()
    };
    let scope = match link.sync.over {
        SyncScope::Auto => Scope::Auto,
        SyncScope::All => Scope::All,
        SyncScope::Last(span) => Scope::Last(span),
        SyncScope::Range(since, until) => Scope::Range(Millis(since), Millis(until)),
    };
    Follower::new(selection, scope, link.sync.interval)
}

impl Puller {
    pub fn note(&self, f: impl FnOnce(&mut Progress)) {
        self.links.link(&self.link, |_, progress| f(progress));
    }

    fn note_lag(&self) {
        let (caught_up, now) = (self.follower.lock().caught_up(), self.links.now());
        self.links.link(&self.link, |state, progress| {
            let known = caught_up.or(state.mark()).unwrap_or(Millis(state.created));
            progress.lag = now.since(known).as_millis() as u64;
        });
    }

    /// Waits for this member's part of the link's bandwidth.
    pub async fn await_bandwidth(&self, class: Class) {
        let part = u64::from(self.follower.lock().shards().count_ones());
        let limit = || self.links.limits(&self.link).1.map(|limit| limit / 64 * part);
        self.pace.wait(class, &self.links.ticks, limit).await;
    }

    /// Counts a message from the source, also against the bandwidth.
    pub fn received(&self, class: Class, bytes: usize) {
        self.pace.spend(class, bytes);
        self.links.own(&self.link, |_, own, _| own.received_bytes += bytes as u64);
    }

    pub async fn connect(&self, endpoint: &str) -> Result<Connection, Broken> {
        let credential = self.credential.as_ref().map(Reloaded::current);
        let largest = largest_value(&self.links) + MESSAGE_SLACK;
        Connection::open(endpoint, credential.as_deref(), self.links.hub.config.peer_timeout, largest).await
    }

    pub async fn patiently<T>(&self, step: impl Future<Output = Result<T, Broken>>) -> Result<T, Broken> {
        let answer = timeout(self.links.hub.config.peer_timeout, step).await;
        answer.map_err(|_| Broken("it did not answer in time".into()))?
    }

    /// The errors of HTTP/2 and TLS do not tell that the other side speaks something else.
    async fn explain(&self, endpoint: &str, broken: Broken) -> Broken {
        let cure = match (Dialect::at(endpoint).await, self.credential.is_some()) {
            (Some(Dialect::Tls), false) => "it expects TLS; give the link tls, with the feed's credential",
            (Some(Dialect::Http2), true) => {
                "it does not use TLS; give the source --tls-cert, or remove tls from the link"
            }
            (Some(Dialect::Http1), _) => "it speaks HTTP/1; give the address of the source's --feed-listen",
            (Some(Dialect::Redis), _) => {
                "it speaks the Redis protocol; give the address of the source's --feed-listen"
            }
            _ => return broken,
        };
        Broken(cure.into())
    }

    /// Connects again and again.
    async fn persist(&self, duty: Option<&Duty>, endpoints: &mut Endpoints) -> Infallible {
        let Some(duty) = duty else { return self.count_backlog().await };
        let mut is_down = false;
        loop {
            let (endpoint, began) = (endpoints.next().await, Instant::now());
            let Err(broken) = self.converse(&endpoint, duty).await;
            if let Some(others) = self.discovered.lock().take() {
                endpoints.discover(&endpoint, &others);
            }
            endpoints.failed(&endpoint, began.elapsed());
            self.note(|progress| {
                if !std::mem::take(&mut progress.source).is_empty() || !is_down {
                    tracing::warn!(link = self.link.name, endpoint, error = %broken, "link is down");
                }
                (progress.error, progress.syncing) = (format!("{endpoint}: {broken}"), false);
            });
            is_down = true;
        }
    }

    async fn converse(&self, endpoint: &str, duty: &Duty) -> Result<Infallible, Broken> {
        let begin = async {
            let connection = self.connect(endpoint).await?;
            let request = self.follower.lock().request(duty.writers.clone());
            let mut updates = connection.follow(request, &self.links.account).await?;
            let first = next(&mut updates).await?;
            Ok((connection, updates, first))
        };
        let (connection, mut updates, first) = match self.patiently(begin.map(Ok)).await? {
            Ok(begun) => begun,
            Err(broken) => return Err(self.explain(endpoint, broken).await),
        };
        let source = first.source.as_ref().ok_or_else(|| Broken("it did not say who it is".into()))?;
        let peer: String = format!("{}/{}", source.cluster, source.member).chars().take(512).collect();
        tracing::info!(link = self.link.name, endpoint, source = peer, "link is up");
        *self.endpoint.lock() = Some(endpoint.to_owned());
        self.take(&first, &peer);
        self.note(|progress| (progress.source, progress.error) = (peer.clone(), String::new()));

        let live = async {
            loop {
                self.await_bandwidth(Class::Live).await;
                self.take(&next(&mut updates).await?, &peer);
                tokio::task::yield_now().await;
            }
        };
        let syncer = Syncer::new(self, &connection, &peer);
        tokio::select! {
            biased;
            ended = live => ended,
            ended = syncer.run() => ended,
        }
    }

    fn take(&self, update: &Update, peer: &str) {
        let (hub, mut tally) = (&self.links.hub, Tally::default());
        self.received(Class::Live, update.encoded_len());
        update.source.iter().for_each(|source| self.meet(source));
        if !update.changes.is_empty() {
            let span = spans::arrive(&hub.config.name, peer, &self.link.name, update);
            let verdicts = span.in_scope(|| hub.import_live(&update.changes));
            verdicts.into_iter().for_each(|verdict| tally.count(verdict));
            if tally.refused > 0 {
                spans::fail(&span, "entries were refused for clock skew or for lack of memory");
            }
        }
        self.follower.lock().took(update, tally.refused > 0);
        self.note_lag();
        self.note(|progress| {
            progress.backlog = update.backlog;
            progress.applied += tally.repaired;
            progress.overflowed = progress.overflowed.saturating_add(update.overflowed);
        });
    }

    fn meet(&self, source: &Source) {
        self.links.state.lock().prefixes.insert(self.link.name.clone(), source.prefixes.clone());
        if self.link.discover {
            let is_allowed = |endpoint: &&String| {
                self.credential.is_some() || self.links.insecure || is_loopback(endpoint)
            };
            *self.discovered.lock() = Some(source.endpoints.iter().filter(is_allowed).cloned().collect());
        }
    }
}

pub async fn next(updates: &mut Incoming) -> Result<Update, Broken> {
    updates.message().await?.ok_or_else(|| Broken("it ended the stream".into()))
}
