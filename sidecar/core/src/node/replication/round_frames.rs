//! The frames of rounds as they arrive: the questions and the end of a peer's round, and the answers to ours.

use super::round::Kind;
use super::{Inflow, Replication};
use crate::Stamp;
use crate::digest::{FANOUT, LEAVES, LeafSet, ShardSet, children};
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::node::{ConnectionId, Event, Loss, State};
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::wire::{self, Level};

/// A longer list is cut short, and the sender then hands over more than is needed.
const MOST_PRINTS: usize = 1 << 18;

impl Replication {
    pub fn take_open(
        &mut self,
        connection: ConnectionId,
        open: wire::Open,
        replica: &Replica,
        effects: &mut Effects,
    ) {
        let digest = &replica.digest;
        let hashes = match open {
            wire::Open { deep: true, .. } => [digest.shards, digest.graves].concat(),
            wire::Open { root, .. } if root == digest.root() => Vec::new(),
            _ => digest.shards.to_vec(),
        };
        if let Some(exchange) = self.exchanges.get_mut(connection) {
            (exchange.repaired, exchange.round_gaps) = (0, ShardSet::default());
        }
        effects.send(connection, Frame::Tell(wire::Tell { round: open.round, hashes }));
    }

    pub fn take_tell(
        &mut self,
        connection: ConnectionId,
        tell: wire::Tell,
        replica: &Replica,
        effects: &mut Effects,
    ) {
        let round = self.stream(connection).and_then(|stream| stream.round.as_mut());
        if let Some(round) = round.filter(|round| round.id == tell.round) {
            round.told(tell.hashes, replica);
            effects.push(Effect::Wake(connection));
        }
    }

    pub fn take_end(
        &mut self,
        peer: &Peer,
        end: &wire::End,
        state: State,
        replica: &mut Replica,
        effects: &mut Effects,
    ) {
        if self.holder.is_some() {
            return self.end_check(peer.connection, end, state, replica, effects);
        }
        let Some(exchange) = self.exchanges.get_mut(peer.connection) else { return };
        let credible = replica.latest_credible();
        if !peer.member.read_only
            && end.floors.iter().chain([&end.gate]).any(|stamp| Stamp(*stamp) > credible)
        {
            exchange.inflow = Inflow::Refused;
        } else if !peer.member.read_only {
            replica.raise_gate(ShardSet::ALL.without(exchange.round_gaps), Stamp(end.gate));
        }
        if end.deep && !exchange.is_refused() {
            exchange.inflow = Inflow::Synced { whole: end.whole };
            if !peer.member.read_only {
                replica.adopt_floors(&end.floors);
                if end.reciprocate {
                    exchange.stale_check.open();
                }
            }
        }
        if let Some(stream) = exchange.stream.as_mut().filter(|_| end.reciprocate) {
            stream.want(Kind::Reply);
        }
        let done = Frame::Done(wire::Done { round: end.round, repaired: exchange.repaired });
        if peer.state() == State::Joining && exchange.has_stream() && state != State::Joining {
            // The Done may make the joiner Ready. A stale value that the joiner offered is not bounced if a
            // newer one is held here, so the newer one must arrive first.
            effects.send_in_order(peer.connection, done);
        } else {
            effects.send(peer.connection, done);
        }
        effects.push(Effect::Wake(peer.connection));
    }

    /// Ends our round. True if it was a stale check.
    pub fn take_done(
        &mut self,
        connection: ConnectionId,
        done: wire::Done,
        replica: &mut Replica,
        effects: &mut Effects,
    ) -> bool {
        let Some(exchange) = self.exchanges.get_mut(connection) else { return false };
        let Some(mut round) = exchange.stream.as_mut().and_then(|stream| stream.finish_round(done.round))
        else {
            return false;
        };
        round.summary.repaired = done.repaired;
        replica.counters.rounds += 1;
        effects.event(Event::RoundEnded { session: connection, summary: Some(round.summary) });
        effects.push(Effect::Wake(connection));
        exchange.stale_check.round_ended()
    }

    /// What a joiner has taken from one peer may be stale by what any other knows.
    pub fn check_again(&mut self, sender: ConnectionId, upstream: Option<ConnectionId>) {
        for (connection, exchange) in
            self.exchanges.iter_mut().filter(|(connection, _)| *connection != sender)
        {
            if exchange.has_stream() || upstream == Some(connection) {
                exchange.stale_check.open();
            }
            if let Some(stream) = &mut exchange.stream {
                stream.want(Kind::Reply);
            }
        }
    }

    /// Gives a barrier back, unless it must wait for a stale check. [`Self::release`] gives it then.
    pub fn hold_back(&mut self, connection: ConnectionId, barrier: Frame) -> Result<Option<Frame>, Loss> {
        match self.exchanges.get_mut(connection).filter(|exchange| exchange.stale_check.is_open()) {
            Some(exchange) => exchange.stale_check.hold(barrier).map(|()| None),
            None => Ok(Some(barrier)),
        }
    }

    /// Gives the check up, since the connection is ending.
    pub fn end_stale_check(&mut self, connection: ConnectionId) {
        if let Some(exchange) = self.exchanges.get_mut(connection) {
            exchange.stale_check.round_began();
            exchange.stale_check.round_ended();
        }
    }

    pub fn release(&mut self, connection: ConnectionId) -> Option<Frame> {
        self.exchanges.get_mut(connection)?.stale_check.release()
    }
}

pub fn answer_ask(ask: &wire::Ask, replica: &Replica) -> Result<Frame, Loss> {
    let sums_below = |sums: &[u64]| {
        let parts: Option<Vec<_>> = ask.nodes.iter().map(|node| sums.get(children(*node as usize))).collect();
        parts.map(|parts| parts.concat())
    };
    let hashes = match (ask.level(), ask.nodes.first().map(|node| *node as usize)) {
        _ if ask.nodes.len() > FANOUT * FANOUT => None,
        (Level::Branches, _) => sums_below(&replica.digest.branches),
        (Level::Leaves, _) => sums_below(&replica.digest.leaves),
        (Level::Prints, leaf) => leaf
            .filter(|leaf| *leaf < LEAVES)
            .map(|leaf| replica.prints(leaf / (FANOUT * FANOUT), &LeafSet::of(&ask.nodes), MOST_PRINTS)),
    };
    let hashes = hashes.ok_or_else(|| Loss::Violation("it asked for a part that no digest has".into()))?;
    Ok(Frame::Tell(wire::Tell { round: ask.round, hashes }))
}
