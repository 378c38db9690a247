//! Connections as TCP gives them: ordered bytes with a bounded window, which can be late, stall or be reset.
//! A lost packet is sent again, so it shows as a delay of all that follows it.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use covey_core::{ConnectionId, Loss, Outgoing, wire};
use prost::Message;

use crate::member::address;
use crate::script::Id;
use crate::world::{Action, World};

const RETRANSMISSION: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub struct Network {
    pub delay: Duration,
    pub loss_percent: usize,
    pub window: usize,
    pub bandwidth: Option<u64>,
    pub blocked: BTreeSet<(Id, Id)>,
    /// Connection `n` has the sockets `2n`, which dialed, and `2n + 1`.
    sockets: Vec<Socket>,
}

#[derive(Debug)]
struct Socket {
    member: Id,
    /// Absent before the connection is accepted and after it is dropped.
    connection: Option<ConnectionId>,
    writable: bool,
    wants_to_write: bool,
    inbox: VecDeque<(Duration, Packet)>,
    inbox_bytes: usize,
}

#[derive(Debug)]
enum Packet {
    Connect,
    Accept,
    Data(Vec<u8>),
    End(Loss),
}

impl Network {
    pub fn new() -> Self {
        let (blocked, sockets) = Default::default();
        Self {
            delay: Duration::from_millis(2),
            loss_percent: 0,
            window: 64 << 10,
            bandwidth: None,
            blocked,
            sockets,
        }
    }

    /// Whether it carries more than the heaviest load writes.
    pub fn keeps_up(&self) -> bool {
        self.window as f64 / self.delay.as_secs_f64() > 1e6 && self.loss_percent == 0
    }
}

impl World {
    pub fn dial(&mut self, from: Id, connection: ConnectionId, to: Id) {
        let socket = self.network.sockets.len();
        for (member, connection) in [(from, Some(connection)), (to, None)] {
            let inbox = VecDeque::new();
            let socket =
                Socket { member, connection, writable: false, wants_to_write: true, inbox, inbox_bytes: 0 };
            self.network.sockets.push(socket);
        }
        self.process(from).sockets.insert(connection, socket);
        self.transmit(socket, Packet::Connect);
    }

    fn transmit(&mut self, from: usize, packet: Packet) {
        let mut arrival = self.now + self.dice.up_to(self.network.delay);
        if self.dice.percent(self.network.loss_percent) {
            arrival += RETRANSMISSION;
        }
        let to = &mut self.network.sockets[from ^ 1];
        if let Packet::Data(bytes) = &packet {
            to.inbox_bytes += bytes.len();
        }
        arrival = arrival.max(to.inbox.back().map_or(arrival, |(last, _)| *last));
        if let (Packet::Data(bytes), Some(rate)) = (&packet, self.network.bandwidth) {
            arrival += Duration::from_secs_f64(bytes.len() as f64 / rate as f64);
        }
        to.inbox.push_back((arrival, packet));
        self.schedule(arrival - self.now, Action::Read(from ^ 1));
    }

    pub fn wake(&mut self, socket: usize) {
        self.network.sockets[socket].wants_to_write = true;
        self.schedule_within(Duration::from_micros(500), Action::Write(socket));
    }

    pub fn write(&mut self, at: usize) {
        while let Socket {
            member, connection: Some(connection), writable: true, wants_to_write: true, ..
        } = self.network.sockets[at]
            && self.network.sockets[at ^ 1].inbox_bytes < self.network.window
            && !self.members[member].frozen
        {
            match self.node(member).poll(connection) {
                Outgoing::Frame(body) => {
                    self.trace(|world| describe(member, world.network.sockets[at ^ 1].member, &body));
                    let frame = wire::Frame { body: Some(body), traceparent: String::new() };
                    let bytes = frame.encode_to_vec();
                    self.transcribe(&bytes);
                    self.transmit(at, Packet::Data(bytes));
                }
                Outgoing::Idle => self.network.sockets[at].wants_to_write = false,
                Outgoing::Finished => {
                    self.network.sockets[at].writable = false;
                    self.transmit(at, Packet::End(Loss::Broken("it closed the connection".into())));
                }
            }
            self.react(member);
        }
    }

