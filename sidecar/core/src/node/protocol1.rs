//! All that serves a peer of protocol 1, which knows of neither terms nor gates.
//!
//! Its frames are filled in as they arrive, so that the parts need not ask. Its voters divide keys among the
//! members of a *view*, and decide nothing while they hear a voter that has declared none, as this one never does.

use super::cluster::Cluster;
use super::connections::Peer;
use crate::digest::KeyHash;
use crate::replica::Replica;
use crate::wire::Purpose;
use crate::wire::frame::Body as Frame;
use crate::{Body, Stamp, packed};

impl Peer {
    /// It takes no part in elections or fences, and does not recognise a copy of a request.
    pub fn is_protocol1(&self) -> bool {
        self.protocol < 2
    }
}

pub fn fill_in(frame: &mut Frame, sender: &Peer, replica: &Replica) {
    let now = replica.clock.latest().0;
    match frame {
        // Such a voter forgets by its own rule, so whoever it fills must be able to.
        Frame::Batch(batch) if batch.purpose() == Purpose::Round && sender.is_voter() => {
            let first = packed::take_entry(&mut &batch.entries[..]);
            if let Some(first) = first.filter(|entry| entry.body != Body::DeadPrefix) {
                (batch.shards, batch.gate) = (KeyHash::of(first.key).leaf().shard() as u32, now);
            }
        }
        Frame::End(end) if sender.is_voter() => end.gate = now,
        Frame::Flush(flush) => flush.since = Stamp::MAX.0,
        // This member becomes its origin.
        Frame::Request(request) => request.origin = 0,
        Frame::Answer(answer) => answer.origin = replica.config.id.0,
        _ => {}
    }
}

/// Whether this member raises its gate as it needs, since a voter would answer no fence.
pub fn has_no_gate(cluster: &Cluster) -> bool {
    cluster.me.state.is_whole() && cluster.roster.voters().any(Peer::is_protocol1)
}

/// How many such voters have handed over all that they hold, which is all that they remember of decisions.
pub fn witnesses(cluster: &Cluster) -> usize {
    let witnesses = cluster.peers().filter(|(_, peer, _)| peer.is_protocol1() && peer.is_whole_voter());
    witnesses.filter(|(.., exchange)| exchange.is_verified()).count()
}

/// A member of protocol 1 could not serve a hot edge.
pub fn oldest_protocol(replica: &Replica) -> u32 {
    if replica.shedding.is_some() { 2 } else { crate::OLDEST_PROTOCOL }
}
