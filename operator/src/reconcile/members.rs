//! Asks each core member how it is, on its ops port.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde::Deserialize;
use serde_json::Value;

use super::core_pod::CorePod;
use crate::crd::LastSync;
use crate::member::OPS_PORT;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER: usize = 4 << 20;

/// The part of `/status` that the operator reads. A pinned image may be older or newer than the operator.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    pub name: String,
    pub state: String,
    pub waiting_for: Option<String>,
    pub leader: Option<String>,
    /// A member of the first release gives neither of these two, and any other gives one once it is Ready.
    pub decider: Option<String>,
    pub decider_missing_ms: Option<u64>,
    pub cores_expected: i32,
    pub version: Option<String>,
    pub entries: Option<i64>,
    pub memory_bytes: Option<i64>,
    pub members: Vec<Peer>,
    pub links: Vec<LinkReport>,
    /// Absent if the member reads its file of settings only at its start, as those of the first release do.
    pub config: Option<ConfigReport>,
}

impl Report {
    /// The first release neither reloads its file nor has hot edges.
    pub fn is_of_first_release(&self) -> bool {
        self.config.is_none()
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct ConfigReport {
    pub digest: Option<String>,
    pub refused: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LinkReport {
    pub name: String,
    pub state: String,
    pub error: Option<String>,
    pub lag_ms: i64,
    pub backlog: i64,
    pub backlog_known: Option<bool>,
    pub synced_until: Option<String>,
    pub last_sync: Option<LastSync>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Peer {
    pub name: String,
    pub state: String,
    pub agrees: Option<bool>,
}

/// A cache's core pods, and what their members said.
#[derive(Debug)]
pub struct Census {
    /// By ordinal.
    pods: BTreeMap<i32, Value>,
    /// One for each pod, in order.
    pub reports: Vec<Option<Report>>,
}

impl Census {
    pub async fn take(client: &StatusClient, pods: BTreeMap<i32, Value>) -> Self {
        let mut census = Self { pods, reports: Vec::new() };
        census.reports = client.ask_all(&census.pods(&Value::Null)).await;
        census
    }

    /// The pods as Kubernetes has them.
    pub fn objects(&self) -> impl Iterator<Item = &Value> {
        self.pods.values()
    }

    /// The pods, compared with this StatefulSet.
    pub fn pods(&self, stateful_set: &Value) -> Vec<CorePod> {
        self.pods.iter().map(|(ordinal, pod)| CorePod::new(*ordinal, pod, stateful_set)).collect()
    }
}

#[derive(Debug)]
pub struct StatusClient(Client<HttpConnector, Empty<Bytes>>);

impl StatusClient {
    pub fn new() -> Self {
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http())
    }

    /// One answer for each pod, in order.
    async fn ask_all(&self, pods: &[CorePod]) -> Vec<Option<Report>> {
        let ask = async |pod: &CorePod| {
            let ip = pod.ip.filter(|_| pod.member_running)?;
            // Addresses get reused, so the answer must be from the member that was meant.
            tokio::time::timeout(TIMEOUT, self.ask(ip)).await.ok()?.filter(|report| report.name == pod.name)
        };
        let mut answers = Vec::new();
        for pod in pods {
            answers.push(ask(pod));
        }
        futures::future::join_all(answers).await
    }

    async fn ask(&self, ip: IpAddr) -> Option<Report> {
        let uri = format!("http://{}/status", SocketAddr::new(ip, OPS_PORT)).parse().ok()?;
        let body = self.0.get(uri).await.ok()?.into_body();
        serde_json::from_slice(&Limited::new(body, MAX_ANSWER).collect().await.ok()?.to_bytes()).ok()
    }
}
