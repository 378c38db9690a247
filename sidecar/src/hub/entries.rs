//! The hub as the cache uses it: reading and writing entries with no other change in between.

use covey_core::{Body, Entry, Key, Millis, Node, Observer, State, Version};

use super::Hub;

/// The entries, which nobody else changes while this is held.
#[derive(Debug)]
pub struct Entries<'a>(&'a mut Node);

impl Hub {
    /// Runs `f` between two changes. It holds up every write, so it must be quick.
    pub fn between_changes<R>(&self, f: impl FnOnce(&mut Entries) -> R) -> R {
        self.with(|node| f(&mut Entries(node)))
    }

    /// The same, for a write: if the current span is sampled, its trace follows the write to the peers.
    pub fn write<R>(&self, f: impl FnOnce(&mut Entries) -> R) -> R {
        self.with_trace(|node| f(&mut Entries(node)))
    }
}

impl Entries<'_> {
    pub fn state(&self) -> State {
        self.0.state()
    }

    /// What a joiner needs to become Ready.
    pub fn waiting_for(&self) -> Option<String> {
        self.0.waiting_for()
    }

    pub fn time(&self) -> Millis {
        self.0.time()
    }

    /// See [`Node::with_entry`].
    pub fn with_entry<R>(&self, key: Key, f: impl FnOnce(Option<Entry>) -> R) -> R {
        self.0.with_entry(key, f)
    }

    /// See [`Node::prepare_to_write`].
    pub fn prepare_to_write<'k>(&self, keys: impl Iterator<Item = Key<'k>>) {
        self.0.prepare_to_write(keys);
    }

    /// See [`Node::write`].
    pub fn write(&mut self, key: Key, body: Body) -> Option<Version> {
        self.0.write(key, body)
    }

    /// See [`Node::write_after`].
    pub fn write_after(&mut self, base: Version, key: Key, body: Body) -> Option<Version> {
        self.0.write_after(base, key, body)
    }

    /// The observer sees every change from now on.
    pub fn set_observer(&mut self, observer: Option<Box<dyn Observer>>) {
        self.0.set_observer(observer);
    }
}
