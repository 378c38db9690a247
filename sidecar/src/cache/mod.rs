//! The cache as applications see it. Every front end is a thin layer over [`Cache`].
//!
//! Limits and readiness are checked here, so a front end cannot forget them.

pub mod atomic;
mod background;
mod bulk;
mod error;
pub mod hot;
pub mod jobs;
mod lease;
pub mod messages;
mod missing;
mod prefetch;
mod read;
mod records;
mod report;
mod scheduling;
pub mod session;
pub mod watch;
mod wire_version;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use covey_config::Settings;
use covey_core::{Key, MAX_KEY_LEN, Millis, State, Store};

pub use error::Error;
pub use read::{DumpCursor, Item, Listing};
use report::Tally;
pub use report::{Kind, MemberStatus, Stats, Status};
pub use write::{Expiry, Put};

use crate::budget::Budget;
use crate::disk::Health;
use crate::hub::{Entries, Hub, wall_time};
use crate::link::Links;

/// How long the peers get to close their connections with a member that has left.
const FAREWELL: Duration = Duration::from_secs(1);

/// A cheap handle.
#[derive(Clone, Debug)]
pub struct Cache(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    hub: Arc<Hub>,
    store: Arc<Store>,
    budget: Budget,
    background: background::Threads,
    max_value_size: usize,
    default_ttl: Option<Duration>,
    max_stale: Option<Duration>,
    shutdown_timeout: Duration,
    links: Arc<Links>,
    tally: Tally,
    broker: Arc<messages::Broker>,
    workshop: Arc<jobs::Workshop>,
    sightings: missing::Sightings,
    watches: watch::Watches,
    down: session::Down,
    disk: Arc<Health>,
    rejected_peers: Arc<AtomicU64>,
}

impl Cache {
    pub fn new(hub: Arc<Hub>, settings: &Settings, budget: Budget) -> Self {
        let max_value_size = settings.max_value_size as usize;
        let broker = Arc::<messages::Broker>::default();
        let workshop = jobs::Workshop::new(hub.store.clone(), broker.clone(), settings);
        hub.set_decider(jobs::Foreman {
            referee: atomic::Referee { max_value_size },
            workshop: workshop.clone(),
        });
        hub.set_recipient(broker.clone());
        Self(Arc::new(Shared {
            broker,
            workshop,
            store: hub.store.clone(),
            links: Links::new(hub.clone(), settings, budget.clone()),
            hub,
            max_value_size,
            default_ttl: settings.default_ttl,
            max_stale: settings.max_stale,
            shutdown_timeout: settings.shutdown_timeout,
            tally: Tally::default(),
            sightings: missing::Sightings::default(),
            watches: watch::Watches::new(&budget),
            budget,
            background: background::Threads::default(),
            down: session::Down::default(),
            disk: Arc::default(),
            rejected_peers: Arc::default(),
        }))
    }

    pub fn budget(&self) -> &Budget {
        &self.0.budget
    }

    pub fn disk_health(&self) -> Arc<Health> {
        self.0.disk.clone()
    }

    pub fn rejected_peers(&self) -> Arc<AtomicU64> {
        self.0.rejected_peers.clone()
    }

    pub fn links(&self) -> &Arc<Links> {
        &self.0.links
    }

    pub fn is_ready(&self) -> bool {
        self.0.hub.is_ready()
    }

    pub async fn ready(&self) {
        self.0.hub.state_is(State::Ready).await;
    }

    /// The time by which deadlines are judged.
    pub fn now(&self) -> Millis {
        self.0.store.time(wall_time())
    }

    pub fn max_value_size(&self) -> usize {
        self.0.max_value_size
    }

    /// Compares digests with every member that this one sends changes to.
    pub fn repair_now(&self) {
        self.0.hub.repair_now();
    }

    /// Hands over the last writes and leaves the cluster. The member is not Ready until it rejoins.
    pub async fn leave(&self) {
        let hub = &self.0.hub;
        hub.leave();
        if tokio::time::timeout(self.0.shutdown_timeout, hub.state_is(State::Left)).await.is_err() {
            tracing::warn!("the peers did not confirm the last writes within --shutdown-timeout");
            hub.abandon();
        }
        // The last answers are on their way, and a peer closes its connection once it has them.
        let closed = async {
            while hub.is_saying_farewell() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = tokio::time::timeout(FAREWELL, closed).await;
    }

    pub fn rejoin(&self) {
        self.0.hub.rejoin();
    }

    pub fn check_ready(&self) -> Result<(), Error> {
        if self.is_ready() { Ok(()) } else { self.0.hub.between_changes(|entries| check_ready(entries)) }
    }
}

fn check_ready(entries: &Entries) -> Result<(), Error> {
    Err(Error::NotReady(match (entries.state(), entries.waiting_for()) {
        (State::Ready, _) => return Ok(()),
        (State::Joining, Some(what)) => format!("it is waiting for {what}; try again shortly"),
        (State::Joining, None) => "it is joining the cluster; try again shortly".into(),
        (State::Leaving | State::Left, _) => {
            "it has left the cluster; use another member, or bring it back with `covey rejoin`".into()
        }
    }))
}

pub fn check_key(key: Key) -> Result<(), Error> {
    if key.name.is_empty() { Err(Error::EmptyKey) } else { check_prefix(key) }
}

fn check_prefix(prefix: Key) -> Result<(), Error> {
    if prefix.name.len() > MAX_KEY_LEN { Err(Error::KeyTooLong(prefix.name.len())) } else { Ok(()) }
}
