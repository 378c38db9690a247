//! Applications: what they write and ask, and what they are told in return.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use covey_core::{Ack, Body, Cause, Decided, Key, RequestError, State, Ticket, Value};

use crate::confirmations::AwaitedWrite;
use crate::history::{Kind, Operation};
use crate::hot;
use crate::ledger::Mark;
use crate::operations::{self, COUNTER, CREATE, LOCK, PATCH, RENEW};
use crate::script::{HOUR, Id, Load, Memory};
use crate::world::{Action, World};

#[derive(Debug)]
pub enum Call {
    Write(AwaitedWrite),
    /// An operation on one key.
    Atomic {
        key: String,
        operation: &'static [u8],
        at: Duration,
    },
    Fetch(Vec<String>),
    /// One that the history judges.
    Turn {
        operation: Operation,
        kind: Kind,
        at: Duration,
    },
}

/// The answers to atomic operations.
#[derive(Debug, Default)]
pub struct Tally {
    pub asked: u64,
    pub under_way: usize,
    pub increments: u64,
    pub undecided: u64,
    pub refused: u64,
    pub winners: u64,
    /// Plain writes whose acknowledgement failed.
    pub unconfirmed: u64,
    /// The members that have had a probe answered.
    pub served: BTreeSet<Id>,
}

impl World {
    pub fn takes_writes(&self, id: Id) -> bool {
        self.state(id) == Some(State::Ready) && self.cluster.members[id].writes() && !self.members[id].frozen
    }

    pub fn put(&mut self, id: Id, key: &str, len: usize, ttl: Option<u64>, ack: Ack) {
        let bytes: Vec<_> = self.dice.roll().to_le_bytes().into_iter().cycle().take(len).collect();
        let deadline = ttl.map(|ttl| self.node(id).time().after(Duration::from_millis(ttl)));
        self.change(id, key, Body::Live(Value { bytes: &bytes, content_type: None, deadline }), ack);
    }

    pub fn change(&mut self, id: Id, key: &str, body: Body, ack: Ack) {
        assert!(self.takes_writes(id), "m{id} takes no writes");
        let Some(version) = self.node(id).write(Key::new(key.as_bytes()), body) else {
            let may_refuse = match self.cluster.memory {
                // Its application should have waited for what it wrote before to spread.
                _ if self.cluster.members[id].is_hot() => {
                    let len = body.value().map_or(0, |value| value.bytes.len());
                    !self.must_answer() || self.node(id).is_pressed() || len > self.cluster.hot_memory / 8
                }
                Memory::Ample => false,
                Memory::Evict(_) => !self.must_answer(),
                Memory::Reject(_) => true,
            };
            return assert!(may_refuse, "m{id} refused {key}");
        };
        self.trace(|_| format!("m{id} writes {key}@{version}, live: {}, ack: {ack}", body.value().is_some()));
        let doomed = !self.is_credible(version.stamp.time());
        assert!(!doomed || self.wrong_clock == Some(id), "guarantee 7: m{id} wrote at {version}");
        if body == Body::DeadPrefix {
            self.ledger.record_prefix(key, version, doomed);
            return self.react(id);
        }
        let cluster = &self.cluster;
        let exposed = cluster.forgets_the_absent() || (cluster.grace < HOUR && cluster.members[id].is_edge());
        let fact = self.ledger.record(key, version, body.value());
        (fact.lost, fact.exposed) = (doomed, exposed);

        let node = &self.process(id).node;
        let read = node.store().read(Key::new(key.as_bytes()), || node.time(), |version, _| version);
        let evicted = node.counters().evicted > 0 && read.is_none();
        assert!(evicted || read == body.value().map(|_| version), "guarantee 1: m{id} lacks its own {key}");
        self.react(id);
        self.process(id).witness.saw(key, Mark { version, dead: body.value().is_none() });
        if ack != Ack::Local && (ack != Ack::Disk || self.node(id).can_reach_disk()) {
            let (ticket, at, replicas) =
                (self.node(id).acknowledge_since(ack, version.stamp), self.now, self.replicas());
            let (key, is_live, departed) = (key.into(), body.value().is_some(), BTreeSet::new());
            let write = AwaitedWrite { key, version, is_live, ack, at, replicas, departed };
            self.process(id).calls.insert(ticket, Call::Write(write));
            self.react(id);
        }
    }

