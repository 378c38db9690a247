//! A running member: the node, and the tasks that give it time, addresses, connections and a disk.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use covey_config::{AllSettings, CopyKind, Role, Settings, WhenFull};
use covey_core::{Config, Node, State, WriterId};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::budget::Use;
use crate::cache::{Cache, hot};
use crate::container::{Container, Watching};
use crate::discovery::Discovered;
use crate::disk::{self, Disk, DiskError, Unwritten};
use crate::hub::{Clocks, Hub};
use crate::peer::Transport;
use crate::tls::Tls;

const TICK: Duration = Duration::from_millis(100);
/// A joiner says what it waits for after this long, and again when that changes.
const PATIENCE: Duration = Duration::from_secs(5);
/// The reason may change all the time, as a peer's errors do, so each line is followed by a longer pause.
const LONGEST_PATIENCE: Duration = Duration::from_mins(5);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("cannot resolve --advertise {0:?}: {1}; give an IP address or a name that resolves here")]
    Advertise(String, io::Error),
    #[error("cannot start the member: {0}")]
    Process(#[from] io::Error),
}

#[derive(Debug)]
pub struct Member {
    cache: Cache,
    disk: Option<Disk>,
    _tasks: JoinSet<()>,
    _container: Watching,
}

impl Member {
    /// Loads the disk, then looks for peers. The member is Ready later, unless it is alone.
    pub async fn start(
        settings: &AllSettings,
        listener: TcpListener,
        mut discovered: watch::Receiver<Discovered>,
        tls: Option<Tls>,
        container: Container,
    ) -> Result<Self, StartError> {
        let (budget, room) = (container.budget().clone(), container.room_for_store());
        let config = config(settings, advertised(settings, listener.local_addr()?).await?);
        let (clocks, pins) = (Clocks::start(), (settings.copy == CopyKind::Hot).then(|| hot::pins(settings)));
        let new_node = move || {
            let mut node = Node::new(config.clone(), clocks.now());
            node.limit_memory(room);
            pins.iter().for_each(|pins| node.hold_only(pins.clone()));
            node
        };
        let (loaded, node) = match settings.data_dir.clone() {
            None => (None, new_node()),
            Some(directory) => {
                let loading = tokio::task::spawn_blocking(move || disk::load(&directory, new_node));
                let (loaded, node) = loading.await.map_err(io::Error::from)??;
                tracing::info!(entries = node.gauges().entries, "loaded the disk");
                (Some(loaded), node)
            }
        };

        let (hub, orders) = Hub::new(node, clocks);
        let hub = Arc::new(hub);
        let watching = container.watch(hub.clone())?;
        let cache = Cache::new(hub.clone(), settings, budget.clone());
        let start_disk = |loaded| {
            let (health, share) = (cache.disk_health(), budget.share(Use::Disk));
            Disk::start(loaded, hub.clone(), settings.durability, orders.disk_syncs, health, share)
        };
        let disk = loaded.map(start_disk).transpose()?;
        let found = discovered.borrow_and_update().clone();
        hub.discover(&found);
        hub.start();

        let transport = Transport::new(hub.clone(), settings, tls, budget, cache.rejected_peers());
        let mut tasks = JoinSet::new();
        tasks.spawn(transport.clone().accept(listener));
        tasks.spawn(transport.dial(orders.dials));
        tasks.spawn(tick(hub.clone()));
        tasks.spawn(cache.clone().keep_sessions());
        tasks.spawn(cache.clone().remember_members());
        tasks.spawn(cache.clone().take_part_in_censuses());
        tasks.spawn(explain_waiting(hub.clone()));
        tasks.spawn(async move {
            while discovered.changed().await.is_ok() {
                let found = discovered.borrow_and_update().clone();
                hub.discover(&found);
            }
        });
        Ok(Self { cache, disk, _tasks: tasks, _container: watching })
    }

    pub fn cache(&self) -> Cache {
        self.cache.clone()
    }

    /// Hands the last writes to the peers, then to the disk.
    pub async fn stop(self) -> Result<(), Unwritten> {
        self.cache.leave().await;
        let Some(disk) = self.disk else { return Ok(()) };
        let stopped = tokio::task::spawn_blocking(|| disk.stop()).await;
        stopped.expect("stopping the disk does not panic")
    }
}

async fn advertised(settings: &Settings, listening: SocketAddr) -> Result<SocketAddr, StartError> {
    let Some(text) = &settings.advertise else { return Ok(listening) };
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, listening.port()));
    }
    let addresses = tokio::net::lookup_host(text).await;
    let best = addresses.map(|found| found.min_by_key(|address| address.is_ipv4() != listening.is_ipv4()));
    best.and_then(|best| best.ok_or(io::ErrorKind::NotFound.into()))
        .map_err(|error| StartError::Advertise(text.clone(), error))
}

fn config(settings: &Settings, address: SocketAddr) -> Config {
    let seeds: BTreeSet<_> = settings.seeds.iter().collect();
    Config {
        cluster: settings.cluster.clone(),
        name: settings.name.clone(),
        id: WriterId(rand::random_range(1..=u32::MAX)),
        seed: rand::random(),
        address,
        edge: settings.role == Role::Edge,
        read_only: settings.read_only,
        has_disk: settings.data_dir.is_some(),
        seeds: seeds.len().max((settings.discovery_service.is_some() || settings.mdns).into()),
        max_memory: settings.max_memory as usize,
        reject_when_full: settings.when_full == WhenFull::Reject,
        log_size: settings.replication_log_size,
        tombstone_grace: settings.tombstone_grace,
        tombstone_retention: settings.tombstone_retention,
        max_clock_skew: settings.max_clock_skew,
        batch_size: settings.replication_batch_size,
        chunk_size: settings.bootstrap_chunk_size,
        batch_interval: settings.replication_interval,
        repair_interval: settings.anti_entropy_interval,
        peer_timeout: settings.replication_timeout,
        retry_delay: settings.replication_retry_delay,
        ack_timeout: settings.ack_timeout,
    }
}

async fn tick(hub: Arc<Hub>) {
    let config = &hub.config;
    let paces =
        [TICK, config.batch_interval, config.repair_interval, config.retry_delay, config.peer_timeout / 4];
    let pace = paces.into_iter().filter(|pace| !pace.is_zero()).min().unwrap_or(TICK);
    loop {
        let busy = hub.tick();
        tokio::time::sleep(if busy { Duration::from_millis(1) } else { pace }).await;
    }
}

async fn explain_waiting(hub: Arc<Hub>) {
    loop {
        hub.state_is(State::Joining).await;
        let (mut said, mut patience) = (String::new(), PATIENCE);
        while tokio::time::timeout(patience, hub.state_is(State::Ready)).await.is_err() {
            if let Some(waiting_for) = hub.waiting_for().filter(|reason| *reason != said) {
                tracing::warn!(member = hub.config.name, waiting_for, "not Ready yet");
                (said, patience) = (waiting_for, LONGEST_PATIENCE.min(2 * patience));
            }
        }
    }
}
