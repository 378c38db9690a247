//! What a user asks for. Every field is optional.

#![expect(clippy::duplicated_attributes, reason = "printer columns of one type look like duplicates")]

use covey_config::Prefixes;
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{CacheStatus, Feed, FeedService, Interval, Size, Span};

/// The desired state of the cache.
#[derive(Clone, Debug, CustomResource, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "covey.dev",
    version = "v1alpha1",
    kind = "ReplicatedCache",
    namespaced,
    shortname = "rcache",
    category = "covey",
    doc = "A cache that is replicated into the pods that use it.",
    status = "CacheStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Desired", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Leader", type_ = "string", json_path = ".status.leader"),
    printcolumn(name = "Entries", type_ = "integer", json_path = ".status.entries"),
    printcolumn = r#"{"name":"Memory","type":"integer","jsonPath":".status.memoryBytes","priority":1}"#,
    printcolumn = r#"{"name":"Agree","type":"boolean","jsonPath":".status.membersAgree","priority":1}"#,
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [memory_rule()]))]
pub struct CacheSpec {
    /// The number of core members. Each connects to every other.
    #[schemars(range(min = 0, max = 100))]
    pub replicas: i32,
    /// The members' image. Unset, it follows the operator's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// Secrets for pulling the image, added to core pods and to injected pods.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<SecretName>,
    /// The size of the cache, and so of each full copy. The container's memory request and limit follow from it.
    pub max_memory: Size,
    /// The largest value that a member accepts. Unset, it is 8Mi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_value_size: Option<Size>,
    /// What a write does to a full cache: Evict drops cold keys, Reject answers 507.
    pub when_full: WhenFull,
    /// The lifetime of a key written without one. Unset, such keys do not expire.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_ttl: Option<Span>,
    /// A member refuses reads when it has been out of touch with a majority for longer. Unset, it goes on serving.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_stale: Option<Span>,
    /// How long a deleted key is remembered for a member that is away.
    pub tombstone_retention: Span,
    /// Writes stamped further ahead than this are refused.
    pub max_clock_skew: Span,
    /// Gives each core member a volume. Unset, the cache lives in memory only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence: Option<Persistence>,
    /// What the members of injected pods hold. A change reaches a pod when it is next created.
    pub edges: Edges,
    /// How writes travel between members.
    pub replication: Replication,
    /// How a new member is filled.
    pub bootstrap: Bootstrap,
    /// How members find and repair differences.
    pub anti_entropy: AntiEntropy,
    /// The Redis protocol.
    pub redis: Redis,
    /// Where members send their spans and metrics. Unset, they send none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub telemetry: Option<Telemetry>,
    /// The certificates for mutual TLS between members.
    pub tls: Tls,
    /// A Service for clients that have no member in their pod.
    pub service: ClientService,
    /// What other caches may follow. The core members take a change without a restart.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub feeds: Vec<Feed>,
    /// The Service `NAME-feeds`, which exists while there are feeds.
    pub feed_service: FeedService,
    /// A NetworkPolicy for the core pods.
    pub network_policy: NetworkPolicy,
    /// A pod template for the core pods: application containers, placement, labels and annotations. A container named `covey` is merged into the member's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "pod_template")]
    pub template: Option<Value>,
}

impl Default for CacheSpec {
    fn default() -> Self {
        Self {
            replicas: 3,
            image: None,
            image_pull_secrets: Vec::new(),
            max_memory: "256Mi".into(),
            max_value_size: None,
            when_full: WhenFull::Evict,
            default_ttl: None,
            max_stale: None,
            tombstone_retention: "7d".into(),
            max_clock_skew: "1m".into(),
            persistence: None,
            edges: Edges::default(),
            replication: Replication::default(),
            bootstrap: Bootstrap::default(),
            anti_entropy: AntiEntropy::default(),
            redis: Redis::default(),
            telemetry: None,
            tls: Tls::default(),
            service: ClientService::default(),
            feeds: Vec::new(),
            feed_service: FeedService::default(),
            network_policy: NetworkPolicy::default(),
            template: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct SecretName {
    /// A Secret in the cache's namespace.
    pub name: String,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum WhenFull {
    Evict,
    Reject,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "isQuantity(self.size)",
        "fieldPath": ".size",
        "message": "must be a Kubernetes quantity, such as 1Gi or 500M",
    },
    {
        "rule": "!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity(oldSelf.size))",
        "fieldPath": ".size",
        "message": "volumes cannot shrink; keep the size or raise it",
    },
    {
        "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) && \
                 (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
        "fieldPath": ".storageClassName",
        "message": "a claim cannot change its class; remove spec.persistence, delete the claims and add it again",
    },
]))]
pub struct Persistence {
    /// The size of each claim. It can grow where the storage class allows, and never shrink.
    pub size: Size,
    /// The claims' storage class. Unset, the cluster's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// Async flushes about once a second and for writes with ack=disk. Sync flushes every commit.
    pub durability: Durability,
    /// What becomes of the claims when the cache is deleted.
    pub when_deleted: Retention,
    /// What becomes of a claim when scaling removes its member.
    pub when_scaled: Retention,
}

