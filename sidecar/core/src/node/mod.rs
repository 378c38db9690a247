//! One member's side of the peer protocol, as a state machine.
//!
//! A driver gives the node the time, addresses, frames and writes; it pulls frames with [`Node::poll`] as
//! fast as each connection takes them, and acts on [`Node::next_event`] after every call. Nothing is queued
//! for a slow peer but a cursor, so a writer never waits for one.

mod deltas;
mod directory;
mod doubt;
mod durable;
mod event;
mod flush;
mod inbound;
mod lifecycle;
mod link;
mod meter;
mod owner;
mod peer;
mod report;
mod round;
mod session;
mod status;
mod stream;
mod topology;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use directory::Directory;
pub use durable::{Gap, RestoreError};
pub use event::{
    Ack, BadAck, Decided, Event, Loss, Outgoing, RoundSummary, SessionId, State, Ticket, Undone,
};
use flush::Waiter;
use meter::Meter;
pub use meter::OTHER_PEERS;
use owner::Request;
pub use owner::{Current, Decider, Decision, Write};
use peer::Peer;
pub use report::{Gauges, MemberReport, Report};
use session::Stranger;
use stream::Ends;

use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{
    Body, Config, Counters, Entry, Key, Millis, Now, Observer, PeerCounters, Seq, Store, Version, wire,
};

#[derive(Debug)]
pub struct Node {
    replica: Replica,
    state: State,
    started: bool,
    joining_since: Duration,
    events: VecDeque<Event>,
    ids: u64,
    draws: u64,

    directory: Directory,
    strangers: BTreeMap<SessionId, Stranger>,
    peers: BTreeMap<SessionId, Peer>,
    /// The sessions whose streams have run dry and wait for a change.
    idle: Vec<SessionId>,
    cursors: VecDeque<wire::Cursor>,
    meter: Meter,

    source: Option<SessionId>,
    /// This member held no value when it chose its source, so none of its values can be stale.
    began_empty: bool,
    /// The voters whose streams to this member are in step.
    direct: Vec<u32>,
    /// What peers were last told.
    announced: Option<(State, Option<SessionId>, Vec<u32>)>,

    waiters: BTreeMap<u64, Waiter>,
    durable: Seq,
    /// Applications' writes, here or on an edge of this member, lie before this position.
    written_until: Seq,
    /// Some voter has everything before this position.
    shared_until: Seq,
    handed_over: bool,
    /// Since when every voter's changes have been reaching this member.
    in_step_since: Option<Duration>,

    view: Vec<u32>,
    /// When this member last had sessions with a majority of the voters.
    majority_at: Duration,
    requests: BTreeMap<u64, Request>,
    decider: Option<Box<dyn Decider>>,
}

impl Node {
    /// The node does nothing until [`Node::start`].
    pub fn new(config: Config, now: Now) -> Self {
        let mut replica = Replica::new(config);
        replica.advance(now);
        Self {
            replica,
            state: State::Joining,
            started: false,
            joining_since: now.uptime,
            events: VecDeque::new(),
            ids: 0,
            draws: 0,
            directory: Directory::default(),
            strangers: BTreeMap::new(),
            peers: BTreeMap::new(),
            idle: Vec::new(),
            cursors: VecDeque::new(),
            meter: Meter::default(),
            source: None,
            began_empty: true,
            direct: Vec::new(),
            announced: None,
            waiters: BTreeMap::new(),
            durable: Seq(0),
            written_until: Seq(0),
            shared_until: Seq(0),
            handed_over: false,
            in_step_since: None,
            view: Vec::new(),
            majority_at: now.uptime,
            requests: BTreeMap::new(),
            decider: None,
        }
    }

    /// Readers use the store directly, without the node.
    pub fn store(&self) -> Arc<Store> {
        self.replica.store.clone()
    }

