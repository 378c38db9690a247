//! Which part takes which frame. Whatever frames hold, they can end their own connection and no more.

use super::connections::{Peer, Stage};
use super::replication::{self, Admission};
use super::{ConnectionId, Event, Loss, Node, State, fences, protocol1};
use crate::Stamp;
use crate::wire::{self, frame::Body as Frame};

impl Node {
    /// Takes a frame. One that this release does not know has no body, and counts as a sign of life.
    pub fn receive(&mut self, connection: ConnectionId, frame: Option<Frame>) {
        let (state, now) = (self.state(), self.uptime());
        let result = match (self.connections.hear(connection, state, now), frame) {
            (Stage::Established, Some(mut frame)) if state != State::Left => {
                if let Some(peer) =
                    self.connections.roster().get(connection).filter(|peer| peer.is_protocol1())
                {
                    protocol1::fill_in(&mut frame, peer, &self.replica);
                }
                match frame {
                    Frame::Fragment(fragment) => self.take_fragment(connection, &fragment),
                    Frame::FragmentTaken(_) => {
                        self.connections.take_confirmation(connection, &self.replica, &mut self.events);
                        Ok(())
                    }
                    frame => self.take_in_order(connection, frame),
                }
            }
            (Stage::Established | Stage::Dismissed, _) => Ok(()),
            (Stage::AwaitingHello, Some(Frame::Hello(hello))) => self.take_hello(connection, hello),
            (Stage::AwaitingHello, _) => Err(Loss::Violation("its first frame is no Hello".into())),
        };
        let overflows = self.connections.roster().get(connection).is_some_and(Peer::has_stopped_reading);
        if let Some(loss) = result.err().or(overflows.then(|| Loss::Broken("it does not read".into()))) {
            self.closed(connection, loss);
        }
    }

    fn take_fragment(&mut self, connection: ConnectionId, fragment: &wire::Fragment) -> Result<(), Loss> {
        if let Some(frame) =
            self.connections.take_fragment(connection, fragment, &self.replica, &mut self.events)?
        {
            self.take_in_order(connection, frame)?;
            // A request may have been waiting for this value.
            self.decide(false);
        }
        Ok(())
    }

    /// Takes a frame and any that it frees, or sets it aside behind a value that is still missing.
    fn take_in_order(&mut self, connection: ConnectionId, frame: Frame) -> Result<(), Loss> {
        match self.replication.admit(connection, &frame) {
            Admission::Now => self.take(connection, frame),
            Admission::Later => match frame {
                // The value may take long, and a heartbeat that vouches for nothing need not wait for it.
                Frame::Status(status) => {
                    self.take(connection, Frame::Status(wire::Status { sent: 0, ..status }))
                }
                frame => self.replication.set_aside(connection, frame),
            },
            Admission::Ahead => {
                self.take(connection, frame)?;
                while let Some(frame) = self.replication.resume(connection) {
                    self.take(connection, frame)?;
                }
                Ok(())
            }
        }
    }

