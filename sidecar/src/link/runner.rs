//! Owns the feed port and the task of each link, and brings them in line with the settings.
//!
//! What has not changed is not disturbed. A link or a feed that changes keeps what the board says of it, and
//! one that is removed is forgotten.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use covey_config::{Feed, Link, Role, Settings};
use covey_core::Seq;
use covey_core::link::{LinkState, Progress};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::feed::Offer;
use super::{ConfigStatus, Credentials, Links, Own, State, listener, pull};
use crate::hub::wall_time;
use crate::tls::Tls;

type Task = AbortOnDropHandle<()>;

/// Dropping it stops the feeds and the links.
#[derive(Debug)]
pub struct Runner {
    links: Arc<Links>,
    tls: Option<Tls>,
    port: Option<Port>,
    pulls: BTreeMap<String, (Link, Task)>,
    ticker: Option<Task>,
}

#[derive(Debug)]
struct Port {
    configured: Option<SocketAddr>,
    bound: SocketAddr,
    task: Task,
}

async fn stop(task: Task) {
    task.abort();
    let _ = task.await;
}

impl Runner {
    pub fn new(links: Arc<Links>, tls: Option<Tls>) -> Self {
        Self { links, tls, port: None, pulls: BTreeMap::new(), ticker: None }
    }

    /// The `feed_listen` that the open feed port stands for.
    pub fn listens_on(&self) -> Option<SocketAddr> {
        self.port.as_ref()?.configured
    }

    pub fn open_port(
        &mut self,
        configured: Option<SocketAddr>,
        (listener, bound): (TcpListener, SocketAddr),
    ) {
        let task = spawn(listener::serve(self.links.clone(), listener, self.tls.clone()));
        self.port = Some(Port { configured, bound, task });
    }

    pub async fn close_port(&mut self) {
        if let Some(port) = self.port.take() {
            stop(port.task).await;
        }
    }

    pub fn note_config(&self, config: ConfigStatus) {
        self.links.state.lock().config = config;
    }

    /// `listener` is the new feed port, if the settings name another than the one that is open.
    pub async fn apply(
        &mut self,
        settings: &Settings,
        listener: Option<(TcpListener, SocketAddr)>,
        credentials: Credentials,
    ) {
        if settings.feed_listen != self.listens_on() {
            self.close_port().await;
        }
        let outdated = self.pulls.extract_if(.., |_, (link, _)| !settings.links.contains(link));
        for (_, (_, task)) in Vec::from_iter(outdated) {
            stop(task).await;
        }
        if let Some(listener) = listener {
            self.open_port(settings.feed_listen, listener);
        }
        {
            let (state, hub) = (&mut *self.links.state.lock(), &self.links.hub);
            state.board.endpoint = self.endpoint(settings).unwrap_or_default();
            state.set_links(&settings.links);
            state.set_feeds(&settings.feeds, || hub.read_log(|log| log.head()));
            // The other members may have had the new ones for longer.
            state.others.values().for_each(|(_, board, _)| state.board.merge(board));
        }
        for (link, credential) in settings.links.iter().zip(credentials.0) {
            let start = || (link.clone(), spawn(pull::run(self.links.clone(), link.clone(), credential)));
            self.pulls.entry(link.name.clone()).or_insert_with(start);
        }
        if settings.role == Role::Core && !settings.read_only {
            self.ticker = Some(spawn(self.links.clone().tick()));
        }
    }

    /// Where followers reach this member.
    fn endpoint(&self, settings: &Settings) -> Option<String> {
        let mut address = self.port.as_ref()?.bound;
        if address.ip().is_unspecified() {
            address.set_ip(self.links.hub.config.address.ip());
        }
        let own = (!address.ip().is_unspecified()).then(|| address.to_string());
        settings.feed_advertise.clone().or(own)
    }
}

fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Task {
    AbortOnDropHandle::new(tokio::spawn(task))
}

impl State {
    fn set_links(&mut self, links: &[Link]) {
        let is_wanted = |name: &String| links.iter().any(|link| link.name == *name);
        self.board.links.retain(|name, _| is_wanted(name));
        self.annex.links.retain(|name, _| is_wanted(name));
        self.prefixes.retain(|name, _| is_wanted(name));
        let mut before = std::mem::take(&mut self.links);
        for link in links {
            self.board.links.entry(link.name.clone()).or_insert_with(|| LinkState::new(wall_time()));
            self.annex.links.entry(link.name.clone()).or_default();
            let own = match before.iter().position(|own| own.link.name == link.name) {
                Some(index) => before.swap_remove(index),
                None => Own { link: link.clone(), progress: Progress::default(), received_bytes: 0 },
            };
            self.links.push(if own.link == *link { own } else { own.restarted_as(link) });
        }
    }

    /// `head` gives the position of the log's next change.
    fn set_feeds(&mut self, feeds: &[Feed], head: impl Fn() -> Seq) {
        self.board.feeds.retain(|name, _| feeds.iter().any(|feed| feed.name == *name));
        let before = std::mem::take(&mut self.offers);
        before.iter().filter(|offer| !feeds.contains(&offer.feed)).for_each(|offer| offer.withdraw());
        for feed in feeds {
            self.board.feeds.entry(feed.name.clone()).or_default();
            self.offers.push(match before.iter().find(|offer| offer.feed.name == feed.name) {
                Some(offer) if offer.feed == *feed => offer.clone(),
                Some(offer) => Arc::new(offer.succeeded_by(feed, head())),
                None => Arc::new(Offer::new(feed, head())),
            });
        }
    }
}

impl Own {
    /// Keeps the counts, and drops what the ended task said of its connection.
    fn restarted_as(self, link: &Link) -> Self {
        let Progress { lag, applied, overflowed, last_sync, .. } = self.progress;
        let progress = Progress { lag, applied, overflowed, last_sync, ..Progress::default() };
        Self { link: link.clone(), progress, ..self }
    }
}
