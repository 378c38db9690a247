//! Requests on their way to the decider, and answers on their way back.
//!
//! Each member that a request passes keeps it until it has the answer, and sends it again when its route
//! changes. The decider recognises the copies. All of them are void when the origin stops waiting, so what is
//! answered after that shows for good whether the request was acted on.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use bytes::Bytes;

use super::outcome;
use crate::node::cluster::Cluster;
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::node::numbers::Ids;
use crate::node::{ConnectionId, Decided, Event, Loss, RequestError, State, Ticket};
use crate::wire::{self, frame::Body as Frame};
use crate::{Key, MAX_KEY_LEN, WriterId};

/// Names a request on every member: by the one that an application gave it to, and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId {
    pub origin: u32,
    pub number: u64,
}

impl RequestId {
    pub fn of(request: &wire::Request) -> Self {
        Self { origin: request.origin, number: request.id }
    }
}

/// Where requests go from this member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// Nowhere for now.
    #[default]
    Unknown,
    /// Nowhere, and no majority has been in reach for a while.
    Hopeless,
    /// This member decides, in this term.
    Here(u64),
    Via(ConnectionId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Caller {
    Application(Ticket),
    Peer { connection: ConnectionId, id: RequestId },
}

#[derive(Debug)]
struct Request {
    caller: Caller,
    /// The peers from which further copies have come.
    others: Vec<Caller>,
    frame: wire::Request,
    deadline: Duration,
    /// Where the latest copy has gone.
    sent: Option<Route>,
    /// This member or an earlier copy's receiver may have acted on it.
    may_be_done: bool,
    /// That receiver does not recognise copies.
    is_unique: bool,
    /// As in its Answer.
    untouched: u64,
}

#[derive(Debug, Default)]
pub struct Requests(BTreeMap<RequestId, Request>);

impl Requests {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn contains(&self, id: RequestId) -> bool {
        self.0.contains_key(&id)
    }

    /// Those of each origin are in the order in which they were made.
    pub fn ids(&self) -> Vec<RequestId> {
        self.0.keys().copied().collect()
    }

    /// Takes an application's request, which is a read if it has no operation.
    pub fn submit(
        &mut self,
        ticket: Ticket,
        key: Key,
        operation: Option<Bytes>,
        cluster: &Cluster,
    ) -> RequestId {
        let (space, key, is_read) =
            (key.space.0.into(), Bytes::copy_from_slice(key.name), operation.is_none());
        let frame = wire::Request {
            space,
            key,
            operation: operation.unwrap_or_default(),
            is_read,
            ..Default::default()
        };
        self.insert(Caller::Application(ticket), self.as_origin(ticket.0, frame, cluster), cluster)
    }

    /// `None` if it is ignored. The Farewell of a member that is leaving will say so.
    pub fn take_request(
        &mut self,
        peer: &Peer,
        frame: wire::Request,
        cluster: &Cluster,
        ids: &mut Ids,
    ) -> Result<Option<RequestId>, Loss> {
        if (peer.member.read_only && !frame.is_read)
            || frame.key.len() > MAX_KEY_LEN
            || frame.space > u8::MAX.into()
        {
            return Err(Loss::Violation("a request that it may not make".into()));
        }
        Ok((cluster.me.state == State::Ready).then(|| {
            let caller = Caller::Peer { connection: peer.connection, id: RequestId::of(&frame) };
            let frame = if frame.origin == 0 { self.as_origin(ids.next(), frame, cluster) } else { frame };
            self.insert(caller, frame, cluster)
        }))
    }

    fn as_origin(&self, id: u64, frame: wire::Request, cluster: &Cluster) -> wire::Request {
        let (origin, timeout) = (cluster.config.id.0, cluster.config.ack_timeout.as_millis() as u64);
        let mut own = self.0.range(RequestId { origin, number: 0 }..RequestId { origin, number: id });
        let oldest = own.next().map_or(id, |(first, _)| first.number);
        wire::Request { id, origin, oldest, timeout, until: u64::MAX, ..frame }
    }

    fn insert(&mut self, caller: Caller, frame: wire::Request, cluster: &Cluster) -> RequestId {
        let deadline =
            cluster.now().saturating_add(cluster.config.ack_timeout).min(Duration::from_millis(frame.until));
        let id = RequestId::of(&frame);
        match self.0.entry(id) {
            Entry::Occupied(known) => {
                let known = known.into_mut();
                known
                    .others
                    .extend((known.caller != caller && !known.others.contains(&caller)).then_some(caller));
            }
            Entry::Vacant(new) => {
                let others = Vec::new();
                new.insert(Request {
                    caller,
                    others,
                    frame,
                    deadline,
                    sent: None,
                    may_be_done: false,
                    is_unique: false,
                    untouched: 0,
                });
            }
        }
        id
    }

    /// Sends a request along the route, or ends it. True if it is now for this member to decide.
    pub fn dispatch(
        &mut self,
        id: RequestId,
        route: Route,
        cluster: &Cluster,
        effects: &mut Effects,
    ) -> bool {
        let Some(request) = self.0.get_mut(&id) else { return false };
        let may_be_done =
            !request.frame.is_read && (request.may_be_done || matches!(request.sent, Some(Route::Via(_))));
        let is_over = cluster.now() >= request.deadline || cluster.me.state == State::Left;
        let is_stranded = request.is_unique && request.sent.is_none();
        if is_over || is_stranded || (route == Route::Hopeless && !may_be_done) {
            let error = if may_be_done { RequestError::Undecided } else { RequestError::NoMajority };
            self.finish(id, Err(error), None, cluster, effects);
            return false;
        } else if request.sent == Some(route) || request.is_unique {
            return false;
        }
        match route {
            Route::Unknown | Route::Hopeless => return false,
            Route::Here(_) => {}
            Route::Via(connection) => {
                let Some(peer) = cluster.roster.get(connection) else { return false };
                if peer.is_protocol1() && (may_be_done || request.frame.is_read) {
                    return false;
                }
                request.is_unique = peer.is_protocol1();
                request.forward(peer, cluster, effects);
            }
        }
        (request.sent, request.may_be_done) = (Some(route), may_be_done);
        matches!(route, Route::Here(_))
    }

    /// The request, unless its time is over. From now on it may have been done.
    pub fn begin_deciding(&mut self, id: RequestId, now: Duration) -> Option<&wire::Request> {
        let request = self.0.get_mut(&id).filter(|request| now < request.deadline)?;
        request.may_be_done = true;
        Some(&request.frame)
    }

    pub fn note_untouched(&mut self, id: RequestId, untouched: u64) {
        self.0.entry(id).and_modify(|request| request.untouched = untouched);
    }

    pub fn take_answer(
        &mut self,
        peer: &Peer,
        answer: wire::Answer,
        cluster: &Cluster,
        effects: &mut Effects,
    ) {
        let id = RequestId { origin: answer.origin, number: answer.id };
        let Some(request) = self.0.get_mut(&id) else { return };
        let is_latest = request.sent == Some(Route::Via(peer.connection));
        let untouched = answer.untouched;
        match outcome::read(answer) {
            None if is_latest => (request.sent, request.is_unique) = (None, false),
            None => {}
            // Another copy may still get through.
            Some(Err(RequestError::Undecided)) if !request.is_unique => request.may_be_done = true,
            Some(Err(RequestError::NoMajority)) if !is_latest => {}
            Some(Err(RequestError::NoMajority)) if request.may_be_done => request.sent = None,
            Some(result) => {
                request.untouched = untouched;
                self.finish(id, result, peer.is_voter().then(|| peer.id()), cluster, effects);
            }
        }
    }

    /// The peer has left without acting on the requests that it has not answered.
    pub fn take_farewell(&mut self, connection: ConnectionId) {
        for request in self.0.values_mut().filter(|request| request.sent == Some(Route::Via(connection))) {
            (request.sent, request.is_unique) = (None, false);
        }
    }

    /// A request that is not among the `unsent` frames of a lost stream may have been acted on.
    pub fn stream_ended(&mut self, connection: ConnectionId, unsent: &[Frame]) {
        for (id, request) in
            self.0.iter_mut().filter(|(_, request)| request.sent == Some(Route::Via(connection)))
        {
            let is_unsent =
                unsent.iter().any(|frame| matches!(frame, Frame::Request(it) if RequestId::of(it) == *id));
            request.sent = None;
            request.may_be_done |= !is_unsent;
            request.is_unique &= !is_unsent;
        }
    }

    /// Answers the callers, behind the decision's entries, which came from the voter `via` or were made here.
    pub fn finish(
        &mut self,
        id: RequestId,
        result: Result<Decided, RequestError>,
        via: Option<WriterId>,
        cluster: &Cluster,
        effects: &mut Effects,
    ) {
        let Some(Request { caller, others, untouched, .. }) = self.0.remove(&id) else { return };
        for other in others {
            other.answer(result.clone(), untouched, via, cluster, effects);
        }
        caller.answer(result, untouched, via, cluster, effects);
    }
}

impl Caller {
    fn answer(
        self,
        result: Result<Decided, RequestError>,
        untouched: u64,
        via: Option<WriterId>,
        cluster: &Cluster,
        effects: &mut Effects,
    ) {
        let (connection, RequestId { origin, number }) = match self {
            Self::Application(ticket) => return effects.event(Event::Decided { ticket, result }),
            Self::Peer { connection, id } => (connection, id),
        };
        let Some(peer) = cluster.roster.get(connection) else { return };
        // A peer of protocol 1 waits for the version itself, and cannot ask again if the stream ends.
        let follows_entries = result.is_ok() && !peer.is_protocol1();
        let answer = Frame::Answer(wire::Answer { id: number, origin, untouched, ..outcome::write(result) });
        if follows_entries {
            effects.extend(
                via.filter(|via| peer.hears_directly(*via)).map(|via| Effect::Relay(connection, via)),
            );
            effects.send_in_order(connection, answer);
        } else {
            effects.send(connection, answer);
        }
    }
}

impl Request {
    /// It follows its caller's earlier writes, which the next member may not be getting first hand any more.
    fn forward(&self, to: &Peer, cluster: &Cluster, effects: &mut Effects) {
        if let Caller::Peer { connection, .. } = self.caller
            && let Some(caller) =
                cluster.roster.get(connection).filter(|caller| to.hears_directly(caller.id()))
        {
            effects.push(Effect::Relay(to.connection, caller.id()));
        }
        let request = wire::Request { until: to.uptime_by(self.deadline), ..self.frame.clone() };
        effects.send_in_order(to.connection, Frame::Request(request));
    }
}