    fn take(&mut self, connection: ConnectionId, frame: Frame) -> Result<(), Loss> {
        match frame {
            Frame::Hello(_) => return Err(Loss::Violation("a second Hello".into())),
            Frame::Fragment(_) | Frame::FragmentTaken(_) => {
                return Err(Loss::Violation("a fragment within a fragment".into()));
            }
            Frame::NameTaken(taken) => {
                self.take_name_taken(connection, taken);
                return Err(Loss::Unneeded);
            }
            Frame::Status(status) => {
                self.connections.note_welcome(connection, &self.replica.config);
                let has_moved = self.take_status(connection, status);
                if let Some(peer) = self.connections.roster().get(connection) {
                    self.acknowledgements.note_status(peer);
                }
                if has_moved {
                    self.review();
                }
            }
            Frame::Farewell(_) => {
                // Answers that wait for a stale check are still answers.
                self.replication.end_stale_check(connection);
                while let Some(barrier) = self.replication.release(connection) {
                    if matches!(barrier, Frame::Answer(_)) {
                        self.take_barrier(connection, barrier)?;
                    }
                }
                self.decisions.requests.take_farewell(connection);
                return Err(Loss::Left);
            }

            Frame::Batch(batch) => {
                self.take_batch(connection, &batch)?;
                batch.deltas.iter().try_for_each(|delta| self.take_delta(connection, delta))?;
            }
            Frame::Want(want) => {
                self.effects.send(connection, replication::answer_want(&want, &self.replica)?)
            }
            Frame::Whole(batch) => {
                self.replication.note_wanted_value(connection)?;
                self.take_batch(connection, &batch)?;
            }
            Frame::Hints(hints) => {
                let from_follower =
                    self.connections.roster().get(connection).is_some_and(|peer| !peer.is_voter());
                self.replica.store.heed(&hints.keys, from_follower);
            }

            Frame::Published(message) => self.take_published(connection, message),

            Frame::Open(open) => {
                self.replication.take_open(connection, open, &self.replica, &mut self.effects)
            }
            Frame::Ask(ask) => self.effects.send(connection, replication::answer_ask(&ask, &self.replica)?),
            Frame::Tell(tell) => {
                self.replication.take_tell(connection, tell, &self.replica, &mut self.effects)
            }
            Frame::End(end) => self.take_end(connection, &end),
            Frame::Done(done) => self.take_done(connection, done)?,

            Frame::Flushed(flushed) => {
                self.acknowledgements.take_flushed(connection, flushed, cluster!(self), &mut self.effects);
                self.route();
                self.check_departure();
            }
            Frame::View(_) => {}
            Frame::Canvass(canvass) => self.take_canvass(connection, canvass),
            Frame::Accept(accept) => {
                self.decisions.take_accept(connection, accept);
                self.decide(false);
                self.check_departure();
            }
            Frame::Fence(fence) => self.take_fence(connection, &fence),
            Frame::Fenced(fenced) => {
                if self.fences.take_fenced(connection, fenced) {
                    self.review()
                } else {
                    self.spread()
                }
            }
            Frame::CatchUp(question) => {
                self.fences.spreading.take_catch_up(connection, question);
                self.spread();
            }
            Frame::CaughtUp(answer) if self.replica.config.is_voter() => {
                self.fences.spreading.take_caught_up(connection, &answer);
                self.spread();
            }
            frame @ (Frame::Scope(_)
            | Frame::Fetch(_)
            | Frame::Told(_)
            | Frame::Holdings(_)
            | Frame::Recheck(_)
            | Frame::CaughtUp(_)) => self.take_hot(connection, frame)?,
            // A Farewell may follow, which says that whatever has had no answer was not acted on.
            Frame::Answer(answer) if answer.verdict() != wire::Verdict::Decided => {
                self.take_barrier(connection, Frame::Answer(answer))?
            }
            barrier @ (Frame::Flush(_)
            | Frame::Request(_)
            | Frame::Answer(_)
            | Frame::Spread(_)
            | Frame::Errand(_)
            | Frame::Vote(_)
            | Frame::Propose(_)) => {
                if let Some(barrier) = self.replication.hold_back(connection, barrier)? {
                    self.take_barrier(connection, barrier)?;
                }
            }
        }
        self.route();
        self.check_gate();
        Ok(())
    }

    /// Takes a frame that relies on all before it having taken effect here.
    fn take_barrier(&mut self, connection: ConnectionId, barrier: Frame) -> Result<(), Loss> {
        let cluster = cluster!(self);
        let Some((peer, exchange)) = cluster.peer(connection) else { return Ok(()) };
        let is_elector = peer.is_whole_voter() && !exchange.is_refused();
        match barrier {
            Frame::Flush(flush) if self.replication.lacks_value_for(&flush, peer, &self.replica) => {}
            Frame::Flush(flush) => {
                self.replication.relay_past_writes(
                    connection,
                    &flush,
                    self.connections.roster(),
                    &mut self.effects,
                );
                if let Some(flush) =
                    self.replication.admit_flush(connection, flush, &mut self.ids, &mut self.effects)
                {
                    self.take_flush(connection, flush);
                }
            }
            Frame::Spread(question) if !exchange.is_refused() => {
                self.fences.spreading.take_spread(connection, question);
                self.spread();
            }
            Frame::Errand(wire::Errand { message }) => {
                self.note_unkept_answer(connection);
                self.effects.event(Event::Errand { session: connection, message });
            }
            Frame::Request(request) => {
                if let Some(id) =
                    self.decisions.requests.take_request(peer, request, cluster, &mut self.ids)?
                {
                    self.dispatch(id);
                }
            }
            Frame::Answer(answer) => {
                self.decisions.requests.take_answer(peer, answer, cluster, &mut self.effects);
                self.note_unkept_answer(connection);
                self.route();
                self.check_departure();
            }
            Frame::Vote(vote) if is_elector => {
                self.decisions.office.take_vote(connection, vote, &mut self.replica)?;
                self.review();
            }
            Frame::Propose(propose) if is_elector => {
                let (replica, effects) = (&self.replica, &mut self.effects);
                let is_new_term =
                    self.decisions.office.take_propose(connection, propose, replica, effects)?;
                if is_new_term {
                    self.review();
                }
            }
            _ => {}
        }
        self.route();
        Ok(())
    }

