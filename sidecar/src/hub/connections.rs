//! The hub as a peer's connection uses it: frames go out when the connection asks, and come in as it reads them.

use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Waker};

use covey_core::wire::Frame;
use covey_core::{ConnectionId, Loss, Outgoing};
use tokio_util::sync::CancellationToken;

use super::spans::{self, Spans};
use super::{Hub, Inner};

/// A connection as its task holds it.
#[derive(Clone, Debug)]
pub struct ConnectionHandle {
    pub id: ConnectionId,
    /// Cancelled when the node has forgotten the connection.
    pub closed: CancellationToken,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub sender: Option<Waker>,
    pub closed: CancellationToken,
    pub spans: Spans,
}

impl Inner {
    pub(super) fn open(&mut self, id: ConnectionId) -> ConnectionHandle {
        let closed = CancellationToken::new();
        self.connections
            .insert(id, Connection { sender: None, closed: closed.clone(), spans: Spans::default() });
        ConnectionHandle { id, closed }
    }
}

impl Hub {
    /// Takes a connection that came in, unless the member has left.
    pub fn accept(&self, remote: IpAddr) -> Option<ConnectionHandle> {
        self.enter(|inner| inner.node.accept(remote).map(|id| inner.open(id)))
    }

    /// Takes note that a connection has ended, or could not be made.
    pub fn closed(&self, id: ConnectionId, loss: Loss) {
        self.with(|node| node.closed(id, loss));
    }

    /// The next frame for a connection; `None` when there will be no more.
    pub fn poll_frame(&self, id: ConnectionId, is_sparing: bool, context: &Context) -> Poll<Option<Frame>> {
        self.about_to_send.store(false, Ordering::Relaxed);
        self.enter(|Inner { node, connections, traced_requests, .. }| {
            let Some(connection) = connections.get_mut(&id) else { return Poll::Ready(None) };
            match if is_sparing { node.poll_sparingly(id) } else { node.poll(id) } {
                Outgoing::Frame(body) => {
                    let traceparent = connection
                        .spans
                        .send(&self.config.name, node.peer_name(id), &body)
                        .or_else(|| traced_requests.of(&body));
                    Poll::Ready(Some(Frame {
                        body: Some(body),
                        traceparent: traceparent.unwrap_or_default(),
                    }))
                }
                Outgoing::Idle => {
                    connection.spans.idle(node, id);
                    connection.sender = Some(context.waker().clone());
                    Poll::Pending
                }
                Outgoing::Finished => Poll::Ready(None),
            }
        })
    }

    /// A part of a frame has arrived, which shows that a peer is alive.
    pub fn hear(&self, id: ConnectionId) {
        self.with(|node| {
            if node.peer_name(id).is_some() {
                node.receive(id, None);
            }
        });
    }

    pub fn receive(&self, id: ConnectionId, frame: Frame) {
        let bytes = frame.body.as_ref().map_or(0, |body| body.encoded_len());
        self.received_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        self.enter(|inner| {
            let arrival = spans::Arrival::of(&inner.node, id, &frame);
            inner.traced_requests.note_arrival(&frame);
            inner.node.receive(id, frame.body);
            if let Some(traceparent) = arrival.and_then(|arrival| arrival.end(&inner.node)) {
                inner.trace(&traceparent);
            }
        });
        self.received.notify_waiters();
    }
}
