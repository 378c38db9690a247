//! Taking a peer's entries: which are stored, which are refused, and which are bounced.

use super::{Inflow, Replication};
use crate::digest::{SHARDS, ShardSet};
use crate::node::connections::{Peer, Roster};
use crate::node::effect::{Effect, Effects};
use crate::node::{ConnectionId, Loss, State};
use crate::replica::{Origin, Outcome, Replica, Strain};
use crate::store::Shard;
use crate::wire::frame::Body as Frame;
use crate::wire::{self, Purpose};
use crate::{Body, Cause, Entry, Packer, Stamp, unpack};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Taken {
    /// Some entry has changed something here.
    pub has_stored: bool,
    /// An entry was refused, and none had been on this connection.
    pub began_refusing: bool,
}

impl Replication {
    pub fn take_batch(
        &mut self,
        peer: &Peer,
        batch: &wire::Batch,
        state: State,
        replica: &mut Replica,
        effects: &mut Effects,
    ) -> Result<Taken, Loss> {
        let entries = unpack(batch).map_err(|damage| Loss::Violation(damage.to_string()))?;
        let Some(exchange) = self.exchanges.get_mut(peer.connection) else { return Ok(Taken::default()) };
        let origin = if batch.purpose() == Purpose::Bounce {
            Origin::Bounce(peer.id())
        } else {
            Origin::Peer(peer.id())
        };
        let credible = replica.latest_credible();
        // A core member evicts for its edges, as it does for its own applications.
        let from_edge = replica.config.is_voter() && peer.member.edge;
        let (mut stored, mut overruled, mut refused, mut bounces) = (0, 0, 0, Packer::new(usize::MAX));
        let store = replica.store.clone();
        let is_sound = !peer.member.read_only && !peer.is_ahead && Stamp(batch.gate) <= credible;
        if batch.shards > 0 && is_sound {
            replica.raise_gate(ShardSet::first(batch.shards).without(exchange.round_gaps), Stamp(batch.gate));
        }
        // A round raises the gate as it goes, and where there is eviction that makes room for the rest of it.
        let finds_room = batch.purpose() == Purpose::Round && !replica.config.reject_when_full;
        // A round goes shard by shard, so what it needs is at hand already.
        let is_scattered = batch.purpose() != Purpose::Round;
        let (all, entries) =
            (&entries, store.prefetching(&entries, |entry| is_scattered.then_some(entry.key)));
        let (mut oversized, mut unheld, mut recent) = (Stamp(batch.oversized).min(credible), 0, 0);
        for (index, mut entry) in (0..).zip(entries.copied()) {
            let is_oversized = entry.is_live() && Shard::cost(&entry) > replica.config.largest_value();
            if peer.member.read_only {
                overruled += u64::from(correct(replica, entry, &mut bounces));
            } else if peer.is_ahead || entry.version.stamp > credible {
                replica.counters.refused_for_skew += 1;
                refused += 1;
            } else if !finds_room && replica.is_too_strained_for(&entry, Strain::RefusesPeers) {
                replica.counters.refused_for_memory += 1;
                refused += 1;
            } else {
                if is_oversized {
                    (entry, oversized) = (entry.killed(Cause::Withheld), oversized.max(entry.version.stamp));
                }
                let outcome = match peer.is_whole_voter() && batch.vouched.binary_search(&index).is_ok() {
                    true => replica.apply_vouched(entry, origin, batch.purpose() != Purpose::Live),
                    false => replica.apply(entry, origin),
                };
                // The edge may wait for a majority. The streams leave out a winner that came from another
                // voter, so their confirmations would vouch for neither entry.
                if from_edge && batch.purpose() == Purpose::Live && outcome != Outcome::Stored {
                    replica.log_again(entry.key, entry.version.plus(1), Origin::Bounce(peer.id()));
                }
                match outcome {
                    Outcome::Stored
                        if entry.body == Body::Dead(Cause::Withheld) && entry.version.stamp <= oversized =>
                    {
                        unheld += 1
                    }
                    Outcome::Stored => {
                        stored += 1;
                        recent += u64::from(batch.recent.binary_search(&index).is_ok());
                    }
                    Outcome::Known => continue,
                    Outcome::Overruled if replica.config.read_only => {}
                    Outcome::Overruled => {
                        overruled += 1;
                        replica.with_entry(entry.key, |dead| {
                            dead.into_iter().for_each(|dead| bounces.push(dead))
                        });
                    }
                    Outcome::Refused => {
                        replica.counters.refused_for_memory += 1;
                        refused += 1;
                    }
                }
                replica.make_room(from_edge);
            }
        }
        replica.adopt_standings(&batch.standings, origin);
        match batch.purpose() {
            Purpose::Live => replica.counters.replicated += stored,
            _ if state == State::Joining => replica.counters.bootstrapped += stored,
            _ => {
                replica.counters.replicated += recent;
                replica.counters.repaired += stored - recent;
            }
        }
        if oversized > Stamp::default() && !peer.member.read_only {
            let (highest, at) = self.oversized.get_or_insert_default();
            *highest = oversized.max(*highest);
            if unheld > 0 {
                *at = replica.clock.uptime();
                replica.counters.refused_for_memory += unheld;
                effects.push(Effect::Discarded(peer.connection, unheld));
            }
            // Such a voter must hold everything, since it may become the last to fill others.
            refused += u64::from(replica.config.reject_when_full && replica.config.is_voter());
        }
        if batch.purpose() == Purpose::Round {
            exchange.repaired += stored + overruled;
            if refused > 0 {
                // The entries of such a batch lie in one shard, unless they are dead prefixes.
                exchange.round_gaps.insert(batch.shards as usize % SHARDS);
            }
        }
        let began_refusing = refused > 0 && !exchange.is_refused();
        if refused > 0 {
            exchange.inflow = Inflow::Refused;
            effects.push(Effect::Discarded(peer.connection, refused));
        }
        // A hot edge is told what became of its entries in the way of any other change.
        if !bounces.is_empty() && !peer.member.hot {
            let mut bounces = wire::Batch { purpose: Purpose::Bounce.into(), ..bounces.finish() };
            self.recent.mark(&mut bounces, replica);
            effects.send(peer.connection, Frame::Batch(bounces));
        }
        self.scopes.note_taken(peer.connection, all, replica, effects);
        Ok(Taken { has_stored: stored + unheld > 0, began_refusing })
    }

