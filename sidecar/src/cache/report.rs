//! What a member tells of itself and of its cluster. Neither report holds a key or a value.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use covey_config::Role;
use covey_core::{MemberReport, PeerCounters, State};
use serde::Serialize;
use utoipa::ToSchema;

use super::Cache;
use super::missing::MissingMember;
use crate::link::{ConfigStatus, FeedStatus, LinkStatus};

/// What applications have done through this member.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub fetch_waits: AtomicU64,
    pub fetched: AtomicU64,
    pub fetch_failures: AtomicU64,
    pub puts: AtomicU64,
    pub deletes: AtomicU64,
    pub rejected: AtomicU64,
    pub ack_timeouts: AtomicU64,
    pub atomic_writes: AtomicU64,
    pub atomic_conflicts: AtomicU64,
    pub atomic_failures: AtomicU64,
    pub leases: AtomicU64,
    pub void_fills: AtomicU64,
    pub sessions_lapsed: AtomicU64,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub name: String,
    pub cluster: String,
    #[schema(value_type = String, pattern = "^(core|edge)$")]
    pub role: Role,
    pub read_only: bool,
    /// A hot edge holds what its applications have read lately. Its entries, memory and digest are of that alone.
    #[schema(value_type = String, pattern = "^(full|hot)$")]
    pub copy: &'static str,
    pub state: &'static str,
    pub ready: bool,
    pub waiting_for: Option<String>,
    /// For how long it has been out of touch with a majority, if that is over 3 seconds.
    pub stale_ms: Option<u64>,
    pub leader: Option<String>,
    /// The core member that decides atomic writes, if this is that one or accepts its proposals.
    pub decider: Option<String>,
    /// For how long it has had no decider, if it is a writable core member and Ready.
    pub decider_missing_ms: Option<u64>,
    /// Writable core members that the cache should have.
    pub cores_expected: u64,
    /// Those of them that are Ready, and reached directly or through a peer.
    pub cores_ready: u64,
    pub entries: u64,
    pub memory_bytes: u64,
    pub max_memory_bytes: u64,
    pub max_clock_skew_ms: u64,
    pub hits: u64,
    pub misses: u64,
    /// How many of those reads a hot edge could not answer without its core member.
    pub fetch_waits: u64,
    /// Puts, deletes and atomic writes that applications made through this member.
    pub writes: u64,
    /// Equal on members that hold the same versions of the same keys.
    pub digest: String,
    /// Why the disk cannot be written, while it cannot.
    pub disk_error: Option<String>,
    pub version: &'static str,
    pub members: Vec<MemberStatus>,
    /// The writable core members that are out of reach, as far as this member has met them.
    pub missing: Vec<MissingMember>,
    pub config: ConfigStatus,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<LinkStatus>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub feeds: Vec<FeedStatus>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    pub name: String,
    pub address: String,
    #[schema(value_type = String, pattern = "^(core|edge)$")]
    pub role: Role,
    pub read_only: bool,
    pub state: &'static str,
    pub ready: bool,
    /// False for a member that this one knows of only through a peer.
    pub direct: bool,
    /// The core members with which a peer is connected.
    pub reaches: Vec<String>,
    pub backlog: u64,
    /// The age of the oldest change that waits to be sent to it, or whose confirmation is overdue.
    pub lag_ms: u64,
    /// While it joins: the part of the cache that it holds, from 0 to 1.
    pub progress: Option<f64>,
    pub clock_skew_ms: i64,
    pub agrees: Option<bool>,
}

fn role(edge: bool) -> Role {
    if edge { Role::Edge } else { Role::Core }
}

fn word(state: State) -> &'static str {
    match state {
        State::Joining => "joining",
        State::Ready => "ready",
        State::Leaving => "leaving",
        State::Left => "left",
    }
}

