//! Replication between caches: the feeds of a `ReplicatedCache`, and the `CacheLink` that follows one.

#![expect(clippy::duplicated_attributes, reason = "printer columns of one type look like duplicates")]

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Size, Span};

pub const LABEL: &str = "^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$";
const ENDPOINT: &str = r"^([-A-Za-z0-9._]+|\[[0-9A-Fa-f:.]+\]):[1-9][0-9]{0,4}$";
const OVER: &str = "^(auto|all|([0-9]+(s|m|h|d))+|([-0-9]+T[-+:.0-9]+Z?)?[.][.]([-0-9]+T[-+:.0-9]+Z?)?)$";

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Feed {
    /// The name that links ask for. Its credential is the Secret `CACHE-feed-NAME`.
    #[schemars(regex(pattern = LABEL), length(max = 63))]
    pub name: String,
    /// Only keys that start with one of these are offered. Unset, every key is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 64), inner(length(min = 1, max = 256)))]
    pub prefixes: Option<Vec<String>>,
    /// Serve full syncs, but no live changes.
    #[serde(default)]
    pub repair_only: bool,
    /// The bytes a second that each member may send. Unset, there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Size>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct FeedService {
    /// LoadBalancer or NodePort lets other clusters reach the feeds.
    pub r#type: ServiceType,
    /// For the load balancer, which must pass TCP through.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    #[serde(rename = "ClusterIP")]
    ClusterIp,
    NodePort,
    LoadBalancer,
}

/// Which cache follows which feed. The cache's core members take a change without a restart.
#[derive(Clone, Debug, CustomResource, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "covey.dev",
    version = "v1alpha1",
    kind = "CacheLink",
    namespaced,
    category = "covey",
    doc = "Makes a cache follow a feed of another, usually in another cluster.",
    status = "LinkStatus",
    printcolumn(name = "Cache", type_ = "string", json_path = ".spec.cache"),
    printcolumn(name = "Feed", type_ = "string", json_path = ".spec.feed"),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Lag", type_ = "integer", json_path = ".status.lagSeconds"),
    printcolumn(name = "Synced", type_ = "date", json_path = ".status.lastSync.time"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct LinkSpec {
    /// The ReplicatedCache in this namespace that follows.
    #[schemars(regex(pattern = LABEL))]
    pub cache: String,
    /// The name of a feed of the source.
    #[schemars(regex(pattern = LABEL))]
    pub feed: String,
    /// Where the source offers its feeds, as host:port: its Service `NAME-feeds`, or a load balancer.
    #[schemars(length(min = 1, max = 64), inner(regex(pattern = ENDPOINT)))]
    pub endpoints: Vec<String>,
    /// A Secret with the feed's credential in tls.crt, tls.key and ca.crt: a copy of the source's `NAME-feed-FEED`.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: String,
    /// Also connect to the source's pods directly, which needs a route to them.
    #[serde(default)]
    pub discover: bool,
    /// The shards that each member repairs at once.
    #[serde(default = "covey_config::Link::default_workers")]
    #[schemars(with = "i32", range(min = 1, max = 32))]
    pub workers: usize,
    /// The bytes a second that all members together may pull. Unset, there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Size>,
    /// How differences are found and repaired.
    #[serde(default)]
    pub sync: FullSync,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct FullSync {
    /// The time between two syncs.
    pub interval: Span,
    /// What a sync compares: all, auto (narrowed while nothing differs), the last 1h or 1d, or FROM..TO in RFC 3339.
    #[schemars(regex(pattern = OVER))]
    pub over: String,
    /// Log each key that a sync repairs.
    pub log_repairs: bool,
}

impl Default for FullSync {
    fn default() -> Self {
        Self { interval: "1m".into(), over: "auto".into(), log_repairs: false }
    }
}

/// The observed state of the link.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct LinkStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// How far the cache is behind the source, in whole seconds.
    pub lag_seconds: Option<i64>,
    /// The changes that wait at the source.
    pub backlog: Option<i64>,
    /// The latest full sync.
    pub last_sync: Option<LastSync>,
    /// Ready: the first sync is done, and every shard is being followed.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct LastSync {
    /// When it ended.
    pub time: String,
    /// The entries that it brought.
    pub repaired: i64,
    /// The values that it left out, because this cache may have deleted or evicted them.
    pub skipped: i64,
    /// The entries that it could not take, for lack of memory or for a wrong clock.
    pub refused: i64,
}
