//! Fetches, and *errands*: what a hot edge asks of its core member when keys alone do not answer it.
//!
//! An errand is a question and any number of pieces in return. The edge asks for each piece, so a slow reader holds
//! up only itself and at most one piece is under way. It lasts no longer than its connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use covey_core::{ConnectionId, Key, Node};
use futures::{Stream, StreamExt};
use prost::Message;
use tokio::sync::{mpsc, oneshot};

use super::{Hub, Inner};

/// How often a waiting errand looks whether there still is a core member to wait for.
const PACE: Duration = Duration::from_millis(20);
const VIGIL: Duration = Duration::from_millis(500);
/// The errands of one edge that may be open together.
const MOST_OPEN: usize = 4096;

/// Both sides send this. A later release may add fields, and must keep what these mean.
#[derive(Clone, PartialEq, Message)]
struct Step {
    #[prost(uint64, tag = "1")]
    id: u64,
    /// From the edge, the question; without one it asks for the next piece. From the core member, a piece.
    #[prost(bytes = "bytes", optional, tag = "2")]
    body: Option<Bytes>,
    /// The sender is done with the errand.
    #[prost(bool, tag = "3")]
    ends: bool,
    /// The pieces so far are not all.
    #[prost(bool, tag = "4")]
    failed: bool,
}

/// No core member was in reach, or it did not finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unanswered;

#[derive(Debug, Default)]
pub(super) struct Errands {
    ids: u64,
    /// On an edge: those that wait for a piece.
    waiting: BTreeMap<(ConnectionId, u64), oneshot::Sender<Step>>,
    /// On a core member: those that are being run, each with the means to ask for a piece.
    running: BTreeMap<(ConnectionId, u64), mpsc::Sender<()>>,
    commissions: Option<mpsc::UnboundedSender<Commission>>,
}

impl Errands {
    pub fn take(&mut self, node: &mut Node, connection: ConnectionId, message: Bytes) {
        let Ok(step) = Step::decode(message) else { return };
        let name = (connection, step.id);
        if node.config().edge {
            _ = self.waiting.remove(&name).map(|waiting| waiting.send(step));
        } else if step.ends {
            self.running.remove(&name);
        } else if let Some(question) = step.body {
            let (asker, asked) = mpsc::channel(1);
            let has_room = self.running.range((connection, 0)..=(connection, u64::MAX)).count() < MOST_OPEN;
            let commissions = self.commissions.as_ref().filter(|_| has_room);
            if commissions.is_some_and(|to| to.send(Commission { question, name, asked }).is_ok()) {
                self.running.insert(name, asker);
            } else {
                send(node, name, Step { ends: true, failed: true, ..Step::default() });
            }
        } else if let Some(asker) = self.running.get(&name) {
            _ = asker.try_send(());
        }
    }

    pub fn connection_ended(&mut self, connection: ConnectionId) {
        self.waiting.retain(|(other, _), _| *other != connection);
        self.running.retain(|(other, _), _| *other != connection);
    }
}

fn send(node: &mut Node, (connection, id): (ConnectionId, u64), step: Step) {
    node.send_errand(connection, Step { id, ..step }.encode_to_vec().into());
}

/// An errand as the edge holds it. Dropping it calls it off.
#[derive(Debug)]
pub struct Errand {
    hub: Arc<Hub>,
    /// Until it has been sent.
    question: Option<Bytes>,
    /// While it is open.
    name: Option<(ConnectionId, u64)>,
}

