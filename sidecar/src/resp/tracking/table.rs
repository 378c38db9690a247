//! Which client has read which key since that key last changed.
//!
//! Keys are held as hashes with a secret seed, so a long key costs no more than a short one.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use covey_core::Key;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::inbox::{Inbox, alters_value};
use crate::budget::Share;
use crate::cache::watch::{Listener, Notice};
use crate::resp::ClientId;

/// What a read takes, in a tree whose nodes may be half empty.
const READ_BYTES: usize = 2 * size_of::<(u64, ClientId)>();
/// So many are noted even when the budget is used up, or clients would be told to forget at every read.
const ASSURED_READS: usize = 4096;

#[derive(Debug)]
pub struct Table {
    seed: u64,
    most_reads: usize,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// Those of clients that are gone stay until room is needed.
    reads: BTreeSet<(u64, ClientId)>,
    clients: HashMap<ClientId, Client>,
    share: Share,
}

#[derive(Debug)]
struct Client {
    inbox: Arc<Inbox>,
    reads: usize,
}

impl Table {
    pub fn new(most_reads: usize, share: Share) -> Self {
        let state = State { reads: BTreeSet::new(), clients: HashMap::new(), share };
        Self { seed: rand::random(), most_reads, state: Mutex::new(state) }
    }

    pub fn enrol(&self, id: ClientId, inbox: Arc<Inbox>) {
        self.state.lock().clients.insert(id, Client { inbox, reads: 0 });
    }

    pub fn dismiss(&self, id: ClientId) {
        let mut state = self.state.lock();
        state.clients.remove(&id);
        if state.clients.is_empty() {
            state.reads.clear();
            state.count_memory();
        }
    }

    pub fn note(&self, id: ClientId, name: &[u8]) {
        let mut state = self.state.lock();
        let len = state.reads.len();
        if len >= self.most_reads || (!state.share.try_take((len + 1) * READ_BYTES) && len >= ASSURED_READS) {
            state.shrink(len / 4 * 3);
            state.count_memory();
        }
        if state.reads.insert((xxh3_64_with_seed(name, self.seed), id)) {
            state.clients.entry(id).and_modify(|client| client.reads += 1);
        }
    }

    pub fn flush(&self) {
        let mut state = self.state.lock();
        state.reads.clear();
        state.count_memory();
        state.clients.values_mut().for_each(Client::flush);
    }
}

impl Listener for Table {
    fn changed(&self, notice: &Notice) {
        if alters_value(notice) {
            self.invalidate(notice.key.name, |inbox| inbox.changed(notice));
        }
    }

    fn dropped(&self, key: Key) {
        self.invalidate(key.name, |inbox| inbox.push(key.name, None));
    }
}

impl Table {
    fn invalidate(&self, name: &[u8], tell: impl Fn(&Inbox)) {
        let hash = xxh3_64_with_seed(name, self.seed);
        let State { reads, clients, share } = &mut *self.state.lock();
        for (_, id) in reads.extract_if((hash, ClientId(0))..=(hash, ClientId(u64::MAX)), |_| true) {
            if let Some(client) = clients.get_mut(&id) {
                client.reads = client.reads.saturating_sub(1);
                tell(&client.inbox);
            }
        }
        share.hold(reads.len() * READ_BYTES);
    }
}

impl State {
    fn count_memory(&mut self) {
        self.share.hold(self.reads.len() * READ_BYTES);
    }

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