impl Default for Persistence {
    fn default() -> Self {
        Self {
            size: "1Gi".into(),
            storage_class_name: None,
            durability: Durability::Async,
            when_deleted: Retention::Retain,
            when_scaled: Retention::Retain,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum Durability {
    Async,
    Sync,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum Retention {
    Retain,
    Delete,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [memory_rule()]))]
pub struct Edges {
    /// Full holds every key. Hot holds what the pod has read lately, and fetches the rest from a core member.
    pub copy: CopyKind,
    /// The most that a hot edge holds. Its container's memory request and limit follow from it.
    pub max_memory: Size,
    /// A hot edge holds every key that starts with one of these, and does so before its pod starts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = Prefixes::MOST),
        inner(length(min = 1, max = Prefixes::LONGEST)),
        extend("x-kubernetes-validations" = [{
            "rule": "self.all(prefix, !prefix.contains(','))",
            "message": "a prefix cannot hold a comma; give each its own item, as in [flags/, config/]",
        }])
    )]
    pub pin_prefixes: Vec<String>,
}

impl Default for Edges {
    fn default() -> Self {
        Self { copy: CopyKind::Full, max_memory: "32Mi".into(), pin_prefixes: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum CopyKind {
    Full,
    Hot,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Replication {
    /// A wait before each batch, for fewer and larger batches.
    pub interval: Interval,
    /// The most entries in one batch.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub batch_size: i32,
    /// How long a peer may take to acknowledge a batch.
    pub timeout: Span,
    /// The first wait before connecting again. Later waits are longer.
    pub retry_delay: Span,
    /// Compresses traffic between members.
    pub compression: bool,
}

impl Default for Replication {
    fn default() -> Self {
        Self {
            interval: "0s".into(),
            batch_size: 1000,
            timeout: "10s".into(),
            retry_delay: "100ms".into(),
            compression: false,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Bootstrap {
    /// The most entries in one chunk.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub chunk_size: i32,
}

impl Default for Bootstrap {
    fn default() -> Self {
        Self { chunk_size: 1000 }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct AntiEntropy {
    /// The time between comparisons of digests. 0s turns them off.
    pub interval: Interval,
}

impl Default for AntiEntropy {
    fn default() -> Self {
        Self { interval: "10s".into() }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Redis {
    /// Serves the Redis protocol on localhost:6379.
    pub enabled: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Telemetry {
    /// An OTLP receiver, such as http://otel-collector:4317.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^https?://[^/ ]+[^ ]*$')",
        "message": "must be a URL such as http://otel-collector:4317",
    }]))]
    pub otlp_endpoint: Option<String>,
    /// What the receiver speaks: Grpc (usually port 4317) or HttpProtobuf (4318).
    pub otlp_protocol: OtlpProtocol,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub enum OtlpProtocol {
    #[default]
    Grpc,
    HttpProtobuf,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Tls {
    /// Your own Secret with tls.crt, tls.key and ca.crt, valid as server and as client for `NAME-peers.NAMESPACE.svc`. Unset, the operator issues and renews the certificates.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// The lifetime of a certificate from the operator. It is renewed halfway. Its authority lives three times as long.
    pub certificate_lifetime: Span,
}

impl Default for Tls {
    fn default() -> Self {
        Self { secret_name: None, certificate_lifetime: "90d".into() }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ClientService {
    /// Creates a Service named after the cache. Its clients must send a bearer token.
    pub enabled: bool,
    /// Your own Secret with the key `token`. Unset, the operator makes the Secret `NAME-token`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub token_secret_name: Option<String>,
    /// How long members still accept a token from `NAME-token` after it was replaced.
    pub token_overlap: Interval,
}

impl Default for ClientService {
    fn default() -> Self {
        Self { enabled: false, token_secret_name: None, token_overlap: "1h".into() }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct NetworkPolicy {
    /// Admits only this cache's members to the peer port, and only `clients` to the Service's ports.
    pub enabled: bool,
    /// Who may use the Service, as in a NetworkPolicy's `from`. Unset, every pod of the namespace.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<k8s_openapi::api::networking::v1::NetworkPolicyPeer>,
}

fn memory_rule() -> Value {
    json!({
        "rule": "!has(self.maxMemory) || !isQuantity(self.maxMemory) || \
                 !quantity(self.maxMemory).isLessThan(quantity('1Mi'))",
        "fieldPath": ".maxMemory",
        "message": "must be at least 1Mi; did you leave out the unit?",
    })
}

/// The pod's own schema is left to the API server: a copy would be huge, and stale with the next Kubernetes.
fn pod_template(_: &mut SchemaGenerator) -> Schema {
    let strings = json_schema!({"type": "object", "additionalProperties": {"type": "string"}});
    json_schema!({
        "type": "object",
        "properties": {
            "metadata": {"type": "object", "properties": {"labels": strings, "annotations": strings}},
            "spec": {"type": "object", "x-kubernetes-preserve-unknown-fields": true},
        },
    })
}
