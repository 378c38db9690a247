//! Frames that go out ahead of a stream, and the waking of the driver.
//!
//! A connection that was found idle is *parked*, and gets one [`Event::Wake`] when it may have more.

use super::fragments::Fragments;
use super::{Connections, Peer};
use crate::node::event::Events;
use crate::node::queue::Queue;
use crate::node::{ConnectionId, Event, Loss};
use crate::replica::Replica;
use crate::wire::{self, frame::Body as Frame};

/// Frames that wait for a peer which does not read. Beyond this the connection is ended.
const MOST_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub(super) struct Outbox {
    pub frames: Queue,
    fragments: Fragments,
    is_parked: bool,
}

impl Outbox {
    pub fn parked() -> Self {
        Self { frames: Queue::default(), fragments: Fragments::default(), is_parked: true }
    }

    pub fn is_short(&self) -> bool {
        self.frames.bytes() < MOST_BYTES / 32
    }

    pub fn overflows(&self) -> bool {
        self.frames.bytes() > MOST_BYTES
    }
}

/// A peer's connection, while the driver asks it for a frame.
#[derive(Debug)]
pub struct Outlet<'a> {
    peer: &'a mut Peer,
    idle: &'a mut Vec<ConnectionId>,
}

impl Outlet<'_> {
    pub fn peer(&self) -> &Peer {
        self.peer
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.peer.outbox.frames.pop()
    }

    /// The next frame that may pass the fragments of the main lane.
    pub fn pop_passing(&mut self) -> Option<Frame> {
        let may_pass = |frame: &Frame| matches!(frame, Frame::Status(_) | Frame::FragmentTaken(_));
        self.peer.outbox.frames.pick(may_pass).map(|frame| match frame {
            Frame::Status(status) => Frame::Status(wire::Status { sent: 0, ..status }),
            frame => frame,
        })
    }

    pub fn fragments(&mut self) -> &mut Fragments {
        &mut self.peer.outbox.fragments
    }

    pub fn park(self) {
        let was_parked = std::mem::replace(&mut self.peer.outbox.is_parked, true);
        // A hot edge is woken only for the changes that concern it.
        if !was_parked && !self.peer.member.hot && !self.idle.contains(&self.peer.connection) {
            self.idle.push(self.peer.connection);
        }
    }
}

impl Peer {
    pub(super) fn send(&mut self, frame: Frame, events: &mut Events) {
        self.outbox.frames.push(frame);
        self.wake(events);
    }

    fn wake(&mut self, events: &mut Events) {
        if std::mem::take(&mut self.outbox.is_parked) {
            events.push_back(Event::Wake(self.connection));
        }
    }
}

impl Connections {
    pub fn outlet(&mut self, connection: ConnectionId) -> Option<Outlet<'_>> {
        Some(Outlet { peer: self.roster.get_mut(connection)?, idle: &mut self.idle })
    }

    pub fn send(&mut self, connection: ConnectionId, frame: Frame, events: &mut Events) {
        if let Some(peer) = self.roster.get_mut(connection) {
            peer.send(frame, events);
        }
    }

    /// Confirms a fragment, and gives the frame that it completes.
    pub fn take_fragment(
        &mut self,
        connection: ConnectionId,
        fragment: &wire::Fragment,
        replica: &Replica,
        events: &mut Events,
    ) -> Result<Option<Frame>, Loss> {
        let Some(peer) = self.roster.get_mut(connection) else { return Ok(None) };
        peer.send(Frame::FragmentTaken(wire::FragmentTaken {}), events);
        peer.outbox.fragments.take(fragment, replica)
    }

    pub fn take_confirmation(&mut self, connection: ConnectionId, replica: &Replica, events: &mut Events) {
        if let Some(peer) = self.roster.get_mut(connection) {
            peer.outbox.fragments.take_confirmation(replica);
            peer.wake(events);
        }
    }

    pub fn wake(&mut self, connection: ConnectionId, events: &mut Events) {
        if let Some(peer) = self.roster.get_mut(connection) {
            peer.wake(events);
        }
    }

    pub fn wake_all(&mut self, events: &mut Events) {
        while let Some(connection) = self.idle.pop() {
            self.wake(connection, events);
        }
    }
}
