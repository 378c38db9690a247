//! Atomic operations as the driver sees them, and the steps from a request to its answer.

use bytes::Bytes;

use super::decisions::{Outcome, RequestId};
use super::{Decider, Node, Ticket};
use crate::Key;

impl Node {
    pub fn set_decider(&mut self, decider: Box<dyn Decider>) {
        self.decisions.set_decider(decider);
    }

    /// Has the decider decide an operation, once, after every write and request made here so far.
    /// [`Event::Decided`](super::Event::Decided) follows, perhaps at once, when its writes can be read here.
    pub fn request(&mut self, key: Key, operation: Bytes) -> Ticket {
        self.submit(key, Some(operation))
    }

    /// Asks the decider what a key holds. The reply is empty if it has no value. Otherwise this member's copy is
    /// as good as the decider's once it [has reached](Node::has_reached) the version.
    pub fn read(&mut self, key: Key) -> Ticket {
        self.submit(key, None)
    }

    /// Whether this member is a voter that remembers its promises, and so counts toward a decision's majority.
    pub fn takes_part(&self) -> bool {
        self.state().is_whole() && self.decisions.standing().takes_part
    }

    /// The name of the decider, if that is this member or one whose proposals it accepts.
    pub fn decider(&self) -> Option<&str> {
        self.decisions.decider(cluster!(self))
    }

    /// Whether a request awaits its answer here. It is named by the `origin` and the `id` of its frames.
    pub fn has_request(&self, origin: u32, id: u64) -> bool {
        self.decisions.requests.contains(RequestId { origin, number: id })
    }

    fn submit(&mut self, key: Key, operation: Option<Bytes>) -> Ticket {
        let ticket = Ticket(self.ids.next());
        let id = self.decisions.requests.submit(ticket, key, operation, cluster!(self));
        self.dispatch(id);
        ticket
    }

    pub(super) fn dispatch(&mut self, id: RequestId) {
        self.decisions.dispatch(id, cluster!(self), &mut self.effects);
        self.decide(false);
    }

    /// On the decider: decides, proposes, and stores what a majority has accepted, for as long as that goes on.
    pub(super) fn decide(&mut self, is_tick: bool) {
        while self.decisions.decide(&mut self.replica, &mut self.dice)
            && self.decisions.propose(is_tick, cluster!(self), &mut self.effects)
        {
            self.route();
            let outcomes = self.decisions.commit(&mut self.replica);
            self.acknowledgements.note_write(self.replica.head());
            self.wake_streams();
            let (cluster, ids, effects) = (cluster!(self), &mut self.ids, &mut self.effects);
            for (id, Outcome { result, everywhere }) in outcomes {
                match result {
                    Ok(decided) if everywhere => {
                        self.acknowledgements.await_decision(id, decided, cluster, ids, effects)
                    }
                    result => self.decisions.requests.finish(id, result, None, cluster, effects),
                }
            }
        }
        self.route();
    }
}
