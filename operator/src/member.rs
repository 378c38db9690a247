//! The member's container and volumes, for core pods and for injected pods.
//!
//! A change to the result rolls every cache when the operator is upgraded, also one that pins an older image.
//! So it may use only what released members understand. The snapshots in `objects` show each such change.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use covey_config::{AllSettings, Role, Settings};
use serde_json::{Map, Value, json};

use crate::cache::Cache;
use crate::crd::OtlpProtocol;
use crate::edge::Holding;
use crate::link_file::{self, LinkFile};
use crate::pod::{Container, Named, Port, Spec};
use crate::site::Site;
use crate::{pki, resources};

pub const CONTAINER: &str = "covey";
/// The image's user and group.
pub const USER: u32 = 65532;
pub const HTTP_PORT: u16 = 7070;
pub const PEER_PORT: u16 = 7071;
pub const OPS_PORT: u16 = 7072;
pub const FEED_PORT: u16 = 7073;
pub const REDIS_PORT: u16 = 6379;
/// The claim template. Claims are named `covey-data-<pod>`.
pub const DATA_VOLUME: &str = "covey-data";
pub const TOKEN_KEY: &str = "token";

const TLS_DIR: &str = "/etc/covey/tls";
const TOKEN_DIR: &str = "/etc/covey/token";
const DATA_DIR: &str = "/var/lib/covey";
const API_DIR: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

#[derive(Debug)]
pub struct Member {
    pub container: Container,
    pub volumes: Vec<Named>,
}

#[derive(Clone, Copy, Debug)]
pub struct Ports {
    pub http: u16,
    pub ops: u16,
    pub redis: Option<u16>,
}

impl Ports {
    pub fn of(cache: &Cache) -> Self {
        Self { http: HTTP_PORT, ops: OPS_PORT, redis: cache.spec.redis.enabled.then_some(REDIS_PORT) }
    }
}

impl Member {
    pub fn core(cache: &Cache, pod: &Spec) -> Self {
        let ports = Ports::of(cache);
        let token = cache.token_secret();
        let listen = if token.is_some() { everywhere } else { loopback };
        let settings = Settings {
            http_listen: listen(ports.http),
            resp_listen: ports.redis.map(listen),
            peer_listen: everywhere(PEER_PORT),
            // The number of members comes from a label of this Service, so scaling restarts nobody.
            discovery_service: Some(format!("{}/{}", cache.namespace, cache.peers_service())),
            data_dir: cache.volume_size.map(|_| DATA_DIR.into()),
            durability: cache.durability(),
            token_file: token.as_ref().map(|_| Path::new(TOKEN_DIR).join(TOKEN_KEY)),
            trust_loopback: token.is_some(),
            ..cache.settings.clone()
        };
        let reads_file = link_file::is_read(cache);
        let settings = if reads_file { settings } else { LinkFile::of(cache).laid_over(settings) };
        let mut member = Self::new(cache, pod, settings.into(), ports, "50m");
        let file = format!("{}/{}", link_file::DIRECTORY, link_file::NAME);
        member.container.env.extend(reads_file.then(|| Named::variable(link_file::VARIABLE, &file)));
        member.container.env.push(pod_field("COVEY_ADVERTISE", "status.podIP"));
        member.container.ports.push(port("covey-peer", PEER_PORT));
        member.mount(api_credentials(), API_DIR);
        if let Some(secret) = token {
            member.mount(secret_volume("covey-token", &secret, &[TOKEN_KEY]), TOKEN_DIR);
        }
        // It is declared before there is a feed, so that the first one changes no pod.
        member.container.ports.extend(has_feed_port(pod).then(|| port("covey-feed", FEED_PORT)));
        let links = Named::new("covey-links", "secret", json!({"secretName": cache.links_secret()}));
        member.mount(links, link_file::DIRECTORY);
        if cache.volume_size.is_some() {
            member.add_mount(json!({"name": DATA_VOLUME, "mountPath": DATA_DIR}));
        }
        member
    }

