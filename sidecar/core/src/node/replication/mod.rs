//! Who sends changes to whom, and how far each peer has come: streams, rounds, and what arrives.
//!
//! There is one [`Exchange`] for each peer in the roster, and no other.

mod batches;
mod deltas;
mod exchange;
mod hot;
mod hot_frames;
mod put_off;
mod recent;
mod round;
mod round_frames;
mod stale_check;
mod stream;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

pub use deltas::{Admission, answer_want};
pub use exchange::Exchange;
use exchange::Inflow;
use hot::{Holder, Scopes};
use recent::Recent;
use round::Kind;
pub use round_frames::answer_ask;
pub use stream::EndedStream;
use stream::{Direct, Manner, Parties, Stream};

use super::by_connection::ByConnection;
use super::cluster::OwnState;
use super::connections::{Peer, Roster};
use super::effect::{Effect, Effects};
use super::numbers::{Dice, Ids};
use super::{ConnectionId, Event, State};
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{Config, Seq, Stamp, WriterId, wire};

const MOST_CURSORS: usize = 32;

#[derive(Debug, Default)]
pub struct Replication {
    exchanges: ByConnection<Exchange>,
    /// The voters whose streams to this member are in step.
    direct: Vec<u32>,
    /// How far this member has come in other members' logs, the latest first.
    cursors: VecDeque<wire::Cursor>,
    recent: Recent,
    /// The highest stamp of a value that was too large for this member, and when the last such value came.
    oversized: Option<(Stamp, Duration)>,
    /// One for each stream to a hot edge.
    scopes: Scopes,
    /// Present on a hot edge.
    holder: Option<Holder>,
}

impl Replication {
    pub fn exchange(&self, connection: ConnectionId) -> Option<&Exchange> {
        self.exchanges.get(connection)
    }

