//! What a node offers to the links that bring it another cache's entries.

use super::{Node, State};
use crate::filter::Filter;
use crate::replica::{Origin, Outcome, Replica};
use crate::{Body, Cause, Entry, KeyBuf, Millis, Stamp, WriterId};

impl Node {
    /// The Ready voters that this member knows, itself included: those that share the work of a link.
    pub fn ready_voters(&self) -> Vec<(&str, WriterId)> {
        let config = &self.replica.config;
        let me =
            (config.is_voter() && self.state() == State::Ready).then_some((config.name.as_str(), config.id));
        let peers = self.connections.roster().voters().filter(|peer| peer.state() == State::Ready);
        peers.map(|peer| (peer.member.name.as_str(), peer.id())).chain(me).collect()
    }

    pub(crate) fn replica(&self) -> &Replica {
        &self.replica
    }

    /// Merges an entry under the version that it has. It is `live` if it has only just reached the other cache.
    pub(crate) fn import_entry(&mut self, entry: Entry, live: bool) -> Outcome {
        let outcome = self.replica.import(entry, live);
        if outcome == Outcome::Refused {
            // The older value must go even though the newer one cannot come.
            self.replica.import(entry.killed(Cause::Withheld), false);
        }
        self.replica.make_room(true);
        self.wake_streams();
        self.check_gate();
        outcome
    }

    /// Evicts the keys whose values are not newer than `before`, and counts them.
    pub(crate) fn discard(&mut self, keys: &[KeyBuf], before: Stamp) -> u64 {
        let mut count = 0;
        for key in keys.iter().map(KeyBuf::as_key) {
            let version =
                self.with_entry(key, |entry| entry.filter(Entry::is_live).map(|entry| entry.version));
            if let Some(version) = version.filter(|version| version.stamp <= before) {
                self.replica.apply(Entry { key, version, body: Body::Dead(Cause::Evicted) }, Origin::Here);
                count += 1;
            }
        }
        self.wake_streams();
        count
    }

    /// Keeps the entries that died from `since` on, as for a member that is away. Should one of the deletes
    /// in `filter` have to be forgotten all the same, that is noted.
    pub fn hold_for_links(&mut self, since: Option<Millis>, filter: Filter) {
        (self.replica.link_retention.since, self.replica.link_retention.filter) = (since, filter);
    }

    /// The floors of those deletes in one shard; empty if there are none.
    pub(crate) fn lost_deletes(&self, shard: usize) -> Vec<u64> {
        self.replica.link_retention.lost_in(shard)
    }
}
