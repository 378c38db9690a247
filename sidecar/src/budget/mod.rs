//! The one budget for all memory outside the store that clients, peers, links or the disk can make grow.
//!
//! Every buffer has a [`Share`]. A client's share grows only by leave of the `ledger`'s rules, and
//! otherwise waits. The member's own work is counted but never refused, and clients give way to it.

mod ledger;
mod metrics;
mod share;
mod tidy;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;
use tokio::time::sleep;

use ledger::{Ledger, Step};
pub use ledger::{SMALL, Surroundings, Use};
pub use share::Share;
pub use tidy::Tidy;

/// How long a request waits for memory.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long a client may hold scarce memory without sending or taking a byte.
pub const STALL: Duration = Duration::from_secs(10);
/// How often one who waits, for memory or for a client, asks whether to give up.
pub const GLANCE: Duration = Duration::from_millis(250);
/// How long a connection keeps buffers that it is not using.
pub const IDLE: Duration = Duration::from_secs(1);
/// An idle connection: its task, its smallest buffers and the kernel's socket.
const CONNECTION: usize = 6 << 10;
/// A message of the member's own that is this large makes others wait while the budget is spent.
pub const BULKY: usize = 1 << 20;
/// After this long without progress such a message is taken to be stuck behind a slow peer, and holds up nobody.
const BULKY_TURN: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this member has no memory free for buffers; try again, send less in parallel, or raise --max-buffer-memory"
)]
pub struct Busy;

/// A cheap handle.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    size: usize,
    state: Mutex<State>,
    /// Copies of two of the ledger's figures, for paths that must not take the lock.
    spare: AtomicUsize,
    spent: AtomicBool,
    refusals: Counter,
    drops: Counter,
}

#[derive(Debug)]
struct State {
    ledger: Ledger,
    waiters: Vec<(Step, oneshot::Sender<()>)>,
    last_bulky: Option<Instant>,
}

/// The memory in buffers at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Held {
    pub total: usize,
    /// The part for peers, links, the disk and probes, which cannot be refused.
    pub own: usize,
}

impl Budget {
    pub fn new(size: usize) -> Self {
        let ledger = Ledger::new(size);
        Self(Arc::new(Shared {
            size,
            spare: ledger.spare().into(),
            spent: false.into(),
            state: Mutex::new(State { ledger, waiters: Vec::new(), last_bulky: None }),
            refusals: Counter::default(),
            drops: Counter::default(),
        }))
    }

    pub fn share(&self, purpose: Use) -> Share {
        Share::new(self.clone(), purpose)
    }

    /// The most that one client could ever be granted.
    pub fn largest(&self) -> usize {
        Ledger::new(self.0.size).largest().saturating_sub(2 * SMALL)
    }

    /// About what ordinary buffers may still take. It takes no lock.
    #[inline]
    pub fn spare(&self) -> usize {
        self.0.spare.load(Relaxed)
    }

    /// Whether most of the budget would still be free if so much were taken. It takes no lock.
    pub fn has_plenty_for(&self, bytes: usize) -> bool {
        self.spare().saturating_sub(bytes) >= self.0.size / 5 * 3
    }

    pub fn held(&self) -> Held {
        let ledger = self.ledger();
        Held { total: ledger.total(), own: ledger.own() }
    }

    pub fn adapt(&self, surroundings: Surroundings) {
        self.change(true, |state| state.ledger.surroundings = surroundings);
    }

    /// Pays for a new connection.
    pub fn connect(&self, purpose: Use) -> Result<Share, Busy> {
        if purpose == Use::Connections {
            self.check_room_to_stay()?;
        }
        let mut share = self.share(purpose);
        share.hold(CONNECTION);
        Ok(share)
    }

    /// Refuses what would stay for long, when that would leave requests no room.
    pub fn check_room_to_stay(&self) -> Result<(), Busy> {
        if self.ledger().takes_connections() { Ok(()) } else { Err(self.refuse()) }
    }

    /// Ends when a connection that comes now must close, because the store needs the memory that it has
    /// lent. For a connection within the budget it never does.
    pub fn recalled(&self, purpose: Use) -> impl Future<Output = ()> + use<> {
        let (budget, on_loan) =
            (self.clone(), purpose == Use::Connections && self.ledger().depends_on_loan());
        async move {
            if !on_loan {
                return std::future::pending().await;
            }
            while !budget.ledger().recalls_loan() {
                Box::pin(sleep(IDLE)).await;
            }
            budget.0.drops.inc();
        }
    }

