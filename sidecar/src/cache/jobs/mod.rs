//! Redis commands on collections, scripts and transactions. A *job* is one such command, or one transaction.
//!
//! A job that writes or watches runs on the decider, and any other on this member's copy. Either way it runs under
//! the node's lock, with a small allowance. If that is not enough it is undone, and runs again on a thread of the
//! asking member. What it then writes is committed only if all that it has read is unchanged.

mod decide;
mod draft;
mod perform;
mod remote;
mod wire;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use covey_commands::{Allowance, Command, Context, Effect, Engine, Limits, Reply, Resource, SCRIPTS};
use covey_config::{LARGEST_VALUE, Settings};
use covey_core::{Body, Cause, Key, KeyBuf, Millis, Space, Store, Version};
use covey_resp::{Protocol, Request, Requests};
use parking_lot::Mutex;
use prost::Message;

use super::messages::Broker;
use super::{Cache, Error, check_ready};
use crate::budget::Use;
use crate::hub::Entries;
pub(super) use decide::Foreman;
use draft::Draft;
use perform::{Common, UNDER_LOCK, Venue, perform};
pub use wire::Done;
use wire::{Commit, Name, Order, Results, Seen};

/// For how long a job may run off the lock, and for how long it is repeated while others change its keys.
const LONGEST_RUN: Duration = Duration::from_secs(5);
const MOST_MEMORY: usize = 32 << 20;
/// What an order or its results may hold beside one value. Peers take frames of 4 MiB more than that.
const SLACK: usize = 3 << 20;
/// An order below this size is covered by what its connection pays.
const TRIFLING: usize = 4 << 10;
/// What a job reads may depend on what it has read. After so many attempts a hot edge leaves it to its core member.
const MOST_FETCHES: usize = 4;

/// Why a job did not run. Unless the cache says otherwise, nothing was written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Cache(#[from] Error),
    #[error(
        "member {0} runs an older release, which has no collections, scripts or WATCH; finish the upgrade"
    )]
    OlderMember(String),
    #[error(
        "the script or transaction has used up its {0}, and has written nothing; give it less to do at a time"
    )]
    Exceeded(Resource),
    #[error("the script or transaction is slow, and others kept changing its keys; nothing was written")]
    Contended,
}

/// What running jobs under the node's lock takes, on the decider or here.
#[derive(Debug)]
pub(super) struct Workshop {
    store: Arc<Store>,
    broker: Arc<Broker>,
    /// Locked only under the node's lock, and so never contended.
    engine: Mutex<Engine>,
    limits: Limits,
    /// Bytes of values in one decision, which may have to travel as one frame. No commit is larger.
    most_drafted: usize,
}

impl Workshop {
    pub fn new(store: Arc<Store>, broker: Arc<Broker>, settings: &Settings) -> Arc<Self> {
        let value = settings.max_value_size as usize;
        let limits = Limits { value, reply: value + SLACK, default_ttl: settings.default_ttl };
        let room = (settings.max_memory / 2).min(LARGEST_VALUE) as usize;
        let most_drafted = (4 * value).min(room).max(value) + SLACK;
        Arc::new(Self { store, broker, engine: Mutex::new(Engine::new(UNDER_LOCK)), limits, most_drafted })
    }

    fn under_lock(&self) -> Common<'_> {
        Common::new(&self.store, &self.broker, true, self.limits.reply)
    }

    fn off_lock(&self, room: usize) -> Common<'_> {
        Common::new(&self.store, &self.broker, false, room)
    }
}

/// A key as `WATCH` found it.
#[derive(Debug)]
pub struct Watched {
    seen: Seen,
    /// Also of a delete.
    latest: Option<Version>,
}

#[derive(Clone, Debug)]
pub struct Job {
    effect: Effect,
    wire: wire::Job,
}

impl Job {
    pub fn size(&self) -> usize {
        self.wire.encoded_len()
    }

    #[must_use]
    pub fn into_transaction(mut self, len: usize, watched: Vec<Watched>) -> Self {
        if !watched.is_empty() {
            self.effect = Effect::Writes;
        }
        self.wire.transaction = Some(len as u32);
        self.wire.watched = watched.into_iter().map(|watched| watched.seen).collect();
        self
    }
}

/// Where a job's writes are decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Seat {
    Here,
    Decider,
}

/// What came of running a job on this member's copy, under the lock.
#[derive(Debug)]
enum Attempt {
    Done(Done),
    TooMuch,
    /// A hot edge does not hold these keys, or with none, what the job has listed.
    Lacks(Vec<KeyBuf>),
}

impl Cache {
    /// Runs a command that only reads, on this member's copy. Its reply may have `longest` bytes.
    pub fn query(
        &self,
        space: Space,
        (command, request): (&Command, Request),
        longest: usize,
    ) -> Result<Result<Reply, covey_commands::Error>, Error> {
        self.check_ready()?;
        let workshop = &self.0.workshop;
        let mut copy = Draft::unchecked(workshop.off_lock(0), Some(&self.0.tally));
        let reply = Context::new(&mut copy, space, Limits { reply: longest, ..workshop.limits })
            .execute(command, request);
        if copy.common.lacks.is_some() { Err(Error::NotHeld) } else { Ok(reply) }
    }

