//! How far each voter has followed the decider's proposals, and what it is sent next.

use std::collections::BTreeMap;

use super::record::Record;
use crate::node::ConnectionId;
use crate::node::cluster::Cluster;
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::wire::{self, frame::Body as Frame};

/// So many proposals may wait for one voter. A slower one leaves some out, since the stream has their entries.
const WINDOW: u64 = 4;

#[derive(Debug, Default)]
pub struct Followers(BTreeMap<ConnectionId, Progress>);

/// Indexes of proposals.
#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    sent: u64,
    answered: u64,
    accepted: u64,
}

impl Followers {
    pub fn take_accept(&mut self, connection: ConnectionId, accept: wire::Accept) {
        if let Some(progress) = self.0.get_mut(&connection).filter(|progress| accept.index <= progress.sent) {
            progress.answered = accept.index;
            if !accept.needs_full {
                progress.accepted = accept.index;
            }
        }
    }

    pub fn forget(&mut self, connection: ConnectionId) {
        self.0.remove(&connection);
    }

    /// Sends the last proposal to all that lack it and are not too far behind. `next` is its short form.
    pub fn offer(
        &mut self,
        record: &Record,
        next: Option<&wire::Propose>,
        cluster: &Cluster,
        effects: &mut Effects,
    ) {
        let (_, index) = record.rank();
        for peer in cluster.electors().filter(|peer| peer.status.takes_part) {
            let progress = self.0.entry(peer.connection).or_insert_with(|| {
                // Earlier deciders' entries may have come from a third member, and been left out of the stream.
                effects.push(Effect::RelayAll(peer.connection));
                Progress::default()
            });
            let is_in_step = progress.sent + 1 == index && progress.answered == progress.accepted;
            let propose = match next {
                _ if progress.accepted == index => continue,
                Some(next) if is_in_step && progress.sent - progress.accepted < WINDOW => next.clone(),
                _ if progress.answered == progress.sent => {
                    progress.answered = progress.accepted;
                    record.in_full()
                }
                _ => continue,
            };
            progress.sent = index;
            effects.send_in_order(peer.connection, Frame::Propose(propose));
        }
    }

    /// The voters that have accepted this proposal, and are still connected.
    pub fn holders<'a>(&self, index: u64, cluster: &Cluster<'a>) -> impl Iterator<Item = &'a Peer> {
        let holders = self.0.iter().filter(move |(_, progress)| progress.accepted == index);
        holders.filter_map(|(connection, _)| cluster.roster.get(*connection))
    }
}
