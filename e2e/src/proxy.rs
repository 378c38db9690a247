//! A TCP proxy that stands for a network which a test can break.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::port::Port;

/// One end of a connection.
#[derive(Clone, Copy, Debug, Default)]
pub enum End {
    #[default]
    Dialer,
    Target,
}

#[derive(Clone, Copy, Debug, Default)]
struct State {
    cut: bool,
    /// How often it was cut. A connection ends when this changes, however brief the cut.
    cuts: u64,
    /// How often it was broken at one end, and at which the last time.
    breaks: u64,
    broken_at: End,
    /// The count of forwarded bytes at which traffic stops.
    stall_at: Option<u64>,
    delay: Duration,
}

#[derive(Debug, Default)]
struct Link {
    state: watch::Sender<State>,
    forwarded: AtomicU64,
}

/// Closes its connections when dropped.
#[derive(Debug)]
pub struct Proxy {
    link: Arc<Link>,
    _accepting: AbortOnDropHandle<()>,
    port: Port,
}

impl Proxy {
    pub async fn start(target: SocketAddr) -> Result<Self> {
        let (port, link) = (Port::reserve()?, Arc::<Link>::default());
        let (listener, shared) = (TcpListener::bind(port.address()).await?, link.clone());
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((near, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(shared.clone().carry(near, target));
            }
        });
        Ok(Self { link, _accepting: AbortOnDropHandle::new(accepting), port })
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Closes all connections, and new ones as they come.
    pub fn cut(&self) {
        self.link.state.send_modify(|state| *state = State { cut: true, cuts: state.cuts + 1, ..*state });
    }

    /// Keeps connections open but passes nothing on, like a network that drops packets.
    pub fn stall(&self) {
        self.stall_after(0);
    }

    /// Stalls, and closes the open connections at this end only. The other end learns of that at the healing.
    pub fn break_at(&self, end: End) {
        self.stall();
        self.link.state.send_modify(|state| (state.breaks, state.broken_at) = (state.breaks + 1, end));
    }

    /// Stalls once about this many more bytes have passed, in either direction.
    pub fn stall_after(&self, bytes: u64) {
        self.link.state.send_modify(|state| state.stall_at = Some(self.forwarded() + bytes));
    }

    /// Holds back each piece of traffic for this long, which also makes the network narrow.
    pub fn delay(&self, delay: Duration) {
        self.link.state.send_modify(|state| state.delay = delay);
    }

    /// Ends a cut or a stall. What a stall held back is delivered.
    pub fn heal(&self) {
        self.link.state.send_modify(|state| (state.cut, state.stall_at) = (false, None));
    }

    /// Bytes passed on so far, in both directions.
    pub fn forwarded(&self) -> u64 {
        self.link.forwarded.load(Relaxed)
    }
}

impl Link {
    async fn carry(self: Arc<Self>, mut near: TcpStream, target: SocketAddr) -> std::io::Result<()> {
        let State { cuts, breaks, .. } = *self.state.borrow();
        let pump_both = async {
            let mut far = TcpStream::connect(target).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
            let pumps =
                async { tokio::try_join!(self.pump(from_near, to_far), self.pump(from_far, to_near)) };
            let broken = tokio::select! {
                biased;
                state = self.reaches(|state| state.breaks != breaks) => state,
                ended = pumps => return ended.map(drop),
            };
            match broken.broken_at {
                End::Dialer => drop(near),
                End::Target => drop(far),
            }
            self.reaches(|state| state.stall_at.is_none()).await;
            Ok(())
        };
        tokio::select! {
            biased;
            _ = self.reaches(|state| state.cut || state.cuts != cuts) => Ok(()),
            ended = pump_both => ended,
        }
    }

    async fn reaches(&self, wanted: impl FnMut(&State) -> bool) -> State {
        *self.state.subscribe().wait_for(wanted).await.expect("the link holds the sender")
    }

    async fn pump(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> std::io::Result<()> {
        let (mut state, mut buffer) = (self.state.subscribe(), vec![0; 16 << 10]);
        loop {
            let read = from.read(&mut buffer).await;
            // A stall hides the end of a connection too.
            let _ = state
                .wait_for(|state| state.stall_at.is_none_or(|at| self.forwarded.load(Relaxed) < at))
                .await;
            let delay = state.borrow().delay;
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            let length = read?;
            if length == 0 {
                return to.shutdown().await;
            }
            self.forwarded.fetch_add(length as u64, Relaxed);
            to.write_all(&buffer[..length]).await?;
        }
    }
}
