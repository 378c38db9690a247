//! A hot edge's side of the exchange with its upstream: trust, the check, fetches, and the spreading of its records.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::time::Duration;

use super::fetches::Fetches;
use super::sieve::Sieve;
use crate::digest::KeyHash;
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::node::numbers::Ids;
use crate::node::replication::round::Kind;
use crate::node::replication::stream::Stream;
use crate::node::{ConnectionId, Loss};
use crate::replica::{Kept, Origin, Progress, Replica};
use crate::wire::frame::Body as Frame;
use crate::{Packer, Seq, Stamp, Walk, unpack, wire};

/// How often an edge that has room asks for what it has seen to be spread.
const LEISURE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(in crate::node::replication) struct Holder {
    pub fetches: Fetches,
    /// The voters that have all which this edge has shown and does not hold. `None` while there is no such thing.
    informed: Option<Vec<u32>>,
    /// How many answers have come that were not kept, and how many of those have spread.
    answers: u64,
    spread_answers: u64,
    spread_at: Duration,
    /// The application's writes lie before this position.
    written: Seq,
    upstream: Option<Upstream>,
}

/// What holds for one connection.
#[derive(Debug)]
struct Upstream {
    connection: ConnectionId,
    trust: Trust,
    check: Check,
    rechecks: u64,
    /// Since when a pinned key is missing for lack of room. Another check is to bring it.
    lacks_pinned_since: Option<Duration>,
    epoch: u32,
    /// The count of dropped records when the upstream last learned what is held.
    dropped: u64,
    /// The Spread that has no answer yet, and what it covers.
    spread: Option<(u64, Progress, u64)>,
    /// The upstream has said what became of the writes before this position.
    answered: Seq,
    /// Flushes that wait for the answer to an empty Fetch, and the position that it stands for.
    flushes: VecDeque<(u64, Seq, wire::Flush)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trust {
    Unasked,
    Asked(u64),
    Given,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Check {
    Due,
    /// The dead prefixes are offered first.
    Begun,
    /// One page is under way at a time, which bounds what has to be offered in return.
    Naming {
        next: Option<Walk>,
        unanswered: Option<u64>,
    },
    Ended,
}

/// What a Told has done.
#[derive(Debug, Default)]
pub struct Taken {
    pub is_refused: bool,
    pub flush: Option<wire::Flush>,
}

impl Holder {
    pub fn note_write(&mut self, head: Seq) {
        self.written = head;
    }

    /// The application has learned something from `peer` of which no record is kept.
    pub fn note_unkept_answer(&mut self, peer: &Peer) {
        (self.informed, self.answers) = (Some(vec![peer.member.id]), self.answers + 1);
    }

    /// The connection on which questions can be asked now.
    pub fn checked_upstream(&self) -> Option<ConnectionId> {
        self.upstream.as_ref().filter(|upstream| upstream.trust == Trust::Given).map(|it| it.connection)
    }

    pub fn stream_began(&mut self, peer: &Peer, replica: &Replica) {
        let is_informed = self.informed.as_ref().is_none_or(|voters| voters.contains(&peer.member.id));
        self.fetches.send_again();
        self.upstream = Some(Upstream {
            connection: peer.connection,
            trust: if is_informed { Trust::Given } else { Trust::Unasked },
            check: Check::Due,
            rechecks: 0,
            lacks_pinned_since: None,
            epoch: peer.status.epoch,
            dropped: dropped(replica),
            spread: None,
            answered: Seq(0),
            flushes: VecDeque::new(),
        });
    }

    pub fn stream_ended(&mut self, connection: ConnectionId) {
        if self.upstream.take_if(|upstream| upstream.connection == connection).is_some() {
            self.fetches.send_again();
        }
    }

    fn upstream(&mut self, connection: ConnectionId) -> Option<&mut Upstream> {
        self.upstream.as_mut().filter(|upstream| upstream.connection == connection)
    }

    /// A key is hinted once in an epoch, so this edge's epochs must pass at least as fast as its upstream's.
    pub fn note_status(&mut self, peer: &Peer, replica: &Replica) {
        if let Some(upstream) = self.upstream(peer.connection)
            && std::mem::replace(&mut upstream.epoch, peer.status.epoch) != peer.status.epoch
        {
            replica.store.next_epoch();
        }
    }

    /// The next frame that goes ahead of the stream's own. It may also queue a barrier there.
    pub fn poll(&mut self, stream: &mut Stream, replica: &Replica, ids: &mut Ids) -> Option<Frame> {
        let upstream = self.upstream.as_mut()?;
        let now = replica.clock.uptime();
        // A check holds up the spreading that makes room.
        let is_at_rest =
            upstream.check == Check::Ended && upstream.spread.is_none() && !replica.needs_spreading();
        if is_at_rest
            && upstream.lacks_pinned_since.is_some_and(|since| now >= since + replica.config.peer_timeout)
        {
            stream.want(Kind::Deep);
        }
        if stream.take_deep_want() {
            (upstream.check, upstream.lacks_pinned_since) = (Check::Due, None);
        }
        match upstream.trust {
            Trust::Unasked => {
                let id = ids.next();
                upstream.trust = Trust::Asked(id);
                return Some(Frame::CatchUp(wire::CatchUp { id }));
            }
            Trust::Asked(_) => return None,
            Trust::Given => {}
        }
        if let Some(frame) =
            upstream.poll_check(replica, ids).or_else(|| self.fetches.poll().map(Frame::Fetch))
        {
            return Some(frame);
        }
        let has_loose_ends = self.answers > self.spread_answers || replica.dead_prefixes().next().is_some();
        if upstream.spread.is_none()
            && (replica.needs_spreading() || (has_loose_ends && now >= self.spread_at + LEISURE))
        {
            let id = ids.next();
            (upstream.spread, self.spread_at) = (Some((id, replica.progress(), self.answers)), now);
            stream.push_barrier(replica.head(), Frame::Spread(wire::Spread { id }));
        }
        // The sieve is sent anew when the upstream's claims half as much again as is held, and is worth its bytes.
        let worth = (replica.entries() + replica.dead_entries()) / 2
            + Sieve::words(replica.config.max_memory) as u64 / 4;
        if dropped(replica) - upstream.dropped <= worth {
            return None;
        }
        let mut sieve = Sieve::new(replica.config.max_memory);
        upstream.dropped = dropped(replica);
        self.fetches.keys().for_each(|key| sieve.insert(KeyHash::of(key), |_| {}));
        replica.store.walk(Walk::default(), |entry| {
            sieve.insert(KeyHash::of(entry.key), |_| {});
            ControlFlow::Continue(())
        });
        Some(Frame::Holdings(wire::Holdings { words: sieve.into_words() }))
    }

    pub fn take_caught_up(
        &mut self,
        connection: ConnectionId,
        answer: wire::CaughtUp,
        replica: &mut Replica,
    ) {
        let Some(upstream) = self.upstream(connection) else { return };
        if upstream.trust == Trust::Asked(answer.id) {
            upstream.trust = Trust::Given;
            self.informed = Some(answer.voters);
        } else if let Some((_, progress, answers)) = upstream.spread.take_if(|(id, ..)| *id == answer.id) {
            replica.note_spread(progress);
            self.spread_answers = answers;
            if answers == self.answers {
                self.informed = Some(answer.voters);
            }
        }
    }

    pub fn take_recheck(&mut self, connection: ConnectionId, recheck: wire::Recheck) {
        self.upstream(connection).into_iter().for_each(|upstream| upstream.rechecks = recheck.count);
    }

    /// Says whether all pinned keys have found room. `None` if the End is that of a check which was given up.
    pub fn take_end(&mut self, connection: ConnectionId) -> Option<bool> {
        let named = Check::Naming { next: None, unanswered: None };
        let upstream = self.upstream(connection).filter(|upstream| upstream.check == named)?;
        upstream.check = Check::Ended;
        Some(upstream.lacks_pinned_since.is_none())
    }

    /// Gives a Flush back if it can be answered now. The upstream tells of a key only once it knows that the key
    /// is held, so a write that is on its way there may hide a newer change that the Flush stands for.
    pub fn admit_flush(
        &mut self,
        connection: ConnectionId,
        flush: wire::Flush,
        stream: &mut Stream,
        ids: &mut Ids,
    ) -> Option<wire::Flush> {
        let written = self.written;
        let Some(upstream) = self.upstream(connection).filter(|upstream| upstream.answered < written) else {
            return Some(flush);
        };
        let id = ids.next();
        upstream.flushes.push_back((id, written, flush));
        stream.push_barrier(written, Frame::Fetch(wire::Fetch { id, ..wire::Fetch::default() }));
        None
    }

    pub fn take_told(
        &mut self,
        peer: &Peer,
        told: &wire::Told,
        replica: &mut Replica,
        effects: &mut Effects,
    ) -> Result<Taken, Loss> {
        let entries = told.batch.as_ref().map(unpack).transpose();
        let entries = entries.map_err(|damage| Loss::Violation(damage.to_string()))?.unwrap_or_default();
        let Some(upstream) = self.upstream.as_mut().filter(|upstream| upstream.connection == peer.connection)
        else {
            return Ok(Taken::default());
        };
        let (credible, mut taken, mut offers) =
            (replica.latest_credible(), Taken::default(), Packer::new(usize::MAX));
        if Stamp(told.latest) <= credible {
            replica.clock.observe(Stamp(told.latest));
        }
        for entry in entries {
            let is_wanted = self.fetches.asks(told.fetch, entry.key);
            if peer.is_ahead || entry.version.stamp > credible {
                replica.counters.refused_for_skew += 1;
                taken.is_refused = true;
                continue;
            }
            match replica.keep(entry, is_wanted, Origin::Peer(peer.id())) {
                Kept::Stored if !is_wanted => replica.counters.replicated += 1,
                // Otherwise it is a write that is on its way.
                Kept::Ahead if told.fetch != 0 => {
                    replica.note_lacking(entry.key);
                    replica.with_entry(entry.key, |held| held.into_iter().for_each(|held| offers.push(held)));
                }
                Kept::Refused => {
                    replica.counters.refused_for_memory += 1;
                    if replica.store.pins().is_some_and(|pins| pins.cover(entry.key)) {
                        upstream.lacks_pinned_since.get_or_insert(replica.clock.uptime());
                    }
                }
                _ => {}
            }
        }
        if !offers.is_empty() {
            upstream.spread = None;
            effects.send(peer.connection, Frame::Batch(offers.finish()));
        }
        if told.ends_fetch {
            self.fetches.note_answer(told.fetch, effects);
            if let Check::Naming { unanswered, .. } = &mut upstream.check {
                unanswered.take_if(|id| *id == told.fetch);
            }
            if let Some((_, position, flush)) = upstream.flushes.pop_front_if(|(id, ..)| *id == told.fetch) {
                (upstream.answered, taken.flush) = (position, Some(flush));
            }
        }
        effects.push(Effect::Wake(peer.connection));
        Ok(taken)
    }
}

fn dropped(replica: &Replica) -> u64 {
    replica.shedding.as_ref().map_or(0, |shedding| shedding.dropped)
}

impl Upstream {
    fn poll_check(&mut self, replica: &Replica, ids: &mut Ids) -> Option<Frame> {
        match self.check {
            Check::Due => {
                self.check = Check::Begun;
                Some(Frame::Scope(replica.store.pins()?.to_scope(self.rechecks)))
            }
            Check::Begun => {
                self.check = Check::Naming { next: Some(Walk::default()), unanswered: None };
                let mut packer = Packer::new(usize::MAX);
                replica
                    .dead_prefixes()
                    .filter(|_| !replica.config.read_only)
                    .for_each(|dead| packer.push(dead));
                if packer.is_empty() {
                    self.poll_check(replica, ids)
                } else {
                    Some(Frame::Batch(packer.finish()))
                }
            }
            Check::Naming { next: Some(from), unanswered: None } => {
                let (id, mut page, mut bytes) =
                    (ids.next(), Packer::for_peer(replica.config.chunk_size, &replica.config), 0);
                let next = replica.store.walk(from, |entry| {
                    if page.is_full() || bytes > 4 * Packer::FULL_BYTES {
                        return ControlFlow::Break(());
                    }
                    bytes += entry.body.value().map_or(0, |value| value.bytes.len());
                    page.push(entry.outline(entry.key));
                    ControlFlow::Continue(())
                });
                self.check = Check::Naming { next, unanswered: Some(id) };
                Some(Frame::Fetch(wire::Fetch { id, held: Some(page.finish()), ends_check: next.is_none() }))
            }
            Check::Naming { .. } | Check::Ended => None,
        }
    }
}