    /// Whether a client that holds buffers, and has moved no byte for this long, is to be dropped.
    pub fn expels(&self, stalled: Duration) -> bool {
        if stalled < GLANCE {
            return false;
        }
        let state = self.0.state.lock();
        let is_short = || state.ledger.is_tight() || state.waiters.iter().any(|(_, call)| !call.is_closed());
        let expels = state.ledger.is_overdrawn() || (stalled >= STALL && is_short());
        self.0.drops.inc_by(expels.into());
        expels
    }

    /// Whether a request has waited for memory for long enough. Its socket holds memory too, so in an
    /// overdrawn budget that is soon.
    pub fn is_past_patience(&self, waited: Duration) -> bool {
        waited >= PATIENCE || (waited >= GLANCE && self.ledger().is_overdrawn())
    }

    /// Refuses such a request.
    pub fn check_patience(&self, waited: Duration) -> Result<(), Busy> {
        if self.is_past_patience(waited) { Err(self.refuse()) } else { Ok(()) }
    }

    /// Whether the member's own work has taken the budget past its size. Clients alone never do.
    #[inline]
    pub fn is_spent(&self) -> bool {
        self.0.spent.load(Relaxed)
    }

    /// Notes that a message to or from a peer or a link has begun, or has made progress.
    pub fn message_moves(&self, len: usize) {
        if len >= BULKY {
            self.0.state.lock().last_bulky = Some(Instant::now());
        }
    }

    /// Whether the next such message should wait for those under way. Otherwise one large value would be
    /// copied for every peer at once.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.is_spent() && self.0.state.lock().last_bulky.is_some_and(|at| at.elapsed() < BULKY_TURN)
    }

    fn ledger(&self) -> Ledger {
        self.0.state.lock().ledger
    }

    fn refuse(&self) -> Busy {
        self.0.refusals.inc();
        Busy
    }

    fn record(&self, step: Step) {
        self.change(step.to < step.from, |state| state.ledger.record(step));
    }

    fn grant(&self, step: Step) -> Option<Step> {
        self.change(false, |state| state.ledger.grant(step))
    }

    /// The answer comes when the step would be granted. It reserves nothing.
    fn enqueue(&self, step: Step) -> oneshot::Receiver<()> {
        let (call, called) = oneshot::channel();
        let state = &mut *self.0.state.lock();
        // Memory may have come free since the step was refused.
        if state.ledger.clone().grant(step).is_some() {
            let _ = call.send(());
        } else {
            state.waiters.push((step, call));
        }
        called
    }

    fn change<R>(&self, frees: bool, f: impl FnOnce(&mut State) -> R) -> R {
        let state = &mut *self.0.state.lock();
        let result = f(state);
        self.0.spare.store(state.ledger.spare(), Relaxed);
        self.0.spent.store(state.ledger.is_spent(), Relaxed);
        if frees {
            // Only as many are woken as will fit, those first that have waited longest.
            let mut trial = state.ledger;
            let done =
                state.waiters.extract_if(.., |(step, call)| call.is_closed() || trial.grant(*step).is_some());
            done.for_each(|(_, call)| _ = call.send(()));
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const MIB: usize = 1 << 20;

    #[tokio::test]
    async fn a_waiter_gets_the_memory_when_the_last_reference_to_it_goes() {
        let budget = Budget::new(16 * MIB);
        let (bytes, mut waiter) =
            (budget.share(Use::Http).attach(vec![0; 8 * MIB]), budget.share(Use::Redis));
        let (part, mut waiting) = (bytes.slice(..1), Box::pin(waiter.take(8 * MIB)));
        drop(bytes);
        assert_eq!((&mut waiting).now_or_never(), None);
        drop(part);
        assert_eq!(waiting.now_or_never(), Some(Ok(())));
        assert_eq!(budget.held().total, 8 * MIB);
    }

    #[tokio::test]
    async fn what_could_never_fit_is_refused_at_once() {
        let budget = Budget::new(16 * MIB);
        assert_eq!(budget.share(Use::Http).take(13 * MIB).now_or_never(), Some(Err(Busy)));
    }

    #[tokio::test]
    async fn a_full_container_turns_away_waiters_stalled_clients_and_connections_but_not_probes() {
        let budget = Budget::new(16 * MIB);
        assert!(!budget.expels(STALL));
        budget.adapt(Surroundings { ceiling: MIB, pressed: true, loan: 0 });
        assert_eq!(budget.share(Use::Http).take(MIB).await, Err(Busy));
        assert!(budget.expels(GLANCE) && budget.connect(Use::Connections).is_err());
        assert!(budget.connect(Use::Ops).is_ok());
    }
}
