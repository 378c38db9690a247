//! What a node offers to the links that bring it another cache's entries.

use super::{Node, State};
use crate::link::wire::Change;
use crate::link::{Filter, Trust, Verdict};
use crate::replica::{Origin, Outcome};
use crate::{Cause, Entry, KeyBuf, Millis, Stamp, WriterId};

impl Node {
    /// The Ready voters that this member knows, itself included: those that share the work of a link.
    pub fn ready_voters(&self) -> Vec<(&str, WriterId)> {
        let config = &self.replica.config;
        let me =
            (config.is_voter() && self.state == State::Ready).then_some((config.name.as_str(), config.id));
        let peers = self.peers.values().filter(|peer| peer.is_voter() && peer.state() == State::Ready);
        peers.map(|peer| (peer.member.name.as_str(), peer.id())).chain(me).collect()
    }

    /// What [`Node::import`] would do.
    pub fn judge(&self, changes: &[Change], trust: Trust) -> Vec<Verdict> {
        changes.iter().map(|change| trust.judge(change, &self.replica)).collect()
    }

    /// Merges another cache's changes under the versions that they have.
    pub fn import(&mut self, changes: &[Change], trust: Trust) -> Vec<Verdict> {
        let replica = &mut self.replica;
        let take = |change: &Change| {
            let (verdict, entry) = (trust.judge(change, replica), change.entry());
            let (Verdict::Taken, Some(entry)) = (verdict, entry) else { return verdict };
            let outcome = replica.import(entry, trust == Trust::Fresh);
            if outcome == Outcome::Refused {
                // The older value must go even though the newer one cannot come.
                replica.import(entry.killed(Cause::Withheld), false);
            }
            replica.make_room(true);
            match outcome {
                Outcome::Stored => Verdict::Taken,
                Outcome::Known | Outcome::Overruled => Verdict::Known,
                Outcome::Refused => Verdict::Refused,
            }
        };
        let verdicts = changes.iter().map(take).collect();
        self.wake_streams();
        verdicts
    }

    /// Evicts the keys whose values are not newer than `before`, and counts them.
    pub(crate) fn discard(&mut self, keys: &[KeyBuf], before: Stamp) -> u64 {
        let mut count = 0;
        for key in keys.iter().map(KeyBuf::as_key) {
            let version =
                self.with_entry(key, |entry| entry.filter(Entry::is_live).map(|entry| entry.version));
            if let Some(version) = version.filter(|version| version.stamp <= before) {
                self.replica
                    .apply(Entry { key, version, body: crate::Body::Dead(Cause::Evicted) }, Origin::Here);
                count += 1;
            }
        }
        self.wake_streams();
        count
    }

    /// Keeps the entries that died from `since` on, as for a member that is away. Should one of the deletes
    /// in `filter` have to be forgotten all the same, that is noted.
    pub fn hold_for_links(&mut self, since: Option<Millis>, filter: Filter) {
        (self.replica.hold.since, self.replica.hold.filter) = (since, filter);
    }

    /// The floors of those deletes in one shard; empty if there are none.
    pub(crate) fn lost_deletes(&self, shard: usize) -> Vec<u64> {
        self.replica.hold.lost_in(shard)
    }
}
