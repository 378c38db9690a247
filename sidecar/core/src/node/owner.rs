//! Writes that depend on what a key holds. One voter, the key's *owner*, decides them one at a time.
//!
//! Owners are chosen by rendezvous hashing over the *view*: the voters that have declared themselves Ready
//! in their streams. A member decides only while its view is a majority and every member in it has declared
//! the same view. Declarations are barriers, so by then the member has all that earlier owners decided; and
//! a decision is answered only once a majority has it, so every later view includes a member that knows it.

use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::flush::Client;
use super::peer::Peer;
use super::stream::Stream;
use super::{Decided, Event, Loss, Node, SessionId, State, Ticket, Undone};
use crate::wire::frame::Body;
use crate::wire::{self, Reach, Verdict};
use crate::{Cause, Edit, Key, KeyBuf, MAX_KEY_LEN, Millis, Space, Stamp, Value, Version, WriterId};

/// A member that has only just lost its majority holds requests this long, since a session may be on its way.
const MINORITY_PATIENCE: Duration = Duration::from_secs(1);

/// Gives operations their meaning. The core only carries them to the owner.
pub trait Decider: Debug + Send {
    /// Runs at the owner, under the node's lock and the key's shard lock.
    fn decide(&mut self, operation: &[u8], key: Key, current: Current, now: Millis) -> Decision;
}

/// What the owner holds of a key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Current<'a> {
    /// Also of a dead entry, while that is remembered.
    pub version: Option<Version>,
    pub value: Option<Value<'a>>,
}

#[derive(Debug, Default)]
pub struct Decision {
    pub write: Option<Write>,
    /// For the caller.
    pub reply: Bytes,
    /// The write follows this version, which must not be below the key's. See [`Node::write_after`].
    pub after: Option<Version>,
    /// The answer waits for every connected member, and not only for a majority.
    pub everywhere: bool,
}

#[derive(Debug)]
pub enum Write {
    /// The content type must not be longer than [`crate::MAX_CONTENT_TYPE_LEN`].
    Put {
        bytes: Bytes,
        content_type: Option<Bytes>,
        deadline: Option<Millis>,
    },
    /// As a put of the edited value. Peers that hold the current value are sent only the edit.
    Edit {
        edit: Edit,
        content_type: Option<Bytes>,
        deadline: Option<Millis>,
    },
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Caller {
    Application(Ticket),
    Peer { session: SessionId, id: u64, is_voter: bool },
}

#[derive(Debug)]
pub(super) struct Request {
    caller: Caller,
    key: KeyBuf,
    operation: Bytes,
    deadline: Duration,
    sent_to: Option<SessionId>,
}

impl Node {
    pub fn set_decider(&mut self, decider: Box<dyn Decider>) {
        self.decider = Some(decider);
    }

    /// Has the key's owner decide an operation, after every write made here so far.
    /// [`Event::Decided`] follows, perhaps at once.
    pub fn request(&mut self, key: Key, operation: Bytes) -> Ticket {
        let ticket = Ticket(self.next_id());
        self.enqueue(Caller::Application(ticket), key, operation);
        ticket
    }

    pub(super) fn take_request(&mut self, session: SessionId, request: wire::Request) -> Result<(), Loss> {
        let peer = self
            .peers
            .get(&session)
            .filter(|peer| !peer.member.read_only && request.key.len() <= MAX_KEY_LEN);
        let (Some(peer), Ok(space)) = (peer, request.space.try_into()) else {
            return Err(Loss::Violation("a request that it may not make".into()));
        };
        let caller = Caller::Peer { session, id: request.id, is_voter: peer.is_voter() };
        self.enqueue(caller, Key { space: Space(space), name: &request.key }, request.operation.clone());
        Ok(())
    }

    fn enqueue(&mut self, caller: Caller, key: Key, operation: Bytes) {
        let (id, deadline) = (self.next_id(), self.uptime().saturating_add(self.replica.config.ack_timeout));
        self.requests.insert(id, Request { caller, key: key.to_buf(), operation, deadline, sent_to: None });
        self.route(id);
    }

    fn has_majority(&self) -> bool {
        self.peers.values().filter(|peer| peer.is_voter()).count() >= self.population() / 2
    }