    fn take_flush(&mut self, connection: ConnectionId, flush: wire::Flush) {
        self.acknowledgements.take_flush(connection, flush, cluster!(self), &mut self.ids, &mut self.effects);
    }

    fn take_hot(&mut self, connection: ConnectionId, frame: Frame) -> Result<(), Loss> {
        let Some(peer) = self.connections.roster().get(connection) else { return Ok(()) };
        if let Some(flush) = self.replication.take_hot(peer, frame, &mut self.replica, &mut self.effects)? {
            self.take_flush(connection, flush);
        }
        Ok(())
    }

    fn note_unkept_answer(&mut self, connection: ConnectionId) {
        if let Some(peer) = self.connections.roster().get(connection) {
            self.replication.note_unkept_answer(peer);
        }
    }

    fn take_canvass(&mut self, connection: ConnectionId, canvass: wire::Canvass) {
        if let Some(peer) =
            self.connections.roster().get(connection).filter(|peer| peer.is_voter() && !peer.is_ahead)
        {
            self.decisions.office.take_canvass(peer, canvass, &self.replica, &mut self.effects);
            self.route();
            self.review();
        }
    }

    fn take_fence(&mut self, connection: ConnectionId, fence: &wire::Fence) {
        let is_voter = self.connections.roster().get(connection).is_some_and(Peer::is_voter);
        let stamp =
            Some(Stamp(fence.stamp)).filter(|stamp| is_voter && *stamp <= self.replica.latest_credible());
        let closed = stamp.filter(|_| self.decisions.office.may_close_for(fence.term));
        self.replica.clock.observe(stamp.unwrap_or_default());
        self.replica.close(closed.unwrap_or_default());
        fences::answer(connection, fence, closed.is_some(), cluster!(self), &mut self.effects);
    }

    fn take_batch(&mut self, connection: ConnectionId, batch: &wire::Batch) -> Result<(), Loss> {
        let (Some(peer), state) = (self.connections.roster().get(connection), self.state()) else {
            return Ok(());
        };
        let taken = self.replication.take_batch(peer, batch, state, &mut self.replica, &mut self.effects)?;
        if taken.has_stored && peer.member.edge {
            self.acknowledgements.note_write(self.replica.head());
        }
        if taken.has_stored && state == State::Joining {
            self.replication.check_again(connection, self.membership.own_state().upstream);
        }
        self.route();
        self.wake_streams();
        if taken.began_refusing {
            self.review();
        }
        Ok(())
    }

    fn take_delta(&mut self, connection: ConnectionId, delta: &wire::Delta) -> Result<(), Loss> {
        if let Some(value) =
            self.replication.expand(connection, delta, &mut self.replica, &mut self.effects)?
        {
            self.take_batch(connection, &value.batch)?;
            value.keep_for_relay(&mut self.replica);
        }
        self.route();
        Ok(())
    }

    fn take_end(&mut self, connection: ConnectionId, end: &wire::End) {
        let (Some(peer), state) = (self.connections.roster().get(connection), self.state()) else { return };
        self.replication.take_end(peer, end, state, &mut self.replica, &mut self.effects);
        self.route();
        if end.deep {
            self.review();
        }
    }

    fn take_done(&mut self, connection: ConnectionId, done: wire::Done) -> Result<(), Loss> {
        if self.replication.take_done(connection, done, &mut self.replica, &mut self.effects) {
            self.route();
            while let Some(barrier) = self.replication.release(connection) {
                self.take_barrier(connection, barrier)?;
            }
            self.review();
        }
        Ok(())
    }
}
