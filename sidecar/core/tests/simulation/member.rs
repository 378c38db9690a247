//! A member's host and its process: starting, ticking, the disk's steps, and the ways to stop.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use covey_core::{Config, ConnectionId, Event, Loss, Millis, Node, Now, State, Ticket, WriterId};

use crate::clients::Call;
use crate::disk::{Disk, Writer};
use crate::hot;
use crate::ledger::Mark;
use crate::operations::Operations;
use crate::script::{Id, MAX_SKEW, Role};
use crate::witness::Witness;
use crate::world::{Action, World};

const TICK: Duration = Duration::from_millis(200);
const DISK_STEP: Duration = Duration::from_millis(10);
/// How long a terminated process may take before it is killed, and how long it lingers once it has left.
const TERMINATION_GRACE: Duration = Duration::from_secs(15);
const LINGER: Duration = Duration::from_millis(500);

pub fn address(id: Id) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, id as u8], 7071))
}

#[derive(Debug, Default)]
pub struct Member {
    pub scaled_in: bool,
    pub frozen: bool,
    pub powered_off: bool,
    pub clock_offset: i64,
    pub disk: Option<Disk>,
    pub process: Option<Process>,
    /// While it is down: a node that holds what its disk does.
    pub remains: Option<Node>,
}

#[derive(Debug)]
pub struct Process {
    pub node: Node,
    pub started_at: Duration,
    pub joining_since: Duration,
    pub sockets: BTreeMap<ConnectionId, usize>,
    pub calls: BTreeMap<Ticket, Call>,
    pub witness: Witness,
    /// What every core member had when this one began to join.
    pub owed: Vec<(String, Mark)>,
    writer: Writer,
    disk_is_busy: bool,
    pub blind: bool,
    discovered: Option<(BTreeSet<SocketAddr>, Option<usize>)>,
    pub exit_at: Option<Duration>,
}

impl World {
    pub fn is_running(&self, id: Id) -> bool {
        self.members[id].process.is_some()
    }

    pub fn process(&mut self, id: Id) -> &mut Process {
        self.members[id].process.as_mut().expect("the member runs")
    }

    pub fn running(&self) -> impl Iterator<Item = (Id, &Node)> {
        self.members.iter().enumerate().filter_map(|(id, member)| Some((id, &member.process.as_ref()?.node)))
    }

    pub fn state(&self, id: Id) -> Option<State> {
        self.members[id].process.as_ref().map(|process| process.node.state())
    }

    /// A running member's node, told the time.
    pub fn node(&mut self, id: Id) -> &mut Node {
        let now = Now { wall: self.wall(id), uptime: self.now - self.process(id).started_at };
        let fraction = Duration::from_nanos((self.now.subsec_nanos() % 1_000_000).into());
        let node = &mut self.process(id).node;
        node.advance_finely(now, fraction);
        node
    }

    pub fn wall(&self, id: Id) -> Millis {
        Millis(self.true_time().0.saturating_add_signed(self.members[id].clock_offset))
    }

    pub fn is_credible(&self, time: Millis) -> bool {
        time.ahead_of(self.true_time()) <= 2 * MAX_SKEW as i64
    }

    /// The addresses of the core members, and the number of replicas if discovery tells it.
    fn discovery(&self) -> (BTreeSet<SocketAddr>, Option<usize>) {
        let wanted =
            || self.cluster.members.iter().enumerate().filter(|(id, _)| !self.members[*id].scaled_in);
        let cores = wanted().filter(|(_, role)| !role.is_edge()).map(|(id, _)| address(id));
        (cores.collect(), self.cluster.kubernetes.then(|| self.replicas()))
    }

    pub fn replicas(&self) -> usize {
        let roles = self.cluster.members.iter().zip(&self.members);
        roles.filter(|(role, member)| **role == Role::Core && !member.scaled_in).count()
    }

    fn config(&self, id: Id, writer: WriterId) -> Config {
        let seeds = if self.cluster.kubernetes { 1 } else { self.discovery().0.len() };
        self.cluster.configure(id, Config { seeds, ..Config::new(&format!("m{id}"), writer, address(id)) })
    }

    fn boot(&self, id: Id, config: Config) -> Node {
        let mut node = Node::new(config, Now { wall: self.wall(id), uptime: Duration::ZERO });
        if self.cluster.members[id].is_hot() {
            node.hold_only(hot::pins());
        }
        node.keep_prefixes(self.cluster.lasting_prefixes);
        if let Some(bytes) = self.cluster.large_value {
            node.set_large_value(bytes);
        }
        node
    }

    /// A node that holds what a member's disk does.
    pub fn read_disk(&self, id: Id) -> Option<Node> {
        let (disk, config) = (self.members[id].disk.as_ref()?, self.config(id, WriterId(1)));
        // An eviction that loading caused would pass for one that the disk knows of.
        let room = if config.reject_when_full { 1 } else { 64 };
        let mut node = self.boot(id, Config { max_memory: config.max_memory * room, ..config });
        disk.load(&mut node);
        Some(node)
    }

