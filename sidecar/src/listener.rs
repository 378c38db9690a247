//! The life of a port: how many connections it takes, and how it stops.

use std::collections::VecDeque;
use std::io;
use std::pin::pin;
use std::time::Duration;

use futures::future::select;
use futures::stream::poll_fn;
use futures::{Stream, StreamExt};
use prometheus_client::metrics::gauge::Gauge;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::budget::{Budget, Busy, Share, Use};
use crate::descriptors::{self, Descriptor};
use crate::telemetry::Fault;

/// How long running requests may delay a stop.
const DRAIN: Duration = Duration::from_secs(3);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const KEEPALIVE: Duration = Duration::from_secs(60);
/// What the kernel may hold for one application's connection, unsent and unread. A container's limit counts
/// it, and by default each may grow to megabytes.
#[cfg(target_os = "linux")]
const MOST_UNSENT: u32 = 128 << 10;
const MOST_UNREAD: usize = 256 << 10;

/// Why a connection is refused.
#[derive(Clone, Copy, Debug)]
pub enum Crowd {
    Connections,
    Descriptors,
    Buffers(Busy),
}

/// Owns the connections of one port. Dropping it ends them.
///
/// A port that is full refuses the newcomer, except for the ops port, which closes its oldest connection: a
/// probe that is refused gets the member killed.
#[derive(Debug)]
pub struct Listener {
    max_connections: usize,
    budget: Budget,
    purpose: Use,
    open: Gauge,
    connections: JoinSet<()>,
    /// The ops port's connections, oldest first.
    arrivals: VecDeque<AbortHandle>,
    has_lacked_descriptors: bool,
}

impl Listener {
    pub fn new(max_connections: usize, budget: &Budget, purpose: Use) -> Self {
        let (budget, open) = (budget.clone(), Gauge::default());
        let (connections, arrivals) = Default::default();
        Self { max_connections, budget, purpose, open, connections, arrivals, has_lacked_descriptors: false }
    }

    /// Shows the number of connections in a metric.
    pub fn counted_by(self, open: &Gauge) -> Self {
        Self { open: open.clone(), ..self }
    }

    /// Runs `admit` for each connection within the limit and the budget, and gives the others to `refuse`.
    pub async fn accept<S, F: Future<Output = ()> + Send + 'static>(
        &mut self,
        mut incoming: impl Stream<Item = io::Result<S>> + Unpin,
        admit: impl Fn(S) -> F,
        mut refuse: impl FnMut(S, Crowd),
    ) {
        let mut fault = Fault::default();
        loop {
            tokio::select! {
                biased;
                Some(_) = self.connections.join_next() => {}
                accepted = incoming.next() => match accepted {
                    None => return,
                    Some(Ok(stream)) => match self.find_room().await {
                        Err(crowd) => refuse(stream, crowd),
                        Ok(room) => {
                            fault.ends();
                            let recalled = self.budget.recalled(self.purpose);
                            // Boxed, or the task would have room for the connection twice.
                            let connection = Box::pin(admit(stream));
                            let task = self.connections.spawn(async move {
                                let _paid = room;
                                select(connection, pin!(recalled)).await;
                            });
                            self.arrivals.extend((self.purpose == Use::Ops).then_some(task));
                        }
                    },
                    Some(Err(error)) => {
                        if fault.begins() {
                            tracing::warn!(%error, "cannot accept connections; check the limit on open files");
                        }
                        sleep(ACCEPT_RETRY).await;
                    }
                },
            }
            self.open.set(self.connections.len() as i64);
        }
    }

    async fn find_room(&mut self) -> Result<(Share, Option<Descriptor>), Crowd> {
        let descriptor = if self.purpose == Use::Ops {
            self.close_oldest(self.max_connections.min(descriptors::most(Use::Ops))).await;
            None
        } else if self.connections.len() >= self.max_connections {
            return Err(Crowd::Connections);
        } else {
            Some(Descriptor::take(self.purpose).ok_or_else(|| self.lack_descriptors())?)
        };
        Ok((self.budget.connect(self.purpose).map_err(Crowd::Buffers)?, descriptor))
    }

    /// Returns once there are fewer than `most`.
    async fn close_oldest(&mut self, most: usize) {
        while self.connections.len() >= most {
            self.arrivals.retain(|task| !task.is_finished());
            if self.arrivals.len() >= most
                && let Some(oldest) = self.arrivals.pop_front()
            {
                oldest.abort();
            }
            self.connections.join_next().await;
        }
        self.arrivals.retain(|task| !task.is_finished());
    }

    fn lack_descriptors(&mut self) -> Crowd {
        if !std::mem::replace(&mut self.has_lacked_descriptors, true) {
            tracing::warn!(
                connections = descriptors::most(self.purpose),
                "refusing connections beyond what the limit on open files allows; raise it (ulimit -n)"
            );
        }
        Crowd::Descriptors
    }

    /// As [`Listener::accept`] until `stop`. Once this has returned, no request is running and none will
    /// be answered.
    pub async fn serve<S, F: Future<Output = ()> + Send + 'static>(
        mut self,
        incoming: impl Stream<Item = io::Result<S>> + Unpin,
        stop: CancellationToken,
        admit: impl Fn(S, CancellationToken) -> F,
        refuse: impl Fn(S, Crowd),
    ) {
        // Each gets a token of its own, because all connections would contend for a shared one.
        let token = stop.clone();
        let admit = move |stream| admit(stream, token.child_token());
        stop.run_until_cancelled(self.accept(incoming, admit, refuse)).await;
        let _ = timeout(DRAIN, async { while self.connections.join_next().await.is_some() {} }).await;
        self.connections.shutdown().await;
    }
}

/// The connections that come to a TCP port.
pub fn incoming(listener: TcpListener) -> impl Stream<Item = io::Result<TcpStream>> + Unpin {
    poll_fn(move |context| listener.poll_accept(context).map_ok(|(stream, _)| stream).map(Some))
}

/// Sets up an application's connection to answer at once, to notice a client that has vanished, and to
/// queue little in the kernel.
pub fn tune(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
    let _ = socket.set_recv_buffer_size(MOST_UNREAD);
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_notsent_lowat(MOST_UNSENT);
}

/// Whether both ends are loopback addresses. One is not enough: a service mesh forwards strangers
/// from 127.0.0.6.
pub fn is_loopback(stream: &TcpStream) -> bool {
    let ends = [stream.peer_addr(), stream.local_addr()];
    ends.iter().all(|end| end.as_ref().is_ok_and(|end| end.ip().to_canonical().is_loopback()))
}
