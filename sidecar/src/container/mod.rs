//! The last defence: the member watches its cgroup, and gives way before the kernel would kill it.
//!
//! It does not wait for trouble. Each look sets ceilings for the store and for the buffers, which both keep
//! at every write, so a flood from clients or from peers cannot outrun the next look.

mod addresses;
mod cgroup;
mod plan;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use covey_config::{AllSettings, format_size};
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::budget::{Budget, GLANCE, Surroundings};
use crate::hub::Hub;
use addresses::Addresses;
pub use addresses::TooFewAddresses;
use cgroup::{Cgroup, Level};
use plan::{Plan, Planner};

/// The pause between two looks is the time in which this many bytes a millisecond would fill the container.
const GROWTH_PER_MILLI: usize = 1 << 20;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// By then every client that waits or stands still has noticed that it must go.
const TIME_TO_GIVE_WAY: Duration = GLANCE.saturating_mul(4);
const WARNING_PAUSE: Duration = Duration::from_mins(5);

#[derive(Debug)]
pub struct Container {
    cgroup: Option<Cgroup>,
    addresses: Option<Addresses>,
    planner: Planner,
    budget: Budget,
    max_memory: usize,
    needed: u64,
    gauges: Gauges,
    pressed_since: Option<Instant>,
    warned: Option<Instant>,
}

#[derive(Debug, Default)]
struct Gauges {
    limit: Gauge,
    used: Gauge,
    store: Gauge,
    short: Gauge,
}

/// The thread that watches ends when this is dropped.
#[derive(Debug)]
pub struct Watching {
    _stop: mpsc::Sender<()>,
}

impl Container {
    pub fn new(
        settings: &AllSettings,
        budget: Budget,
        registry: &mut Registry,
    ) -> Result<Self, TooFewAddresses> {
        let gauges = Gauges::default();
        for (name, help, gauge) in [
            ("container_limit_bytes", "The cgroup's memory limit; 0 without one", &gauges.limit),
            ("container_used_bytes", "What the kernel cannot reclaim under that limit", &gauges.used),
            (
                "container_max_memory_bytes",
                "The memory limit, lowered to what fits the container",
                &gauges.store,
            ),
            (
                "container_short",
                "1 while the member sheds or refuses to stay within its container",
                &gauges.short,
            ),
        ] {
            registry.register(name, help, gauge.clone());
        }
        let container = Self {
            cgroup: Cgroup::find(Path::new("/")),
            addresses: Addresses::find()?,
            planner: Planner::new(settings),
            budget,
            max_memory: settings.max_memory as usize,
            needed: settings.memory_needed(),
            gauges,
            pressed_since: None,
            warned: None,
        };
        let limit = container.levels().iter().map(|level| level.limit as u64).min();
        if let Some(limit) = limit.filter(|limit| *limit < container.needed) {
            tracing::warn!(
                limit = format_size(limit),
                needed = format_size(container.needed),
                address_space = crate::allocator::address_limit().map(|bytes| format_size(bytes as u64)),
                "the container is too small for a full cache with full buffers; raise its memory limit, or lower --max-memory"
            );
        }
        Ok(container)
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// What the store may hold at first. Loading the disk must keep to it too.
    pub fn room_for_store(&self) -> usize {
        self.planner.plan(&self.levels(), 0, self.budget.held(), false).store
    }

    /// It has a thread of its own, as it is needed most when the runtime is busiest.
    pub fn watch(mut self, hub: Arc<Hub>) -> io::Result<Watching> {
        let (stop, stopped) = mpsc::channel();
        let mut pause = self.look(&hub);
        std::thread::Builder::new().name("container".into()).spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = self.look(&hub);
            }
        })?;
        Ok(Watching { _stop: stop })
    }

    fn levels(&self) -> Vec<Level> {
        let mut levels = self.cgroup.as_ref().map_or_else(Vec::new, Cgroup::levels);
        levels.extend(self.addresses.and_then(Addresses::level));
        levels
    }

    /// Gives the time until the next look.
    fn look(&mut self, hub: &Hub) -> Duration {
        crate::allocator::give_back();
        let measure = || (hub.gauges().memory_bytes as usize, self.budget.held());
        // What is taken or freed while the files are read must not look like another process's memory.
        let ((store, held), levels, (store_after, held_after)) = (measure(), self.levels(), measure());
        let (store, held) =
            (store.max(store_after), std::cmp::max_by_key(held, held_after, |held| held.total));

        let is_stuck = self.pressed_since.is_some_and(|since| since.elapsed() >= TIME_TO_GIVE_WAY);
        let plan = self.planner.plan(&levels, store, held, is_stuck);
        let loan = plan.store.saturating_sub(store);
        self.budget.adapt(Surroundings { ceiling: plan.buffers, pressed: plan.pressed, loan });
        hub.limit_memory(plan.store);
        self.pressed_since = plan.pressed.then(|| self.pressed_since.unwrap_or_else(Instant::now));

        let headroom = |level: &Level| level.limit.saturating_sub(level.used());
        let tightest = levels.into_iter().min_by_key(headroom);
        self.report(tightest, plan, store);
        let millis = tightest.map_or(usize::MAX, |level| headroom(&level)) / GROWTH_PER_MILLI;
        Duration::from_millis(millis as u64).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    fn report(&mut self, level: Option<Level>, plan: Plan, store: usize) {
        let (limit, used) = level.map_or((0, 0), |level| (level.limit, level.used()));
        // A full store stays a little below its limit.
        let is_short = plan.pressed || (plan.store < self.max_memory && store > plan.store / 16 * 15);
        self.gauges.limit.set(limit as i64);
        self.gauges.used.set(used as i64);
        self.gauges.store.set(plan.store as i64);
        self.gauges.short.set(is_short.into());
        if is_short && self.warned.is_none_or(|at| at.elapsed() >= WARNING_PAUSE) {
            self.warned = Some(Instant::now());
            let mebibytes = |bytes: usize| format_size((bytes >> 20 << 20) as u64);
            tracing::warn!(
                limit = mebibytes(limit),
                used = mebibytes(used),
                room_for_cache = mebibytes(plan.store),
                "the container is nearly full, so this member holds less and may refuse requests; raise its memory limit"
            );
        }
    }
}