    pub fn start(&mut self, id: Id) {
        if self.is_running(id) || self.members[id].scaled_in {
            return;
        }
        let writer = WriterId(self.dice.roll() as u32 | 1);
        self.trace(|_| format!("m{id} starts as {:08x}", writer.0));
        let mut node = self.boot(id, self.config(id, writer));
        let (mut witness, writer) = (Witness::attach(&mut node), Writer::new(&node));
        if node.config().has_disk {
            self.members[id].disk.get_or_insert_default().load(&mut node);
        }
        witness.take_stock(&mut self.ledger);
        node.set_decider(Box::new(Operations));
        node.start();
        let process = Process {
            node,
            started_at: self.now,
            joining_since: self.now,
            sockets: BTreeMap::new(),
            calls: BTreeMap::new(),
            witness,
            owed: self.common_ground(),
            writer,
            disk_is_busy: false,
            blind: self.addresses_hidden,
            discovered: None,
            exit_at: None,
        };
        let member = &mut self.members[id];
        (member.process, member.remains, member.powered_off) = (Some(process), None, false);
        self.unstall();
        self.react(id);
    }

    pub fn tick(&mut self, id: Id) {
        self.schedule(TICK, Action::Tick(id));
        if !self.is_running(id) || self.members[id].frozen {
            return;
        }
        if self.members[id]
            .process
            .as_ref()
            .and_then(|process| process.exit_at)
            .is_some_and(|at| at <= self.now)
        {
            return self.exit(id);
        }
        let discovery = self.discovery();
        if !self.process(id).blind && self.process(id).discovered.as_ref() != Some(&discovery) {
            self.node(id).discover(&discovery.0, discovery.1);
            self.process(id).discovered = Some(discovery);
        }
        while self.node(id).tick() {}
        if let Some(awaited) = self.process(id).node.waiting_for() {
            self.trace(|_| format!("m{id} waits for {awaited}"));
        }
        self.react(id);
        self.nudge_disk(id);
    }

    fn nudge_disk(&mut self, id: Id) {
        if self.members[id].disk.is_some() && !std::mem::replace(&mut self.process(id).disk_is_busy, true) {
            self.schedule_within(DISK_STEP, Action::Disk(id));
        }
    }

    pub fn step_disk(&mut self, id: Id) {
        let Member { disk: Some(disk), process: Some(process), frozen, .. } = &mut self.members[id] else {
            return;
        };
        process.disk_is_busy = !*frozen && process.writer.step(disk, &mut process.node);
        if process.disk_is_busy {
            self.schedule_within(DISK_STEP, Action::Disk(id));
        }
        self.react(id);
    }

    /// Does what the node asks for, and checks what it has done.
    pub fn react(&mut self, id: Id) {
        let trusts_the_cores = self.can_trust_the_cores();
        let Some(process) = &mut self.members[id].process else { return };
        let events: Vec<_> = std::iter::from_fn(|| process.node.next_event()).collect();
        let joining = process.node.state() == State::Joining;
        process.witness.trusts_the_cores = trusts_the_cores;
        process.witness.check(id, &mut self.ledger, joining, events.contains(&Event::ClockReset));
        self.check_bounds(id);
        for event in events {
            if !matches!(event, Event::Wake(_)) {
                self.trace(|_| format!("m{id} {event:?}"));
            }
            match event {
                Event::Dial { session: connection, address: to } => {
                    let to =
                        (0..self.members.len()).find(|id| address(*id) == to).expect("a member's address");
                    self.dial(id, connection, to);
                }
                Event::Wake(connection) => self
                    .process(id)
                    .sockets
                    .get(&connection)
                    .copied()
                    .into_iter()
                    .for_each(|at| self.wake(at)),
                Event::Close(connection) => self
                    .process(id)
                    .sockets
                    .remove(&connection)
                    .into_iter()
                    .for_each(|at| self.hang_up(at, false)),
                Event::SyncDisk => self.nudge_disk(id),
                Event::Acknowledged { ticket, result } => self.acknowledged(id, ticket, result.is_ok()),
                Event::Decided { ticket, result } => self.decided(id, ticket, result),
                Event::Fetched { ticket, is_answered } => self.fetched(id, ticket, is_answered),
                Event::StateChanged(State::Ready) => self.check_whole(id),
                Event::StateChanged(State::Left) => {
                    self.note_amnesia();
                    let soon = self.now + LINGER;
                    self.process(id).exit_at.iter_mut().for_each(|at| *at = soon);
                }
                Event::ClockReset => {
                    self.process(id).joining_since = self.now;
                    self.note_losses();
                }
                Event::Disconnected { loss: loss @ Loss::Violation(_), .. } => {
                    panic!("m{id} says of a peer: {loss}")
                }
                _ => {}
            }
        }
    }

    pub fn terminate(&mut self, id: Id) {
        if let Some(state) = self.state(id) {
            let exit_at = self.now + if state == State::Left { LINGER } else { TERMINATION_GRACE };
            self.process(id).exit_at.get_or_insert(exit_at);
            self.thaw(id);
            self.node(id).leave();
            self.react(id);
        }
    }

    fn exit(&mut self, id: Id) {
        self.node(id).abandon();
        if let Member { disk: Some(disk), process: Some(process), .. } = &mut self.members[id] {
            while process.writer.step(disk, &mut process.node) {}
        }
        self.react(id);
        self.kill(id, false);
    }

    pub fn kill(&mut self, id: Id, silently: bool) {
        if !self.is_running(id) {
            return;
        }
        self.trace(|_| format!("m{id} is gone"));
        self.ended_at = Some(self.now);
        self.abandon_calls(id);
        let sockets = std::mem::take(&mut self.process(id).sockets);
        sockets.into_values().for_each(|at| self.hang_up(at, silently));
        let remains = self.read_disk(id);
        let member = &mut self.members[id];
        (member.process, member.remains, member.frozen, member.powered_off) =
            (None, remains, false, silently);
        self.unstall();
        self.note_losses();
    }

    pub fn thaw(&mut self, id: Id) {
        if std::mem::take(&mut self.members[id].frozen) {
            self.unstall();
        }
    }
}
