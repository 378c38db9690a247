//! The hub as links and feeds use it: what leaves for another cache, what arrives from one, and the boards.

use covey_core::link::wire::{Change, CompareRequest, CompareResponse, FollowRequest, Update};
use covey_core::link::{Annex, Board, Excerpt, Filter, Sink, Tail, Trust, Verdict};
use covey_core::{Millis, Node, Version, WriterId};

use super::Hub;

/// The boards that the members have published, which nobody else changes while this is held.
#[derive(Debug)]
pub struct Boards<'a>(&'a mut Node);

impl Hub {
    /// A follower's place in the log. It has no `excerpt` if its feed only repairs.
    pub fn tail(&self, excerpt: Option<Excerpt>, request: FollowRequest) -> Tail {
        self.with(|node| Tail::new(excerpt, request, node))
    }

    pub fn next_update(&self, tail: &mut Tail) -> Update {
        let reading = self.with(|node| tail.read(node));
        tail.filter(reading)
    }

    /// The answer to a request whose `sums` were begun at `time`.
    pub fn comparison(
        &self,
        excerpt: &Excerpt,
        request: &CompareRequest,
        time: Millis,
        sums: Vec<u64>,
    ) -> CompareResponse {
        self.with(|node| excerpt.comparison(node, request, time, sums))
    }

    /// Merges the changes that have just reached a link's source. A sampled trace follows them to the peers.
    pub fn import_live(&self, changes: &[Change]) -> Vec<Verdict> {
        let verdicts = self.with_trace(|node| node.import(changes, Trust::Fresh));
        self.received.notify_waiters();
        verdicts
    }

    /// Runs one step of a link's sync.
    pub fn with_sink<R>(&self, f: impl FnOnce(Sink) -> R) -> R {
        let result = self.with(|node| f(Sink::new(node)));
        self.received.notify_waiters();
        result
    }

    pub fn with_boards<R>(&self, f: impl FnOnce(&mut Boards) -> R) -> R {
        self.with(|node| f(&mut Boards(node)))
    }
}

impl Boards<'_> {
    /// The members whose boards count, this one included.
    pub fn ready_voters(&self) -> Vec<(&str, WriterId)> {
        self.0.ready_voters()
    }

    pub fn time(&self) -> Millis {
        self.0.time()
    }

    /// What a member has published, unless that is still the version `known`.
    pub fn read(&self, member: &str, known: Option<Version>) -> Option<(Version, Board, Annex)> {
        Board::read(self.0, member, known)
            .map(|(version, board)| (version, board, Annex::read(self.0, member)))
    }

    /// See [`Board::restore`].
    pub fn restore(&self, board: &mut Board) {
        board.restore(self.0);
    }

    pub fn publish(&mut self, board: &Board, annex: &Annex) {
        board.publish_with(annex, self.0);
    }

    /// Keeps the deletes in `filter` that some link or follower on the board may not have synced.
    pub fn retain_unsynced(&mut self, board: &Board, filter: Filter) {
        self.0.hold_for_links(board.unsynced_since(), filter);
    }
}