    pub fn read(&mut self, at: usize) {
        let (from, to) = (self.network.sockets[at ^ 1].member, self.network.sockets[at].member);
        while !self.network.blocked.contains(&(from, to))
            && !self.members[to].frozen
            && !self.members[to].powered_off
            && let Some((_, packet)) =
                self.network.sockets[at].inbox.pop_front_if(|(due, _)| *due <= self.now)
        {
            if let Packet::Data(bytes) = &packet {
                self.network.sockets[at].inbox_bytes -= bytes.len();
                if self.network.sockets[at ^ 1].wants_to_write {
                    self.wake(at ^ 1);
                }
            }
            match (packet, self.network.sockets[at].connection) {
                (Packet::Connect, _) => self.accept(at),
                (Packet::End(_), None) => {}
                (_, None) => self.transmit(at, Packet::End(Loss::Broken("connection reset".into()))),
                (Packet::Accept, Some(_)) => {
                    self.network.sockets[at].writable = true;
                    self.wake(at);
                }
                (Packet::Data(bytes), Some(connection)) => {
                    let frame = wire::Frame::decode(&*bytes).expect("a frame decodes");
                    self.node(to).receive(connection, frame.body);
                }
                (Packet::End(loss), Some(connection)) => self.node(to).closed(connection, loss),
            }
            self.react(to);
        }
    }

    fn accept(&mut self, at: usize) {
        let (remote, member) =
            (address(self.network.sockets[at ^ 1].member), self.network.sockets[at].member);
        if !self.is_running(member) {
            return self.transmit(at, Packet::End(Loss::Refused));
        }
        let Some(connection) = self.node(member).accept(remote.ip()) else {
            return self.transmit(at, Packet::End(Loss::Left));
        };
        self.process(member).sockets.insert(connection, at);
        (self.network.sockets[at].connection, self.network.sockets[at].writable) = (Some(connection), true);
        self.transmit(at, Packet::Accept);
        self.wake(at);
    }

    /// Drops one end of a connection. What it has sent may or may not still arrive.
    pub fn hang_up(&mut self, at: usize, silently: bool) {
        self.network.sockets[at].connection = None;
        if self.dice.percent(50) {
            let other = &mut self.network.sockets[at ^ 1];
            other.inbox.truncate(self.dice.below(other.inbox.len() + 1));
        }
        if !silently {
            self.transmit(at, Packet::End(Loss::Broken("connection reset".into())));
        }
    }

    pub fn reset_connections(&mut self, member: Id, other: Id) {
        let sockets = &self.network.sockets;
        let between =
            (0..sockets.len()).filter(|at| (sockets[*at].member, sockets[at ^ 1].member) == (member, other));
        for connection in between.filter_map(|at| sockets[at].connection).collect::<Vec<_>>() {
            self.node(member).closed(connection, Loss::Broken("connection reset".into()));
            self.react(member);
        }
    }

    /// Lets everything move that was held up.
    pub fn unstall(&mut self) {
        for at in 0..self.network.sockets.len() {
            if !self.network.sockets[at].inbox.is_empty() {
                self.schedule_within(RETRANSMISSION, Action::Read(at));
            }
            if self.network.sockets[at].connection.is_some() {
                self.schedule(Duration::ZERO, Action::Write(at));
            }
        }
    }
}

fn describe(from: Id, to: Id, body: &wire::frame::Body) -> String {
    use wire::frame::Body;
    let text = match body {
        Body::Batch(batch) => {
            let entries = covey_core::unpack(batch).unwrap_or_default().into_iter().map(|entry| {
                let fate = if entry.is_live() { "Live".into() } else { format!("{:?}", entry.body) };
                format!("{}@{} {fate}", entry.key.name.escape_ascii(), entry.version)
            });
            let deltas = batch.deltas.iter().map(|delta| format!("{:x?}", delta.steps));
            format!("{:?} {}", batch.purpose(), entries.chain(deltas).collect::<Vec<_>>().join(", "))
        }
        Body::Fragment(it) => {
            format!("Fragment {:?} {}+{} of {}", it.lane(), it.offset, it.bytes.len(), it.total)
        }
        Body::Hello(_) => "Hello".into(),
        Body::Tell(tell) => format!("Tell {}", tell.round),
        Body::End(end) => format!("{:?}", wire::End { floors: Vec::new(), ..end.clone() }),
        Body::Status(status) => format!("{:x?}", wire::Status { cores: Vec::new(), ..status.clone() }),
        other => format!("{other:x?}"),
    };
    format!("m{from} > m{to} {text}")
}
