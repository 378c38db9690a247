//! Feeds and links at run time: the feed port, a task for each link, and the board that members share.
//!
//! The protocol is `covey_core::link`. The [`Runner`] starts and stops feeds and links as the settings
//! change. Nothing here keeps running on a member that has none.

mod backlog;
mod connection;
mod control;
mod credential;
mod endpoints;
mod executor;
mod feed;
mod listener;
mod metrics;
mod pace;
mod pull;
mod runner;
mod spans;
mod status;
mod sync;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use covey_config::{Link, Settings};
use covey_core::link::{Annex, Board, Control, Filter, LinkNotes, LinkState, Progress, share};
use covey_core::{Config, Millis, Store, Version, WriterId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

pub use control::{Refusal, Subject, Verb};
pub use credential::Credentials;
pub use runner::Runner;
pub use status::{ConfigStatus, FeedStatus, LinkStatus, OrderStatus, Overview};

use crate::budget::{Budget, Use};
use crate::grpc::Account;
use crate::hub::{Boards, Hub, wall_time};
use feed::Offer;

const SERVICE: &str = "/covey.feed.v1.Feed/";
const TICK: Duration = Duration::from_millis(100);
/// Progress alone is published no more often than this.
const REPORT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Links {
    hub: Arc<Hub>,
    store: Arc<Store>,
    insecure: bool,
    account: Account,
    /// Taken before the node's lock.
    state: Mutex<State>,
    /// Tells the tasks to look at the state again.
    ticks: watch::Sender<()>,
}

#[derive(Debug, Default)]
struct State {
    /// In the order of the settings. Each link and each offer is on the board, and nothing else is.
    links: Vec<Own>,
    offers: Vec<Arc<Offer>>,
    config: ConfigStatus,
    /// Its progress is as last published.
    board: Board,
    annex: Annex,
    /// What the other Ready voters have published.
    others: HashMap<String, (Version, Board, Annex)>,
    /// The Ready voters, this member among them. Empty while it is not Ready.
    voters: Vec<(String, WriterId)>,
    /// The prefixes of each link's feed, once they are known.
    prefixes: BTreeMap<String, Vec<Bytes>>,
    /// What earlier runs and members have published has been merged.
    is_restored: bool,
}

/// A link as this member runs it.
#[derive(Debug)]
struct Own {
    link: Link,
    progress: Progress,
    received_bytes: u64,
}

/// What a link's task is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Duty {
    shards: u64,
    /// The sink's own voters, whose writes the source need not send back.
    writers: Vec<u32>,
}

impl Links {
    pub fn new(hub: Arc<Hub>, settings: &Settings, budget: Budget) -> Arc<Self> {
        Arc::new(Self {
            store: hub.store.clone(),
            hub,
            insecure: settings.insecure,
            account: Account::new(budget, Use::Links, settings.replication_timeout),
            state: Mutex::default(),
            ticks: watch::Sender::new(()),
        })
    }

