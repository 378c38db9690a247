//! Which client has read which key since that key last changed.
//!
//! Keys are held as hashes with a secret seed, so a long key costs no more than a short one.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::inbox::{Inbox, alters_value};
use crate::cache::watch::{Listener, Notice};
use crate::resp::ClientId;

#[derive(Debug)]
pub struct Table {
    seed: u64,
    most_reads: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Those of clients that are gone stay until room is needed.
    reads: BTreeSet<(u64, ClientId)>,
    clients: HashMap<ClientId, Client>,
}

#[derive(Debug)]
struct Client {
    inbox: Arc<Inbox>,
    reads: usize,
}

impl Table {
    pub fn new(most_reads: usize) -> Self {
        Self { seed: rand::random(), most_reads, state: Mutex::default() }
    }

    pub fn enrol(&self, id: ClientId, inbox: Arc<Inbox>) {
        self.state.lock().clients.insert(id, Client { inbox, reads: 0 });
    }

    pub fn dismiss(&self, id: ClientId) {
        let mut state = self.state.lock();
        state.clients.remove(&id);
        if state.clients.is_empty() {
            state.reads.clear();
        }
    }

    pub fn note(&self, id: ClientId, name: &[u8]) {
        let mut state = self.state.lock();
        if state.reads.len() >= self.most_reads {
            state.shrink(self.most_reads / 4 * 3);
        }
        if state.reads.insert((xxh3_64_with_seed(name, self.seed), id)) {
            state.clients.entry(id).and_modify(|client| client.reads += 1);
        }
    }

    pub fn flush(&self) {
        let mut state = self.state.lock();
        state.reads.clear();
        state.clients.values_mut().for_each(Client::flush);
    }
}

impl Listener for Table {
    fn changed(&self, notice: &Notice) {
        if !alters_value(notice) {
            return;
        }
        let hash = xxh3_64_with_seed(notice.key.name, self.seed);
        let State { reads, clients } = &mut *self.state.lock();
        for (_, id) in reads.extract_if((hash, ClientId(0))..=(hash, ClientId(u64::MAX)), |_| true) {
            if let Some(client) = clients.get_mut(&id) {
                client.reads = client.reads.saturating_sub(1);
                client.inbox.changed(notice);
            }
        }
    }
}

impl State {
    /// The clients that have read the most start afresh.
    fn shrink(&mut self, target: usize) {
        let mut clients: Vec<_> = self.clients.values_mut().collect();
        clients.sort_unstable_by_key(|client| Reverse(client.reads));
        let mut total: usize = clients.iter().map(|client| client.reads).sum();
        for client in clients {
            if total > target {
                total -= client.reads;
                client.flush();
            }
        }
        self.reads.retain(|(_, id)| self.clients.get(id).is_some_and(|client| client.reads > 0));
    }
}

impl Client {
    fn flush(&mut self) {
        self.reads = 0;
        self.inbox.flush();
    }
}