impl From<MemberReport> for MemberStatus {
    fn from(member: MemberReport) -> Self {
        Self {
            name: member.name,
            address: member.address,
            role: role(member.edge),
            read_only: member.read_only,
            state: word(member.state),
            ready: member.state == State::Ready,
            direct: member.direct,
            reaches: member.reaches,
            backlog: member.backlog,
            lag_ms: member.lag.as_millis() as u64,
            progress: member.progress,
            clock_skew_ms: member.clock_skew_millis,
            agrees: member.agrees,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Counter,
    Gauge,
}

/// A row gives a figure's name in JSON and in metrics, its kind, its help and its value.
macro_rules! stats {
    (|$cache:ident, $counters:ident, $gauges:ident| $($name:ident: $kind:ident, $help:literal = $value:expr;)+) => {
        #[derive(Clone, Debug, Serialize, ToSchema)]
        #[serde(rename_all = "camelCase")]
        pub struct Stats {
            $(#[doc = $help] pub $name: u64,)+
        }

        impl Stats {
            pub fn each(&self) -> impl Iterator<Item = (&'static str, &'static str, Kind, u64)> {
                [$((stringify!($name), $help, Kind::$kind, self.$name),)+].into_iter()
            }
        }

        impl Cache {
            pub fn stats(&self) -> Stats {
                let $cache = &*self.0;
                let ($counters, $gauges) = ($cache.hub.counters(), $cache.hub.gauges());
                Stats { $($name: $value,)+ }
            }
        }
    };
}

stats! { |cache, counters, gauges|
    entries: Gauge, "Live entries" = gauges.entries;
    dead_entries: Gauge, "Deleted, expired and evicted entries that are still remembered" = gauges.dead_entries;
    memory_bytes: Gauge, "Memory that counts against the limit" = gauges.memory_bytes;
    max_memory_bytes: Gauge, "The memory limit" = cache.hub.config.max_memory as u64;
    peers: Gauge, "Members with which there is a connection" = gauges.peers;
    waits: Gauge, "Acknowledgements and atomic writes under way" = gauges.waits;
    hits: Counter, "Reads that found a value" = cache.tally.hits.load(Relaxed);
    misses: Counter, "Reads that found none" = cache.tally.misses.load(Relaxed);
    fetch_waits: Counter, "Reads for which a hot edge had to ask its core member" = cache.tally.fetch_waits.load(Relaxed);
    fetched: Counter, "Keys that a hot edge has fetched; callers who miss one key together share its fetch" = cache.tally.fetched.load(Relaxed);
    fetch_failures: Counter, "Fetches that reached no core member" = cache.tally.fetch_failures.load(Relaxed);
    hot: Gauge, "1 on a hot edge" = cache.store.pins().is_some().into();
    puts: Counter, "Values written through this member" = cache.tally.puts.load(Relaxed);
    deletes: Counter, "Deletes made through this member" = cache.tally.deletes.load(Relaxed);
    rejected: Counter, "Writes that were refused for lack of memory" = cache.tally.rejected.load(Relaxed);
    ack_timeouts: Counter, "Writes whose acknowledgement did not come in time" = cache.tally.ack_timeouts.load(Relaxed);
    atomic_writes: Counter, "Atomic writes made through this member" = cache.tally.atomic_writes.load(Relaxed);
    atomic_conflicts: Counter, "Atomic writes whose condition did not hold" = cache.tally.atomic_conflicts.load(Relaxed);
    atomic_failures: Counter, "Atomic writes that found no majority, or no answer in time" = cache.tally.atomic_failures.load(Relaxed);
    leases: Counter, "Leases granted through this member" = cache.tally.leases.load(Relaxed);
    void_fills: Counter, "Fills that were refused because their lease was void" = cache.tally.void_fills.load(Relaxed);
    keys_down: Gauge, "Keys whose session has missed its heartbeats" = cache.down.count.load(Relaxed) as u64;
    sessions_lapsed: Counter, "Sessions that this member ended for their silence" = cache.tally.sessions_lapsed.load(Relaxed);
    watchers: Gauge, "Watches, with those that may yet be resumed" = cache.watches.pool.watchers() as u64;
    watch_bytes: Gauge, "Changes held for watchers" = cache.watches.pool.bytes() as u64;
    watch_overflows: Counter, "Times that a watcher fell behind and had to resynchronise" = cache.watches.pool.overflows.load(Relaxed);
    replicated: Counter, "Changes taken from peers' logs" = counters.replicated;
    bootstrapped: Counter, "Entries taken while joining" = counters.bootstrapped;
    repaired: Counter, "Entries that a repair brought" = counters.repaired;
    buried: Counter, "Values that came from before the floor and were dropped" = counters.buried;
    expired: Counter, "Entries that expired" = counters.expired;
    evicted: Counter, "Entries that this member chose to evict" = counters.evicted;
    forgotten: Counter, "Dead entries that were forgotten" = counters.forgotten;
    refused_for_skew: Counter, "Peers' entries that were refused as too far in the future" = counters.refused_for_skew;
    refused_for_memory: Counter, "Peers' entries that were refused for lack of memory" = counters.refused_for_memory;
    clock_resets: Counter, "Times that this member found its own clock to have run ahead" = counters.clock_resets;
    log_overflows: Counter, "Times that a peer fell off the log and needed a repair" = counters.log_overflows;
    rounds: Counter, "Rounds of bootstrap or repair that this member completed" = counters.rounds;
    batches_sent: Counter, "Batches of changes sent to peers" = counters.batches_sent;
    entries_sent: Counter, "Changes sent to peers" = counters.entries_sent;
    sent_bytes: Counter, "Bytes of frames sent to peers, before compression" = counters.bytes_sent;
    received_bytes: Counter, "Bytes of frames received from peers, before compression" = cache.hub.received_bytes.load(Relaxed);
    repair_sent_bytes: Counter, "The part of the bytes sent that served a bootstrap or a repair" = counters.repair_bytes_sent;
    delta_misses: Counter, "Deltas whose base was missing here, so that the whole value was fetched" = counters.delta_misses;
    sessions_lost: Counter, "Connections with peers that ended in a failure" = counters.sessions_lost;
    peer_connections_rejected: Counter, "Connections to the peer port that never began the peer protocol" = cache.rejected_peers.load(Relaxed);
    config_refused: Gauge, "1 while the file of settings has changed and cannot be used" = cache.links.config().refused.into();
    disk_commits: Counter, "Group commits" = cache.disk.commits.load(Relaxed);
    disk_rewrites: Counter, "Times that the data file was replaced by a fresh one" = cache.disk.rewrites.load(Relaxed);
    disk_overflows: Counter, "Times that the disk fell off the log and needed a fresh file" = cache.disk.overflows.load(Relaxed);
    disk_bytes: Gauge, "The size of the history on disk" = cache.disk.stored_bytes.load(Relaxed);
    disk_failing: Gauge, "1 while the disk cannot be written" = cache.disk.failure.lock().is_some().into();
}

impl Cache {
    pub fn peer_counters(&self) -> BTreeMap<String, PeerCounters> {
        self.0.hub.peer_counters()
    }

    pub fn status(&self) -> Status {
        let (config, tally) = (&self.0.hub.config, &self.0.tally);
        let counts =
            |member: &&MemberReport| member.state == State::Ready && !member.edge && !member.read_only;
        let (report, gauges) = (self.0.hub.report(), self.0.hub.gauges());
        let missing = self.0.sightings.update(&report);
        let (decider, decider_missing) = self.0.hub.decider();
        Status {
            name: config.name.clone(),
            cluster: config.cluster.clone(),
            role: role(config.edge),
            read_only: config.read_only,
            copy: if self.is_hot() { "hot" } else { "full" },
            state: word(report.state),
            ready: report.state == State::Ready,
            waiting_for: report.waiting_for,
            stale_ms: self.staleness().map(|age| age.as_millis() as u64),
            leader: report.leader,
            decider,
            decider_missing_ms: decider_missing.map(|span| span.as_millis() as u64),
            cores_expected: report.population as u64,
            cores_ready: report.members.iter().filter(counts).count() as u64,
            entries: gauges.entries,
            memory_bytes: gauges.memory_bytes,
            max_memory_bytes: config.max_memory as u64,
            max_clock_skew_ms: config.max_clock_skew.as_millis() as u64,
            hits: tally.hits.load(Relaxed),
            misses: tally.misses.load(Relaxed),
            fetch_waits: tally.fetch_waits.load(Relaxed),
            writes: [&tally.puts, &tally.deletes, &tally.atomic_writes]
                .map(|count| count.load(Relaxed))
                .iter()
                .sum(),
            digest: format!("{:016x}", report.digest),
            disk_error: self.0.disk.failure.lock().clone(),
            version: env!("CARGO_PKG_VERSION"),
            members: report.members.into_iter().map(MemberStatus::from).collect(),
            missing,
            config: self.links().config(),
            links: self.links().links(),
            feeds: self.links().feeds(),
        }
    }
}
