//! What a part asks for and cannot do itself. `Node::route` carries these out in the order of their queue.
//!
//! Routing never calls back into the part that asked.

use std::collections::VecDeque;

use super::decisions::RequestId;
use super::{ConnectionId, Decided, Event, RequestError};
use crate::wire::frame::Body as Frame;
use crate::{Stamp, WriterId};

#[derive(Debug, PartialEq)]
pub enum Effect {
    /// For the driver.
    Event(Event),
    /// Send a frame ahead of whatever the stream still has to send.
    Send(ConnectionId, Frame),
    /// Send a frame after every change made so far, if there is a stream.
    SendInOrder(ConnectionId, Frame),
    /// This stream may have something to send.
    Wake(ConnectionId),
    /// Any stream may have something to send.
    WakeAll,
    /// So many changes from or for a peer were dropped.
    Discarded(ConnectionId, u64),
    /// This stream must carry a member's changes, past and for a while to come, though the peer hears it itself.
    Relay(ConnectionId, WriterId),
    /// This stream must carry every change so far, wherever it came from.
    RelayAll(ConnectionId),
    /// Promise to confirm no write up to this stamp that is not here yet.
    Close(Stamp),
    RaiseGate(Stamp),
    /// The wait for every member has ended, so the answer to this request may go out.
    Release {
        request: RequestId,
        result: Result<Decided, RequestError>,
    },
    /// The last writes of this member, which is leaving, are safe with others.
    HandedOver,
}

#[derive(Debug, Default)]
pub struct Effects(VecDeque<Effect>);

impl Effects {
    pub fn push(&mut self, effect: Effect) {
        self.0.push_back(effect);
    }

    pub fn extend(&mut self, effect: Option<Effect>) {
        self.0.extend(effect);
    }

    pub fn event(&mut self, event: Event) {
        self.push(Effect::Event(event));
    }

    pub fn send(&mut self, connection: ConnectionId, frame: Frame) {
        self.push(Effect::Send(connection, frame));
    }

    pub fn send_in_order(&mut self, connection: ConnectionId, frame: Frame) {
        self.push(Effect::SendInOrder(connection, frame));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn pop(&mut self) -> Option<Effect> {
        self.0.pop_front()
    }
}
