//! Waiting until changes have come far enough: to the disk, to a majority, or to everyone.
//!
//! A Flush is a barrier in a stream, so its answer vouches for every change before it. A wait is judged
//! against the streams that exist now, and so outlives the failure of any one of them. Each wait ends once.

#[cfg(test)]
mod tests;
mod waiter;

use std::collections::BTreeMap;
use std::time::Duration;

use waiter::{Client, Demand, Positions, Waiter};

use super::cluster::Cluster;
use super::connections::Peer;
use super::decisions::RequestId;
use super::effect::{Effect, Effects};
use super::numbers::Ids;
use super::{Ack, ConnectionId, Decided, Event, RequestError, State, Ticket};
use crate::wire::frame::Body as Frame;
use crate::wire::{self, Reach};
use crate::{Seq, Stamp};

/// From an edge to its core member, around a broken connection in the mesh, and on to another edge.
const HOPS: u32 = 4;

#[derive(Debug, Default)]
pub struct Acknowledgements {
    waiters: BTreeMap<u64, Waiter>,
    positions: Positions,
}

pub fn can_reach_disk(cluster: &Cluster) -> bool {
    let config = cluster.config;
    config.has_disk || (config.edge && cluster.upstream().is_none_or(|(peer, _)| peer.member.has_disk))
}

impl Acknowledgements {
    pub fn waiting(&self) -> usize {
        self.waiters.len()
    }

    pub fn is_waiting(&self, id: u64) -> bool {
        self.waiters.contains_key(&id)
    }

    /// An application's write, here or on an edge of this member, lies just before `head`.
    pub fn note_write(&mut self, head: Seq) {
        self.positions.written = head;
    }

    pub fn note_durable(&mut self, position: Seq) {
        self.positions.durable = position;
    }

    /// Follows the status that a peer has just sent.
    pub fn note_status(&mut self, peer: &Peer) {
        if peer.is_voter() {
            self.positions.shared = self.positions.shared.max(Seq(peer.status.received));
        }
    }

    /// Waits on behalf of an application, whose earliest write has the stamp `since`.
    pub fn await_writes(
        &mut self,
        ticket: Ticket,
        (ack, since): (Ack, Stamp),
        cluster: &Cluster,
        ids: &mut Ids,
        effects: &mut Effects,
    ) {
        let reach = match ack {
            Ack::Local => Reach::Receiver,
            Ack::Disk => Reach::Disk,
            Ack::Quorum => Reach::Quorum,
            Ack::All => Reach::All,
        };
        self.wait(Client::Application(ticket), Demand { reach, hops: HOPS, since }, cluster, ids, effects);
    }

    /// Holds back the answer to a request until every connected member has its writes.
    pub fn await_decision(
        &mut self,
        request: RequestId,
        decided: Decided,
        cluster: &Cluster,
        ids: &mut Ids,
        effects: &mut Effects,
    ) {
        let demand = Demand { reach: Reach::All, hops: HOPS, since: Stamp::MAX };
        self.wait(Client::Decision { request, decided }, demand, cluster, ids, effects);
    }

    /// Waits until this member may leave.
    pub fn await_handover(&mut self, cluster: &Cluster, ids: &mut Ids, effects: &mut Effects) {
        self.wait(
            Client::Departure,
            Demand { reach: Reach::Cores, hops: 0, since: Stamp::MAX },
            cluster,
            ids,
            effects,
        );
    }

    /// Waits on behalf of a peer, unless something that it sent was refused.
    pub fn take_flush(
        &mut self,
        connection: ConnectionId,
        flush: wire::Flush,
        cluster: &Cluster,
        ids: &mut Ids,
        effects: &mut Effects,
    ) {
        if let Some((peer, _)) = cluster.peer(connection).filter(|(_, exchange)| !exchange.is_refused()) {
            let client = Client::Peer { connection, member: peer.id(), id: flush.id };
            let demand =
                Demand { reach: flush.reach(), hops: flush.hops.min(HOPS), since: Stamp(flush.since) };
            self.wait(client, demand, cluster, ids, effects);
        }
    }

    pub fn take_flushed(
        &mut self,
        connection: ConnectionId,
        wire::Flushed { id, doubtful }: wire::Flushed,
        cluster: &Cluster,
        effects: &mut Effects,
    ) {
        if let (Some(waiter), Some(peer)) = (self.waiters.get_mut(&id), cluster.roster.get(connection))
            && waiter.confirm(peer, doubtful)
        {
            self.check(id, cluster, effects);
        }
    }

    /// The stream is gone, and the barriers in it.
    pub fn stream_ended(&mut self, connection: ConnectionId) {
        self.waiters.values_mut().for_each(|waiter| waiter.ask_again(connection));
    }

    /// A voter whose word did not count may have recovered since.
    pub fn ask_the_doubtful_again(&mut self) {
        self.waiters.values_mut().for_each(Waiter::ask_the_doubtful_again);
    }

    pub fn check_all(&mut self, cluster: &Cluster, effects: &mut Effects) {
        let mut next = 0;
        while let Some((&id, _)) = self.waiters.range(next..).next() {
            self.check(id, cluster, effects);
            next = id + 1;
        }
    }

    fn wait(
        &mut self,
        client: Client,
        demand: Demand,
        cluster: &Cluster,
        ids: &mut Ids,
        effects: &mut Effects,
    ) {
        let deadline = match client {
            Client::Departure => Duration::MAX,
            _ => cluster.now().saturating_add(cluster.config.ack_timeout),
        };
        if demand.reach == Reach::Disk && cluster.config.has_disk {
            effects.event(Event::SyncDisk);
        }
        let (id, mut waiter) = (ids.next(), Waiter::new(client, demand, cluster.replica.head(), deadline));
        match waiter.advance(id, self.positions, cluster, effects) {
            Some(result) => conclude(waiter, result, cluster, effects),
            None => _ = self.waiters.insert(id, waiter),
        }
    }

    fn check(&mut self, id: u64, cluster: &Cluster, effects: &mut Effects) {
        if let Some(waiter) = self.waiters.get_mut(&id)
            && let Some(result) = waiter.advance(id, self.positions, cluster, effects)
            && let Some(waiter) = self.waiters.remove(&id)
        {
            conclude(waiter, result, cluster, effects);
        }
    }
}

fn conclude(waiter: Waiter, result: Result<(), String>, cluster: &Cluster, effects: &mut Effects) {
    let is_confirmed = result.is_ok();
    match waiter.client {
        Client::Application(ticket) => effects.event(Event::Acknowledged { ticket, result }),
        Client::Peer { connection, id, .. } if is_confirmed => {
            let doubtful = cluster.config.is_voter() && !waiter.is_vouched_here;
            let flushed = Frame::Flushed(wire::Flushed { id, doubtful });
            // A leaving voter goes as soon as it has this answer. So the answer queues behind our own
            // flushes, which that voter would otherwise never confirm.
            if cluster.peer(connection).is_some_and(|(peer, exchange)| {
                peer.is_voter() && peer.state() == State::Leaving && exchange.is_gapless()
            }) {
                effects.send_in_order(connection, flushed);
            } else {
                effects.send(connection, flushed);
            }
        }
        Client::Decision { request, decided } => {
            let result = if is_confirmed { Ok(decided) } else { Err(RequestError::Undecided) };
            effects.push(Effect::Release { request, result });
        }
        Client::Departure if is_confirmed => effects.push(Effect::HandedOver),
        Client::Peer { .. } | Client::Departure => {}
    }
}
