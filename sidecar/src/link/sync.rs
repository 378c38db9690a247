//! Runs a link's syncs and backfills over one connection, and records what they have earned.
//!
//! A shard gets its mark only once every connected member has its entries, so no mark outlives them.

use std::convert::Infallible;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use covey_core::link::wire::{self, Change, CompareRequest, CompareResponse, Selection};
use covey_core::link::{self, Caches, Excerpt, Filter, Job, PROTOCOL, Sink, Synced, Tally, each_shard};
use covey_core::{Ack, Millis, Store};
use futures::stream::{FuturesUnordered, StreamExt};
use prost::Message;
use tokio::time::Instant;

use super::connection::{Broken, Connection};
use super::pace::Class;
use super::pull::Puller;
use super::spans;

#[derive(Debug)]
pub struct Syncer<'a> {
    puller: &'a Puller,
    connection: &'a Connection,
    peer: &'a str,
    /// Of the current job, in both directions.
    bytes: AtomicU64,
}

impl<'a> Syncer<'a> {
    pub fn new(puller: &'a Puller, connection: &'a Connection, peer: &'a str) -> Self {
        Self { puller, connection, peer, bytes: AtomicU64::new(0) }
    }

    pub async fn run(&self) -> Result<Infallible, Broken> {
        let Puller { links, link, follower, .. } = self.puller;
        let (mut ticks, mut confirmed) = (links.ticks.subscribe(), None);
        loop {
            let (state, (workers, _)) = (links.link(link, |state, _| state.clone()), links.limits(link));
            if confirmed.replace(state.mark()) != Some(state.mark()) {
                self.confirm(state.mark().unwrap_or_default()).await?;
            }
            let job = follower.lock().next_job(links.now(), &state, workers);
            match job {
                Some(job) => self.carry_out(&job).await?,
                None => _ = ticks.changed().await,
            }
        }
    }

    async fn confirm(&self, time: Millis) -> Result<(), Broken> {
        let Puller { links, link, .. } = self.puller;
        let selection =
            Some(Selection { feed: link.feed.clone(), protocol: PROTOCOL, ..Selection::default() });
        let follower = format!("{}/{}", links.hub.config.cluster, link.name);
        let request = wire::ConfirmRequest { selection, follower, time: time.0 };
        self.connection.call("Confirm", request).await.map(|wire::ConfirmResponse {}| ())
    }

    async fn carry_out(&self, job: &Job) -> Result<(), Broken> {
        let Puller { links, link, follower, .. } = self.puller;
        let (span, began) = (spans::job(&links.hub.config.name, self.peer, &link.name, job), Instant::now());
        self.bytes.store(0, Relaxed);
        let (tally, complete) = self.work(job).await.inspect_err(|broken| spans::fail(&span, &broken.0))?;
        let (now, bytes) = (links.now(), self.bytes.load(Relaxed));
        spans::end_job(&span, tally, bytes);
        follower.lock().finish(job, tally, complete, now);
        let Tally { divergent_buckets, repaired, skipped, refused } = tally;
        if refused > 0 {
            tracing::warn!(
                link = link.name,
                refused,
                "a sync refused entries; check --max-memory and the clocks"
            );
        }
        let (millis, narrowed) = (began.elapsed().as_millis() as u64, job.is_narrowed());
        links.link(link, |state, progress| {
            progress.syncing = false;
            progress.applied += repaired;
            if !job.backfill {
                progress.last_sync = Some(Synced {
                    time: now.0,
                    millis,
                    narrowed,
                    divergent_buckets,
                    repaired,
                    skipped,
                    refused,
                    bytes,
                });
            }
            if let Some(order) = job.order.and_then(|id| state.orders.get_mut(&id)) {
                order.done |= job.selection.shards;
            }
        });
        // Whoever sees that the order is done must see its result too.
        links.state.lock().report();
        Ok(())
    }

