//! Client-side caching: telling a client that a key which it may hold has changed.
//!
//! A key is noted before it is read, and a change is reported from within the write itself, so none
//! can fall in between. Whatever outgrows its bound becomes "forget everything", never silence. As in
//! Redis, keys are known by name alone, whatever their database.

mod inbox;
mod table;

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use covey_core::{Key, KeyBuf, Space, Version};
use covey_resp::{Protocol, Replies};
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use super::ClientId;
use super::memory::BUFFER;
use crate::budget::{Share, Use};
use crate::cache::Cache;
use crate::cache::messages::Content;
use crate::cache::watch::{Following, Listener, Subscription};
use inbox::Inbox;
use table::Table;

/// The bookkeeping for one subscription, roughly.
const OVERHEAD: usize = 256;
/// The channel of invalidations that are redirected.
const INVALIDATIONS: &str = "__redis__:invalidate";

/// Which keys a client hears of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Those that it reads.
    Reads,
    /// Those that it reads right after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, except right after `CLIENT CACHING NO`.
    OptOut,
    /// All under its prefixes.
    Broadcast,
}

#[derive(Debug)]
pub struct Tracker {
    cache: Cache,
    table: Arc<Table>,
    /// Writes pay for the table only while a client needs it.
    subscriptions: Mutex<Weak<Vec<Subscription>>>,
    clients: Gauge,
}

impl Tracker {
    pub fn new(cache: Cache, most_keys: usize, clients: Gauge) -> Arc<Self> {
        Arc::new(Self {
            table: Arc::new(Table::new(most_keys, cache.budget().share(Use::Tracking))),
            cache,
            subscriptions: Mutex::default(),
            clients,
        })
    }

    pub fn start(self: &Arc<Self>, id: ClientId, mode: Mode) -> Tracking {
        let [share, for_inbox] = [(); 2].map(|()| self.cache.budget().share(Use::Tracking));
        let inbox = Arc::new(Inbox::new(for_inbox));
        self.table.enrol(id, inbox.clone());
        self.clients.inc();
        Tracking {
            mode,
            no_loop: false,
            redirect: None,
            opted: false,
            prefixes: Vec::new(),
            share,
            _subscriptions: (mode != Mode::Broadcast).then(|| self.subscribe_table()),
            own: BTreeSet::new(),
            unheld: Vec::new(),
            tracker: self.clone(),
            inbox,
            id,
        }
    }

    /// Tells every client to forget everything.
    pub fn flush(&self) {
        self.table.flush();
    }

    fn subscribe_table(&self) -> Arc<Vec<Subscription>> {
        let mut shared = self.subscriptions.lock();
        let subscriptions = shared
            .upgrade()
            .unwrap_or_else(|| Arc::new(self.cache.listen_in_all_databases(&[], self.table.clone())));
        *shared = Arc::downgrade(&subscriptions);
        subscriptions
    }
}

/// One client's tracking, which ends when this is dropped.
#[derive(Debug)]
pub struct Tracking {
    pub mode: Mode,
    pub no_loop: bool,
    /// The subscriber that is told in this client's place.
    pub redirect: Option<ClientId>,
    /// `CLIENT CACHING` has been said of the next command.
    pub opted: bool,
    prefixes: Vec<(Box<[u8]>, Following)>,
    /// Pays for the prefixes. It is not the connection's share, whose holder may not stay idle.
    share: Share,
    _subscriptions: Option<Arc<Vec<Subscription>>>,
    /// What the client has written since the last delivery.
    own: BTreeSet<Version>,
    /// What the jobs that wait will read, and a hot edge did not hold.
    unheld: Vec<KeyBuf>,
    tracker: Arc<Tracker>,
    inbox: Arc<Inbox>,
    id: ClientId,
}

