//! Commands whose replies depend on other members.
//!
//! Writes to different keys that follow each other wait together, so a pipeline of them takes about
//! one round trip. So do jobs, whatever their keys. Replies keep the order of the commands.

use std::fmt;

use covey_commands::Reply;
use covey_core::{Key, KeyBuf, Version};
use covey_resp::{Replies, Request, integer};
use futures::future::{BoxFuture, join_all};

use super::refusal::Refusal;
use crate::cache::atomic::{Action, Atomic, Condition, Outcome};
use crate::cache::jobs::{Done, Failure, Job};
use crate::cache::{Cache, Error, Expiry};

const MOST_TOGETHER: usize = 64;
/// Each value is copied while it waits, so larger ones go one by one.
const SMALL_VALUE: usize = 1 << 10;
/// About what one write takes while it waits, here and in the node.
const WAIT_BYTES: usize = 2 * SMALL_VALUE;

/// A write for the key's owner to decide.
#[derive(Debug)]
pub struct Proposal<'a> {
    pub operation: Operation,
    pub value: &'a [u8],
    pub shape: Shape,
}

#[derive(Debug)]
pub enum Operation {
    /// Without an expiry the key keeps its own.
    Set {
        expiry: Option<Expiry>,
        only: Option<Condition>,
    },
    Append,
    Valueless(Atomic<'static>),
}

/// The part of an outcome that a command replies with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    OkOrNull,
    OneOrZero,
    Previous,
    Integer,
    Float,
    Length,
}

#[derive(Debug)]
pub enum Answer {
    Decided(Result<Outcome, Error>, Shape),
    Reply(Result<Reply, Error>),
    Done(Result<Done, Failure>),
    /// These have no reply of their own. The command is run again.
    Fetched(Result<(), Error>),
    Room,
}

#[derive(Default)]
pub struct Waits {
    answers: Vec<BoxFuture<'static, Answer>>,
    keys: Vec<KeyBuf>,
    /// There are never both jobs and other answers to wait for.
    jobs: Vec<Job>,
    job_bytes: usize,
    /// The most writes that have waited together.
    most: usize,
    /// No further command may begin before these end.
    sealed: bool,
}

impl Waits {
    pub fn is_empty(&self) -> bool {
        self.answers.is_empty() && self.jobs.is_empty()
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    pub fn can_enqueue(&self, request: Request) -> bool {
        let bytes = self.job_bytes + request.words(0).map(<[u8]>::len).sum::<usize>();
        self.is_empty()
            || (self.answers.is_empty()
                && self.jobs.len() < MOST_TOGETHER
                && bytes <= MOST_TOGETHER * SMALL_VALUE)
    }

    pub fn enqueue(&mut self, job: Job) {
        self.job_bytes += job.size();
        self.jobs.push(job);
    }

    /// The first write is covered by what every connection pays. It keeps its high-water mark, so that one
    /// pipeline after another does not go to the budget.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.most.saturating_sub(1) * WAIT_BYTES + self.job_bytes
    }

    pub fn can_join(&self, key: Key) -> bool {
        !self.sealed && self.keys.iter().all(|other| other.as_key() != key)
    }

    /// `alone` is the same write as a job, if this member may make it without a majority.
    pub fn propose(&mut self, cache: &Cache, key: Key, proposal: Proposal, alone: Option<Job>) {
        let Proposal { operation, value, shape } = proposal;
        self.keys.push(key.to_buf());
        self.most = self.most.max(self.keys.len());
        let is_short = cache.budget().spare() < MOST_TOGETHER * WAIT_BYTES;
        self.sealed = is_short
            || self.keys.len() >= MOST_TOGETHER
            || value.len() > SMALL_VALUE
            || shape == Shape::Previous;
        let (cache, key, value) = (cache.clone(), key.to_buf(), value.to_vec());
        self.answers.push(Box::pin(async move {
            let atomic = operation.with(&value);
            let atomic = if shape == Shape::Previous { atomic.returning_previous() } else { atomic };
            let is_hopeless = alone.is_some() && cache.staleness().is_some();
            let decided =
                if is_hopeless { Err(Error::NoMajority) } else { cache.atomic(key.as_key(), atomic).await };
            match (decided, alone) {
                (Err(Error::NoMajority), Some(job)) => Answer::Done(Box::pin(cache.run_here(&job)).await),
                (decided, _) => Answer::Decided(decided, shape),
            }
        }));
    }