    /// A follower may wait for a write that it gave to another voter. The streams leave out what came from there,
    /// so their confirmations would not vouch for it.
    pub fn relay_past_writes(
        &mut self,
        connection: ConnectionId,
        flush: &wire::Flush,
        roster: &Roster,
        effects: &mut Effects,
    ) {
        if roster
            .get(connection)
            .is_some_and(|peer| !peer.is_voter() && Stamp(flush.since) <= peer.following_since)
            && matches!(flush.reach(), wire::Reach::Quorum | wire::Reach::All)
            && let Some(exchange) = self.exchanges.get_mut(connection)
            && !std::mem::replace(&mut exchange.is_past_relayed, true)
        {
            roster.voters().for_each(|voter| effects.push(Effect::RelayAll(voter.connection)));
        }
    }

    /// Whether a Flush may be for a value that is too large for this member. Any other can be confirmed.
    pub fn lacks_value_for(&self, flush: &wire::Flush, peer: &Peer, replica: &Replica) -> bool {
        self.oversized.is_some_and(|(highest, at)| match peer.is_protocol1() {
            // It does not say which writes it waits for.
            true => replica.clock.uptime() <= at.saturating_add(replica.config.ack_timeout),
            false => Stamp(flush.since) <= highest,
        })
    }
}

/// Answers a read-only member's entry, which is never applied, with what should hide it. True if anything does.
fn correct(replica: &Replica, offered: Entry, bounces: &mut Packer) -> bool {
    let correction = |held: Option<Entry>| {
        match held.filter(|held| held.version >= offered.version) {
            Some(held) if held.is_live() => return false,
            Some(held) => bounces.push(held),
            None => bounces.push(offered.killed(Cause::Withheld)),
        }
        true
    };
    offered.is_live() && replica.with_entry(offered.key, correction)
}
