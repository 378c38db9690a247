//! Which frame a connection sends next.
//!
//! The *main lane* carries the outbox and the stream, in order. While a frame of it goes in fragments, only
//! heartbeats pass. The *side lane* carries the large values that the stream has put off, and anything may pass them.

use super::replication::Exchange;
use super::{ConnectionId, Node, Outgoing, State};
use crate::wire::{Lane, frame::Body as Frame};

/// A frame of the main lane goes in fragments from the size of so many large values on, which a full batch is below.
const LARGE_FRAME: usize = 6;

impl Node {
    /// The next frame to send on a connection.
    pub fn poll(&mut self, connection: ConnectionId) -> Outgoing {
        self.poll_connection(connection, true)
    }

    /// As [`Node::poll`], for a driver that is short of buffers: it begins to send no large value.
    /// No [`Event::Wake`](super::Event::Wake) tells when to poll in full again.
    pub fn poll_sparingly(&mut self, connection: ConnectionId) -> Outgoing {
        self.poll_connection(connection, false)
    }

    fn poll_connection(&mut self, connection: ConnectionId, may_begin: bool) -> Outgoing {
        if self.connections.roster().get(connection).is_none() {
            return self.connections.poll_handshake(connection);
        }
        let has_left = self.state() == State::Left;
        let frame = self.next_frame(connection, may_begin, has_left);
        if frame.is_none() && has_left {
            return Outgoing::Finished;
        } else if frame.is_none()
            && let Some(outlet) = self.connections.outlet(connection)
        {
            outlet.park();
        }
        if !self.effects.is_empty() {
            self.route();
        }
        frame.map_or(Outgoing::Idle, Outgoing::Frame)
    }

    fn next_frame(&mut self, connection: ConnectionId, may_begin: bool, has_left: bool) -> Option<Frame> {
        let mut outlet = self.connections.outlet(connection)?;
        if outlet.fragments().is_sending(Lane::Main) {
            // A member that has left takes no confirmations.
            let has_room = has_left || outlet.fragments().has_room();
            return outlet
                .pop_passing()
                .or_else(|| has_room.then(|| outlet.fragments().next(Lane::Main, &self.replica)));
        }
        let is_side_first = outlet.fragments().is_turn_of_side_lane(&self.replica);
        if let Some(frame) = outlet.pop() {
            return self.send_in_main_lane(connection, frame, has_left);
        } else if has_left {
            return None;
        } else if is_side_first && let Some(frame) = self.poll_side_lane(connection, may_begin) {
            return Some(frame);
        }
        let (me, peer) = (self.membership.own_state(), self.connections.roster().get(connection)?);
        // A deep round puts nothing off, and neither does a stream of protocol 1.
        let may_stream = may_begin
            || (!peer.is_protocol1()
                && self.replication.exchange(connection).is_some_and(Exchange::is_gapless));
        let (replica, ids, effects) = (&mut self.replica, &mut self.ids, &mut self.effects);
        match may_stream.then(|| self.replication.poll(peer, me, replica, ids, effects)).flatten() {
            Some(frame) => self.send_in_main_lane(connection, frame, false),
            None => self.poll_side_lane(connection, may_begin),
        }
    }

    fn send_in_main_lane(&mut self, connection: ConnectionId, frame: Frame, has_left: bool) -> Option<Frame> {
        let mut outlet = self.connections.outlet(connection)?;
        let len = self.meter.count_sent(&frame, &outlet.peer().member, &mut self.replica.counters);
        let is_heartbeat = matches!(frame, Frame::Status(_));
        if len < LARGE_FRAME * self.replica.large_value || is_heartbeat || outlet.peer().is_protocol1() {
            outlet.fragments().note_main_frame(len);
            return Some(frame);
        }
        outlet.fragments().begin(Lane::Main, frame);
        (has_left || outlet.fragments().has_room())
            .then(|| outlet.fragments().next(Lane::Main, &self.replica))
    }

    fn poll_side_lane(&mut self, connection: ConnectionId, may_begin: bool) -> Option<Frame> {
        let mut outlet = self.connections.outlet(connection)?;
        if !outlet.fragments().has_room() {
            return None;
        } else if !outlet.fragments().is_sending(Lane::Side) {
            let me = self.membership.own_state();
            let frame =
                may_begin.then(|| self.replication.poll_put_off(outlet.peer(), me, &self.replica))??;
            self.meter.count_sent(&frame, &outlet.peer().member, &mut self.replica.counters);
            outlet.fragments().begin(Lane::Side, frame);
        }
        let fragment = outlet.fragments().next(Lane::Side, &self.replica);
        if !outlet.fragments().is_sending(Lane::Side) {
            self.replication.note_put_off_sent(connection);
        }
        Some(fragment)
    }
}
