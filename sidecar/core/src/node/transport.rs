//! The node as its driver's sockets see it: addresses, connections that begin and end, and frames to send.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::connections::{Ended, Greeting, Overdue};
use super::decisions::Standing;
use super::membership::Population;
use super::replication::Exchange;
use super::{ConnectionId, Event, Loss, Node, State, protocol1};
use crate::{PROTOCOL, Stamp, wire};

/// What peers are told at once when it changes, and not only in the next heartbeat.
#[derive(Debug, PartialEq)]
pub(super) struct Announced {
    state: State,
    upstream: Option<ConnectionId>,
    direct: Vec<u32>,
    wanted: Stamp,
    epoch: u32,
    /// With the meetings and the gate, which matter only from a voter.
    as_voter: Option<(Standing, u64, Stamp)>,
}

impl Node {
    /// Takes the addresses that discovery yields now, and how many core members there should be.
    pub fn discover(&mut self, addresses: &BTreeSet<SocketAddr>, expected: Option<usize>) {
        self.discover_with_seeds(addresses, expected, &[]);
    }

    /// As [`Node::discover`], with those of the addresses that each seed has yielded. A seed that has yielded none
    /// stands for one member, and so does one that has yielded an IPv4 and an IPv6 address.
    pub fn discover_with_seeds(
        &mut self,
        addresses: &BTreeSet<SocketAddr>,
        expected: Option<usize>,
        seeds: &[BTreeSet<SocketAddr>],
    ) {
        self.connections.discover(addresses, expected, seeds, &self.replica.config);
        self.review();
    }

    /// Takes a connection that came in. `None` if this member has left.
    pub fn accept(&mut self, remote: IpAddr) -> Option<ConnectionId> {
        (self.state() != State::Left).then(|| {
            let connection = ConnectionId(self.ids.next());
            self.connections.accept(connection, remote, self.hello(connection), self.uptime());
            connection
        })
    }

    /// Takes note that a connection has ended, or could not be made.
    pub fn closed(&mut self, connection: ConnectionId, loss: Loss) {
        self.close(connection, loss);
        self.review();
    }

    /// The name of the member at the other end of a connection.
    pub fn peer_name(&self, connection: ConnectionId) -> Option<&str> {
        self.connections.roster().get(connection).map(|peer| peer.member.name.as_str())
    }

    pub(super) fn dial(&mut self) {
        for address in self.connections.to_dial(self.membership.own_state(), &self.replica, &mut self.dice) {
            self.dial_at(address);
        }
    }

    pub(super) fn dial_at(&mut self, address: SocketAddr) -> ConnectionId {
        let connection = ConnectionId(self.ids.next());
        self.connections.dial(connection, address, self.hello(connection), self.uptime(), &mut self.events);
        connection
    }

    pub(super) fn take_hello(&mut self, connection: ConnectionId, hello: wire::Hello) -> Result<(), Loss> {
        let greeting = self.connections.greet(connection, hello, &self.replica, &mut self.events);
        self.yield_to_namesake();
        let Some(Greeting { peer, status, cursors, displaces }) = greeting? else { return Ok(()) };
        if let Some((earlier, loss)) = displaces {
            self.close(earlier, loss);
        }
        let connected = Event::Connected { peer: peer.member.name.clone(), address: peer.address };
        let is_on_trial = self.replica.config.edge && peer.was_dialed();
        self.connections.establish(peer);
        self.replication.add(connection, &cursors, &self.replica.config);
        self.take_status(connection, status);
        self.heartbeat(connection);
        self.move_to(connection);
        self.review();
        // An edge keeps only the connection to its upstream.
        if is_on_trial && self.membership.own_state().upstream != Some(connection) {
            return Err(Loss::Unneeded);
        }
        self.events.push_back(connected);
        Ok(())
    }

    pub(super) fn take_name_taken(&mut self, connection: ConnectionId, taken: wire::NameTaken) {
        if let Some(peer) = self.peer_name(connection).map(str::to_owned)
            && let Ok(holder) = taken.address.parse::<SocketAddr>()
            && taken.is_certain
        {
            self.connections.note_namesake(holder.to_string(), peer, &self.replica.config, self.uptime());
            self.yield_to_namesake();
        }
    }

    /// A member whose name is another's gets no changes, so it must not serve.
    fn yield_to_namesake(&mut self) {
        if self.state() == State::Ready && self.connections.namesake(self.uptime()).is_some() {
            self.close_all();
            self.membership.rejoin(self.uptime(), &mut self.effects);
            self.route();
            self.review();
        }
    }

    /// Returns true if the peer's place in the cluster has changed.
    pub(super) fn take_status(&mut self, connection: ConnectionId, status: wire::Status) -> bool {
        let has_moved = self.connections.take_status(connection, status, &self.replica, &mut self.events);
        if let Some(peer) = self.connections.roster().get(connection) {
            self.replication.note_status(peer, &self.replica);
            if Stamp(peer.status.wanted) <= self.replica.latest_credible() {
                self.replica.gate.want(Stamp(peer.status.wanted));
            }
        }
        has_moved
    }

    pub(super) fn close(&mut self, connection: ConnectionId, loss: Loss) {
        let (state, dice, events) = (self.state(), &mut self.dice, &mut self.events);
        let Some(ended) = self.connections.close(connection, loss, state, &self.replica, dice, events) else {
            return;
        };
        if let Ended::Peer { member, loss } = ended {
            self.membership.peer_lost(connection);
            if let Some(stream) = self.replication.remove(connection, &mut self.replica) {
                self.stream_ended(connection, stream);
            }
            if loss != Loss::Unneeded {
                self.meter.count_loss(&loss, &member, &mut self.replica.counters);
                self.events.push_back(Event::Disconnected { peer: member.name, loss });
            }
        }
        self.events.push_back(Event::Close(connection));
    }

