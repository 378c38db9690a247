//! A stored `ReplicatedCache`, parsed and validated, and the names that derive from it.
//!
//! Objects arrive untyped, so that one which cannot be parsed is reported and stops no other.

use std::time::Duration;

use covey_config::{Feed, Settings};
use kube::ResourceExt;
use kube::api::DynamicObject;

use crate::crd::{CacheSpec, Durability, WhenFull};
use crate::edge::Holding;
use crate::field::{Invalid, duration, parse, size};
use crate::link::{self, Inbound};
use crate::pki;

/// On every object of a cache, core pods included. Its value is the cache's name.
pub const PART_OF: &str = "covey.dev/part-of";
/// On a pod that asks for an edge member. Core pods never carry it, so they start without the webhook.
pub const INJECT: &str = "covey.dev/cache";

#[derive(Debug)]
pub struct Cache {
    pub name: String,
    pub namespace: String,
    pub uid: String,
    pub spec: CacheSpec,
    pub image: String,
    /// The settings that core and edge members share.
    pub settings: Settings,
    /// What an edge holds, unless its pod says otherwise.
    pub edges: Holding,
    /// The status of this very spec says that its image is too old for hot edges.
    pub lacks_hot_edges: bool,
    /// These two are for core members alone. The links come from other objects, so they are added later.
    pub feeds: Vec<Feed>,
    pub links: Vec<Inbound>,
    pub certificate_lifetime: Duration,
    pub token_overlap: Duration,
    /// The size of each claim in bytes, if there are claims.
    pub volume_size: Option<u64>,
}

impl Cache {
    pub fn new(object: &DynamicObject, default_image: &str) -> Result<Self, Invalid> {
        Self::with_spec(object, parse("spec", &object.data["spec"])?, default_image)
    }

    /// The cache's identity alone, for when its spec cannot be read.
    pub fn with_defaults(object: &DynamicObject, default_image: &str) -> Self {
        Self::with_spec(object, CacheSpec::default(), default_image).expect("the default spec is valid")
    }

    fn with_spec(object: &DynamicObject, spec: CacheSpec, default_image: &str) -> Result<Self, Invalid> {
        let (name, namespace) = (object.name_any(), object.namespace().unwrap_or_default());
        let status = &object.data["status"];
        let certificate_lifetime = pki::parse_lifetime(&spec.tls.certificate_lifetime.0)
            .map_err(|complaint| Invalid::new("spec.tls.certificateLifetime", complaint))?;
        Ok(Self {
            settings: Settings { cluster: cluster(&namespace, &name), ..settings(&spec)? },
            edges: Holding::of(&spec.edges)?,
            lacks_hot_edges: status["hotEdgesSupported"] == false
                && status["observedGeneration"].as_i64() == object.metadata.generation,
            feeds: link::feeds(&spec.feeds)?,
            links: Vec::new(),
            image: spec.image.clone().unwrap_or_else(|| default_image.to_owned()),
            volume_size: spec
                .persistence
                .as_ref()
                .map(|disk| size("spec.persistence.size", &disk.size.0))
                .transpose()?,
            token_overlap: duration("spec.service.tokenOverlap", &spec.service.token_overlap.0)?,
            uid: object.uid().unwrap_or_default(),
            certificate_lifetime,
            name,
            namespace,
            spec,
        })
    }

    pub fn peers_service(&self) -> String {
        format!("{}-peers", self.name)
    }

    /// Where edges find core members, and the name in every member's certificate.
    pub fn peers_host(&self) -> String {
        format!("{}.{}.svc", self.peers_service(), self.namespace)
    }

    pub fn feeds_service(&self) -> String {
        format!("{}-feeds", self.name)
    }

    pub fn feed_secret(&self, feed: &str) -> String {
        format!("{}-feed-{feed}", self.name)
    }

    /// The Secret from which core members read their feeds, their links and the links' credentials.
    pub fn links_secret(&self) -> String {
        format!("{}-member-links", self.name)
    }

    /// The name of the ServiceAccount, the Role and the RoleBinding.
    pub fn account(&self) -> String {
        format!("{}-member", self.name)
    }

    pub fn issued_tls_secret(&self) -> String {
        format!("{}-peer-tls", self.name)
    }

    pub fn tls_secret(&self) -> String {
        self.spec.tls.secret_name.clone().unwrap_or_else(|| self.issued_tls_secret())
    }

    pub fn issued_token_secret(&self) -> String {
        format!("{}-token", self.name)
    }

    pub fn accepted_tokens_secret(&self) -> String {
        format!("{}-accepted-tokens", self.name)
    }

    /// The Secret that members read tokens from.
    pub fn token_secret(&self) -> Option<String> {
        let service = &self.spec.service;
        service
            .enabled
            .then(|| service.token_secret_name.clone().unwrap_or_else(|| self.accepted_tokens_secret()))
    }

    pub fn durability(&self) -> covey_config::Durability {
        match self.spec.persistence.as_ref().map(|disk| disk.durability) {
            Some(Durability::Sync) => covey_config::Durability::Sync,
            Some(Durability::Async) | None => covey_config::Durability::Async,
        }
    }
}

/// The name by which members know that they belong together.
pub fn cluster(namespace: &str, name: &str) -> String {
    format!("{name}.{namespace}")
}