    pub fn job(&self, mut commands: Requests, effect: Effect, space: Space, protocol: Protocol) -> Job {
        let wire = wire::Job {
            commands: std::mem::take(commands.buffer()).into(),
            database: space.0.into(),
            resp3: protocol == Protocol::Resp3,
            default_ttl: self.0.default_ttl.map(|ttl| Millis(0).after(ttl).0),
            ..wire::Job::default()
        };
        Job { effect, wire }
    }

    pub fn watch_key(&self, key: Key) -> Result<Watched, Error> {
        self.0.hub.between_changes(|entries| {
            check_ready(entries)?;
            let seen = Seen { name: Name::of(key), version: self.version(key).map(Into::into) };
            Ok(Watched { seen, latest: latest(entries, key) })
        })
    }

    /// The decider only compares values. This also notices one that has come and gone, which a client may have read.
    pub fn has_touched(&self, watched: &[Watched]) -> bool {
        let is_touched = |entries: &Entries, it: &Watched| latest(entries, it.seen.name.key()) > it.latest;
        !watched.is_empty()
            && self.0.hub.between_changes(|entries| watched.iter().any(|it| is_touched(entries, it)))
    }

    /// A member that could neither hold a collection nor decide a job.
    pub fn older_member(&self) -> Option<String> {
        self.0.hub.older_member()
    }

    /// Runs the first of the jobs, in order, and as many more as can share its round trip.
    pub async fn run_jobs(&self, jobs: &[Job]) -> Vec<Result<Done, Failure>> {
        let first = &jobs[0];
        if first.effect == Effect::Reads || (first.effect == Effect::Plain && self.staleness().is_some()) {
            return vec![self.run_here(first).await];
        }
        let mut jobs = &jobs[..jobs.iter().take_while(|job| job.effect > Effect::Reads).count()];
        let failure = loop {
            match self.ask_to_run(jobs).await {
                Ok(Results { done, .. }) if (1..=jobs.len()).contains(&done.len()) => {
                    return done.into_iter().map(|done| Ok(self.publish_for(done))).collect();
                }
                Ok(Results { too_much, .. }) if (1..jobs.len()).contains(&(too_much as usize)) => {
                    jobs = &jobs[..too_much as usize];
                }
                Ok(_) => return vec![self.run_off_lock(first, Seat::Decider).await],
                Err(failure) => break failure,
            }
        };
        let mut results = Vec::new();
        for job in jobs {
            let goes_alone =
                job.effect == Effect::Plain && matches!(failure, Failure::Cache(Error::NoMajority));
            results.push(if goes_alone { self.run_here(job).await } else { Err(failure.clone()) });
        }
        results
    }

    /// Runs a job on this member's copy. Its writes must be plain ones.
    pub async fn run_here(&self, job: &Job) -> Result<Done, Failure> {
        if job.effect == Effect::Reads { self.check_fresh(None) } else { self.check_writable() }?;
        for _ in 0..MOST_FETCHES {
            match self.try_here(job)? {
                Attempt::Done(done) => return Ok(self.publish_for(Done { is_from_copy: true, ..done })),
                Attempt::Lacks(keys) if !keys.is_empty() => {
                    self.fetch(keys.iter().map(KeyBuf::as_key)).await?
                }
                Attempt::Lacks(_) | Attempt::TooMuch => break,
            }
        }
        self.run_off_lock(job, Seat::Here).await
    }

    fn try_here(&self, job: &Job) -> Result<Attempt, Error> {
        let (workshop, tally) = (&self.0.workshop, (job.effect == Effect::Reads).then_some(&self.0.tally));
        self.0.hub.write(|entries| {
            check_ready(entries)?;
            let mut draft = Draft::unchecked(workshop.under_lock(), tally);
            let performed = perform(&job.wire, &mut draft, &mut workshop.engine.lock(), workshop.limits);
            if let Some(keys) = draft.common.lacks.take() {
                return Ok(Attempt::Lacks(keys));
            }
            let (Ok(done), Some(commit)) = (draft.common.finish(performed), draft.into_commit()) else {
                return Ok(Attempt::TooMuch);
            };
            let written = self.commit_here(entries, &commit)?;
            Ok(written.map_or(Attempt::TooMuch, |written| Attempt::Done(Done { written, ..done })))
        })
    }