    /// Ends the connection with every peer, so that each begins afresh.
    pub(super) fn close_all(&mut self) {
        for connection in self.connections.roster().connections() {
            self.close(connection, Loss::Unneeded);
        }
    }

    /// Ends the connections that have gone quiet or stale, and sends the heartbeats that are due.
    pub(super) fn check_connections(&mut self) {
        let is_refused = |connection| self.replication.exchange(connection).is_some_and(Exchange::is_refused);
        let Overdue { lost, heartbeats } = self.connections.overdue(&self.replica, is_refused);
        lost.into_iter().for_each(|(connection, loss)| self.close(connection, loss));
        if let Some((upstream, loss)) = self.upstream_to_give_up() {
            self.close(upstream, loss);
        }
        heartbeats.into_iter().for_each(|connection| self.heartbeat(connection));
    }

    /// An edge whose application waits tries another core member long before the connection would end.
    fn upstream_to_give_up(&self) -> Option<(ConnectionId, Loss)> {
        let cluster = cluster!(self);
        let (upstream, _) = cluster.upstream().filter(|_| cluster.config.edge)?;
        let takes_no_requests = upstream.state() == State::Leaving && !upstream.is_protocol1();
        if self.waits() > 0 && !cluster.is_responsive(upstream) {
            Some((upstream.connection, Loss::Silent))
        } else {
            (takes_no_requests && self.decisions.requests.len() > 0)
                .then_some((upstream.connection, Loss::Left))
        }
    }

    pub(super) fn announce(&mut self) {
        let (me, gate) = (self.membership.own_state(), &self.replica.gate);
        let as_voter = (self.decisions.standing(), self.connections.meetings(), gate.whole());
        let news = Some(Announced {
            state: me.state,
            upstream: me.upstream,
            direct: self.replication.direct().to_vec(),
            wanted: gate.wanted(),
            epoch: self.epoch(),
            as_voter: self.replica.config.is_voter().then_some(as_voter),
        });
        if self.announced != news {
            self.announced = news;
            self.heartbeat_all();
        }
    }

    pub(super) fn heartbeat_all(&mut self) {
        for connection in self.connections.roster().connections() {
            self.heartbeat(connection);
        }
    }

    fn heartbeat(&mut self, connection: ConnectionId) {
        if let Some(exchange) = self.replication.exchange(connection)
            && self.state() != State::Left
        {
            let status =
                wire::Status { sent: exchange.sent().0, received: exchange.received(), ..self.status() };
            self.connections.heartbeat(connection, status, &self.replica, &mut self.events);
        }
    }

    fn hello(&self, connection: ConnectionId) -> wire::Hello {
        wire::Hello {
            protocol: PROTOCOL,
            oldest_protocol: protocol1::oldest_protocol(&self.replica),
            cluster: self.replica.config.cluster.clone(),
            member: Some(self.member()),
            attempt: connection.0,
            cursors: self.replication.cursors(),
            status: Some(wire::Status { cores: Vec::new(), ..self.status() }),
            started: self.started.0,
            // A hot edge lets any value pass.
            largest_value: if self.replica.shedding.is_some() {
                0
            } else {
                self.replica.config.largest_value() as u64
            },
        }
    }

    pub(super) fn member(&self) -> wire::Member {
        let config = &self.replica.config;
        wire::Member {
            name: config.name.clone(),
            id: config.id.0,
            address: config.address.to_string(),
            edge: config.edge,
            read_only: config.read_only,
            has_disk: config.has_disk,
            hot: self.replica.shedding.is_some(),
        }
    }

    /// Only a hot edge needs it, since any other member sees the writes that end an epoch.
    fn epoch(&self) -> u32 {
        self.replica.store.hinted_epoch().filter(|_| self.replication.hot_edges() > 0).map_or(0, u32::from)
    }

    /// What every peer is told. A heartbeat adds what concerns one of them.
    fn status(&self) -> wire::Status {
        let cluster = cluster!(self);
        let cores = cluster.roster.iter().filter(|peer| !peer.member.edge);
        wire::Status {
            state: match self.state() {
                State::Joining => wire::State::Joining,
                State::Ready => wire::State::Ready,
                State::Leaving | State::Left => wire::State::Leaving,
            }
            .into(),
            time: self.time().0,
            source: cluster.upstream().map_or(0, |(upstream, _)| upstream.member.id),
            direct: cluster.direct().to_vec(),
            sent: 0,
            received: 0,
            population: Population::first_hand(cluster).voters() as u32,
            uptime: self.uptime().as_millis() as u64,
            echo: 0,
            in_step: self.membership.is_in_step(),
            digest: self.replica.digest.root(),
            entries: self.replica.entries(),
            stale: self.staleness().map_or(0, |age| age.as_millis() as u64),
            silence: self.membership.touch().silence(self.uptime()).as_millis() as u64,
            takes_part: self.takes_part(),
            term: cluster.standing.promised,
            distance: cluster.standing.distance,
            meetings: self.connections.meetings(),
            gate: if self.replica.gate.is_open() { 0 } else { self.replica.gate.whole().0 },
            wanted: self.replica.gate.wanted().0,
            latest: if self.replica.config.edge { self.replica.clock.last().0 } else { 0 },
            epoch: self.epoch(),
            hot_edges: self.replication.hot_edges() as u32,
            cores: cores
                .map(|peer| wire::Neighbour {
                    member: Some(peer.member.clone()),
                    state: peer.status.state,
                    hot_edges: peer.status.hot_edges,
                })
                .collect(),
        }
    }
}