    /// Ends once the others have been told that this member has neither feeds nor links.
    async fn tick(self: Arc<Self>) {
        let mut report_at = Instant::now();
        loop {
            if Instant::now() >= report_at {
                report_at = Instant::now() + REPORT;
                self.state.lock().report();
            }
            if self.exchange() && self.state.lock().is_idle() {
                return;
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// Merges the others' boards into this member's, and publishes that. False unless the member is Ready.
    fn exchange(&self) -> bool {
        let (state, config) = (&mut *self.state.lock(), &self.hub.config);
        let is_ready = self.hub.with_boards(|boards| {
            let is_ready = self.hub.is_ready();
            state.voters.clear();
            if is_ready {
                state.merge(boards, config);
                // The others would leave shards to a member whose old board still shows a link.
                if !state.is_idle() || boards.read(&config.name, None).is_some() {
                    boards.publish(&state.board, &state.annex);
                }
            }
            // Until a link has told its filter, any key may be in it.
            let everything = [Bytes::new()];
            let linked = (state.board.links.keys())
                .flat_map(|name| state.prefixes.get(name).map_or(&everything[..], Vec::as_slice));
            let offered = state.offers.iter().flat_map(|offer| offer.filter.prefixes());
            boards.retain_unsynced(&state.board, Filter::new(linked.chain(offered).cloned()));
            is_ready
        });
        self.ticks.send_replace(());
        is_ready
    }

    /// A sync can wait, so its calls begin only while the budget has room.
    async fn room_for_sync(&self) {
        while self.account.budget().is_spent() {
            tokio::time::sleep(TICK).await;
        }
    }

    fn now(&self) -> Millis {
        self.store.time(wall_time())
    }

    /// For the link's own task, which ends before the link is removed.
    fn link<R>(&self, link: &Link, f: impl FnOnce(&mut LinkState, &mut Progress) -> R) -> R {
        self.own(link, |state, own, _| f(state, &mut own.progress))
    }

    fn own<R>(&self, link: &Link, f: impl FnOnce(&mut LinkState, &mut Own, &mut LinkNotes) -> R) -> R {
        const RUNNING: &str = "a link is in the state for as long as its task runs";
        let State { board, links, annex, .. } = &mut *self.state.lock();
        let own = links.iter_mut().find(|own| own.link.name == link.name).expect(RUNNING);
        f(
            board.links.get_mut(&link.name).expect(RUNNING),
            own,
            annex.links.get_mut(&link.name).expect(RUNNING),
        )
    }

    fn feed_control(&self, feed: &str) -> Control {
        self.state.lock().board.feeds.get(feed).and_then(|feed| feed.control).unwrap_or_default()
    }

    fn limits(&self, link: &Link) -> (usize, Option<u64>) {
        self.link(link, |state, _| limits(link, state))
    }

    /// `None` while the link is suspended or this member has no part in it.
    fn duty(&self, link: &Link) -> Option<Duty> {
        let state = self.state.lock();
        let me = self.hub.config.name.as_str();
        // While settings are being rolled out, only some members have the link.
        let has_link = |name: &&str| {
            *name == me
                || state.others.get(*name).is_some_and(|(_, board, _)| board.links.contains_key(&link.name))
        };
        let names: Vec<_> = state.voters.iter().map(|(name, _)| name.as_str()).filter(has_link).collect();
        let suspended = is_suspended(&state.board.links[&link.name]);
        let writers = state.voters.iter().map(|(_, id)| id.0).collect();
        Some(Duty { shards: share(&link.name, me, &names), writers })
            .filter(|duty| !suspended && duty.shards != 0)
    }
}

/// The workers and the bandwidth that count now.
fn limits(link: &Link, state: &LinkState) -> (usize, Option<u64>) {
    let control = state.control.unwrap_or_default();
    (control.workers.map_or(link.workers, |workers| workers as usize), control.bandwidth.or(link.bandwidth))
}

fn is_suspended(link: &LinkState) -> bool {
    link.control.is_some_and(|control| control.suspended)
}

impl State {
    fn is_idle(&self) -> bool {
        self.links.is_empty() && self.offers.is_empty()
    }

    fn merge(&mut self, boards: &Boards, config: &Config) {
        let me = &config.name;
        if !std::mem::replace(&mut self.is_restored, true) {
            boards.restore(&mut self.board);
        }
        self.voters.extend(boards.ready_voters().into_iter().map(|(name, id)| (name.to_owned(), id)));
        self.voters.sort_unstable();
        self.others.retain(|name, _| self.voters.iter().any(|(voter, _)| voter == name));
        for (name, _) in self.voters.iter().filter(|(name, _)| name != me) {
            if let Some(news) = boards.read(name, self.others.get(name).map(|(version, ..)| *version)) {
                self.board.merge(&news.1);
                self.others.insert(name.clone(), news);
            }
        }
        self.board.age(boards.time(), config.tombstone_retention);
    }

    /// Puts this member's progress on the board. An idle link's lag jitters, which is not worth a write.
    fn report(&mut self) {
        for Own { link, progress, .. } in &self.links {
            let Some(link) = self.board.links.get_mut(&link.name) else { continue };
            let published = link.progress.get_or_insert_default();
            let is_steady = published.lag.abs_diff(progress.lag) < REPORT.as_millis() as u64 / 4;
            if !is_steady || *published != (Progress { lag: published.lag, ..progress.clone() }) {
                published.clone_from(progress);
            }
        }
    }
}
