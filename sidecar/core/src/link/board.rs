//! What the members of one cache know of its feeds and links.
//!
//! Each voter publishes its board as an internal entry and merges the others' into it. Merging only moves
//! forward, so nothing is lost when a member leaves, and an entry that was evicted is simply written again.

use std::time::Duration;

use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Annex, Board, Control, FeedState, LinkState, Order, Outcome, Tally, each_shard};
use crate::digest::SHARDS;
use crate::{Body, Key, Millis, Node, Space, Value, Version};

const SPACE: Space = Space(0xc0);
/// Holds the board that was published last, for a member that never meets its writer.
const LATEST: &str = "";
const MOST_ORDERS: usize = 16;
const MOST_FOLLOWERS: usize = 64;

/// The shards that fall to a member. Each goes to the highest bidder, so few move when a member comes or goes.
pub fn share(link: &str, member: &str, members: &[&str]) -> u64 {
    let bid = |name: &str, shard: usize| xxh3_64_with_seed(format!("{link}/{name}").as_bytes(), shard as u64);
    let wins = |shard: &usize| members.iter().max_by_key(|name| bid(name, *shard)) == Some(&member);
    (0..SHARDS).filter(wins).fold(0, |shards, shard| shards | 1 << shard)
}

fn read<M: Message + Default>(node: &Node, member: &str, known: Option<Version>) -> Option<(Version, M)> {
    node.with_entry(Key { space: SPACE, name: member.as_bytes() }, |entry| {
        let entry = entry.filter(|entry| Some(entry.version) != known)?;
        Some((entry.version, M::decode(entry.body.value()?.bytes).ok()?))
    })
}

impl Annex {
    /// What a member has published with its board.
    pub fn read(node: &Node, member: &str) -> Self {
        read(node, member, None).map(|(_, annex)| annex).unwrap_or_default()
    }
}

impl Outcome {
    /// Counts shards that are finished. After a broken connection some are done twice, and what they left
    /// out counts once.
    pub fn add(&mut self, shards: u64, tally: Tally) {
        if self.shards & shards == 0 {
            self.skipped += tally.skipped;
            self.refused += tally.refused;
        }
        self.repaired += tally.repaired;
        self.shards |= shards;
    }
}

impl Board {
    /// What a member has published, unless that is still the version `known`.
    pub fn read(node: &Node, member: &str, known: Option<Version>) -> Option<(Version, Self)> {
        read(node, member, known)
    }

    /// Writes this board, unless the member's entry holds it already.
    pub fn publish(&self, node: &mut Node) {
        self.publish_with(&Annex::default(), node);
    }

    /// Like [`Board::publish`], with an annex.
    pub fn publish_with(&self, annex: &Annex, node: &mut Node) {
        let name = node.config().name.clone();
        let bytes = [self.encode_to_vec(), annex.encode_to_vec()].concat();
        let key = Key { space: SPACE, name: name.as_bytes() };
        let body = Body::Live(Value { bytes: &bytes, ..Value::default() });
        if !node.with_entry(key, |entry| entry.is_some_and(|entry| entry.body == body)) {
            node.write(key, body);
            node.write(Key { name: LATEST.as_bytes(), ..key }, body);
        }
    }

    /// Must come first once the member holds the whole cache.
    pub fn restore(&mut self, node: &Node) {
        for name in [LATEST, &node.config().name] {
            Self::read(node, name, None).inspect(|(_, earlier)| self.merge(earlier));
        }
    }

    /// Learns what another board says of the feeds and links that are on this one.
    pub fn merge(&mut self, other: &Self) {
        for (ours, theirs) in
            self.links.iter_mut().filter_map(|(name, ours)| Some((ours, other.links.get(name)?)))
        {
            ours.merge(theirs);
        }
        for (ours, theirs) in
            self.feeds.iter_mut().filter_map(|(name, ours)| Some((ours, other.feeds.get(name)?)))
        {
            ours.control = later(ours.control, theirs.control);
            theirs.followers.iter().for_each(|(name, time)| _ = ours.confirm(name, Millis(*time)));
        }
    }

