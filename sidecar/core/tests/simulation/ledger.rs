//! Everything that has happened to each key, as an observer outside the cluster knows it.

use std::collections::BTreeMap;

use covey_core::{Body, Cause, Entry, Key, Millis, Node, Value, Version};
use xxhash_rust::xxh3::xxh3_64;

/// A point in a key's history. The order restates the merge rule, without the code that is under test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub version: Version,
    pub dead: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Fact {
    pub checksum: u64,
    pub deadline: Option<Millis>,
    /// Every copy went with a process or a disk, though one may still be on its way.
    pub lost: bool,
    /// No floor can bury it by right, since it was on every member at once.
    pub anchored: bool,
    /// A floor may bury it until it is anchored or confirmed.
    pub exposed: bool,
    /// Its client was told that a majority has it, and a majority has kept its state since.
    pub confirmed: bool,
}

impl Fact {
    fn may_be_missing(&self, time: Millis) -> bool {
        let may_be_buried = self.exposed && !self.anchored && !self.confirmed;
        may_be_buried || self.deadline.is_some_and(|deadline| deadline <= time)
    }
}

pub type History = BTreeMap<Mark, Fact>;

#[derive(Debug, Default)]
pub struct Ledger {
    pub keys: BTreeMap<String, History>,
    prefixes: Vec<(String, Version)>,
    /// The latest time that any credible clock has shown.
    pub time: Millis,
    /// The keys whose latest write was lost.
    pub losses: Vec<String>,
    /// Whether a floor may bury a value that a decider wrote, unless that is confirmed.
    pub exposes_decisions: bool,
}