    pub fn edge(cache: &Cache, pod: &Spec, ports: Ports, read_only: bool, holding: &Holding) -> Self {
        let settings = Settings {
            role: Role::Edge,
            read_only,
            http_listen: loopback(ports.http),
            resp_listen: ports.redis.map(loopback),
            // Nobody dials an edge, so it takes no port that the application might want.
            peer_listen: loopback(0),
            seeds: vec![format!("{}:{PEER_PORT}", cache.peers_host())],
            ..cache.settings.clone()
        };
        let mut member = Self::new(cache, pod, holding.laid_over(settings), ports, "10m");
        // The first release ignores a variable that it does not know. It would run as a full copy with the hot
        // edge's limit, and evict from the whole cache. An unknown flag stops it.
        if holding.is_hot() {
            member.container.rest.insert("args".into(), json!(["--copy=hot"]));
        }
        member
    }

    /// Starts the member before the containers that follow it and stops it after them.
    pub fn make_sidecar(&mut self) {
        self.container.rest.insert("restartPolicy".into(), "Always".into());
    }

    fn new(cache: &Cache, pod: &Spec, mut settings: AllSettings, ports: Ports, cpu: &str) -> Self {
        let tls_file = |name| Some(Path::new(TLS_DIR).join(name));
        settings.base = Settings {
            ops_listen: everywhere(ports.ops),
            tls_cert: tls_file(pki::CERTIFICATE),
            tls_key: tls_file(pki::KEY),
            tls_ca: tls_file(pki::AUTHORITIES),
            tls_name: Some(cache.peers_host()),
            ..settings.base
        };
        let mut env = vec![pod_field("COVEY_NAME", "metadata.name")];
        env.extend(settings.variables().iter().map(|(name, value)| Named::variable(name, value)));
        env.extend(telemetry(cache));

        let probe = |path, period, failures: i32| {
            let request = json!({"path": path, "port": ports.ops});
            json!({"httpGet": request, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures})
        };
        let mut security = json!({
            "runAsNonRoot": true,
            "readOnlyRootFilesystem": true,
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        // Left open otherwise, for platforms that assign users themselves.
        if pod.runs_as_root() {
            security["runAsUser"] = USER.into();
        }
        let memory = format!("{}Mi", settings.memory_needed() >> 20);
        let fields = [
            ("image", json!(cache.image)),
            ("command", json!(["/covey", "serve"])),
            ("resources", json!({"requests": {"cpu": cpu, "memory": memory}, "limits": {"memory": memory}})),
            // A bootstrap may take any time. Until it ends the container is not `started`, which holds the
            // application back and tells the operator that the member has nothing to lose.
            ("startupProbe", probe("/readyz", 1, i32::MAX)),
            ("readinessProbe", probe("/readyz", 5, 3)),
            ("livenessProbe", probe("/livez", 10, 6)),
            ("securityContext", security),
            ("terminationMessagePolicy", json!("FallbackToLogsOnError")),
        ];
        let rest = fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
        let mut member = Self {
            container: Container {
                name: CONTAINER.into(),
                env,
                ports: vec![port("covey-ops", ports.ops)],
                rest,
            },
            volumes: Vec::new(),
        };
        member.mount(secret_volume("covey-tls", &cache.tls_secret(), &pki::FILES), TLS_DIR);
        member
    }

    fn mount(&mut self, volume: Named, path: &str) {
        self.add_mount(json!({"name": volume.name, "mountPath": path, "readOnly": true}));
        self.volumes.push(volume);
    }

    pub fn add_mount(&mut self, mount: Value) {
        if let Value::Array(mounts) = self.container.rest.entry("volumeMounts").or_insert_with(|| json!([])) {
            mounts.push(mount);
        }
    }

    /// Lays a user's `resources` over the defaults. `pod` holds the other containers.
    pub fn fit_resources(&mut self, given: &Value, pod: &Spec, site: &Site) {
        let fitted = resources::fit(self.container.resources(), given, pod, &site.cpu);
        self.container.rest.insert("resources".into(), fitted);
    }
}

/// An application may have the feed port for as long as the cache has no feed.
pub fn has_feed_port(pod: &Spec) -> bool {
    pod.listener_on(FEED_PORT).is_none()
}

/// The variables that tell the containers beside a member where it listens.
pub fn urls(http_port: u16, redis_port: Option<u16>) -> Vec<Named> {
    let url = |name, scheme, port| Named::variable(name, &format!("{scheme}://{}", loopback(port)));
    let redis = redis_port.map(|port| url("COVEY_REDIS_URL", "redis", port));
    [url("COVEY_URL", "http", http_port)].into_iter().chain(redis).collect()
}

pub fn pull_secrets(cache: &Cache, pod: &Spec) -> Vec<Named> {
    let secrets = cache.spec.image_pull_secrets.iter();
    let named = secrets.map(|secret| Named { name: secret.name.clone(), rest: Map::new() });
    named.filter(|secret| !secret.is_in(&pod.image_pull_secrets)).collect()
}

fn telemetry(cache: &Cache) -> Vec<Named> {
    let Some(telemetry) = &cache.spec.telemetry else { return Vec::new() };
    let Some(endpoint) = &telemetry.otlp_endpoint else { return Vec::new() };
    let protocol = match telemetry.otlp_protocol {
        OtlpProtocol::Grpc => "grpc",
        OtlpProtocol::HttpProtobuf => "http/protobuf",
    };
    let attributes = format!("k8s.namespace.name={},k8s.pod.name=$(COVEY_NAME)", cache.namespace);
    vec![
        Named::variable("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint),
        Named::variable("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
        Named::new("OTEL_RESOURCE_ATTRIBUTES", "value", attributes),
    ]
}

/// What Kubernetes would mount into every container. Mounted here, it reaches the member alone.
fn api_credentials() -> Named {
    let sources = json!([
        {"serviceAccountToken": {"path": "token"}},
        {"configMap": {"name": "kube-root-ca.crt", "items": [{"key": "ca.crt", "path": "ca.crt"}]}},
        {"downwardAPI": {"items": [{"path": "namespace", "fieldRef": {"fieldPath": "metadata.namespace"}}]}},
    ]);
    Named::new("covey-api", "projected", json!({"sources": sources}))
}

fn secret_volume(name: &str, secret: &str, keys: &[&str]) -> Named {
    let items: Vec<_> = keys.iter().map(|key| json!({"key": key, "path": key})).collect();
    Named::new(name, "secret", json!({"secretName": secret, "items": items}))
}

fn pod_field(name: &str, path: &str) -> Named {
    Named::new(name, "valueFrom", json!({"fieldRef": {"fieldPath": path}}))
}

fn port(name: &str, number: u16) -> Port {
    Port {
        container_port: number,
        protocol: Some("TCP".into()),
        rest: Map::from_iter([("name".into(), name.into())]),
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Both address families.
pub fn everywhere(port: u16) -> SocketAddr {
    (Ipv6Addr::UNSPECIFIED, port).into()
}

#[cfg(test)]
pub mod tests {
    use clap::{Args, Command, FromArgMatches};
    use covey_config::Flags;

    use super::*;

    /// The settings that a member would start with in this container.
    pub fn settings_in(container: &Value) -> Settings {
        settings_with(container, "{}")
    }

    /// The same, with this text in the file of settings that the container names.
    pub fn settings_with(container: &Value, text: &str) -> Settings {
        all_settings_with(container, text).base
    }

    pub fn all_settings_with(container: &Value, text: &str) -> AllSettings {
        let (env, file) = (container["env"].as_array().unwrap(), tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&file, text).unwrap();
        let variable = |name: &str| {
            let value = env.iter().find(|item| item["name"] == name)?["value"].as_str()?;
            Some(if name == link_file::VARIABLE { file.path().into() } else { value.into() })
        };
        let words = container["args"].as_array().into_iter().flatten().filter_map(Value::as_str);
        // A file that a template names is not here.
        let words = words.filter(|word| !word.starts_with("--config"));
        let flags = Flags::augment_args(Command::new("serve")).no_binary_name(true).get_matches_from(words);
        Flags::from_arg_matches(&flags).unwrap().load_all_with(variable).unwrap()
    }
}