    pub fn request(&mut self, id: Id, key: &str, operation: &'static [u8]) {
        let ticket = self.node(id).request(Key::new(key.as_bytes()), Bytes::from_static(operation));
        self.await_answer(id, ticket, Call::Atomic { key: key.into(), operation, at: self.now });
    }

    pub fn is_asking(&mut self, id: Id, about: &str) -> bool {
        self.process(id).calls.values().any(|call| matches!(call, Call::Atomic { key, .. } if key == about))
    }

    pub fn take_turn(&mut self, id: Id, kind: Kind) {
        let operation = self.history.begin(kind);
        let key =
            Key::new(if matches!(kind, Kind::Increment | Kind::Read) { COUNTER } else { LOCK }.as_bytes());
        let ticket = match kind {
            Kind::Read => self.node(id).read(key),
            _ => self.node(id).request(key, operations::encode(kind, operation)),
        };
        self.trace(|_| format!("m{id} asks {kind:?} {operation} as {ticket:?}"));
        self.await_answer(id, ticket, Call::Turn { operation, kind, at: self.now });
    }

    fn await_answer(&mut self, id: Id, ticket: Ticket, call: Call) {
        self.process(id).calls.insert(ticket, call);
        self.tally.asked += 1;
        self.tally.under_way += 1;
        self.react(id);
    }

    pub fn run_load(&mut self, load: Load) {
        self.load = load;
        if !self.is_acting {
            self.act();
        }
    }

    /// One application's next move.
    pub fn act(&mut self) {
        let pause = match self.load {
            Load::Mixed { pause, .. } | Load::Edits { pause } | Load::Turns { pause } => 2 * pause,
            Load::Increments { .. } | Load::None => 10,
        };
        self.is_acting = self.load != Load::None;
        if self.is_acting {
            self.schedule_within(Duration::from_millis(pause), Action::Client);
        }
        let id = self.dice.below(self.members.len());
        if let (true, Load::Mixed { keys, .. }) = (self.cluster.has_hot_edges(), self.load) {
            let hot = (0..self.members.len()).filter(|id| self.cluster.members[*id].is_hot());
            hot.collect::<Vec<_>>().into_iter().for_each(|id| self.read_any(id, keys));
        }
        match self.load {
            Load::Turns { .. } if self.state(id) == Some(State::Ready) && !self.members[id].frozen => {
                (0..self.dice.pick(&[1, 1, 3])).for_each(|_| self.take_any_turn(id))
            }
            _ if !self.takes_writes(id) => {}
            Load::Mixed { keys, .. } => {
                (0..self.dice.pick(&[1, 1, 1, 2, 8])).for_each(|_| self.write_any(id, keys))
            }
            Load::Edits { .. } => (0..self.dice.pick(&[1, 1, 2, 4])).for_each(|_| self.edit_any(id)),
            Load::Increments { clients, total } => {
                let idle = clients.saturating_sub(self.tally.under_way).min(5) as u64;
                (0..idle.min(total - self.tally.asked)).for_each(|_| self.take_turn(id, Kind::Increment));
            }
            Load::Turns { .. } | Load::None => {}
        }
    }

    fn take_any_turn(&mut self, id: Id) {
        let kind = self.dice.pick(&[Kind::Increment, Kind::Acquire, Kind::Release, Kind::Read]);
        self.take_turn(id, if self.cluster.members[id].writes() { kind } else { Kind::Read });
    }

    fn edit_any(&mut self, id: Id) {
        let (key, ack) = (
            format!("k{}/document", self.dice.below(4)),
            self.dice.pick(&[Ack::Local, Ack::Quorum, Ack::All]),
        );
        match self.dice.below(20) {
            0 => self.change(id, &key, Body::Dead(Cause::Deleted), ack),
            1..5 => self.put(id, &key, 1000, None, ack),
            5..8 => self.request(id, &key, RENEW),
            _ => self.request(id, &key, PATCH),
        }
    }