impl Ledger {
    fn history(&mut self, key: &str) -> &mut History {
        if !self.keys.contains_key(key) {
            // Nobody has followed who holds these, so they may have been lost.
            let covering = self.prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix));
            let fact = Fact { lost: true, ..Fact::default() };
            let history = covering.map(|&(_, version)| (Mark { version, dead: true }, fact)).collect();
            self.keys.insert(key.into(), history);
        }
        self.keys.get_mut(key).expect("it was inserted")
    }

    pub fn record(&mut self, key: &str, version: Version, value: Option<Value>) -> &mut Fact {
        let fact = Fact {
            checksum: value.map_or(0, |value| xxh3_64(value.bytes)),
            deadline: value.and_then(|value| value.deadline),
            exposed: self.exposes_decisions,
            ..Fact::default()
        };
        let known = self.history(key).entry(Mark { version, dead: value.is_none() }).or_insert(fact);
        assert_eq!(
            (known.checksum, known.deadline),
            (fact.checksum, fact.deadline),
            "{key}@{version} has changed"
        );
        known
    }

    pub fn record_prefix(&mut self, prefix: &str, version: Version, lost: bool) {
        for (_, history) in self.keys.iter_mut().filter(|(key, _)| key.starts_with(prefix)) {
            history.insert(Mark { version, dead: true }, Fact { lost, ..Fact::default() });
        }
        self.prefixes.push((prefix.into(), version));
    }

    /// Whether a value was written under this version.
    pub fn is_known(&self, key: &str, version: Version) -> bool {
        self.keys.get(key).is_some_and(|history| history.contains_key(&Mark { version, dead: false }))
    }

    pub fn confirm(&mut self, key: &str, version: Version, is_live: bool) {
        // A decision that lost to a newer write was never seen.
        if let Some(fact) = self.history(key).get_mut(&Mark { version, dead: !is_live }) {
            fact.confirmed = true;
        }
    }

    /// A new deadline is as safe as the value that it renews, which some member may have evicted.
    pub fn confirm_renewal(&mut self, key: &str, version: Version) {
        let base = self.history(key).range(..Mark { version, dead: false }).next_back();
        if base
            .is_some_and(|(mark, fact)| mark.version.stamp == version.stamp && !mark.dead && fact.confirmed)
        {
            self.confirm(key, version, true);
        }
    }

    /// A member has evicted a value, and so any renewal of it that it had yet to hear of.
    pub fn record_eviction(&mut self, key: &str, version: Version) -> &mut Fact {
        let later = self.history(key).range_mut(Mark { version, dead: true }..);
        for (_, renewal) in later.take_while(|(mark, _)| mark.version.stamp == version.stamp) {
            (renewal.confirmed, renewal.anchored) = (false, false);
        }
        self.record(key, version, None)
    }

    pub fn release_confirmations(&mut self) {
        self.keys.values_mut().flat_map(History::values_mut).for_each(|fact| fact.confirmed = false);
    }

    /// Whether a client has written the key again, or the value has been evicted or has expired.
    pub fn is_replaced(&self, key: &str, version: Version) -> bool {
        let mut from_then_on = self.keys[key].range(Mark { version, dead: false }..);
        let deadline = from_then_on.next().and_then(|(_, fact)| fact.deadline);
        deadline.is_some_and(|deadline| deadline <= self.time) || from_then_on.next().is_some()
    }

    pub fn is_deleted_after(&self, key: &str, version: Version) -> bool {
        self.prefixes.iter().any(|(prefix, later)| key.starts_with(prefix) && *later > version)
    }

    /// Whether this is a key's latest value, and nothing gives a floor the right to take it.
    pub fn must_stay(&self, key: &str, version: Version) -> bool {
        let latest = self.keys.get(key).and_then(|history| history.last_key_value());
        latest.is_some_and(|(mark, fact)| {
            *mark == Mark { version, dead: false } && !fact.lost && !fact.may_be_missing(self.time)
        })
    }

    /// Judges what a member serves for a key that must have come at least as far as `owed`.
    pub fn judge(&self, key: &str, served: Option<Version>, owed: Mark) -> Result<(), String> {
        let history = &self.keys[key];
        let explains_a_miss = |(mark, fact): (&Mark, &Fact)| mark.dead || fact.may_be_missing(self.time);
        match served {
            Some(version) if (Mark { version, dead: false }) < owed => {
                Err(format!("guarantee 3: {key}@{version} is back after {owed:?}"))
            }
            None if !history.range(owed..).any(explains_a_miss) => {
                let rule = if history[&owed].confirmed { "promise 5" } else { "guarantee 4" };
                Err(format!("{rule}: {key} is missing, though nothing ended {owed:?}"))
            }
            _ => Ok(()),
        }
    }
}

/// Whether a node has a fact or a later one, so that it can pass it on.
pub fn holds(node: &Node, key: &str, mark: Mark, fact: &Fact) -> bool {
    let key = Key::new(key.as_bytes());
    match node.with_entry(key, |entry| {
        entry.map(|entry| (entry.version, entry.is_live(), entry.body == Body::Dead(Cause::Withheld)))
    }) {
        Some((version, _, true)) => version > mark.version,
        Some((version, live, _)) if live || version >= mark.version => Mark { version, dead: !live } >= mark,
        _ => {
            let is_over = mark.dead || fact.deadline.is_some_and(|deadline| deadline <= node.time());
            is_over && node.has_reached(key, mark.version)
        }
    }
}

/// Such a node has not heard of the eviction, and a member whose clock is behind does not take its word for the expiry.
pub fn knows_only_of_expiry(node: &Node, key: &str, mark: Mark) -> bool {
    let is_expiry = |entry: Entry| (entry.version, entry.body) == (mark.version, Body::Dead(Cause::Expired));
    mark.dead && node.with_entry(Key::new(key.as_bytes()), |entry| entry.is_some_and(is_expiry))
}

/// The version that an application would read. Looking does not count as a read.
pub fn served(node: &Node, key: &str) -> Option<Version> {
    node.with_entry(Key::new(key.as_bytes()), |entry| {
        let is_served =
            |entry: &Entry| entry.body.value().is_some_and(|value| !value.is_expired(node.time()));
        entry.filter(is_served).map(|entry| entry.version)
    })
}