    pub fn count(&mut self, count: impl Future<Output = usize> + Send + 'static) {
        self.reply(async { Reply::Integer(count.await as i64) });
    }

    pub fn reply(&mut self, reply: impl Future<Output = Reply> + Send + 'static) {
        self.try_reply(async { Ok(reply.await) });
    }

    pub fn try_reply(&mut self, reply: impl Future<Output = Result<Reply, Error>> + Send + 'static) {
        self.sealed = true;
        self.answers.push(Box::pin(async { Answer::Reply(reply.await) }));
    }

    pub fn fetch(&mut self, cache: &Cache, keys: Vec<KeyBuf>) {
        let cache = cache.clone();
        self.sealed = true;
        self.answers.push(Box::pin(async move {
            Answer::Fetched(cache.fetch(keys.iter().map(KeyBuf::as_key)).await)
        }));
    }

    pub fn room(&mut self, cache: &Cache) {
        let cache = cache.clone();
        self.sealed = true;
        self.answers.push(Box::pin(async move { (cache.room().await, Answer::Room).1 }));
    }

    /// It may leave some jobs, so that long replies can be sent before more are made.
    pub async fn answers(&mut self, cache: &Cache) -> Vec<Answer> {
        if self.has_jobs() {
            let results = Box::pin(cache.run_jobs(&self.jobs)).await;
            self.job_bytes -= self.jobs.drain(..results.len()).map(|job| job.size()).sum::<usize>();
            return results.into_iter().map(Answer::Done).collect();
        }
        self.keys.clear();
        self.sealed = false;
        join_all(self.answers.drain(..)).await
    }
}

impl fmt::Debug for Waits {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Waits").field("len", &self.answers.len()).finish_non_exhaustive()
    }
}

impl Operation {
    fn with(self, value: &[u8]) -> Atomic<'_> {
        let put = || Atomic::new(Action::Put { value, content_type: None });
        match self {
            Self::Set { expiry: Some(expiry), only } => put().expiring(expiry).when(only),
            Self::Set { expiry: None, only } => put().expiring_if_new(Expiry::Default).when(only),
            Self::Append => Atomic::new(Action::Append(value)),
            Self::Valueless(atomic) => atomic,
        }
    }
}

impl Answer {
    /// Writes the reply, and shows `wrote` the versions that the command wrote. Gives the number of errors in it.
    pub fn reply(self, out: &mut Replies, wrote: impl FnMut(Version)) -> Result<u32, Refusal> {
        let (outcome, shape) = match self {
            Self::Decided(Ok(outcome), shape) => (outcome, shape),
            Self::Decided(Err(error), shape) => return Err(reword(error, shape)),
            Self::Fetched(_) | Self::Room => return Ok(0),
            Self::Reply(reply) => {
                reply?.encode(out);
                return Ok(0);
            }
            Self::Done(done) => {
                let done = done?;
                out.encoded(&done.reply);
                done.written.into_iter().map(Version::from).for_each(wrote);
                return Ok(done.errors);
            }
        };
        match shape {
            Shape::OkOrNull if outcome.applied => out.ok(),
            Shape::OkOrNull => out.null(),
            Shape::OneOrZero => out.integer(u8::from(outcome.applied)),
            Shape::Previous => out.bulk_or_null(outcome.previous.map(|item| item.value)),
            Shape::Integer => out.integer(integer(&outcome.value).ok_or(Error::Undecided)?),
            Shape::Float => out.bulk(outcome.value),
            Shape::Length => out.integer(outcome.len),
        }
        outcome.version.filter(|_| outcome.applied).into_iter().for_each(wrote);
        Ok(0)
    }
}

fn reword(error: Error, shape: Shape) -> Refusal {
    match (error, shape) {
        (Error::NotAnInteger, _) => covey_commands::Error::NotInteger.into(),
        (Error::NotAFloat, _) => covey_commands::Error::NotFloat.into(),
        (Error::WrongType, _) => covey_commands::Error::WrongType.into(),
        (Error::Overflow, Shape::Float) => Refusal::Words("increment would produce NaN or Infinity"),
        (Error::Overflow, _) => Refusal::Words("increment or decrement would overflow"),
        (error, _) => error.into(),
    }
}
