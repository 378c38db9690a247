//! Requests that have reached the decider ahead of a large value which they need.
//!
//! The later requests of the same origin wait behind such a one, since each origin's are decided in order.

use std::collections::{BTreeMap, VecDeque};

use super::requests::{RequestId, Requests};
use crate::replica::Replica;
use crate::{KeyBuf, Version};

#[derive(Debug, Default)]
pub struct Early(BTreeMap<u32, Line>);

#[derive(Debug)]
struct Line {
    /// What the first request needs.
    awaited: (KeyBuf, Version),
    requests: Vec<RequestId>,
}

impl Early {
    pub fn hold(&mut self, id: RequestId, awaited: (KeyBuf, Version)) {
        self.0.insert(id.origin, Line { awaited, requests: vec![id] });
    }

    /// False if no request of its origin waits.
    pub fn lines_up(&mut self, id: RequestId) -> bool {
        self.0.get_mut(&id.origin).map(|line| line.requests.push(id)).is_some()
    }

    /// Puts back the lines whose first request has its value, or has ended.
    pub fn release(&mut self, queue: &mut VecDeque<RequestId>, requests: &Requests, replica: &Replica) {
        self.0.retain(|_, Line { awaited: (key, version), requests: line }| {
            let waits = requests.contains(line[0]) && !replica.has_reached(key.as_key(), *version);
            if !waits {
                line.iter().rev().for_each(|id| queue.push_front(*id));
            }
            waits
        });
    }
}
