//! The words in which scenarios are written. Spans of time are in milliseconds.

use std::time::Duration;

use covey_core::{Ack, Config};

/// A member, by its place in [`Cluster::members`].
pub type Id = usize;
pub const A: Id = 0;
pub const B: Id = 1;
pub const C: Id = 2;
pub const D: Id = 3;
pub const E: Id = 4;

pub const SECOND: u64 = 1000;
pub const HOUR: u64 = 3600 * SECOND;
pub const YEAR: i64 = 365 * 24 * HOUR as i64;
pub const MAX_SKEW: u64 = 2 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Core,
    Edge,
    ReadOnlyCore,
    ReadOnlyEdge,
    HotEdge,
    ReadOnlyHotEdge,
}

impl Role {
    pub fn is_edge(self) -> bool {
        !matches!(self, Self::Core | Self::ReadOnlyCore)
    }

    pub fn is_hot(self) -> bool {
        matches!(self, Self::HotEdge | Self::ReadOnlyHotEdge)
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Core | Self::Edge | Self::HotEdge)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    Ample,
    Evict(usize),
    Reject(usize),
}

#[derive(Clone, Debug)]
pub struct Cluster {
    pub members: Vec<Role>,
    /// Whether core members keep disks.
    pub disks: bool,
    /// Discovery follows scaling and tells the number of replicas. Otherwise it is a fixed list of seeds.
    pub kubernetes: bool,
    pub memory: Memory,
    /// The limit of a hot edge.
    pub hot_memory: usize,
    pub log_size: usize,
    pub batch_size: usize,
    pub batch_interval: u64,
    pub repair_interval: u64,
    pub grace: u64,
    pub retention: u64,
    pub peer_timeout: u64,
    pub lasting_prefixes: usize,
    /// Longer values count as large, and the mixed load writes some.
    pub large_value: Option<usize>,
    /// The second member has the name of the first.
    pub namesakes: Option<(Id, Id)>,
}

impl Cluster {
    /// Periodic repair is off, so that it cannot cover up for the streams. Prefix deletes are forgotten as
    /// soon as other deletes, which puts the floors to the harder test.
    pub fn of(members: &[Role]) -> Self {
        Self {
            members: members.to_vec(),
            disks: false,
            kubernetes: true,
            memory: Memory::Ample,
            hot_memory: 16 << 10,
            log_size: 4096,
            batch_size: 100,
            batch_interval: 0,
            repair_interval: 0,
            grace: HOUR,
            retention: 24 * HOUR,
            peer_timeout: 3 * SECOND,
            lasting_prefixes: 0,
            large_value: None,
            namesakes: None,
        }
    }

    pub fn has_hot_edges(&self) -> bool {
        self.members.iter().any(|role| role.is_hot())
    }

    /// Whether members may forget deletes while a core member is away.
    pub fn forgets_the_absent(&self) -> bool {
        self.memory != Memory::Ample || self.retention < HOUR
    }

    pub fn configure(&self, id: Id, config: Config) -> Config {
        let (role, millis) = (self.members[id], Duration::from_millis);
        Config {
            name: self
                .namesakes
                .filter(|(_, second)| *second == id)
                .map_or(config.name, |(first, _)| format!("m{first}")),
            edge: role.is_edge(),
            read_only: !role.writes(),
            has_disk: self.disks && !role.is_edge(),
            max_memory: match self.memory {
                _ if role.is_hot() => self.hot_memory,
                Memory::Ample => config.max_memory,
                Memory::Evict(limit) | Memory::Reject(limit) => limit,
            },
            reject_when_full: matches!(self.memory, Memory::Reject(_)) && !role.is_hot(),
            log_size: Some(self.log_size),
            // For so long a hot edge remembers a version that it cannot offer.
            tombstone_grace: millis(if role.is_hot() { HOUR } else { self.grace }),
            tombstone_retention: millis(self.retention),
            max_clock_skew: millis(MAX_SKEW),
            batch_size: self.batch_size,
            chunk_size: self.batch_size,
            batch_interval: millis(self.batch_interval),
            repair_interval: millis(self.repair_interval),
            peer_timeout: millis(self.peer_timeout),
            ..config
        }
    }
}