/// The member's own rules judge the result, so a spec that passes here cannot make a member exit at start.
fn settings(spec: &CacheSpec) -> Result<Settings, Invalid> {
    let defaults = Settings::default();
    let count = |number: i32| usize::try_from(number).unwrap_or(0);
    let max_value_size =
        spec.max_value_size.as_ref().map(|limit| size("spec.maxValueSize", &limit.0)).transpose()?;
    let settings = Settings {
        max_memory: size("spec.maxMemory", &spec.max_memory.0)?,
        max_value_size: max_value_size.unwrap_or(defaults.max_value_size),
        when_full: match spec.when_full {
            WhenFull::Evict => covey_config::WhenFull::Evict,
            WhenFull::Reject => covey_config::WhenFull::Reject,
        },
        default_ttl: spec.default_ttl.as_ref().map(|ttl| duration("spec.defaultTtl", &ttl.0)).transpose()?,
        max_stale: spec.max_stale.as_ref().map(|age| duration("spec.maxStale", &age.0)).transpose()?,
        tombstone_retention: duration("spec.tombstoneRetention", &spec.tombstone_retention.0)?,
        max_clock_skew: duration("spec.maxClockSkew", &spec.max_clock_skew.0)?,
        replication_interval: duration("spec.replication.interval", &spec.replication.interval.0)?,
        replication_timeout: duration("spec.replication.timeout", &spec.replication.timeout.0)?,
        replication_retry_delay: duration("spec.replication.retryDelay", &spec.replication.retry_delay.0)?,
        replication_batch_size: count(spec.replication.batch_size),
        replication_compression: spec.replication.compression,
        bootstrap_chunk_size: count(spec.bootstrap.chunk_size),
        anti_entropy_interval: duration("spec.antiEntropy.interval", &spec.anti_entropy.interval.0)?,
        ..defaults
    };
    settings.validate().map_err(|conflict| Invalid::new(field_of(conflict.flag), conflict.complaint))?;
    Ok(settings)
}

/// `replication-retry-delay` is `spec.replication.retryDelay`.
fn field_of(flag: &str) -> String {
    let dotted = flag.replace("replication-", "replication.").replace("bootstrap-", "bootstrap.");
    let mut words = dotted.split('-');
    let mut field = format!("spec.{}", words.next().unwrap_or_default());
    for word in words {
        let mut letters = word.chars();
        field.extend(letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters));
    }
    field
}

#[cfg(test)]
pub mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(spec: &Value) -> Result<Cache, Invalid> {
        let metadata = json!({"name": "sessions", "namespace": "shop", "uid": "cache-uid"});
        Cache::new(&serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap(), "covey:1")
    }

    /// The cache `shop/sessions`.
    pub fn cache(spec: Value) -> Cache {
        read(&spec).unwrap()
    }

    #[test]
    fn the_defaults_of_the_spec_are_the_defaults_of_a_member() {
        let expected = Settings { cluster: "sessions.shop".into(), ..Settings::default() };
        assert_eq!(cache(Value::Null).settings, expected);
    }

    #[test]
    fn a_verdict_on_the_image_lapses_with_the_spec_that_it_was_about() {
        let lacks = |generation: i64, supported: Value| {
            let status = json!({"observedGeneration": 1, "hotEdgesSupported": supported});
            let object = json!({"metadata": {"generation": generation}, "status": status});
            Cache::new(&serde_json::from_value(object).unwrap(), "covey:1").unwrap().lacks_hot_edges
        };
        assert!(lacks(1, json!(false)));
        assert!(!lacks(2, json!(false)) && !lacks(1, json!(true)) && !lacks(1, Value::Null));
    }

    #[test]
    fn a_bad_value_is_named_by_its_field() {
        for (spec, start) in [
            (json!({"replicas": "three"}), "spec.replicas: invalid type"),
            (
                json!({"whenFull": "Drop"}),
                "spec.whenFull: unknown variant `Drop`, expected `Evict` or `Reject`",
            ),
            (json!({"maxMemory": "256m"}), "spec.maxMemory: \"256m\" means thousandths"),
            (json!({"maxValueSize": "1Gi"}), "spec.maxValueSize: must be between"),
            (json!({"defaultTtl": "99999d"}), "spec.defaultTtl: \"99999d\" is too long"),
            (json!({"replication": {"retryDelay": "0s"}}), "spec.replication.retryDelay: must be at least"),
            (json!({"bootstrap": {"chunkSize": -1}}), "spec.bootstrap.chunkSize: must be between"),
            (json!({"edges": {"copy": "hot"}}), "spec.edges.copy: unknown variant `hot`, expected `Full` or"),
            (json!({"edges": {"maxMemory": "32KB"}}), "spec.edges.maxMemory: must be at least 1Mi"),
            (json!({"edges": {"pinPrefixes": ["a/,b/"]}}), "spec.edges.pinPrefixes: \"a/,b/\" has a comma"),
            (json!({"tls": {"certificateLifetime": "1s"}}), "spec.tls.certificateLifetime: must be between"),
        ] {
            let message = read(&spec).unwrap_err().to_string();
            assert!(message.starts_with(start), "{message}");
        }
    }
}
