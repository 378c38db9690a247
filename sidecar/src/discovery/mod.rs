//! Where peers might be: the union of the seeds, a Service's EndpointSlices and multicast DNS.
//!
//! Discovery yields addresses only; the handshake says who is there. The answer starts empty, and a
//! source whose lookup fails keeps its last answer, so an outage of DNS or the API server removes no peer.

mod mdns;
mod seeds;
mod slices;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use covey_config::Settings;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Discovered {
    /// May include this member's own address.
    pub addresses: BTreeSet<SocketAddr>,
    /// How many core members there should be, when the settings or the Service say so.
    pub expected: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    #[error(
        "--discovery-service needs the Kubernetes API: {0}. Run in a pod with a service account token, or use --seeds"
    )]
    Kubernetes(Box<kube::Error>),
    #[error("--mdns cannot use the network: {0}. Allow multicast on UDP port 5353, or use --seeds")]
    Mdns(#[from] mdns_sd::Error),
}

/// Owns the lookups; they stop when it is dropped.
#[derive(Debug)]
pub struct Discovery {
    board: Arc<Board>,
    _lookups: JoinSet<()>,
}

impl Discovery {
    pub async fn start(settings: &Settings) -> Result<Self, DiscoveryError> {
        let board = Arc::new(Board::new(settings.expected_members));
        let mut lookups = JoinSet::new();
        for seed in &settings.seeds {
            match seed.parse() {
                Ok(address) => {
                    board.source().report(Discovered { addresses: [address].into(), expected: None })
                }
                Err(_) => _ = lookups.spawn(seeds::follow(seed.clone(), board.source())),
            }
        }
        if let Some((namespace, name)) = settings.discovery_service.as_ref().and_then(|id| id.split_once('/'))
        {
            let client = kube::Client::try_default()
                .await
                .map_err(|error| DiscoveryError::Kubernetes(error.into()))?;
            let api = kube::Api::namespaced(client, namespace);
            lookups.spawn(slices::follow(api, name.to_owned(), prefers_ipv6(settings), board.source()));
        }
        if settings.mdns {
            lookups.spawn(mdns::start(settings, board.source())?);
        }
        Ok(Self { board, _lookups: lookups })
    }

    pub fn subscribe(&self) -> watch::Receiver<Discovered> {
        self.board.union.subscribe()
    }
}

/// Whether peers know this member by an IPv6 address, which shows that the family works here.
fn prefers_ipv6(settings: &Settings) -> bool {
    match &settings.advertise {
        Some(address) => address.matches(':').count() > 1,
        None => settings.peer_listen.is_ipv6() && !settings.peer_listen.ip().is_unspecified(),
    }
}

/// The latest answer of every source, and their union.
#[derive(Debug)]
struct Board {
    answers: Mutex<Vec<Discovered>>,
    configured: Option<usize>,
    union: watch::Sender<Discovered>,
}

impl Board {
    fn new(configured: Option<usize>) -> Self {
        let union = watch::Sender::new(Discovered { addresses: BTreeSet::new(), expected: configured });
        Self { answers: Mutex::default(), configured, union }
    }

    fn source(self: &Arc<Self>) -> Source {
        let mut answers = self.answers.lock();
        answers.push(Discovered::default());
        Source { board: self.clone(), index: answers.len() - 1 }
    }
}

/// One lookup's place on the board.
struct Source {
    board: Arc<Board>,
    index: usize,
}

impl Source {
    fn report(&self, answer: Discovered) {
        let mut answers = self.board.answers.lock();
        answers[self.index] = answer;
        let union = Discovered {
            addresses: answers.iter().flat_map(|answer| &answer.addresses).copied().collect(),
            expected: self.board.configured.or_else(|| answers.iter().find_map(|answer| answer.expected)),
        };
        self.board.union.send_if_modified(|current| std::mem::replace(current, union) != *current);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn seeds_yield_their_addresses_once_each() {
        let seeds = ["127.0.0.1:1", "127.0.0.1:1", "localhost:2"].map(String::from).into();
        let settings = Settings { seeds, expected_members: Some(3), ..Settings::default() };
        let discovery = Discovery::start(&settings).await.unwrap();
        let mut discovered = discovery.subscribe();
        let resolved = discovered.wait_for(|found| found.addresses.len() > 1);
        let found = tokio::time::timeout(std::time::Duration::from_mins(1), resolved).await.unwrap().unwrap();
        let ipv4: Vec<_> =
            found.addresses.iter().filter(|a| a.is_ipv4()).map(SocketAddr::to_string).collect();
        assert_eq!(ipv4, ["127.0.0.1:1", "127.0.0.1:2"]);
        assert_eq!(found.expected, Some(3));
    }

    #[test]
    fn an_unchanged_answer_wakes_nobody() {
        let board = Arc::new(Board::new(None));
        let (source, mut union) = (board.source(), board.union.subscribe());
        let answer = Discovered { addresses: BTreeSet::new(), expected: Some(3) };
        source.report(answer.clone());
        assert_eq!(*union.borrow_and_update(), answer);
        source.report(answer);
        assert!(!union.has_changed().unwrap());
    }
}
