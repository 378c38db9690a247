//! The keys that a hot edge is asking for, and the callers that wait for them. A key is asked for once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::node::effect::Effects;
use crate::node::{Event, Ticket};
use crate::{Body, Cause, Entry, Key, KeyBuf, Packer, Version, wire};

#[derive(Debug, Default)]
pub struct Fetches {
    /// With the id of the Fetch that each goes in.
    keys: BTreeMap<KeyBuf, u64>,
    fetches: BTreeMap<u64, Vec<KeyBuf>>,
    /// Those from this id on have not been sent.
    first_unsent: u64,
    /// The one that still takes keys, and their bytes.
    open: Option<(u64, usize)>,
    callers: BTreeMap<Ticket, Caller>,
}

#[derive(Debug)]
struct Caller {
    fetches: BTreeSet<u64>,
    deadline: Duration,
}

/// The bytes of keys in one Fetch.
const FULL_BYTES: usize = 32 << 10;

impl Fetches {
    pub fn callers(&self) -> usize {
        self.callers.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.keys.keys().map(KeyBuf::as_key)
    }

    /// Whether this Fetch has asked for the key.
    pub fn asks(&self, id: u64, key: Key) -> bool {
        id != 0 && self.keys.get(&key.to_buf()) == Some(&id)
    }

    /// Returns how many of the keys nobody had asked for yet.
    pub fn add<'k>(
        &mut self,
        ticket: Ticket,
        keys: impl Iterator<Item = Key<'k>>,
        deadline: Duration,
        mut new_id: impl FnMut() -> u64,
        effects: &mut Effects,
    ) -> u64 {
        let (mut fetches, before) = (BTreeSet::new(), self.keys.len());
        for key in keys {
            fetches.insert(*self.keys.entry(key.to_buf()).or_insert_with_key(|key| {
                self.open.take_if(|(_, bytes)| *bytes >= FULL_BYTES);
                let (id, bytes) = self.open.get_or_insert_with(|| (new_id(), 0));
                *bytes += key.name.len() + size_of::<Version>();
                self.fetches.entry(*id).or_default().push(key.clone());
                *id
            }));
        }
        if fetches.is_empty() {
            effects.event(Event::Fetched { ticket, is_answered: true });
        } else {
            self.callers.insert(ticket, Caller { fetches, deadline });
        }
        (self.keys.len() - before) as u64
    }

    pub fn poll(&mut self) -> Option<wire::Fetch> {
        let (&id, keys) = self.fetches.range(self.first_unsent..).next()?;
        self.first_unsent = id + 1;
        self.open.take_if(|(open, _)| *open == id);
        let (mut packer, version, body) =
            (Packer::new(usize::MAX), Version::default(), Body::Dead(Cause::Withheld));
        keys.iter().for_each(|key| packer.push(Entry { key: key.as_key(), version, body }));
        Some(wire::Fetch { id, held: Some(packer.finish()), ends_check: false })
    }

    /// The connection has ended, and no answer will come.
    pub fn send_again(&mut self) {
        self.first_unsent = 0;
    }

    pub fn note_answer(&mut self, id: u64, effects: &mut Effects) {
        let Some(keys) = self.fetches.remove(&id) else { return };
        keys.iter().for_each(|key| _ = self.keys.remove(key));
        for (ticket, _) in
            self.callers.extract_if(.., |_, it| it.fetches.remove(&id) && it.fetches.is_empty())
        {
            effects.event(Event::Fetched { ticket, is_answered: true });
        }
    }

    /// Ends the waits whose deadline is before `now`, and asks no more for what nobody awaits.
    pub fn give_up(&mut self, now: Duration, effects: &mut Effects) {
        for (ticket, _) in self.callers.extract_if(.., |_, caller| caller.deadline <= now) {
            effects.event(Event::Fetched { ticket, is_answered: false });
        }
        let is_awaited = |id: &u64| self.callers.values().any(|caller| caller.fetches.contains(id));
        for (id, keys) in self.fetches.extract_if(self.first_unsent.., |id, _| !is_awaited(id)) {
            keys.iter().for_each(|key| _ = self.keys.remove(key));
            self.open.take_if(|(open, _)| *open == id);
        }
    }
}
