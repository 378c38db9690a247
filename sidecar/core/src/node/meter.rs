//! How far each peer is behind, and what has passed to and from it. No decision depends on these figures.
//!
//! Counters go by name, so they outlast a connection. Edges come and go under new names and share one set.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Loss;
use super::cluster::Cluster;
use super::connections::Peer;
use super::replication::Exchange;
use crate::wire::frame::Body as Frame;
use crate::{Counters, PeerCounters, Seq, wire};

/// The name under which edges are counted, and core members beyond [`MOST_NAMES`].
pub const OTHER_PEERS: &str = "(others)";
const MOST_NAMES: usize = 64;
/// Long enough for a peer's last error to be seen.
const REMEMBERED: Duration = Duration::from_mins(10);
const MOST_MARKS: usize = 512;
/// A sound peer confirms a change within a heartbeat each way.
const CONFIRMATION: Duration = Duration::from_millis(2500);

#[derive(Debug, Default)]
pub(super) struct Meter {
    /// With the last time that the peer was connected.
    peers: BTreeMap<String, (PeerCounters, Duration)>,
    /// Where the log's head was, and when it was first seen there.
    marks: VecDeque<(Seq, Duration)>,
    ticked_at: Duration,
}

impl Meter {
    pub fn of(&mut self, member: &wire::Member) -> &mut PeerCounters {
        let named = !member.edge && (self.peers.len() < MOST_NAMES || self.peers.contains_key(&member.name));
        let name = if named { &member.name } else { OTHER_PEERS };
        if !self.peers.contains_key(name) {
            self.peers.insert(name.into(), Default::default());
        }
        let (counters, seen) = self.peers.get_mut(name).expect("it was inserted above");
        *seen = self.ticked_at;
        counters
    }

    /// Gives the length of the frame.
    ///
    /// The totals cannot be summed from the peers' counters, which are dropped some time after a peer has gone.
    pub fn count_sent(&mut self, frame: &Frame, to: &wire::Member, totals: &mut Counters) -> usize {
        let (peer, bytes) = (self.of(to), frame.encoded_len() as u64);
        let add = |total: &mut u64, of_peer: &mut u64, amount| {
            *total += amount;
            *of_peer += amount;
        };
        add(&mut totals.bytes_sent, &mut peer.bytes_sent, bytes);
        match frame {
            Frame::Batch(batch) if batch.purpose() == wire::Purpose::Live => {
                add(&mut totals.batches_sent, &mut peer.batches_sent, 1);
                add(&mut totals.entries_sent, &mut peer.entries_sent, batch.count.into());
            }
            Frame::Told(wire::Told { batch: Some(batch), fetch: 0, .. }) => {
                add(&mut totals.batches_sent, &mut peer.batches_sent, 1);
                add(&mut totals.entries_sent, &mut peer.entries_sent, batch.count.into());
            }
            Frame::Batch(_)
            | Frame::Open(_)
            | Frame::Ask(_)
            | Frame::Tell(_)
            | Frame::End(_)
            | Frame::Done(_) => totals.repair_bytes_sent += bytes,
            _ => {}
        }
        bytes as usize
    }

    pub fn count_loss(&mut self, loss: &Loss, of: &wire::Member, totals: &mut Counters) {
        let failures = u64::from(*loss != Loss::Left);
        totals.sessions_lost += failures;
        self.of(of).errors += failures;
    }

    pub fn tick(&mut self, cluster: &Cluster) {
        let (now, head) = (cluster.now(), cluster.replica.head());
        let positions = cluster.peers().filter_map(|(_, peer, exchange)| positions(peer, exchange));
        self.mark(head, positions.map(|(_, confirmed)| confirmed).min().unwrap_or(head), now);
        self.ticked_at = now;
        cluster.roster.iter().for_each(|peer| _ = self.of(&peer.member));
        self.peers.retain(|_, (_, seen)| now.saturating_sub(*seen) < REMEMBERED);
    }

    /// The age of the oldest change that waits to be sent, or whose confirmation is overdue.
    pub fn lag(&self, peer: &Peer, exchange: &Exchange, now: Duration) -> Duration {
        positions(peer, exchange).map_or(Duration::ZERO, |(unsent, unconfirmed)| {
            let waited = self.age(unconfirmed, now).min(now.saturating_sub(peer.connected_at));
            self.age(unsent, now).max(waited.saturating_sub(CONFIRMATION))
        })
    }

    pub fn by_name(&self) -> BTreeMap<String, PeerCounters> {
        self.peers.iter().map(|(name, (counters, _))| (name.clone(), *counters)).collect()
    }

    fn mark(&mut self, head: Seq, needed_from: Seq, now: Duration) {
        if self.marks.back().is_none_or(|(last, _)| *last < head) {
            self.marks.push_back((head, now));
        }
        while self.marks.pop_front_if(|(position, _)| *position <= needed_from).is_some() {}
        if self.marks.len() > MOST_MARKS {
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
    }

    /// How long ago the change at this position was made, to within a tick.
    fn age(&self, position: Seq, now: Duration) -> Duration {
        let first = self.marks.partition_point(|(head, _)| *head <= position);
        self.marks.get(first).map_or(Duration::ZERO, |(_, time)| now.saturating_sub(*time))
    }
}

/// The first change that has not been sent to the peer, and the first that it has not confirmed.
fn positions(peer: &Peer, exchange: &Exchange) -> Option<(Seq, Seq)> {
    let cursor = exchange.cursor()?;
    // Nothing is confirmed during a deep round, however well it goes.
    let confirmed = if exchange.is_gapless() { Seq(peer.status.received) } else { cursor };
    Some((cursor, confirmed.min(cursor)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_cursor_keeps_its_age_while_the_marks_stay_bounded() {
        let mut meter = Meter::default();
        (1..=5000).for_each(|second| meter.mark(Seq(10 * second), Seq(25), Duration::from_secs(second)));
        let now = Duration::from_secs(5000);
        assert!(meter.marks.len() <= MOST_MARKS);
        assert_eq!(meter.age(Seq(25), now), Duration::from_secs(4997));
        assert_eq!(meter.age(Seq(50_000), now), Duration::ZERO);
    }

    #[test]
    fn edges_and_a_flood_of_names_share_one_set_of_counters() {
        let mut meter = Meter::default();
        for index in 0..1000 {
            let member = wire::Member { name: format!("m{index}"), edge: index < 500, ..Default::default() };
            meter.of(&member).errors += 1;
        }
        assert_eq!(meter.peers.len(), MOST_NAMES);
        assert_eq!(meter.peers.values().map(|(counters, _)| counters.errors).sum::<u64>(), 1000);
    }
}
