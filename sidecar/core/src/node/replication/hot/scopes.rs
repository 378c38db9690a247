//! A core member's record of which hot edge holds what, and the sorting of its changes by that.
//!
//! The sieves are also summed up bit by bit, so a change to a key that no edge holds costs the same however many
//! edges there are.

use std::sync::Arc;

use super::Scope;
use super::sieve::Sieve;
use crate::digest::KeyHash;
use crate::node::by_connection::ByConnection;
use crate::node::connections::Peer;
use crate::node::effect::{Effect, Effects};
use crate::node::{ConnectionId, Loss};
use crate::replica::{Origin, Replica, Tap};
use crate::{Body, Cause, Entry, Pins, Seq, unpack, wire};

#[derive(Debug, Default)]
pub struct Scopes {
    scopes: ByConnection<Scope>,
    /// For each bit, how many sieves have it set. Empty while there are none.
    sums: Vec<u16>,
    /// Without repeats. The edges of one workload pin the same.
    pins: Vec<Pins>,
}

impl Scopes {
    pub fn len(&self) -> usize {
        self.scopes.ids().len()
    }

    pub fn get(&self, connection: ConnectionId) -> Option<&Scope> {
        self.scopes.get(connection)
    }

    pub fn get_mut(&mut self, connection: ConnectionId) -> Option<&mut Scope> {
        self.scopes.get_mut(connection)
    }

    pub fn add(&mut self, peer: &Peer, replica: &mut Replica) {
        let scope = Scope::new(peer.id(), replica);
        if self.sums.is_empty() {
            (self.sums, replica.tap) = (vec![0; scope.sieve.bits()], Some(Tap::default()));
        }
        self.scopes.insert(peer.connection, scope);
    }

    pub fn remove(&mut self, connection: ConnectionId, replica: &mut Replica) {
        let Some(mut scope) = self.scopes.remove(connection) else { return };
        scope.sieve.replace(&[], |bit, _| self.sums[bit] -= 1);
        self.gather_pins();
        if self.len() == 0 {
            (self.sums, replica.tap) = (Vec::new(), None);
        }
    }

    fn gather_pins(&mut self) {
        self.pins.clear();
        for scope in self.scopes.values() {
            if !self.pins.contains(&scope.pins) {
                self.pins.push(scope.pins.clone());
            }
        }
    }

    /// Queues the changes since the last call for the edges that may hold their keys.
    #[inline]
    pub fn sort_changes(&mut self, replica: &mut Replica, effects: &mut Effects) {
        let Some(tap) = &mut replica.tap else { return };
        tap.drain(|change| {
            let places = change.hash.map(|hash| Sieve::places(hash, self.sums.len()));
            let may_be_held = places.is_none_or(|places| places.iter().all(|bit| self.sums[*bit] > 0));
            let is_pinned = self.pins.iter().any(|pins| pins.cover(change.key));
            if !may_be_held && !is_pinned {
                return;
            }
            let mut key = None;
            for (connection, scope) in self.scopes.iter_mut() {
                let is_held = may_be_held && places.is_none_or(|places| scope.sieve.has(places));
                if (is_held || (is_pinned && scope.pins.cover(change.key)))
                    && change.origin != Origin::Peer(scope.member)
                {
                    let (key, was_idle) =
                        (key.get_or_insert_with(|| Arc::new(change.key.to_buf())), scope.backlog() == 0);
                    let dropped = scope.note_change(key, places.is_none(), change.seq);
                    replica.counters.log_overflows += u64::from(dropped.is_some());
                    effects.extend(dropped.map(|count| Effect::Discarded(connection, count)));
                    effects.extend(was_idle.then_some(Effect::Wake(connection)));
                }
            }
        });
    }

    pub fn take_scope(&mut self, connection: ConnectionId, frame: &wire::Scope) {
        if let Some(scope) = self.scopes.get_mut(connection) {
            scope.begin_check(frame);
            self.gather_pins();
        }
    }

    pub fn take_holdings(&mut self, connection: ConnectionId, holdings: &wire::Holdings) -> Result<(), Loss> {
        if !holdings.words.len().is_power_of_two() {
            return Err(Loss::Violation("its filter's size is no power of two".into()));
        } else if let Some(scope) = self.scopes.get_mut(connection) {
            let count = |bit: usize, is_set| if is_set { self.sums[bit] += 1 } else { self.sums[bit] -= 1 };
            scope.sieve.replace(&holdings.words, count);
        }
        Ok(())
    }

    pub fn take_fetch(
        &mut self,
        connection: ConnectionId,
        fetch: wire::Fetch,
        replica: &mut Replica,
        effects: &mut Effects,
    ) -> Result<(), Loss> {
        self.sort_changes(replica, effects);
        let Some(scope) = self.scopes.get_mut(connection) else { return Ok(()) };
        let held = fetch.held.as_ref().map(unpack).transpose();
        for entry in held.map_err(|damage| Loss::Violation(damage.to_string()))?.unwrap_or_default() {
            let hash = KeyHash::of(entry.key);
            scope.sieve.insert(hash, |bit| self.sums[bit] += 1);
            scope.note_named(entry.key, hash);
            if entry.body == Body::Dead(Cause::Withheld) {
                replica.note_read(entry.key);
            }
        }
        effects.push(Effect::Wake(connection));
        scope.note_fetch(fetch, replica.head())
    }

    /// An edge holds what it has sent, and must hear if that has lost to something else.
    pub fn note_taken(
        &mut self,
        connection: ConnectionId,
        entries: &[Entry],
        replica: &mut Replica,
        effects: &mut Effects,
    ) {
        let Some(scope) = self.scopes.get_mut(connection) else { return };
        let keys = || entries.iter().filter(|entry| entry.body != Body::DeadPrefix);
        keys().for_each(|entry| scope.sieve.insert(KeyHash::of(entry.key), |bit| self.sums[bit] += 1));
        self.sort_changes(replica, effects);
        let Some(scope) = self.scopes.get_mut(connection) else { return };
        for entry in keys().filter(|entry| !replica.agrees_with(entry)) {
            scope.note_change(&Arc::new(entry.key.to_buf()), false, Seq(replica.head().0 - 1));
            effects.push(Effect::Wake(connection));
        }
    }
}
