//! Starting, leaving and starting over, each of which takes all the parts.

use std::time::Duration;

use super::membership::clock_has_run_ahead;
use super::{Event, Loss, Node, State};
use crate::wire::{self, frame::Body as Frame};

/// How long a leaving voter waits for another to recover.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(2);

impl Node {
    /// Begins to look for peers. What the disk holds must have been restored.
    pub fn start(&mut self) {
        self.replica.shut_gate();
        self.membership.start(self.uptime());
        self.review();
    }

    /// Hands over the last writes, then ends all connections and becomes [`State::Left`].
    pub fn leave(&mut self) {
        match self.state() {
            State::Joining => self.abandon(),
            State::Ready => {
                self.membership.begin_leaving(self.uptime(), &mut self.effects);
                self.route();
                self.review();
                self.acknowledgements.await_handover(cluster!(self), &mut self.ids, &mut self.effects);
                self.route();
                self.review();
            }
            State::Leaving | State::Left => {}
        }
    }

    /// Leaves at once, whatever has not been handed over.
    pub fn abandon(&mut self) {
        if self.state() == State::Left {
            return;
        }
        self.membership.finish_leaving(&mut self.effects);
        // A Farewell denies that a request without an answer was acted on.
        for (connection, &wire::Answer { id, origin, .. }) in self.replication.unsent_answers() {
            let answer =
                wire::Answer { id, origin, verdict: wire::Verdict::Undecided.into(), ..Default::default() };
            self.effects.send(connection, Frame::Answer(answer));
        }
        // A member that has left waits for nothing, so these end every wait and every request.
        self.check_waiters();
        self.replication.give_up_fetches(Duration::MAX, &mut self.effects);
        self.decisions.dispatch_all(cluster!(self), &mut self.effects);
        self.route();
        for connection in self.connections.handshakes() {
            self.close(connection, Loss::Unneeded);
        }
        for connection in self.connections.roster().connections() {
            self.connections.send(connection, Frame::Farewell(wire::Farewell {}), &mut self.events);
        }
    }

    pub fn rejoin(&mut self) {
        if self.state() == State::Left {
            self.close_all();
            self.membership.rejoin(self.uptime(), &mut self.effects);
            self.route();
            self.review();
        }
    }

    pub(super) fn check_departure(&mut self) {
        let Some(since) = self.membership.has_handed_over().filter(|_| self.waits() == 0) else { return };
        let has_answered = self.replication.unsent_answers().next().is_none();
        // A voter that has just restarted may need this one's word before it can take its place.
        let is_replaced = !self.takes_part() || cluster!(self).electors().all(|peer| peer.status.takes_part);
        if has_answered && (is_replaced || self.uptime() >= since + RECOVERY_PATIENCE) {
            self.abandon();
        }
    }

    /// How many acknowledgements, atomic writes and fetches are under way.
    pub(super) fn waits(&self) -> usize {
        self.acknowledgements.waiting() + self.decisions.requests.len() + self.replication.fetching()
    }

    pub(super) fn check_clock(&mut self) {
        if clock_has_run_ahead(cluster!(self)) {
            self.replica.reset_clock();
            self.events.push_back(Event::ClockReset);
            // Entries that expired early must come again, and every measured skew is void.
            self.close_all();
            self.membership.note_dropped_entries(self.uptime(), &mut self.effects);
            self.route();
        }
    }
}
