//! The large values that a stream has put off for the side lane, and which barriers may pass them.
//!
//! Only the key waits here. What it holds is read when its turn comes, so a slow peer costs one copy at most.
//!
//! | barrier | waits for |
//! |---|---|
//! | Request | nothing. It names what it has passed, and the decider waits if it needs one of those keys |
//! | Answer | the keys that its decision read or wrote |
//! | Propose | the keys of its proposal and of the one before; if it is full, for all |
//! | any other | all, since it vouches for every change before it |

use std::collections::VecDeque;

use bytes::Bytes;

use crate::digest::KeyHash;
use crate::packed::take_entry;
use crate::wire::{self, Purpose, frame::Body as Frame};
use crate::{KeyBuf, Seq, Version};

/// With so many waiting, the stream reads no further in the log.
const MOST_KEYS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct PutOff {
    values: VecDeque<LargeValue>,
    /// The first one has been read, and its fragments are going out.
    is_sending: bool,
    /// The packed entries of the last proposal that was sent.
    proposed: Vec<Bytes>,
}

#[derive(Debug)]
pub(super) struct LargeValue {
    pub key: KeyBuf,
    hash: KeyHash,
    pub version: Version,
    /// Its change lies here in the log, or later. No value that waits has a lower one than those before it.
    pub from: Seq,
    /// Live, unless only a round has asked for it.
    pub purpose: Purpose,
    /// The End of a round waits for it.
    is_in_round: bool,
}

impl PutOff {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_full(&self) -> bool {
        self.values.len() >= MOST_KEYS
    }

    pub fn keys(&self) -> Vec<KeyHash> {
        self.values.iter().map(|value| value.hash).collect()
    }

    /// The position before which no change waits here, if any does.
    pub fn first(&self) -> Option<Seq> {
        self.values.front().map(|value| value.from)
    }

    pub fn has_sent_all_before(&self, position: Seq) -> bool {
        self.first().is_none_or(|first| first >= position)
    }

    pub fn holds_up_round(&self) -> bool {
        self.values.iter().any(|value| value.is_in_round)
    }

    pub fn extend(&mut self, values: Vec<(KeyBuf, Version)>, from: Seq, purpose: Purpose) {
        for (key, version) in values {
            let (hash, is_in_round) = (KeyHash::of(key.as_key()), purpose == Purpose::Round);
            let stands_in = |index: usize, value: &LargeValue| {
                let is_read = index == 0 && self.is_sending;
                value.hash == hash && value.key == key && (!is_read || value.version == version)
            };
            match self.values.iter().enumerate().position(|(index, value)| stands_in(index, value)) {
                Some(index) => {
                    let value = &mut self.values[index];
                    value.version = version;
                    value.is_in_round |= is_in_round;
                    value.purpose = value.purpose.min(purpose);
                }
                None => self.values.push_back(LargeValue { key, hash, version, from, purpose, is_in_round }),
            }
        }
    }

    /// The value whose turn it is. It waits here until [`Self::note_sent`].
    pub fn begin(&mut self) -> Option<&LargeValue> {
        self.is_sending = !self.values.is_empty();
        self.values.front()
    }

    pub fn note_sent(&mut self) {
        if std::mem::take(&mut self.is_sending) {
            self.values.pop_front();
        }
    }

    /// The index of the first of these barriers that may go now. Proposals keep their order.
    pub fn first_to_pass<'a>(&self, mut due: impl Iterator<Item = &'a (Seq, Frame)>) -> Option<usize> {
        let mut holds_proposal = false;
        due.position(|(position, frame)| {
            let mut earlier = self.values.iter().take_while(|value| value.from < *position);
            match frame {
                _ if self.has_sent_all_before(*position) => true,
                Frame::Request(_) => true,
                Frame::Answer(answer) => earlier.all(|value| value.hash.mark() & answer.untouched != 0),
                Frame::Propose(propose) => {
                    holds_proposal = holds_proposal || propose.is_full || {
                        let packed = self.proposed.iter().chain(packed_entries(propose));
                        let keys: Vec<_> = packed.flat_map(keys_of).collect();
                        earlier.any(|value| keys.contains(&value.hash))
                    };
                    !holds_proposal
                }
                _ => false,
            }
        })
    }

    /// Takes note of a barrier that goes now.
    pub fn let_pass(&mut self, position: Seq, frame: &mut Frame) {
        match frame {
            Frame::Request(request) => {
                let earlier = self.values.iter().take_while(|value| value.from < position);
                request.passed.extend(earlier.map(|LargeValue { hash, version, .. }| wire::Passed {
                    key: hash.bits(),
                    stamp: version.stamp.0,
                    writer: version.writer.0,
                }));
            }
            Frame::Propose(propose) => {
                self.proposed.clear();
                self.proposed.extend(packed_entries(propose).cloned());
            }
            _ => {}
        }
    }
}

fn packed_entries(propose: &wire::Propose) -> impl Iterator<Item = &Bytes> {
    let batch = propose.proposal.iter().flat_map(|proposal| &proposal.batch);
    batch.flat_map(|batch| batch.deltas.iter().map(|delta| &delta.head).chain([&batch.entries]))
}

fn keys_of(packed: &Bytes) -> impl Iterator<Item = KeyHash> {
    let mut rest = &packed[..];
    std::iter::from_fn(move || take_entry(&mut rest).map(|entry| KeyHash::of(entry.key)))
}