    pub fn config(&self) -> &Config {
        &self.replica.config
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Tells the time. Call it before anything that may depend on it.
    pub fn advance(&mut self, now: Now) {
        let before = self.time();
        self.replica.advance(now);
        // Peers must learn of a leap before they get anything that it has made expire.
        if self.time().since(before) > self.replica.config.max_clock_skew {
            self.heartbeat_all();
        }
    }

    /// The wall time, except that it never goes back.
    pub fn time(&self) -> Millis {
        self.replica.clock.time()
    }

    pub fn set_observer(&mut self, observer: Option<Box<dyn Observer>>) {
        self.replica.observer = observer;
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Writes a value, a delete or a prefix delete under a new version. `None` if there is no room.
    /// The caller checks that the member takes writes, and the lengths of the key and the content type.
    pub fn write(&mut self, key: Key, body: Body) -> Option<Version> {
        self.replica.write(key, body).inspect(|_| self.wrote())
    }

    /// As [`Node::write`], under a version just above `base`. So the change replaces that version, and loses
    /// to every write made since, even to one that has yet to arrive.
    pub fn write_after(&mut self, base: Version, key: Key, body: Body) -> Option<Version> {
        // Two members may follow the same base, and one version must never have two values.
        let version = base.plus(1 + (self.random() >> 44) as u32);
        self.replica.write_entry(Entry { key, version, body }).inspect(|_| self.wrote())
    }

    fn wrote(&mut self) {
        self.written_until = self.replica.head();
        self.wake_streams();
    }

    /// Shows `f` the entry that decides a key's fate: its own, or a dead prefix over it.
    pub fn with_entry<R>(&self, key: Key, f: impl FnOnce(Option<Entry>) -> R) -> R {
        self.replica.with_entry(key, f)
    }

    /// Whether the key is at this version or a newer one here, live or dead.
    pub fn has_reached(&self, key: Key, version: Version) -> bool {
        self.replica.has_reached(key, version)
    }

    /// Does what is due. Call it about ten times a second, and again soon if it returns true.
    pub fn tick(&mut self) -> bool {
        if !self.started {
            return false;
        }
        self.check_sessions();
        self.check_clock();
        self.directory.age(self.uptime());
        self.schedule_repairs();
        self.share_hints();
        self.keep_meter();
        let more = self.replica.sweep(self.acknowledged());
        self.settle();
        self.withdraw_idle_flushes();
        more
    }

    /// The name of the member at the other end of a session.
    pub fn peer_name(&self, session: SessionId) -> Option<&str> {
        self.peers.get(&session).map(|peer| peer.member.name.as_str())
    }

    /// The next frame to send in a session.
    pub fn poll(&mut self, session: SessionId) -> Outgoing {
        let Some(peer) = self.peers.get_mut(&session) else {
            return match self.strangers.get_mut(&session) {
                Some(stranger) => stranger.outbox.pop().map_or(Outgoing::Idle, Outgoing::Frame),
                None => Outgoing::Finished,
            };
        };
        let (whole, round) = (self.state.is_whole(), self.ids + 1);
        let ends = Ends {
            peer: peer.id(),
            their_direct: &peer.status.direct,
            our_direct: &self.direct,
            whole,
            staying: self.state == State::Ready,
            round,
        };
        let (backlog, overflows) = (peer.backlog(&self.replica), self.replica.counters.log_overflows);
        let frame = match peer.outbox.pop() {
            None if self.state == State::Left => return Outgoing::Finished,
            None => peer.stream.as_mut().and_then(|stream| stream.poll(&mut self.replica, &ends)),
            frame => frame,
        };
        if self.replica.counters.log_overflows > overflows {
            self.meter.of(&peer.member).discarded += backlog;
            self.events.push_back(Event::Overflowed { peer: peer.member.name.clone(), changes: backlog });
        }
        let Some(frame) = frame else {
            if !std::mem::replace(&mut peer.parked, true) && !self.idle.contains(&session) {
                self.idle.push(session);
            }
            return Outgoing::Idle;
        };
        if let Frame::Open(_) = frame {
            self.ids = round;
            peer.inbound.doubt.round_began();
            let bootstrap = peer.state() == State::Joining && peer.follows(self.replica.config.id) && whole;
            self.events.push_back(Event::RoundStarted { session, peer: peer.member.name.clone(), bootstrap });
        }
        Self::count(&frame, &mut self.replica.counters, self.meter.of(&peer.member));
        Outgoing::Frame(frame)
    }

    fn count(frame: &Frame, counters: &mut Counters, peer: &mut PeerCounters) {
        let bytes = frame.encoded_len() as u64;
        counters.bytes_sent += bytes;
        peer.bytes_sent += bytes;
        match frame {
            Frame::Batch(batch) if batch.purpose() == wire::Purpose::Live => {
                counters.batches_sent += 1;
                counters.entries_sent += u64::from(batch.count);
                peer.batches_sent += 1;
                peer.entries_sent += u64::from(batch.count);
            }
            Frame::Batch(_)
            | Frame::Open(_)
            | Frame::Ask(_)
            | Frame::Tell(_)
            | Frame::End(_)
            | Frame::Done(_) => {
                counters.repair_bytes_sent += bytes;
            }
            _ => {}
        }
    }

    /// Sends a frame ahead of whatever the stream still has to send.
    fn send(&mut self, session: SessionId, frame: Frame) {
        self.peers.entry(session).and_modify(|peer| peer.outbox.push(frame));
        self.wake(session);
    }

    /// Sends a frame after every change made so far.
    fn send_in_order(&mut self, session: SessionId, frame: Frame) {
        if let Some(stream) = self.peers.get_mut(&session).and_then(|peer| peer.stream.as_mut()) {
            stream.push_barrier(self.replica.head(), frame);
            self.wake(session);
        }
    }

    fn wake(&mut self, session: SessionId) {
        if self.peers.get_mut(&session).is_some_and(|peer| std::mem::take(&mut peer.parked)) {
            self.events.push_back(Event::Wake(session));
        }
    }

    fn wake_streams(&mut self) {
        while let Some(session) = self.idle.pop() {
            self.wake(session);
        }
    }

    fn uptime(&self) -> Duration {
        self.replica.clock.uptime()
    }

    fn next_id(&mut self) -> u64 {
        self.ids += 1;
        self.ids
    }

    fn random(&mut self) -> u64 {
        self.draws += 1;
        xxh3_64_with_seed(&self.draws.to_le_bytes(), self.replica.config.seed)
    }
}