    pub(super) fn update_view(&mut self) {
        if self.has_majority() {
            self.majority_at = self.uptime();
        }
        let config = &self.replica.config;
        self.view.clear();
        if self.is_in_mesh() {
            let declared = self
                .peers
                .values()
                .filter(|peer| peer.is_voter() && peer.inbound.synced && peer.view.contains(&peer.member.id));
            self.view.extend(
                declared
                    .map(|peer| peer.member.id)
                    .chain((self.state == State::Ready).then_some(config.id.0)),
            );
            self.view.sort_unstable();
        }
        let mut stale = Vec::new();
        for (session, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.is_voter()) {
            if let Some(stream) = peer.stream.as_mut().filter(|stream| stream.view != self.view) {
                stream.view.clone_from(&self.view);
                stale.push(*session);
            }
        }
        for session in stale {
            self.send_in_order(session, Body::View(wire::View { members: self.view.clone() }));
        }
    }

    fn view_members(&self) -> impl Iterator<Item = (&SessionId, &Peer)> {
        self.peers.iter().filter(|(_, peer)| self.view.contains(&peer.member.id))
    }

    /// An owner that is cut off or was paused must fall silent before the others give it up and choose another.
    /// Frames may have waited in a buffer, so only an echo of its own clock shows that it is still heard.
    fn is_in_touch(&self) -> bool {
        let lease = self.replica.config.peer_timeout / 4 * 3;
        let is_fresh =
            |peer: &Peer| self.uptime().saturating_sub(Duration::from_millis(peer.status.echo)) <= lease;
        self.view_members().filter(|(_, peer)| is_fresh(peer)).count() >= self.population() / 2
    }

    /// The key's owner, if the view is agreed.
    fn owner(&self, key: Key) -> Option<WriterId> {
        let agreed = self.view.len() > self.population() / 2
            && self.is_in_touch()
            && self.view_members().all(|(_, peer)| peer.view == self.view && !peer.inbound.doubt.is_open());
        let weight =
            |member: &&u32| xxh3_64_with_seed(key.name, u64::from(**member) << 8 | u64::from(key.space.0));
        self.view.iter().max_by_key(weight).filter(|_| agreed).map(|member| WriterId(*member))
    }

    pub(super) fn route_requests(&mut self) {
        self.requests.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.route(id));
    }

    fn route(&mut self, id: u64) {
        let Some(request) = self.requests.get(&id) else { return };
        let config = &self.replica.config;
        if self.uptime() >= request.deadline || self.state == State::Left {
            return self.finish(
                id,
                Err(if request.sent_to.is_some() { Undone::Undecided } else { Undone::NoMajority }),
            );
        } else if request.sent_to.is_some() {
            return;
        }
        let next = if !config.is_voter() {
            self.source.filter(|_| self.source().is_some_and(|source| source.state() == State::Ready))
        } else if self.state != State::Ready && matches!(request.caller, Caller::Peer { .. }) {
            return self.turn_away(id);
        } else if !self.has_majority() && self.uptime() > self.majority_at + MINORITY_PATIENCE {
            return self.finish(id, Err(Undone::NoMajority));
        } else {
            match self.owner(request.key.as_key()) {
                Some(owner) if owner == config.id => return self.decide(id),
                Some(_) if matches!(request.caller, Caller::Peer { is_voter: true, .. }) => {
                    return self.turn_away(id);
                }
                owner => {
                    self.peers.iter().find(|(_, peer)| Some(peer.id()) == owner).map(|(session, _)| *session)
                }
            }
        };
        let Some(session) = next.filter(|session| self.peers[session].stream.is_some()) else { return };
        let (space, key) = (request.key.space.0.into(), Bytes::copy_from_slice(&request.key.name));
        self.send_in_order(
            session,
            Body::Request(wire::Request { id, space, key, operation: request.operation.clone() }),
        );
        self.requests.entry(id).and_modify(|request| request.sent_to = Some(session));
    }

    fn decide(&mut self, id: u64) {
        let Some(Request { caller, key, operation, .. }) = self.requests.remove(&id) else { return };
        let (key, now) = (key.as_key(), self.replica.clock.time());
        let (version, Decision { write, reply, after, everywhere }) = self.replica.with_entry(key, |entry| {
            let version = entry.map(|entry| entry.version);
            let current = Current {
                version,
                value: entry.and_then(|entry| entry.body.value()).filter(|value| !value.is_expired(now)),
            };
            (
                version,
                self.decider
                    .as_mut()
                    .map(|decider| decider.decide(&operation, key, current, now))
                    .unwrap_or_default(),
            )
        });
        let Some(write) = write else { return self.answer(caller, Ok(Decided { reply, version })) };
        match self.carry_out(key, write, after) {
            None => self.answer(caller, Err(Undone::Full)),
            version => {
                let (decided, view) =
                    (Decided { reply, version }, self.view_members().map(|(session, _)| *session).collect());
                self.wait(Client::Decision { caller, decided, view, everywhere }, Reach::Quorum, 0);
            }
        }
    }

