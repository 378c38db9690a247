//! Counting a channel's subscribers on all members. Libraries ask for that to know how many answers to await.
//!
//! The question and the answers are messages on a channel of their own. Each answer names its sender's peers, so
//! the asker learns who else must answer. The tags are for ever.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use bytes::Bytes;
use covey_core::State;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, mpsc};

use crate::cache::Cache;

pub const CHANNEL: &[u8] = b"\0covey/census";
/// A member that has not answered by then is not counted.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_QUESTIONS: usize = 1024;

/// A question has `channels`, and an answer has the rest.
#[derive(Clone, PartialEq, Message)]
struct Form {
    #[prost(fixed64, tag = "1")]
    id: u64,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    channels: Vec<Bytes>,
    #[prost(uint64, repeated, tag = "3")]
    counts: Vec<u64>,
    #[prost(string, tag = "4")]
    member: String,
    #[prost(string, repeated, tag = "5")]
    peers: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Census {
    questions: Mutex<Vec<Form>>,
    bell: Notify,
    /// This member's own questions. Each gets one answer from each member.
    open: Mutex<HashMap<u64, mpsc::UnboundedSender<Form>>>,
}

impl Census {
    pub fn receive(&self, text: &[u8]) {
        let Ok(form) = Form::decode(text) else { return };
        if form.channels.is_empty() {
            if let Some(asker) = self.open.lock().get(&form.id) {
                let _ = asker.send(form);
            }
        } else if let questions = &mut *self.questions.lock()
            && questions.len() < MOST_QUESTIONS
        {
            questions.push(form);
            self.bell.notify_one();
        }
    }
}

impl Cache {
    /// The subscribers of each channel, on all members.
    pub async fn count_subscribers(&self, channels: Vec<Bytes>) -> Vec<u64> {
        let (open, (sender, mut answers)) = (&self.0.broker.census.open, mpsc::unbounded_channel());
        let question = Form { id: rand::random(), channels, ..Form::default() };
        let Form { mut counts, member, peers, .. } = self.fill_in(&question);
        let (mut heard, mut known) = (BTreeSet::from([member]), BTreeSet::from_iter(peers));
        open.lock().retain(|_, asker| !asker.is_closed());
        open.lock().insert(question.id, sender);
        self.0.hub.publish(CHANNEL.into(), question.encode_to_vec().into());
        let gather = async {
            while !counts.is_empty()
                && !known.is_subset(&heard)
                && let Some(answer) = answers.recv().await
            {
                if heard.insert(answer.member) {
                    counts
                        .iter_mut()
                        .zip(answer.counts)
                        .for_each(|(sum, count)| *sum = sum.saturating_add(count));
                    known.extend(answer.peers);
                }
            }
        };
        let _ = tokio::time::timeout(PATIENCE, gather).await;
        counts
    }

    /// Answers the other members' questions.
    pub async fn take_part_in_censuses(self) {
        let census = &self.0.broker.census;
        loop {
            census.bell.notified().await;
            let questions = std::mem::take(&mut *census.questions.lock());
            for question in questions {
                self.0.hub.publish(CHANNEL.into(), self.fill_in(&question).encode_to_vec().into());
            }
        }
    }

    fn fill_in(&self, question: &Form) -> Form {
        let members = self.0.hub.report().members.into_iter();
        Form {
            id: question.id,
            channels: Vec::new(),
            counts: question
                .channels
                .iter()
                .map(|channel| self.0.broker.subscribers(channel) as u64)
                .collect(),
            member: self.0.hub.config.name.clone(),
            peers: members.filter(|peer| peer.state == State::Ready).map(|peer| peer.name).collect(),
        }
    }
}