    pub fn write_any(&mut self, id: Id, keys: usize) {
        let number = self.dice.below(keys);
        let key = format!("k{}/{number}", number % 8);
        let ack = if self.dice.percent(85) {
            Ack::Local
        } else {
            self.dice.pick(&[Ack::Disk, Ack::Quorum, Ack::All])
        };
        let len = match self.cluster.large_value {
            _ if self.cluster.has_hot_edges() && hot::pins().cover(Key::new(key.as_bytes())) => 8,
            _ if self.cluster.memory != Memory::Ample => self.dice.pick(&[8, 900, 3000]),
            Some(large) => self.dice.pick(&[8, 8, 8, large + 1, 4 * large]),
            None if self.cluster.has_hot_edges() => {
                self.dice.pick(&[8, 8, 100, 300, 300, 600, 600, 900, 900, 9000])
            }
            None => 8,
        };
        match self.dice.below(100) {
            0 => self.change(id, &key[..3], Body::DeadPrefix, Ack::Local),
            1..25 => self.change(id, &key, Body::Dead(Cause::Deleted), ack),
            25..40 => {
                let ttl = self.dice.pick(&[50, 1000, 4000, HOUR]);
                self.put(id, &key, len, Some(ttl), ack);
            }
            40..43 => self.request(id, &key, CREATE),
            43..45 => self.request(id, &key, RENEW),
            // Eviction would reset the counter.
            45..50 if self.cluster.memory == Memory::Ample => self.take_any_turn(id),
            _ => self.put(id, &key, len, None, ack),
        }
    }

    pub fn acknowledged(&mut self, id: Id, ticket: Ticket, is_confirmed: bool) {
        let Some(Call::Write(write)) = self.process(id).calls.remove(&ticket) else {
            panic!("m{id} acknowledged a write twice");
        };
        self.tally.unconfirmed += u64::from(!is_confirmed);
        self.judge_acknowledgement(id, &write, is_confirmed);
    }

    pub fn decided(&mut self, id: Id, ticket: Ticket, result: Result<Decided, RequestError>) {
        let call = self.process(id).calls.remove(&ticket);
        self.tally.under_way -= 1;
        self.tally.undecided += u64::from(result == Err(RequestError::Undecided));
        self.tally.refused += u64::from(matches!(result, Err(RequestError::NoMajority | RequestError::Full)));
        let may_fail = !self.must_answer();
        assert!(result.is_ok() || may_fail, "promise 4: m{id} answered {result:?} though nothing is wrong");
        match (call, result) {
            (Some(Call::Atomic { key, operation, at }), Ok(Decided { reply, version })) => {
                if key == "probe" {
                    self.tally.served.insert(id);
                } else if let Some(version) = version.filter(|_| !reply.is_empty()) {
                    self.tally.winners += 1;
                    match self.keeps_confirmations(at) {
                        true if operation == RENEW => self.ledger.confirm_renewal(&key, version),
                        true => self.ledger.confirm(&key, version, true),
                        false => {}
                    }
                }
            }
            (Some(Call::Atomic { .. }), Err(_)) => {}
            (Some(Call::Turn { operation, kind, .. }), Ok(decided)) => {
                self.took_turn(id, operation, kind, decided)
            }
            (Some(Call::Turn { operation, at, .. }), Err(RequestError::Undecided)) => {
                if at + self.process(id).node.config().ack_timeout <= self.now {
                    self.history.give_up(operation);
                }
            }
            (Some(Call::Turn { operation, .. }), Err(_)) => self.history.refuse(operation),
            (Some(Call::Write(_) | Call::Fetch(_)) | None, _) => panic!("m{id} answered a request twice"),
        }
    }

    fn took_turn(&mut self, id: Id, operation: Operation, kind: Kind, Decided { reply, version }: Decided) {
        let node = &self.process(id).node;
        let has_arrived =
            version.is_none_or(|version| node.has_reached(Key::new(COUNTER.as_bytes()), version));
        let seen = match kind {
            // A member waits for the version, and serves no reads once it leaves.
            Kind::Read if !has_arrived || node.state() != State::Ready || hot::is_hot(node) => return,
            Kind::Read => operations::read(node, false),
            _ => operations::decode(reply),
        };
        self.tally.increments += u64::from(kind == Kind::Increment);
        self.history.answer(operation, seen, version);
    }

    /// A member is about to vanish: its own calls get no answer, and its confirmations still count.
    pub fn abandon_calls(&mut self, id: Id) {
        let mut process = self.members[id].process.take().expect("it runs");
        let calls = std::mem::take(&mut process.calls).into_values();
        let requests = calls.filter(|call| !matches!(call, Call::Write(_) | Call::Fetch(_))).count();
        self.tally.under_way -= requests;
        self.tally.undecided += requests as u64;
        let others = self.members.iter_mut().flat_map(|member| &mut member.process);
        for call in others.flat_map(|other| other.calls.values_mut()) {
            if let Call::Write(write) = call
                && write.has_reached(&process.node)
            {
                write.departed.insert(id);
            }
        }
        self.members[id].process = Some(process);
    }
}