    pub fn exchanges<'a>(
        &'a self,
        roster: &'a Roster,
    ) -> impl Iterator<Item = (ConnectionId, &'a Peer, &'a Exchange)> + use<'a> {
        debug_assert!(roster.iter().map(|peer| &peer.connection).eq(self.exchanges.ids()));
        roster.iter().zip(self.exchanges.values()).map(|(peer, exchange)| (peer.connection, peer, exchange))
    }

    pub fn direct(&self) -> &[u32] {
        &self.direct
    }

    pub fn cursors(&self) -> Vec<wire::Cursor> {
        self.cursors.iter().copied().collect()
    }

    pub fn restore_cursors(&mut self, cursors: Vec<wire::Cursor>) {
        self.cursors = cursors.into();
    }

    /// Takes a new peer, and the `cursors` that it has in other members' logs.
    pub fn add(&mut self, connection: ConnectionId, cursors: &[wire::Cursor], config: &Config) {
        let resume =
            cursors.iter().find(|cursor| cursor.log == config.id.0).map(|cursor| Seq(cursor.position));
        self.exchanges.insert(connection, Exchange::resuming(resume));
    }

    pub fn remove(&mut self, connection: ConnectionId, replica: &mut Replica) -> Option<EndedStream> {
        self.scopes.remove(connection, replica);
        self.holder.iter_mut().for_each(|holder| holder.stream_ended(connection));
        self.exchanges.remove(connection)?.stream.map(Stream::end)
    }

    /// Follows the status that a peer has just sent.
    pub fn note_status(&mut self, peer: &Peer, replica: &Replica) {
        self.holder.iter_mut().for_each(|holder| holder.note_status(peer, replica));
        let Some(exchange) = self.exchanges.get_mut(peer.connection) else { return };
        if peer.is_ahead {
            exchange.inflow = Inflow::Refused;
        }
        if peer.status.sent == 0 || exchange.is_refused() {
            return;
        }
        exchange.received = peer.status.sent;
        if peer.is_voter() {
            // The next connection with it goes on from here.
            self.cursors.retain(|cursor| cursor.log != peer.member.id);
            self.cursors.truncate(MOST_CURSORS - 1);
            self.cursors.push_front(wire::Cursor { log: peer.member.id, position: peer.status.sent });
        }
    }

    /// Starts and stops streams, and notes whose changes arrive first hand. Returns the streams that stopped.
    pub fn arrange(
        &mut self,
        roster: &Roster,
        me: OwnState,
        replica: &mut Replica,
        dice: &mut Dice,
    ) -> Vec<(ConnectionId, EndedStream)> {
        let (id, is_in_mesh) = (replica.config.id, me.is_in_mesh(&replica.config));
        let (repair_at, mut ended) = (next_repair(replica, dice), Vec::new());
        self.direct.clear();
        for (peer, exchange) in roster.iter().zip(self.exchanges.values_mut()) {
            let is_upstream = me.upstream == Some(peer.connection);
            let by_right = peer.follows(id) || (is_in_mesh && peer.is_whole_voter());
            if !(is_upstream || by_right) && exchange.is_synced() {
                exchange.inflow = Inflow::Partial;
            }
            if exchange.is_synced() && peer.is_voter() && (is_upstream || peer.state().is_whole()) {
                self.direct.push(peer.member.id);
            }
            // A joiner first takes what its upstream has, and then has little left to offer. One that is too
            // full for that may be full of stale values, which go only when they are offered and bounced.
            let may_offer =
                me.state.is_whole() || exchange.inflow != Inflow::Partial || self.holder.is_some();
            let is_due = by_right || (is_upstream && may_offer);
            match exchange.stream.take_if(|_| !is_due) {
                None if is_due && exchange.stream.is_none() => {
                    let manner = if let Some(holder) = &mut self.holder {
                        holder.stream_began(peer, replica);
                        Manner::FromHotEdge
                    } else if peer.member.hot {
                        self.scopes.add(peer, replica);
                        Manner::ToHotEdge
                    } else {
                        Manner::Whole
                    };
                    exchange.stream = Some(Stream::new(replica, manner, exchange.resume.take(), repair_at));
                }
                Some(stream) => {
                    self.scopes.remove(peer.connection, replica);
                    self.holder.iter_mut().for_each(|holder| holder.stream_ended(peer.connection));
                    ended.push((peer.connection, stream.end()));
                }
                None => {}
            }
        }
        for (peer, exchange) in roster.iter().zip(self.exchanges.values_mut()) {
            if let Some(stream) = &mut exchange.stream {
                stream.check_skipped(Direct { ours: &self.direct, theirs: &peer.status.direct });
            }
        }
        ended
    }

    /// The next frame of the stream to a peer.
    pub fn poll(
        &mut self,
        peer: &Peer,
        me: OwnState,
        replica: &mut Replica,
        ids: &mut Ids,
        effects: &mut Effects,
    ) -> Option<Frame> {
        let exchange = self.exchanges.get_mut(peer.connection)?;
        let stream = exchange.stream.as_mut()?;
        if let Some(changes) = stream.recover_from_overflow(replica) {
            effects.push(Effect::Discarded(peer.connection, changes));
            effects.event(Event::Overflowed { peer: peer.member.name.clone(), changes });
        }
        if stream.manner == Manner::ToHotEdge {
            self.scopes.sort_changes(replica, effects);
            return stream.poll_scope(self.scopes.get_mut(peer.connection)?, replica, me.is_verified);
        } else if let Some(frame) = self.holder.as_mut().and_then(|holder| holder.poll(stream, replica, ids))
        {
            return Some(frame);
        }
        let mut frame = stream.poll(replica, &parties(peer, me, &self.direct), ids);
        if let Some(Frame::Batch(batch)) = &mut frame
            && batch.purpose() == wire::Purpose::Round
            && stream.is_gapless()
        {
            self.recent.mark(batch, replica);
        }
        if let Some(Frame::Open(_)) = frame {
            exchange.stale_check.round_began();
            let bootstrap =
                peer.state() == State::Joining && peer.follows(replica.config.id) && me.is_verified;
            let (session, peer) = (peer.connection, peer.member.name.clone());
            effects.event(Event::RoundStarted { session, peer, bootstrap });
        }
        frame
    }

    /// The next of the large values that the stream has put off. [`Self::note_put_off_sent`] must follow.
    pub fn poll_put_off(&mut self, peer: &Peer, me: OwnState, replica: &Replica) -> Option<Frame> {
        let stream = self.exchanges.get_mut(peer.connection)?.stream.as_mut()?;
        let mut batch = stream.poll_put_off(replica, &parties(peer, me, &self.direct))?;
        if batch.purpose() == wire::Purpose::Round {
            self.recent.mark(&mut batch, replica);
        }
        Some(Frame::Batch(batch))
    }

    pub fn note_put_off_sent(&mut self, connection: ConnectionId) {
        if let Some(stream) = self.stream(connection) {
            stream.put_off.note_sent();
        }
    }

    /// Queues a frame behind every change before `position`. False if there is no stream to carry it.
    pub fn push_barrier(&mut self, connection: ConnectionId, position: Seq, frame: Frame) -> bool {
        self.stream(connection).map(|stream| stream.push_barrier(position, frame)).is_some()
    }

    /// The bytes of published messages that wait in the stream to a peer.
    pub fn waiting_messages(&self, connection: ConnectionId) -> usize {
        self.exchange(connection)
            .and_then(|exchange| exchange.stream.as_ref())
            .map_or(0, Stream::waiting_messages)
    }

    /// Takes back the barriers that have not been sent and that `unwanted` picks.
    pub fn withdraw_barriers(&mut self, unwanted: impl Fn(&Frame) -> bool) {
        self.streams().for_each(|stream| stream.withdraw(&unwanted));
    }

    /// The answers to requests that wait in a stream.
    pub fn unsent_answers(&self) -> impl Iterator<Item = (ConnectionId, &wire::Answer)> {
        self.exchanges.ids().iter().zip(self.exchanges.values()).flat_map(|(connection, exchange)| {
            let barriers = exchange.stream.iter().flat_map(Stream::barriers);
            barriers.filter_map(|frame| {
                if let Frame::Answer(answer) = frame { Some((*connection, answer)) } else { None }
            })
        })
    }

    /// Has a stream carry the changes of one member, or of all, though its peer hears them itself.
    pub fn relay(&mut self, connection: ConnectionId, member: Option<WriterId>, replica: &Replica) {
        match (self.stream(connection), member) {
            (Some(stream), Some(member)) => {
                stream.relay(member, replica.clock.uptime() + replica.config.peer_timeout)
            }
            (Some(stream), None) => stream.relay_all(replica.head()),
            (None, _) => {}
        }
    }

    pub fn want_deep_rounds(&mut self, effects: &mut Effects) {
        // Nobody follows a hot edge.
        if self.holder.is_none() {
            self.want_rounds(Kind::Deep, effects);
        }
    }

    pub fn repair_now(&mut self, effects: &mut Effects) {
        self.want_rounds(Kind::Routine, effects);
    }

    fn want_rounds(&mut self, kind: Kind, effects: &mut Effects) {
        self.streams().for_each(|stream| stream.want(kind));
        effects.push(Effect::WakeAll);
    }

    pub fn schedule_repairs(&mut self, me: OwnState, replica: &Replica, dice: &mut Dice) {
        self.recent.tick(replica);
        if replica.config.repair_interval.is_zero() || !me.state.is_whole() {
            return;
        }
        let (now, next) = (replica.clock.uptime(), next_repair(replica, dice));
        for stream in self.streams().filter(|stream| stream.repair_at <= now) {
            stream.repair_at = next;
            if stream.round.is_none() {
                stream.want(Kind::Routine);
            }
        }
    }

    /// Passes on which keys are being read here.
    pub fn share_hints(&self, roster: &Roster, replica: &Replica, effects: &mut Effects) {
        let keys = bytes::Bytes::from(replica.store.take_hints());
        if keys.is_empty() {
            return;
        }
        for (connection, peer, exchange) in self.exchanges(roster) {
            // Hints are only advice, so a peer that is slow to read goes without.
            if peer.is_voter() && exchange.has_stream() && peer.keeps_up() {
                effects.send(connection, Frame::Hints(wire::Hints { keys: keys.clone() }));
            }
        }
    }

    fn stream(&mut self, connection: ConnectionId) -> Option<&mut Stream> {
        self.exchanges.get_mut(connection)?.stream.as_mut()
    }

    fn streams(&mut self) -> impl Iterator<Item = &mut Stream> {
        self.exchanges.values_mut().flat_map(|exchange| &mut exchange.stream)
    }
}

fn parties<'a>(peer: &'a Peer, me: OwnState, direct: &'a [u32]) -> Parties<'a> {
    Parties {
        peer: peer.id(),
        direct: Direct { ours: direct, theirs: &peer.status.direct },
        whole: me.is_verified,
        staying: me.state == State::Ready,
        largest_value: peer.largest_value,
        has_side_lane: !peer.is_protocol1(),
    }
}

/// Members that started together should not all compare at the same moment ever after.
fn next_repair(replica: &Replica, dice: &mut Dice) -> Duration {
    let interval = replica.config.repair_interval;
    replica.clock.uptime().saturating_add(interval - interval / 1024 * (dice.roll() % 128) as u32)
}
