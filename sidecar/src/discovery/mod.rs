//! Where peers might be: the union of the seeds, a Service's EndpointSlices and multicast DNS.
//!
//! Discovery yields addresses only; the handshake says who is there. The answer starts empty, and a
//! lookup that fails keeps its last answer, so an outage of DNS or the API server removes no peer.

mod mdns;
mod seeds;
mod slices;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use covey_config::{AllSettings, Settings};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Discovered {
    /// May include this member's own address.
    pub addresses: BTreeSet<SocketAddr>,
    /// How many core members there should be, when the settings or the Service say so.
    pub expected: Option<usize>,
    /// The addresses of each seed. One that has none yet stands for a member all the same.
    pub seeds: Vec<BTreeSet<SocketAddr>>,
}

impl Discovered {
    fn seed(addresses: BTreeSet<SocketAddr>) -> Self {
        Self { seeds: vec![addresses.clone()], addresses, expected: None }
    }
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
    findings: Arc<Findings>,
    _lookups: JoinSet<()>,
}

impl Discovery {
    pub async fn start(settings: &AllSettings) -> Result<Self, DiscoveryError> {
        let findings = Arc::new(Findings::new(settings.expected_members));
        let mut lookups = JoinSet::new();
        let has_only_seeds = settings.discovery_service.is_none() && !settings.mdns;
        for seed in BTreeSet::from_iter(&settings.seeds) {
            let reporter = findings.reporter();
            if let Ok(address) = seed.parse() {
                reporter.report(Discovered::seed([address].into()));
                continue;
            } else if has_only_seeds {
                // It counts as a member until it resolves, since no other lookup can find that member.
                reporter.report(Discovered::seed(BTreeSet::new()));
            }
            lookups.spawn(seeds::follow(seed.clone(), reporter));
        }
        if let Some((namespace, name)) = settings.discovery_service.as_ref().and_then(|id| id.split_once('/'))
        {
            let client = kube::Client::try_default()
                .await
                .map_err(|error| DiscoveryError::Kubernetes(error.into()))?;
            let api = kube::Api::namespaced(client, namespace);
            lookups.spawn(slices::follow(api, name.to_owned(), prefers_ipv6(settings), findings.reporter()));
        }
        if settings.mdns {
            lookups.spawn(mdns::start(settings, findings.reporter())?);
        }
        Ok(Self { findings, _lookups: lookups })
    }

    pub fn subscribe(&self) -> watch::Receiver<Discovered> {
        self.findings.union.subscribe()
    }
}

/// Whether peers know this member by an IPv6 address, which shows that the family works here.
fn prefers_ipv6(settings: &Settings) -> bool {
    match &settings.advertise {
        Some(address) => address.matches(':').count() > 1,
        None => settings.peer_listen.is_ipv6() && !settings.peer_listen.ip().is_unspecified(),
    }
}

/// The latest answer of every lookup, and their union.
#[derive(Debug)]
struct Findings {
    answers: Mutex<Vec<Discovered>>,
    configured: Option<usize>,
    union: watch::Sender<Discovered>,
}

impl Findings {
    fn new(configured: Option<usize>) -> Self {
        let union = watch::Sender::new(Discovered { expected: configured, ..Discovered::default() });
        Self { answers: Mutex::default(), configured, union }
    }

    fn reporter(self: &Arc<Self>) -> Reporter {
        let mut answers = self.answers.lock();
        answers.push(Discovered::default());
        Reporter { findings: self.clone(), index: answers.len() - 1 }
    }
}

/// One lookup's place among the findings.
struct Reporter {
    findings: Arc<Findings>,
    index: usize,
}

impl Reporter {
    fn report(&self, answer: Discovered) {
        let mut answers = self.findings.answers.lock();
        answers[self.index] = answer;
        let union = Discovered {
            addresses: answers.iter().flat_map(|answer| &answer.addresses).copied().collect(),
            expected: self.findings.configured.or_else(|| answers.iter().find_map(|answer| answer.expected)),
            seeds: answers.iter().flat_map(|answer| answer.seeds.clone()).collect(),
        };
        self.findings.union.send_if_modified(|current| std::mem::replace(current, union) != *current);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn seeds_yield_their_addresses_once_each() {
        let seeds = ["127.0.0.1:1", "127.0.0.1:1", "localhost:2"].map(String::from).into();
        let settings = Settings { seeds, expected_members: Some(3), ..Settings::default() };
        let discovery = Discovery::start(&settings.into()).await.unwrap();
        let mut discovered = discovery.subscribe();
        let resolved = discovered.wait_for(|found| found.addresses.len() > 1);
        let found = tokio::time::timeout(std::time::Duration::from_mins(1), resolved).await.unwrap().unwrap();
        let ipv4: Vec<_> =
            found.addresses.iter().filter(|a| a.is_ipv4()).map(SocketAddr::to_string).collect();
        assert_eq!(ipv4, ["127.0.0.1:1", "127.0.0.1:2"]);
        assert_eq!((found.expected, found.seeds.len()), (Some(3), 2));
    }

    #[test]
    fn an_unchanged_answer_wakes_nobody() {
        let findings = Arc::new(Findings::new(None));
        let (reporter, mut union) = (findings.reporter(), findings.union.subscribe());
        let answer = Discovered { expected: Some(3), ..Discovered::default() };
        reporter.report(answer.clone());
        assert_eq!(*union.borrow_and_update(), answer);
        reporter.report(answer);
        assert!(!union.has_changed().unwrap());
    }
}