impl Hub {
    /// Waits until the upstream has told of the keys that are not known. Gives the number that nobody else had
    /// asked for.
    pub async fn fetch<'k>(&self, keys: impl IntoIterator<Item = Key<'k>>) -> Result<u64, Unanswered> {
        let (sender, is_answered) = oneshot::channel();
        let asked = self.enter(|inner| {
            let (ticket, asked) = inner.node.fetch(keys);
            inner.fetches.insert(ticket, sender);
            asked
        });
        if is_answered.await == Ok(true) { Ok(asked) } else { Err(Unanswered) }
    }

    /// Nothing is sent until the first piece is asked for. The question then follows every write made here.
    pub fn errand(self: &Arc<Self>, question: Bytes) -> Errand {
        Errand { hub: self.clone(), question: Some(question), name: None }
    }

    /// See [`Node::is_cut_off`].
    pub fn is_cut_off(&self) -> bool {
        self.with(|node| node.is_cut_off())
    }

    /// The errands that hot edges send from now on.
    pub fn commissions(&self) -> mpsc::UnboundedReceiver<Commission> {
        let (sender, commissions) = mpsc::unbounded_channel();
        self.enter(|inner| inner.errands.commissions = Some(sender));
        commissions
    }
}

impl Errand {
    /// Whether the core member may have seen the question.
    pub fn was_sent(&self) -> bool {
        self.question.is_none()
    }

    /// The next piece, or `None` after the last. It must not be cancelled while the errand is still to be read.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Unanswered> {
        if !self.was_sent() {
            self.name = Some(self.await_upstream().await?);
        }
        let Some(name) = self.name else { return Ok(None) };
        let (sender, mut piece) = oneshot::channel();
        self.hub.enter(|Inner { node, errands, .. }| {
            if node.trusted_upstream() == Some(name.0) {
                errands.waiting.insert(name, sender);
                send(node, name, Step { body: self.question.take(), ..Step::default() });
            }
        });
        let step = loop {
            match tokio::time::timeout(VIGIL, &mut piece).await {
                Ok(step) => break step.map_err(|_| Unanswered)?,
                Err(_) if self.hub.is_cut_off() => return Err(Unanswered),
                Err(_) => {}
            }
        };
        self.name.take_if(|_| step.ends);
        if step.failed { Err(Unanswered) } else { Ok(step.body) }
    }

    async fn await_upstream(&self) -> Result<(ConnectionId, u64), Unanswered> {
        let deadline = tokio::time::Instant::now() + self.hub.config.ack_timeout;
        loop {
            let (upstream, is_cut_off, id) = self.hub.enter(|Inner { node, errands, .. }| {
                errands.ids += 1;
                (node.trusted_upstream(), node.is_cut_off(), errands.ids)
            });
            match upstream {
                _ if is_cut_off => return Err(Unanswered),
                Some(connection) => return Ok((connection, id)),
                None if tokio::time::Instant::now() >= deadline => return Err(Unanswered),
                None => tokio::time::sleep(PACE).await,
            }
        }
    }
}

impl Drop for Errand {
    fn drop(&mut self) {
        if let Some(name) = self.name {
            self.hub.enter(|Inner { node, errands, .. }| {
                errands.waiting.remove(&name);
                send(node, name, Step { ends: true, ..Step::default() });
            });
        }
    }
}

/// An errand as the core member holds it.
#[derive(Debug)]
pub struct Commission {
    pub question: Bytes,
    name: (ConnectionId, u64),
    asked: mpsc::Receiver<()>,
}

impl Commission {
    /// Sends the pieces as the edge asks for them, until they end or the edge has lost interest.
    pub async fn fulfil(mut self, hub: &Hub, pieces: impl Stream<Item = Result<Bytes, Unanswered>>) {
        let mut pieces = std::pin::pin!(pieces);
        loop {
            let piece = tokio::select! {
                piece = pieces.next() => piece,
                _ = self.asked.recv() => return,
            };
            let ends = !matches!(piece, Some(Ok(_))) || pieces.size_hint().1 == Some(0);
            let step = Step {
                failed: piece == Some(Err(Unanswered)),
                body: piece.and_then(Result::ok),
                ends,
                id: 0,
            };
            hub.enter(|Inner { node, errands, .. }| {
                if ends {
                    errands.running.remove(&self.name);
                }
                send(node, self.name, step);
            });
            if ends || self.asked.recv().await.is_none() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_keeps_its_bytes() {
        let step = Step { id: 7, body: Some("x".into()), ends: true, failed: true };
        assert_eq!(step.encode_to_vec(), b"\x08\x07\x12\x01x\x18\x01\x20\x01");
    }
}