    /// Gives the versions written, or `None` if something that the job has seen has changed.
    fn commit_here(
        &self,
        entries: &mut Entries,
        commit: &Commit,
    ) -> Result<Option<Vec<wire::Version>>, Error> {
        if !Draft::unchecked(self.0.workshop.under_lock(), None).is_unchanged(&commit.seen) {
            return Ok(None);
        }
        // A script that only reads still stores its text, which a read-only member must do without.
        let written = commit.changes.iter().filter(|_| self.check_writable().is_ok()).map(|change| {
            let (key, body) =
                (change.name.key(), change.value().map_or(Body::Dead(Cause::Deleted), Body::Live));
            let version = match change.renews {
                Some(base) => entries.write_after(base.into(), key, body),
                None => entries.write(key, body),
            };
            version.map(Into::into).ok_or(Error::Full)
        });
        written.collect::<Result<_, _>>().map(Some)
    }

    async fn run_off_lock(&self, job: &Job, seat: Seat) -> Result<Done, Failure> {
        if self.is_hot() {
            return self.run_upstream(job).await;
        }
        // One half is for Lua, and the other for the draft and the reply.
        let (mut share, memory) =
            (self.0.budget.share(Use::Atomic), MOST_MEMORY.min(self.0.budget.largest() / 3));
        share.take(2 * memory).await.map_err(Error::from)?;
        let began = Instant::now();
        while began.elapsed() < LONGEST_RUN {
            let copy = job.wire.clone();
            let drafted = self.in_background(move |cache| Ok(cache.draft(&copy, memory))).await?;
            let (done, commit) = drafted.map_err(Failure::Exceeded)?;
            let written = match (commit, seat) {
                (None, _) => None,
                (Some(commit), Seat::Here) => self.0.hub.write(|entries| {
                    check_ready(entries).and_then(|()| self.commit_here(entries, &commit))
                })?,
                (Some(commit), Seat::Decider) => {
                    let results = self.ask(&Order { jobs: Vec::new(), commit: Some(commit) }).await?;
                    results.ok_or(Failure::Exceeded(Resource::Memory))?.done.pop().map(|done| done.written)
                }
            };
            // The job may have been slow only because the machine was busy, and under the lock it cannot lose.
            let done = match (written, seat) {
                (Some(written), _) => Some(Done { written, ..done }),
                (None, Seat::Here) => {
                    if let Attempt::Done(done) = self.try_here(job)? {
                        Some(done)
                    } else {
                        None
                    }
                }
                (None, Seat::Decider) => self.ask_to_run(std::slice::from_ref(job)).await?.done.pop(),
            };
            if let Some(done) = done {
                return Ok(self.publish_for(done));
            }
        }
        Err(Failure::Contended)
    }

    fn draft(&self, job: &wire::Job, memory: usize) -> Result<(Done, Option<Commit>), Resource> {
        let mut engine = Engine::new(Allowance { steps: usize::MAX, time: LONGEST_RUN, memory });
        let mut draft = Draft::checked(self.0.workshop.off_lock(memory));
        let performed =
            perform(job, &mut draft, &mut engine, Limits { reply: memory, ..self.0.workshop.limits });
        Ok((draft.common.finish(performed)?, draft.into_commit()))
    }

    async fn ask_to_run(&self, jobs: &[Job]) -> Result<Results, Failure> {
        let order = Order { jobs: jobs.iter().map(|job| job.wire.clone()).collect(), commit: None };
        Ok(self.ask(&order).await?.unwrap_or_default())
    }

    /// `None` if the order is too large to send.
    async fn ask(&self, order: &Order) -> Result<Option<Results>, Failure> {
        self.check_writable()?;
        self.check_ready()?;
        let (size, mut share) = (order.encoded_len(), self.0.budget.share(Use::Atomic));
        if let Some(name) = self.older_member() {
            return Err(Failure::OlderMember(name));
        } else if size > self.0.workshop.limits.reply {
            return Ok(None);
        } else if size >= TRIFLING && order.commit.is_none() {
            share.take(2 * size).await.map_err(Error::from)?;
        }
        // A request names one key, which means nothing to a job.
        let decided = self.0.hub.request(Key { space: SCRIPTS, name: b"-" }, wire::encode(order)).await;
        let tally = &self.0.tally;
        let reply: Bytes =
            decided.map_err(Error::from).map(|decided| decided.reply).inspect_err(|error| {
                if *error == Error::Full { &tally.rejected } else { &tally.atomic_failures }
                    .fetch_add(1, Relaxed);
            })?;
        let results: Results = wire::decode(&reply).ok_or(Error::Unsupported)?;
        let writers = results.done.iter().filter(|done| !done.written.is_empty());
        tally.atomic_writes.fetch_add(writers.count() as u64, Relaxed);
        Ok(Some(results))
    }

    /// Publishes a job's messages, now that its writes are made.
    fn publish_for(&self, mut done: Done) -> Done {
        for message in std::mem::take(&mut done.messages) {
            self.publish(message.channel, message.body);
        }
        done
    }
}

fn latest(entries: &Entries, key: Key) -> Option<Version> {
    entries.with_entry(key, |entry| entry.map(|entry| entry.version))
}
