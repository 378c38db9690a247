//! What replication does on a hot edge, and for one. On any other member, and for any other peer, it is nothing.

use std::time::Duration;

use super::round::Kind;
use super::{Holder, Inflow, Replication};
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::node::numbers::Ids;
use crate::node::{ConnectionId, Loss, State, Ticket};
use crate::replica::Replica;
use crate::wire::frame::Body as Frame;
use crate::{Key, Seq, wire};

impl Replication {
    pub fn become_hot(&mut self) {
        self.holder = Some(Holder::default());
    }

    /// How many hot edges follow this member.
    pub fn hot_edges(&self) -> usize {
        self.scopes.len()
    }

    /// The changes that a hot edge has yet to be told.
    pub fn untold(&self, connection: ConnectionId) -> u64 {
        self.scopes.get(connection).map_or(0, |scope| scope.backlog() as u64)
    }

    /// Must follow every change, before the node returns to its driver.
    #[inline]
    pub fn sort_changes(&mut self, replica: &mut Replica, effects: &mut Effects) {
        self.scopes.sort_changes(replica, effects);
    }

    #[inline]
    pub fn note_write(&mut self, head: Seq) {
        self.holder.iter_mut().for_each(|holder| holder.note_write(head));
    }

    pub fn note_unkept_answer(&mut self, peer: &Peer) {
        self.holder.iter_mut().for_each(|holder| holder.note_unkept_answer(peer));
    }

    /// A hot edge's upstream, once that can be asked about keys which are not held.
    pub fn trusted_upstream(&self) -> Option<ConnectionId> {
        self.holder.as_ref()?.checked_upstream()
    }

    /// The callers that wait for a fetch.
    pub fn fetching(&self) -> usize {
        self.holder.as_ref().map_or(0, |holder| holder.fetches.callers())
    }

    /// Returns how many of the keys are asked for because of this call.
    pub fn fetch<'k>(
        &mut self,
        (ticket, deadline): (Ticket, Duration),
        keys: impl Iterator<Item = Key<'k>>,
        ids: &mut Ids,
        effects: &mut Effects,
    ) -> u64 {
        let Some(holder) = &mut self.holder else { return 0 };
        effects.extend(holder.checked_upstream().map(Effect::Wake));
        holder.fetches.add(ticket, keys, deadline, || ids.next(), effects)
    }

    pub fn give_up_fetches(&mut self, now: Duration, effects: &mut Effects) {
        self.holder.iter_mut().for_each(|holder| holder.fetches.give_up(now, effects));
    }

    /// Gives a Flush back, unless it must wait. [`Self::take_hot`] gives it then.
    pub fn admit_flush(
        &mut self,
        connection: ConnectionId,
        flush: wire::Flush,
        ids: &mut Ids,
        effects: &mut Effects,
    ) -> Option<wire::Flush> {
        let stream = self.exchanges.get_mut(connection).and_then(|exchange| exchange.stream.as_mut());
        let Some((holder, stream)) = self.holder.as_mut().zip(stream) else { return Some(flush) };
        effects.push(Effect::Wake(connection));
        holder.admit_flush(connection, flush, stream, ids)
    }

    /// Takes one of the frames that pass between a hot edge and its upstream. Gives a Flush that it has freed.
    pub fn take_hot(
        &mut self,
        peer: &Peer,
        frame: Frame,
        replica: &mut Replica,
        effects: &mut Effects,
    ) -> Result<Option<wire::Flush>, Loss> {
        let connection = peer.connection;
        match (frame, &mut self.holder) {
            (Frame::Scope(scope), None) => self.scopes.take_scope(connection, &scope),
            (Frame::Holdings(holdings), None) => self.scopes.take_holdings(connection, &holdings)?,
            (Frame::Fetch(fetch), None) => self.scopes.take_fetch(connection, fetch, replica, effects)?,
            (Frame::Recheck(recheck), Some(holder)) => {
                holder.take_recheck(connection, recheck);
                self.stream(connection).into_iter().for_each(|stream| stream.want(Kind::Deep));
                effects.push(Effect::Wake(connection));
            }
            (Frame::CaughtUp(answer), Some(holder)) => {
                holder.take_caught_up(connection, answer, replica);
                effects.push(Effect::Wake(connection));
            }
            (Frame::Told(told), Some(holder)) => {
                let taken = holder.take_told(peer, &told, replica, effects)?;
                if let Some(exchange) = self.exchanges.get_mut(connection).filter(|_| taken.is_refused) {
                    exchange.inflow = Inflow::Refused;
                }
                return Ok(taken.flush);
            }
            _ => {}
        }
        Ok(None)
    }

    /// A Ready edge whose pinned keys have outgrown it fetches them like any other. A joiner does not become Ready.
    pub(super) fn end_check(
        &mut self,
        connection: ConnectionId,
        end: &wire::End,
        state: State,
        replica: &Replica,
        effects: &mut Effects,
    ) {
        let Some(exchange) = self.exchanges.get_mut(connection) else { return };
        let Some(has_all_pinned) = self.holder.as_mut().and_then(|holder| holder.take_end(connection)) else {
            return;
        };
        exchange.stream.iter_mut().for_each(super::Stream::end_check);
        if !has_all_pinned && state == State::Joining {
            exchange.inflow = Inflow::Refused;
        } else if !exchange.is_refused() {
            exchange.inflow = Inflow::Synced { whole: end.whole };
            replica.store.set_has_all_pinned(has_all_pinned);
        }
        effects.push(Effect::Wake(connection));
    }
}
