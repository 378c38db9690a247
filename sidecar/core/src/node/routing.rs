//! How what happens in one part reaches the others.

use super::decisions::RequestId;
use super::effect::Effect;
use super::replication::EndedStream;
use super::{ConnectionId, Event, Node, protocol1};
use crate::digest::ShardSet;
use crate::wire::frame::Body as Frame;

impl Node {
    /// Carries out what a part has just asked for.
    pub(super) fn route(&mut self) {
        while let Some(effect) = self.effects.pop() {
            self.carry_out(effect);
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Event(event) => self.events.push_back(event),
            Effect::Send(connection, frame) => self.connections.send(connection, frame, &mut self.events),
            Effect::SendInOrder(connection, frame) => {
                if self.replication.push_barrier(connection, self.replica.head(), frame) {
                    self.connections.wake(connection, &mut self.events);
                }
            }
            Effect::Wake(connection) => self.connections.wake(connection, &mut self.events),
            Effect::WakeAll => self.connections.wake_all(&mut self.events),
            Effect::Discarded(connection, count) => {
                if let Some(peer) = self.connections.roster().get(connection) {
                    self.meter.of(&peer.member).discarded += count;
                }
            }
            Effect::Relay(connection, member) => {
                self.replication.relay(connection, Some(member), &self.replica)
            }
            Effect::RelayAll(connection) => self.replication.relay(connection, None, &self.replica),
            Effect::Close(stamp) => self.replica.close(stamp),
            Effect::RaiseGate(stamp) => self.replica.raise_gate(ShardSet::ALL, stamp),
            Effect::Release { request, result } => {
                self.decisions.requests.finish(request, result, None, cluster!(self), &mut self.effects)
            }
            Effect::HandedOver => self.membership.note_handed_over(),
        }
    }

    /// Draws the consequences of any change in who is there and in what state.
    pub(super) fn review(&mut self) {
        if !self.membership.is_active() {
            return;
        }
        self.arrange_streams();
        if self.membership.finish_join(cluster!(self), &mut self.effects) {
            // Followers need a round from a member that holds the whole cache.
            self.replication.want_deep_rounds(&mut self.effects);
            self.route();
            self.arrange_streams();
        }
        self.membership.note_step(cluster!(self));
        self.decisions.review(cluster!(self), &mut self.ids, &mut self.dice, &mut self.effects);
        // Whoever is asked for a vote must know first that this member is in the mesh, and campaigns.
        self.announce();
        self.decisions.dispatch_all(cluster!(self), &mut self.effects);
        self.decide(false);
        self.raise_gate();
        self.spread();
        self.announce();
        self.check_waiters();
        self.dial();
        self.check_departure();
    }

    fn raise_gate(&mut self) {
        self.replica.gate.take_new_want();
        if protocol1::has_no_gate(cluster!(self)) {
            return self
                .replica
                .raise_gate(ShardSet::ALL, self.replica.gate.wanted().min(self.replica.clock.latest()));
        }
        let mandate = self.decisions.mandate(&self.replica);
        self.fences.advance(mandate, cluster!(self), &mut self.ids, &mut self.effects);
        self.route();
    }

    /// Entries have arrived or were written, which may have made the cache need a higher gate.
    pub(super) fn check_gate(&mut self) {
        if self.replica.gate.take_new_want() {
            self.review();
        }
    }

    /// Works out who sends changes to whom.
    fn arrange_streams(&mut self) {
        self.membership.choose_upstream(cluster!(self));
        let (roster, me) = (self.connections.roster(), self.membership.own_state());
        for (connection, stream) in self.replication.arrange(roster, me, &mut self.replica, &mut self.dice) {
            self.stream_ended(connection, stream);
        }
        self.wake_streams();
    }

    /// The log may have grown.
    #[inline]
    pub(super) fn wake_streams(&mut self) {
        self.connections.wake_all(&mut self.events);
        if self.replica.tap.is_some() {
            self.replication.sort_changes(&mut self.replica, &mut self.effects);
            self.route();
        }
    }

    pub(super) fn spread(&mut self) {
        self.fences.spreading.advance(cluster!(self), &mut self.ids, &mut self.effects);
        self.route();
    }

    pub(super) fn stream_ended(&mut self, connection: ConnectionId, stream: EndedStream) {
        if stream.was_in_round {
            self.effects.event(Event::RoundEnded { session: connection, summary: None });
        }
        self.acknowledgements.stream_ended(connection);
        self.decisions.stream_ended(connection, &stream.unsent);
        // The peer's round must end all the same.
        for done in stream.unsent.into_iter().filter(|frame| matches!(frame, Frame::Done(_))) {
            self.effects.send(connection, done);
        }
        self.route();
    }

    /// An application's write has entered the log.
    pub(super) fn wrote(&mut self) {
        self.acknowledgements.note_write(self.replica.head());
        self.replication.note_write(self.replica.head());
        self.wake_streams();
        self.check_gate();
    }

    pub(super) fn check_waiters(&mut self) {
        self.acknowledgements.check_all(cluster!(self), &mut self.effects);
        self.route();
    }

    /// Takes back barriers that nobody waits for, so that they do not pile up behind a peer that is stuck.
    pub(super) fn withdraw_idle_barriers(&mut self) {
        self.replication.withdraw_barriers(|frame| match frame {
            Frame::Flush(flush) => !self.acknowledgements.is_waiting(flush.id),
            Frame::Request(request) => !self.decisions.requests.contains(RequestId::of(request)),
            Frame::Fence(fence) => !self.fences.is_current(fence.id),
            _ => false,
        });
    }
}