    /// Also says whether every shard has earned its mark.
    async fn work(&self, job: &Job) -> Result<(Tally, bool), Broken> {
        let Puller { links, link, .. } = self.puller;
        let plan = link::compare(self, job).await?;
        self.puller.note(|progress| progress.syncing = plan.differing != 0);
        let mut tally = plan.tally;
        let mut complete =
            self.complete_shards(job, job.selection.shards & !plan.differing, tally, plan.mark).await;
        self.note_outcome(job, job.selection.shards & !plan.differing, tally);
        let (mut waiting, mut running) = (each_shard(plan.differing), FuturesUnordered::new());
        loop {
            for shard in waiting.by_ref().take(links.limits(link).0.saturating_sub(running.len())) {
                running.push(async move {
                    let tally = link::repair(self, job, shard).await?;
                    let earned = Tally { refused: tally.refused + plan.tally.refused, ..tally };
                    let is_complete = self.complete_shards(job, 1 << shard, earned, plan.mark).await;
                    self.note_outcome(job, 1 << shard, tally);
                    Ok::<_, Broken>((tally, is_complete))
                });
            }
            let Some(result) = running.next().await else { return Ok((tally, complete)) };
            let (more, is_complete) = result?;
            tally += more;
            complete &= is_complete;
        }
    }

    fn note_outcome(&self, job: &Job, shards: u64, tally: Tally) {
        let Some(order) = job.order else { return };
        self.puller.links.own(&self.puller.link, |state, _, notes| {
            notes.outcomes.entry(order).or_default().add(shards, tally);
            notes.outcomes.retain(|id, _| state.orders.contains_key(id));
        });
    }

    /// The wait also keeps a backfill from running ahead of the other members.
    async fn complete_shards(&self, job: &Job, shards: u64, tally: Tally, mark: Millis) -> bool {
        let Puller { links, link, .. } = self.puller;
        let is_complete = links.hub.acknowledge(Ack::All, None).await.is_ok() && tally.refused == 0;
        if is_complete && job.sets_marks {
            links.link(link, |state, _| state.set_marks(shards, mark));
        }
        is_complete
    }

    async fn call<Q, A>(&self, method: &str, request: Q) -> Result<A, Broken>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        self.puller.await_bandwidth(Class::Bulk).await;
        self.puller.links.room_for_sync().await;
        let asked = request.encoded_len();
        let answer: A = self.connection.call(method, request).await?;
        self.puller.received(Class::Bulk, answer.encoded_len());
        self.bytes.fetch_add((asked + answer.encoded_len()) as u64, Relaxed);
        // Live changes that have arrived meanwhile go first.
        tokio::task::yield_now().await;
        Ok(answer)
    }
}

impl Caches for Syncer<'_> {
    type Error = Broken;

    async fn fetch_comparison(&self, request: CompareRequest) -> Result<CompareResponse, Broken> {
        self.call("Compare", request).await
    }

    async fn fetch_listing(&self, request: wire::ListRequest) -> Result<wire::ListResponse, Broken> {
        self.call("List", request).await
    }

    async fn fetch_values(&self, request: wire::GetRequest) -> Result<wire::GetResponse, Broken> {
        self.call("Get", request).await
    }

    fn local_store(&self, selection: &Selection) -> (&Store, Excerpt) {
        let Puller { links, link, .. } = self.puller;
        let prefixes = links.state.lock().prefixes.get(&link.name).cloned().unwrap_or_default();
        (&links.store, Excerpt::new(&Filter::new(prefixes), selection, links.hub.config.id))
    }

    fn with_sink<R>(&self, f: impl FnOnce(Sink) -> R) -> R {
        self.puller.links.hub.with_sink(f)
    }

    async fn give_way(&self) {
        tokio::task::yield_now().await;
    }

    fn note_repair(&self, change: &Change) {
        if let Some(entry) = change.entry().filter(|_| self.puller.link.sync.log_repairs) {
            tracing::info!(
                link = self.puller.link.name,
                key = %change.key.escape_ascii(),
                database = change.database,
                kind = change.kind().as_str_name(),
                version = %entry.version,
                "repaired"
            );
        }
    }
}
