//! The node behind its one lock, and the delivery of its events to the tasks that wait for them.
//!
//! The node never leaves this module. Each kind of caller has a file of methods here, and one that needs
//! several steps under the lock gets a handle that can take those steps only. Every call tells the node the
//! time first and acts on its events afterwards. Reads of the store do not come here.

mod clocks;
mod connections;
mod control;
mod entries;
mod errands;
mod journal;
mod links;
mod log;
mod messages;
mod requests;
mod spans;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use covey_core::{
    Ack, Config, ConnectionId, Decided, Event, Node, RequestError, STALE_AFTER, Seq, Stamp, State, Store,
    Ticket,
};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};

pub use clocks::{Clocks, wall_time};
use connections::Connection;
pub use connections::ConnectionHandle;
pub use entries::Entries;
use errands::Errands;
pub use errands::{Errand, Unanswered};
use journal::Journal;
pub use links::Boards;
pub use log::Log;
pub use messages::Recipient;

/// A frame for each of this many connections takes about as long as a request does.
const FEW_CONNECTIONS: usize = 4;
const ALONE: u64 = u64::MAX;

#[derive(Debug)]
struct Inner {
    node: Node,
    connections: HashMap<ConnectionId, Connection>,
    acks: HashMap<Ticket, oneshot::Sender<Result<(), String>>>,
    decisions: HashMap<Ticket, oneshot::Sender<Result<Decided, RequestError>>>,
    fetches: HashMap<Ticket, oneshot::Sender<bool>>,
    errands: Errands,
    journal: Journal,
    /// The latest sampled write, and the head of the log at its time.
    traced: Option<(Seq, String)>,
    traced_requests: requests::Traced,
    recipient: Option<Arc<dyn Recipient>>,
}

impl Inner {
    /// Makes the batches that carry the latest changes part of a trace.
    fn trace(&mut self, traceparent: &str) {
        self.traced = Some((self.node.head(), traceparent.to_owned()));
        self.connections.values_mut().for_each(|connection| connection.spans.follow(traceparent));
    }
}

#[derive(Debug)]
pub struct Hub {
    pub config: Config,
    /// For readers, who need no lock here.
    pub store: Arc<Store>,
    /// Notified after entries from a peer were applied.
    pub received: Notify,
    /// Of the frames from peers, before compression.
    pub received_bytes: AtomicU64,
    inner: Mutex<Inner>,
    clocks: Clocks,
    ready: AtomicBool,
    /// [`Node::in_touch_at`] in milliseconds, or [`ALONE`].
    in_touch_at: AtomicU64,
    /// The uptime in milliseconds since which the node [is pressed](Node::is_pressed), or 0.
    pressed_since: AtomicU64,
    about_to_send: AtomicBool,
    state: watch::Sender<State>,
    /// The head of the log, while somebody waits for it to move.
    head: watch::Sender<Seq>,
    /// Bounded by the number of addresses: the node dials each one once at a time.
    dials: mpsc::UnboundedSender<(ConnectionHandle, SocketAddr)>,
    disk: std::sync::mpsc::SyncSender<()>,
}

/// What the hub asks of the tasks that do I/O.
#[derive(Debug)]
pub struct Orders {
    pub dials: mpsc::UnboundedReceiver<(ConnectionHandle, SocketAddr)>,
    pub disk_syncs: std::sync::mpsc::Receiver<()>,
}

