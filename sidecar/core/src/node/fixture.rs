//! The surroundings of a part under test: a replica, a roster and the peers' exchanges, without a node.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use super::cluster::{Cluster, OwnState};
use super::connections::Connections;
use super::decisions::Standing;
use super::effect::{Effect, Effects};
use super::event::Events;
use super::numbers::{Dice, Ids};
use super::replication::Replication;
use super::{ConnectionId, Loss, State};
use crate::replica::Replica;
use crate::{Config, Millis, Now, OLDEST_PROTOCOL, PROTOCOL, WriterId, wire};

const START: Millis = Millis(1_800_000_000_000);
/// The member under test. Peers may have smaller and larger names.
pub const ME: u8 = 5;

pub fn address(member: u8) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, member], 7071))
}

pub fn config() -> Config {
    Config { log_size: Some(16), ..Config::new(&format!("m{ME}"), WriterId(ME.into()), address(ME)) }
}

pub fn voter(member: u8) -> wire::Member {
    let (name, address) = (format!("m{member}"), address(member).to_string());
    wire::Member { name, id: member.into(), address, ..Default::default() }
}

pub fn edge(member: u8) -> wire::Member {
    wire::Member { edge: true, ..voter(member) }
}

pub fn status(state: wire::State) -> wire::Status {
    let cores =
        vec![wire::Neighbour { member: Some(voter(ME)), state: wire::State::Joining.into(), hot_edges: 0 }];
    wire::Status { state: state.into(), time: START.0, cores, ..Default::default() }
}

pub fn ready() -> wire::Status {
    status(wire::State::Ready)
}

/// A Ready voter that remembers its promises.
pub fn elector() -> wire::Status {
    wire::Status { takes_part: true, ..ready() }
}

pub fn hello(member: wire::Member) -> wire::Hello {
    wire::Hello {
        protocol: PROTOCOL,
        oldest_protocol: OLDEST_PROTOCOL,
        cluster: config().cluster,
        member: Some(member),
        status: Some(ready()),
        ..Default::default()
    }
}

pub fn drain(effects: &mut Effects) -> Vec<Effect> {
    std::iter::from_fn(|| effects.pop()).collect()
}

#[derive(Debug)]
pub struct Fixture {
    pub me: OwnState,
    pub replica: Replica,
    pub connections: Connections,
    pub replication: Replication,
    pub dice: Dice,
    pub events: Events,
    ids: Ids,
}

impl Fixture {
    /// A Ready member that knows nobody.
    pub fn new(config: Config) -> Self {
        let mut fixture = Self {
            me: OwnState { state: State::Ready, upstream: None, is_verified: true },
            replica: Replica::new(config),
            connections: Connections::default(),
            replication: Replication::default(),
            dice: Dice::new(1),
            events: Events::new(),
            ids: Ids::default(),
        };
        fixture.replica.shut_gate();
        fixture.pass(Duration::ZERO);
        fixture
    }

    /// A Ready member that is told to expect so many voters.
    pub fn among(voters: usize) -> Self {
        let mut fixture = Self::new(config());
        fixture.discover(&[], Some(voters));
        fixture
    }

    pub fn cluster(&self) -> Cluster<'_> {
        Cluster::new(&self.replica, &self.connections, &self.replication, self.me, Standing::default())
    }

    pub fn now(&self) -> Duration {
        self.replica.clock.uptime()
    }

    pub fn pass(&mut self, time: Duration) {
        let uptime = self.now() + time;
        self.replica.advance(Now { wall: START.after(uptime), uptime }, Duration::ZERO);
    }

    pub fn discover(&mut self, members: &[u8], expected: Option<usize>) {
        let addresses: BTreeSet<_> = members.iter().copied().map(address).collect();
        self.connections.discover(&addresses, expected, &[], &self.replica.config);
    }

    pub fn accept(&mut self) -> ConnectionId {
        let connection = ConnectionId(self.ids.next());
        self.connections.accept(connection, address(99).ip(), wire::Hello::default(), self.now());
        connection
    }

    pub fn dial(&mut self, member: u8) -> ConnectionId {
        let (connection, now) = (ConnectionId(self.ids.next()), self.now());
        self.connections.dial(connection, address(member), wire::Hello::default(), now, &mut self.events);
        connection
    }

    /// Puts a peer in the roster, and starts the stream that is due to it.
    pub fn connect(&mut self, member: wire::Member, status: wire::Status) -> ConnectionId {
        let connection = self.accept();
        let greeting = self
            .connections
            .greet(connection, hello(member), &self.replica, &mut self.events)
            .unwrap()
            .unwrap();
        self.connections.establish(greeting.peer);
        self.replication.add(connection, &[], &self.replica.config);
        self.hear(connection, status);
        connection
    }

    pub fn hear(&mut self, connection: ConnectionId, status: wire::Status) {
        self.connections.take_status(connection, status, &self.replica, &mut self.events);
        self.replication.note_status(self.connections.roster().get(connection).unwrap(), &self.replica);
        self.arrange();
    }

    /// Ends a deep round of the peer's.
    pub fn sync(&mut self, connection: ConnectionId) {
        self.end_round(connection, wire::End { deep: true, whole: true, ..Default::default() });
    }

    pub fn end_round(&mut self, connection: ConnectionId, end: wire::End) {
        let peer = self.connections.roster().get(connection).unwrap();
        self.replication.take_end(peer, &end, self.me.state, &mut self.replica, &mut Effects::default());
        self.arrange();
    }

    pub fn arrange(&mut self) {
        self.replication.arrange(self.connections.roster(), self.me, &mut self.replica, &mut self.dice);
    }

    pub fn close(&mut self, connection: ConnectionId, loss: Loss) {
        self.connections.close(
            connection,
            loss,
            self.me.state,
            &self.replica,
            &mut self.dice,
            &mut self.events,
        );
        self.replication.remove(connection, &mut self.replica);
        self.arrange();
    }

    pub fn poll(&mut self, connection: ConnectionId, effects: &mut Effects) -> Option<wire::frame::Body> {
        let peer = self.connections.roster().get(connection).unwrap();
        self.replication.poll(peer, self.me, &mut self.replica, &mut self.ids, effects)
    }

    /// Runs the round that is due, with a peer that lacks nothing. True if it was a stale check.
    pub fn run_round(&mut self, connection: ConnectionId) -> bool {
        use wire::frame::Body as Frame;
        let effects = &mut Effects::default();
        loop {
            match self.poll(connection, effects).expect("a round is due") {
                Frame::Open(wire::Open { round, .. }) => {
                    let tell = wire::Tell { round, hashes: Vec::new() };
                    self.replication.take_tell(connection, tell, &self.replica, effects);
                }
                Frame::End(wire::End { round, .. }) => {
                    let done = wire::Done { round, repaired: 0 };
                    return self.replication.take_done(connection, done, &mut self.replica, effects);
                }
                _ => {}
            }
        }
    }
}