/// What applications do, on any Ready member that takes writes, while the steps go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    None,
    /// Puts with and without deadlines, deletes and prefix deletes, at every level of acknowledgement, and a
    /// few atomic operations.
    Mixed {
        keys: usize,
        pause: u64,
    },
    /// Puts, deletes, patches and renewals of a few large values.
    Edits {
        pause: u64,
    },
    /// Increments, attempts to take and to free a lock, and consistent reads.
    Turns {
        pause: u64,
    },
    /// So many clients increment one counter, until they have asked so many times.
    Increments {
        clients: usize,
        total: u64,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Start(Id),
    /// A hot edge's application reads a key, and waits if that has to be fetched.
    Read(Id, &'static str),
    /// It reads so many other keys that the edge drops what it may.
    Displace(Id),
    /// An edge loses its connection, and cannot reach that core member again until all is healed.
    FailOver(Id),
    /// Starts every member that is wanted and not running.
    StartAll,
    /// SIGTERM. The next step does not wait for the exit.
    Terminate(Id),
    /// SIGTERM, and waits for the exit.
    Stop(Id),
    /// Stops the member, starts it and waits until it is Ready.
    Replace(Id),
    /// kill -9: its connections are reset.
    Crash(Id),
    /// Its host goes without a word.
    PowerOff(Id),
    LoseDisk(Id),
    /// Leaves the cluster and goes on running.
    Leave(Id),
    Rejoin(Id),
    Freeze(Id),
    Thaw(Id),
    /// Takes a member out of the replicas and out of discovery, stops it and drops its disk.
    ScaleIn(Id),
    ScaleOut(Id),
    /// Discovery yields nothing to members that start from now on, until `Heal`.
    HideAddresses,
    /// For members that start from now on.
    SetMemory(Memory),

    /// Packets from the first member to the second are dropped.
    Block(Id, Id),
    Cut(Id, Id),
    Isolate(Id),
    /// The first member sees its connections with the second break.
    ResetConnections(Id, Id),
    /// Isolates a member. The others see their connections to it break, and it does not.
    Sever(Id),
    /// The longest delay, the share of packets that are lost and sent again, and the bytes in flight.
    Network {
        delay: u64,
        loss_percent: usize,
        window: usize,
    },
    /// Each direction of each connection carries so many bytes a second.
    Bandwidth(u64),
    Heal,
    /// Sets a wall clock this far ahead of the true time.
    SetClock(Id, i64),

    Put(Id, &'static str),
    /// A value of so many bytes. The next step does not wait for the answer.
    PutLarge(Id, &'static str, usize, Ack),
    PutFor(Id, &'static str, u64),
    PutAcked(Id, &'static str, Ack),
    /// As `PutAcked`, but the next step does not wait for the answer.
    PutAwaited(Id, &'static str, Ack),
    Delete(Id, &'static str),
    DeletePrefix(Id, &'static str),
    /// Writes `keys` values of `bytes` each under a prefix, as fast as it can.
    Fill {
        on: Id,
        prefix: &'static str,
        keys: usize,
        bytes: usize,
        ttl: Option<u64>,
    },
    /// Deletes so many keys that do not exist, 1,000 a second.
    Invalidate {
        on: Id,
        keys: usize,
    },
    /// One member makes so many writes of the mixed load's kind, 200 a second, to keys of the given number.
    Churn {
        on: Id,
        writes: usize,
        keys: usize,
    },
    /// So many clients on each member try to create one key at once.
    RaceToCreate(&'static str, usize),
    Increment(Id),
    /// Tries to create a key, as one does to take a lock.
    Create(Id, &'static str),
    /// Changes a few bytes of a value.
    Patch(Id, &'static str),
    /// Gives a value another hour.
    Renew(Id, &'static str),
    Run(Load),
    /// Freezes one decider after another until it is this member.
    Appoint(Id),

    Wait(u64),
    AwaitReady(Id),
    /// Waits until every core member takes part in decisions.
    AwaitVoters,
    AwaitLoad,
    /// Pauses the load, waits until the running members agree, and judges what they hold.
    Settle,
    Expect(Outcome),
}

#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Present(Id, &'static str),
    Absent(Id, &'static str),
    /// A hot edge would have to ask.
    Unknown(Id, &'static str),
    Entries(Id, u64),
    NotReady(Id),
    /// What the member says that it waits for has this in it.
    WaitsFor(Id, &'static str),
    /// No write has been left unconfirmed but so many.
    Unconfirmed(u64),
    /// The member says that it has been out of touch with a majority for at least this long.
    Stale(Id, u64),
    Fresh(Id),
    /// No write has gone with a member that stopped.
    NothingLost,
    /// The counter is at this number, and so many increments were answered.
    Counted(u64),
    /// Within this time an atomic operation is decided for every member that can reach a majority.
    Decisions(u64),
    /// So many atomic writes were refused for want of a majority.
    Refusals(u64),
    Undecided(u64),
    Winners(u64),
    /// The running members together have sent no more bytes than this.
    SentAtMost(u64),
    /// A member's counters and gauges meet a condition.
    Shows(Id, fn(covey_core::Counters, covey_core::Gauges) -> bool),
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub cluster: Cluster,
    pub steps: Vec<Step>,
}