    /// Stops waiting for followers that have confirmed nothing for as long as deletes are kept.
    pub fn age(&mut self, now: Millis, retention: Duration) {
        for feed in self.feeds.values_mut() {
            feed.followers.retain(|_, time| now.since(Millis(*time)) < retention);
        }
    }

    /// Some link or follower may not have heard of what happened from this time on.
    pub fn unsynced_since(&self) -> Option<Millis> {
        let links = self.links.values().map(|link| link.mark().unwrap_or(Millis(link.created)));
        links
            .chain(self.feeds.values().flat_map(|feed| feed.followers.values()).map(|time| Millis(*time)))
            .min()
    }
}

fn later(ours: Option<Control>, theirs: Option<Control>) -> Option<Control> {
    let rank = |control: &Control| (control.time, control.suspended, control.workers, control.bandwidth);
    ours.into_iter().chain(theirs).max_by_key(rank)
}

impl Control {
    /// Makes a change that wins over the control that is in place.
    pub fn change(control: &mut Option<Self>, now: Millis, change: impl FnOnce(&mut Self)) {
        let control = control.get_or_insert_default();
        control.time = now.0.max(control.time + 1);
        change(control);
    }
}

impl FeedState {
    /// False if the feed has too many followers to wait for another.
    pub fn confirm(&mut self, follower: &str, time: Millis) -> bool {
        let has_room = self.followers.len() < MOST_FOLLOWERS || self.followers.contains_key(follower);
        if has_room {
            let confirmed = self.followers.entry(follower.to_owned()).or_default();
            *confirmed = time.0.max(*confirmed);
        }
        has_room
    }
}

impl LinkState {
    pub fn new(now: Millis) -> Self {
        Self { created: now.0, marks: vec![0; SHARDS], ..Self::default() }
    }

    /// The oldest mark, once every shard has one.
    pub fn mark(&self) -> Option<Millis> {
        self.marks.iter().copied().min().filter(|mark| *mark > 0).map(Millis)
    }

    pub fn set_marks(&mut self, shards: u64, mark: Millis) {
        each_shard(shards).for_each(|shard| self.marks[shard] = self.marks[shard].max(mark.0));
    }

    pub fn pending(&self) -> impl Iterator<Item = &Order> {
        self.orders.values().filter(|order| order.done != u64::MAX)
    }

    /// False if too many orders are waiting.
    pub fn order(&mut self, order: Order, now: Millis) -> bool {
        let has_room = self.pending().count() < MOST_ORDERS;
        if has_room {
            let id = self.orders.last_key_value().map_or(now.0, |(last, _)| now.0.max(last + 1));
            self.orders.insert(id, order);
            self.trim();
        }
        has_room
    }

    fn merge(&mut self, other: &Self) {
        self.control = later(self.control, other.control);
        self.created = self.created.min(other.created);
        self.marks.iter_mut().zip(&other.marks).for_each(|(ours, theirs)| *ours = *theirs.max(ours));
        for (id, theirs) in &other.orders {
            self.orders.entry(*id).or_insert_with(|| theirs.clone()).done |= theirs.done;
        }
        self.trim();
    }

    /// Finished orders are kept for a while, so that a member which is behind does not bring them back.
    fn trim(&mut self) {
        while self.orders.len() > 2 * MOST_ORDERS {
            let finished = self.orders.iter().find(|(_, order)| order.done == u64::MAX);
            let Some(id) = finished.map(|(id, _)| *id) else { return };
            self.orders.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shard_has_one_member_and_stays_with_it_when_another_member_goes() {
        let [a, b, c] = ["a", "b", "c"].map(|member| share("east", member, &["a", "b", "c"]));
        assert_eq!((a | b | c, a & b, a & c, b & c), (u64::MAX, 0, 0, 0));
        assert!([a, b, c].iter().all(|shards| shards.count_ones() > 10));
        assert_eq!(share("east", "a", &["a", "b"]) & a, a);
    }
}