impl Hub {
    pub fn new(node: Node, clocks: Clocks) -> (Self, Orders) {
        let ((dials, to_dial), (disk, disk_syncs)) =
            (mpsc::unbounded_channel(), std::sync::mpsc::sync_channel(1));
        let (connections, acks, decisions, fetches, errands, journal, traced_requests) = Default::default();
        let hub = Self {
            config: node.config().clone(),
            store: node.store(),
            received: Notify::new(),
            received_bytes: AtomicU64::new(0),
            state: watch::Sender::new(node.state()),
            inner: Mutex::new(Inner {
                node,
                connections,
                acks,
                decisions,
                fetches,
                errands,
                journal,
                traced: None,
                recipient: None,
                traced_requests,
            }),
            head: watch::Sender::default(),
            clocks,
            ready: AtomicBool::new(false),
            in_touch_at: AtomicU64::new(0),
            pressed_since: AtomicU64::new(0),
            about_to_send: AtomicBool::new(false),
            dials,
            disk,
        };
        (hub, Orders { dials: to_dial, disk_syncs })
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Acquire)
    }

    /// As [`Node::staleness`], without the lock.
    pub fn staleness(&self) -> Option<Duration> {
        let in_touch_at = Some(self.in_touch_at.load(Ordering::Relaxed)).filter(|at| *at != ALONE)?;
        Some(self.clocks.uptime().saturating_sub(Duration::from_millis(in_touch_at)))
            .filter(|age| *age > STALE_AFTER)
    }

    fn note_touch(&self, node: &Node) {
        self.in_touch_at
            .store(node.in_touch_at().map_or(ALONE, |at| at.as_millis() as u64), Ordering::Relaxed);
    }

    fn note_pressure(&self, node: &Node, uptime: Duration) {
        let is_pressed = node.is_pressed();
        if is_pressed != (self.pressed_since.load(Ordering::Relaxed) != 0) {
            self.pressed_since
                .store(if is_pressed { uptime.as_millis() as u64 | 1 } else { 0 }, Ordering::Relaxed);
        }
    }

    /// Whether writers should wait for a majority to let this member forget more. After the timeout of an
    /// acknowledgement that is taken to be in vain.
    pub fn is_pressed(&self) -> bool {
        let since = self.pressed_since.load(Ordering::Relaxed);
        since != 0
            && self.clocks.uptime() < Duration::from_millis(since) + self.config.ack_timeout
            && self.staleness().is_none()
    }

    /// Whether connections were woken and have yet to run, and are too few to take long. It is only a hint.
    pub fn is_about_to_send(&self) -> bool {
        self.about_to_send.load(Ordering::Relaxed)
    }

    pub async fn state_is(&self, wanted: State) {
        // The sender lives as long as the hub does.
        let _ = self.state.subscribe().wait_for(|state| *state == wanted).await;
    }

    fn with<R>(&self, f: impl FnOnce(&mut Node) -> R) -> R {
        self.enter(|inner| f(&mut inner.node))
    }

    /// As [`Hub::with`], for a write: if the current span is sampled, its trace follows the write to the peers.
    fn with_trace<R>(&self, f: impl FnOnce(&mut Node) -> R) -> R {
        let traceparent = spans::current_trace();
        self.enter(|inner| {
            traceparent.iter().for_each(|traceparent| inner.trace(traceparent));
            f(&mut inner.node)
        })
    }

    fn enter<R>(&self, f: impl FnOnce(&mut Inner) -> R) -> R {
        let (now, fraction) = self.clocks.now_finely();
        let inner = &mut *self.inner.lock();
        inner.node.advance_finely(now, fraction);
        let result = f(inner);
        inner.end_traces();
        self.note_pressure(&inner.node, now.uptime);
        while let Some(event) = inner.node.next_event() {
            self.act(inner, event);
        }
        if self.head.receiver_count() > 0 {
            self.head.send_if_modified(|head| std::mem::replace(head, inner.node.head()) != *head);
        }
        result
    }

    fn act(&self, inner: &mut Inner, event: Event) {
        if inner.journal.note(&self.config, &event) {
            spans::note_failure(&self.config.name, &event);
        }
        // A send fails only when nobody waits any more.
        match event {
            Event::Wake(id) => {
                if let Some(sender) =
                    inner.connections.get_mut(&id).and_then(|connection| connection.sender.take())
                {
                    sender.wake();
                    self.about_to_send.store(inner.connections.len() <= FEW_CONNECTIONS, Ordering::Relaxed);
                }
            }
            Event::Dial { session: id, address } => _ = self.dials.send((inner.open(id), address)),
            Event::Close(id) => {
                inner.errands.connection_ended(id);
                inner.connections.remove(&id).into_iter().for_each(|gone| gone.closed.cancel())
            }
            Event::Published { channel, text } => {
                if let Some(recipient) = &inner.recipient {
                    recipient.receive(&channel, &text);
                }
            }
            Event::SyncDisk => self.wake_disk(),
            Event::Acknowledged { ticket, result } => {
                _ = inner.acks.remove(&ticket).map(|ack| ack.send(result))
            }
            Event::Decided { ticket, result } => {
                _ = inner.decisions.remove(&ticket).map(|decision| decision.send(result))
            }
            Event::Fetched { ticket, is_answered } => {
                _ = inner.fetches.remove(&ticket).map(|fetch| fetch.send(is_answered))
            }
            Event::Errand { session: id, message } => inner.errands.take(&mut inner.node, id, message),
            Event::StateChanged(state) => {
                self.note_touch(&inner.node);
                self.ready.store(state == State::Ready, Ordering::Release);
                self.state.send_replace(state);
            }
            Event::RoundStarted { session: id, peer, bootstrap } => {
                inner
                    .connections
                    .entry(id)
                    .and_modify(|to| to.spans.start_round(&inner.node, &peer, bootstrap));
            }
            Event::RoundEnded { session: id, summary } => {
                inner.connections.entry(id).and_modify(|to| to.spans.end_round(summary));
            }
            _ => {}
        }
    }

    /// Waits until the log holds a change at `position`. Gives the context of a sampled write from there on.
    pub async fn logged(&self, position: Seq) -> Option<String> {
        let mut head = self.enter(|_| self.head.subscribe());
        let _ = head.wait_for(|head| *head != position).await;
        self.inner.lock().traced.clone().filter(|(at, _)| *at >= position).map(|(_, traceparent)| traceparent)
    }

    pub fn wake_disk(&self) {
        let _ = self.disk.try_send(());
    }

    /// Waits for every write made so far, the caller's earliest being of `since`, if it knows that. The error
    /// says how far they have come.
    pub async fn acknowledge(&self, ack: Ack, since: Option<Stamp>) -> Result<(), String> {
        let (sender, result) = oneshot::channel();
        self.enter(|Inner { node, acks, .. }| {
            let ticket = match since {
                Some(since) => node.acknowledge_since(ack, since),
                None => node.acknowledge(ack),
            };
            acks.insert(ticket, sender)
        });
        result.await.unwrap_or_else(|_| Err("the member has stopped".into()))
    }
}
