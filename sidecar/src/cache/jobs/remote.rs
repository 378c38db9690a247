//! Jobs that a hot edge leaves to its core member, since they need more than it can hold.

use bytes::Bytes;
use covey_commands::{Effect, Resource};
use futures::stream::{self, StreamExt};
use prost::Message;
use tokio::time::Instant;

use super::{Done, Failure, Job, wire};
use crate::cache::hot::{Pieces, Topic};
use crate::cache::{Cache, Error};
use crate::hub::Unanswered;

/// A job's effect is sent as its index here.
const EFFECTS: [Effect; 3] = [Effect::Reads, Effect::Plain, Effect::Writes];

#[derive(Clone, PartialEq, Message)]
struct Question {
    #[prost(message, required, tag = "1")]
    job: wire::Job,
    #[prost(uint32, tag = "2")]
    effect: u32,
}

#[derive(Clone, PartialEq, Message)]
struct Answer {
    #[prost(message, optional, tag = "1")]
    done: Option<Done>,
    /// Otherwise the index among the [`failures`].
    #[prost(uint32, tag = "2")]
    failure: u32,
}

/// New ones go at the end. The first stands for any other that has written nothing.
fn failures() -> [Failure; 7] {
    [
        Error::CutOff.into(),
        Error::Undecided.into(),
        Error::NoMajority.into(),
        Error::Full.into(),
        Failure::Contended,
        Failure::Exceeded(Resource::Time),
        Failure::Exceeded(Resource::Memory),
    ]
}

impl Cache {
    pub(super) async fn run_upstream(&self, job: &Job) -> Result<Done, Failure> {
        let effect = EFFECTS.iter().position(|effect| *effect == job.effect).unwrap_or_default() as u32;
        let (question, began) = (wire::encode(&Question { job: job.wire.clone(), effect }), Instant::now());
        loop {
            let mut errand = self.errand(Topic::Job, &question);
            match errand.next().await.ok().flatten().and_then(|piece| wire::decode(&piece)) {
                Some(Answer { done: Some(done), .. }) => return Ok(Done { is_from_copy: false, ..done }),
                Some(Answer { failure: failure @ 1.., .. }) => {
                    return Err(failures()
                        .into_iter()
                        .nth(failure as usize)
                        .unwrap_or(Error::Unsupported.into()));
                }
                None if errand.was_sent() && job.effect > Effect::Reads => {
                    return Err(Error::Undecided.into());
                }
                _ => self.pause_before_repeat(began).await?,
            }
        }
    }

    pub(in crate::cache) fn run_for_edge(&self, question: Bytes) -> Pieces {
        let cache = self.clone();
        let answer = async move {
            let Question { job, effect } = wire::decode(&question).ok_or(Unanswered)?;
            let job = Job { effect: *EFFECTS.get(effect as usize).ok_or(Unanswered)?, wire: job };
            let answer = match cache.run_jobs(&[job]).await.pop().ok_or(Unanswered)? {
                Ok(done) => Answer { done: Some(done), failure: 0 },
                Err(failure) => {
                    let index = failures().iter().position(|known| *known == failure);
                    Answer { done: None, failure: index.unwrap_or_default() as u32 }
                }
            };
            Ok(wire::encode(&answer))
        };
        stream::once(answer).boxed()
    }
}
