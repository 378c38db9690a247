//! Atomic operations: asking the decider, and following a sampled one there in its caller's trace.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use covey_core::wire::Frame;
use covey_core::wire::frame::Body;
use covey_core::{Decided, Key, Node, RequestError, Ticket};
use tokio::sync::oneshot;

use super::{Hub, Inner, spans};

/// Further sampled requests go without their trace.
const MOST_TRACED: usize = 256;

/// The sampled requests that await their answer here, by origin and id.
#[derive(Debug, Default)]
pub(super) struct Traced(BTreeMap<(u32, u64), (String, SystemTime)>);

impl Traced {
    fn insert(&mut self, request: (u32, u64), traceparent: &str) {
        if self.0.len() < MOST_TRACED {
            self.0.entry(request).or_insert_with(|| (traceparent.to_owned(), SystemTime::now()));
        }
    }

    pub fn note_arrival(&mut self, frame: &Frame) {
        if let Some(Body::Request(request)) = frame.body.as_ref().filter(|_| !frame.traceparent.is_empty()) {
            self.insert((request.origin, request.id), &frame.traceparent);
        }
    }

    /// The context to send with a frame.
    pub fn of(&self, frame: &Body) -> Option<String> {
        let Body::Request(request) = frame else { return None };
        self.0.get(&(request.origin, request.id)).map(|(traceparent, _)| traceparent.clone())
    }
}

impl Inner {
    /// On the decider, gives a span to each request that has just been answered. Its writes have entered the log
    /// in the same call, so the next batches carry the trace on.
    pub(super) fn end_traces(&mut self) {
        if self.traced_requests.0.is_empty() {
            return;
        }
        let node = &self.node;
        let ended: Vec<_> = self
            .traced_requests
            .0
            .extract_if(.., |(origin, id), _| !node.has_request(*origin, *id))
            .collect();
        let name = node.config().name.clone();
        if node.decider() == Some(&name) {
            for (_, (parent, started)) in ended {
                self.trace(&spans::decision(&name, &parent, started).unwrap_or(parent));
            }
        }
    }
}

impl Hub {
    /// Has the decider decide an operation.
    pub async fn request(&self, key: Key<'_>, operation: Bytes) -> Result<Decided, RequestError> {
        self.ask(|node| node.request(key, operation)).await
    }

    /// See [`Node::read`].
    pub async fn read(&self, key: Key<'_>) -> Result<Decided, RequestError> {
        self.ask(|node| node.read(key)).await
    }

    async fn ask(&self, submit: impl FnOnce(&mut Node) -> Ticket) -> Result<Decided, RequestError> {
        let ((sender, result), traceparent) = (oneshot::channel(), spans::current_trace());
        self.enter(|inner| {
            let ticket = submit(&mut inner.node);
            inner.decisions.insert(ticket, sender);
            if let Some(traceparent) = traceparent {
                inner.traced_requests.insert((self.config.id.0, ticket.id()), &traceparent);
            }
        });
        result.await.unwrap_or(Err(RequestError::Undecided))
    }

    /// The name of the decider, if that is this member or one whose proposals it accepts. A Ready voter that has
    /// none gives for how long instead.
    pub fn decider(&self) -> (Option<String>, Option<Duration>) {
        self.enter(|Inner { node, journal, .. }| {
            journal.note_decider(node);
            (node.decider().map(String::from), journal.decider_missing())
        })
    }
}