impl Tracking {
    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.prefixes.iter().map(|(prefix, _)| &**prefix)
    }

    /// Adds them all, or none if the budget has no room for them.
    pub fn add_prefixes(&mut self, mut prefixes: Vec<&[u8]>) -> bool {
        let mut known: BTreeSet<_> = self.prefixes().collect();
        prefixes.retain(|prefix| known.insert(*prefix));
        // Each database has a subscription, which holds the prefix twice.
        let cost = |prefix: &&[u8]| usize::from(Space::DATABASES) * (2 * prefix.len() + OVERHEAD);
        let footprint = known.iter().map(cost).sum();
        // They stay for long, so they must leave half of the budget to requests.
        let budget = self.share.budget();
        let is_modest = footprint <= BUFFER || footprint + budget.largest() / 2 <= budget.spare();
        if !is_modest || !self.share.try_take(footprint) {
            return false;
        }
        for prefix in prefixes {
            self.prefixes.push((prefix.into(), self.tracker.cache.follow(prefix, false, self.inbox.clone())));
        }
        true
    }

    /// Must come before the keys are read.
    pub fn note<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        if let (Mode::Reads, _) | (Mode::OptIn, true) | (Mode::OptOut, false) = (self.mode, self.opted) {
            keys.for_each(|name| self.tracker.table.note(self.id, name));
        }
    }

    /// As [`Tracking::note`], for keys that may be read on another member.
    pub fn note_for_job<'a>(&mut self, space: Space, names: impl Iterator<Item = &'a [u8]>) {
        for key in names.map(|name| Key { space, name }) {
            self.note([key.name].into_iter());
            self.unheld.extend((!self.tracker.cache.knows(key)).then(|| key.to_buf()));
        }
    }

    /// A hot edge will hear of no change to what a job has read elsewhere, so the client must not keep it.
    pub fn read_elsewhere(&mut self) {
        self.unheld.iter().for_each(|key| self.tracker.table.dropped(key.as_key()));
    }

    pub fn end_jobs(&mut self) {
        self.unheld = Vec::new();
    }

    /// What has to end before every change under the prefixes is heard of.
    pub fn onsets(&self) -> impl Iterator<Item = impl Future<Output = ()> + use<>> {
        self.prefixes.iter().filter_map(|(_, following)| following.onset())
    }

    pub fn end_command(&mut self) {
        self.opted = false;
    }

    pub fn wrote(&mut self, version: Version) {
        if self.no_loop {
            self.own.insert(version);
        }
    }

    pub async fn news(&self) {
        self.inbox.news().await;
    }

    /// Writes what has gathered, unless the client is behind with reading. Gives the number of messages.
    pub fn deliver(&mut self, out: &mut Replies) -> u64 {
        if !self.own.is_empty() {
            self.inbox.discard(&std::mem::take(&mut self.own));
        }
        if let Some(ClientId(subscriber)) = self.redirect {
            let names = self.inbox.take();
            if names.as_ref().is_some_and(Vec::is_empty) {
                return 0;
            }
            self.tracker.cache.broker().deliver_to(subscriber, INVALIDATIONS.into(), Content::Keys(names));
            return 1;
        } else if out.unsent().len() >= BUFFER || out.protocol != Protocol::Resp3 {
            return 0;
        }
        let Some(mut names) = self.inbox.take() else {
            begin_message(out);
            out.null();
            return 1;
        };
        let mut names_in_message = 1;
        if self.mode == Mode::Broadcast {
            names.sort_unstable();
            names.dedup();
            names_in_message = names.len().max(1);
        }
        for message in names.chunks(names_in_message) {
            begin_message(out);
            out.array(message.len());
            message.iter().for_each(|name| out.bulk(name));
        }
        (names.len() / names_in_message) as u64
    }
}

fn begin_message(out: &mut Replies) {
    out.push(2);
    out.bulk("invalidate");
}

impl Drop for Tracking {
    fn drop(&mut self) {
        self.tracker.table.dismiss(self.id);
        self.tracker.clients.dec();
    }
}