    fn carry_out(&mut self, key: Key, write: Write, after: Option<Version>) -> Option<Version> {
        let store = |node: &mut Self, body: crate::Body| match after {
            Some(base) => node.write_after(base, key, body),
            None => node.write(key, body),
        };
        let put = |node: &mut Self, bytes: &[u8], content_type: Option<Bytes>, deadline| {
            store(node, crate::Body::Live(Value { bytes, content_type: content_type.as_deref(), deadline }))
        };
        match write {
            Write::Delete => store(self, crate::Body::Dead(Cause::Deleted)),
            Write::Put { bytes, content_type, deadline } => put(self, &bytes, content_type, deadline),
            Write::Edit { edit, content_type, deadline } => {
                let (bytes, base, step) = self.replica.edited(key, edit)?;
                let version = put(self, &bytes, content_type, deadline)?;
                self.replica.derived((key, version, bytes.len()), base, &[step]);
                Some(version)
            }
        }
    }

    fn turn_away(&mut self, id: u64) {
        if let Some(Request { caller: Caller::Peer { session, id, .. }, .. }) = self.requests.remove(&id) {
            self.send(
                session,
                Body::Answer(wire::Answer { id, verdict: Verdict::NotOwner.into(), ..Default::default() }),
            );
        }
    }

    fn finish(&mut self, id: u64, result: Result<Decided, Undone>) {
        if let Some(request) = self.requests.remove(&id) {
            self.answer(request.caller, result);
        }
    }

    pub(super) fn answer(&mut self, caller: Caller, result: Result<Decided, Undone>) {
        let (session, id) = match caller {
            Caller::Application(ticket) => return self.events.push_back(Event::Decided { ticket, result }),
            Caller::Peer { session, id, .. } => (session, id),
        };
        let (verdict, reply, version) = match result {
            Ok(Decided { reply, version }) => (Verdict::Decided, reply, version),
            Err(Undone::NoMajority) => (Verdict::NoMajority, Bytes::new(), None),
            Err(Undone::Undecided) => (Verdict::Undecided, Bytes::new(), None),
            Err(Undone::Full) => (Verdict::Full, Bytes::new(), None),
        };
        let Version { stamp: Stamp(stamp), writer: WriterId(writer) } = version.unwrap_or_default();
        self.send(session, Body::Answer(wire::Answer { id, verdict: verdict.into(), reply, stamp, writer }));
    }

    pub(super) fn take_answer(&mut self, session: SessionId, answer: wire::Answer) {
        let Some(request) =
            self.requests.get_mut(&answer.id).filter(|request| request.sent_to == Some(session))
        else {
            return;
        };
        let version = (answer.stamp != 0)
            .then_some(Version { stamp: Stamp(answer.stamp), writer: WriterId(answer.writer) });
        let result = match Verdict::try_from(answer.verdict).unwrap_or(Verdict::Undecided) {
            // It is routed again when the view changes, or at the next tick.
            Verdict::NotOwner => return request.sent_to = None,
            Verdict::Decided => Ok(Decided { reply: answer.reply, version }),
            Verdict::NoMajority => Err(Undone::NoMajority),
            Verdict::Undecided => Err(Undone::Undecided),
            Verdict::Full => Err(Undone::Full),
        };
        self.finish(answer.id, result);
        self.check_departure();
    }

    /// The peer has left without acting on these, so they go elsewhere.
    pub(super) fn reclaim_requests(&mut self, session: SessionId) {
        for request in self.requests.values_mut() {
            request.sent_to.take_if(|sent_to| *sent_to == session);
        }
    }

    /// A request that never left a lost stream goes elsewhere. One that did may have been decided.
    pub(super) fn recall_requests(&mut self, session: SessionId, stream: &mut Stream) {
        let affected = self.requests.iter().filter(|(_, request)| request.sent_to == Some(session));
        for id in affected.map(|(id, _)| *id).collect::<Vec<_>>() {
            if stream.withdraw(|frame| matches!(frame, Body::Request(request) if request.id == id)) {
                self.requests.entry(id).and_modify(|request| request.sent_to = None);
            } else {
                self.finish(id, Err(Undone::Undecided));
            }
        }
    }
}
