//! The JSON patch that puts an edge member into a pod. It only adds, so whatever else the pod holds stays.

use json_patch::jsonptr::PointerBuf;
use json_patch::{AddOperation, Patch, PatchOperation};
use serde::Serialize;
use serde_json::{Value, json};

use super::annotations::Options;
use crate::cache::{self, Cache};
use crate::edge;
use crate::field::{self, Invalid};
use crate::member::{self, CONTAINER, HTTP_PORT, Member, PEER_PORT, Ports};
use crate::mesh::{self, Mesh, Traffic};
use crate::pod::{Labels, Metadata, Spec};
use crate::resources;
use crate::site::Site;

#[derive(Debug)]
pub struct Injection {
    pub patch: Patch,
    /// For the pod's author. The pod is admitted all the same.
    pub warnings: Vec<String>,
}

/// The patch for a pod that has its member already: one that a later webhook has changed, or a restored one.
/// It needs no cache, since a restore may bring pods back before custom resources.
pub fn complete(namespace: &str, name: &str, object: &Value) -> Result<Option<Injection>, Invalid> {
    let pod: Spec = field::parse("spec", &object["spec"])?;
    let Some(member) = pod.all_containers().find(|container| container.name == CONTAINER) else {
        return Ok(None);
    };
    if member.variable("COVEY_ROLE") != Some("edge") {
        return Err(Invalid::new("spec.containers", "the member's container is named covey; rename yours"));
    }
    // A pod that was copied to another namespace would go on writing to the cache of the first.
    if member.variable("COVEY_CLUSTER").is_some_and(|cluster| cluster != cache::cluster(namespace, name)) {
        let complaint = "the container covey was injected for another cache or namespace; remove it and the \
                         volume covey-tls, or let the pod's controller create the pod";
        return Err(Invalid::new("spec.initContainers", complaint));
    }
    let port = |name| member.variable(name).and_then(|address| address.rsplit(':').next()?.parse().ok());
    let mut additions = Additions { object, operations: Vec::new() };
    additions.give_urls(&pod, port("COVEY_HTTP_LISTEN").unwrap_or(HTTP_PORT), port("COVEY_RESP_LISTEN"));
    Ok(Some(Injection { patch: Patch(additions.operations), warnings: Vec::new() }))
}

/// The patch for a pod that has no member yet.
pub fn build(cache: &Cache, site: &Site, object: &Value) -> Result<Injection, Invalid> {
    let pod: Spec = field::parse("spec", &object["spec"])?;
    if pod.lacks_cluster_dns() {
        let complaint = "the member finds the cache by the cluster's DNS; use ClusterFirstWithHostNet";
        return Err(Invalid::new("spec.dnsPolicy", complaint));
    }
    let metadata: Metadata = field::parse("metadata", &object["metadata"])?;
    let options = Options::read(cache, &metadata.annotations)?;
    if options.holding.is_hot() && cache.lacks_hot_edges {
        return Err(Invalid::new(format!("the ReplicatedCache {}", cache.name), edge::TOO_OLD));
    }
    let mut member = Member::edge(cache, &pod, options.ports, options.read_only, &options.holding);
    member.make_sidecar();
    member.fit_resources(&options.resources, &pod, site);
    check_ports(&pod, options.ports)?;
    if let Some(volume) = pod.volumes.iter().find(|volume| volume.is_in(&member.volumes)) {
        let complaint = format!("the member has a volume named {}; rename yours", volume.name);
        return Err(Invalid::new("spec.volumes", complaint));
    }
    let traffic = Traffic {
        inbound: vec![options.ports.ops],
        outbound: vec![PEER_PORT],
        is_sidecar: true,
        needs_api: false,
    };
    let mesh = Mesh::of(site, &metadata, &pod);
    let for_mesh =
        mesh.map(|mesh| mesh.annotations(site, &metadata.annotations, &traffic)).unwrap_or_default();

    let mut warnings = Vec::new();
    if resources::demotes(&pod, &member.container) {
        warnings.push(
            "the covey.dev/ annotations make this pod Burstable; give only limits to keep it Guaranteed"
                .into(),
        );
    }
    if mesh::is_settled(&pod) {
        let advice =
            |(key, value)| format!("the mesh was injected before Covey; annotate the pod {key}: \"{value}\"");
        warnings.extend(for_mesh.iter().map(advice));
    }

    let mut additions = Additions { object, operations: Vec::new() };
    additions.give_urls(&pod, options.ports.http, options.ports.redis);
    if let Some(resources) = resources::with_room(&pod, &member.container) {
        additions.set(&["spec", "resources"], resources);
    }
    // As early as it has a network, so that init containers can use the cache too.
    additions.insert(&["spec", "initContainers"], &mesh::after_proxy(&pod).to_string(), &[member.container]);
    additions.insert(&["spec", "volumes"], "-", &member.volumes);
    additions.insert(&["spec", "imagePullSecrets"], "-", &member::pull_secrets(cache, &pod));
    if !for_mesh.is_empty() {
        let annotations = Labels::from_iter(metadata.annotations.into_iter().chain(for_mesh));
        additions.set(&["metadata", "annotations"], json!(annotations));
    }
    Ok(Injection { patch: Patch(additions.operations), warnings })
}

fn check_ports(pod: &Spec, ports: Ports) -> Result<(), Invalid> {
    let listeners = [("http", Some(ports.http)), ("ops", Some(ports.ops)), ("redis", ports.redis)];
    for (index, (name, port)) in listeners.into_iter().enumerate() {
        let Some(port) = port else { continue };
        let sibling = listeners[..index].iter().any(|(_, other)| *other == Some(port));
        if let Some(container) = pod.listener_on(port).or(sibling.then_some(CONTAINER)) {
            let complaint = format!("{container} already uses port {port}; give the member another");
            return Err(Invalid::new(format!("the annotation covey.dev/{name}-port"), complaint));
        }
    }
    Ok(())
}

struct Additions<'a> {
    object: &'a Value,
    operations: Vec<PatchOperation>,
}

impl Additions<'_> {
    fn give_urls(&mut self, pod: &Spec, http_port: u16, redis_port: Option<u16>) {
        let urls = member::urls(http_port, redis_port);
        for (list, containers) in [("initContainers", &pod.init_containers), ("containers", &pod.containers)]
        {
            for (index, container) in containers.iter().enumerate() {
                if container.name != CONTAINER {
                    let mut missing: Vec<_> = urls.iter().filter(|url| !url.is_in(&container.env)).collect();
                    // Each goes first, so that the container's own variables can refer to it.
                    if !container.env.is_empty() {
                        missing.reverse();
                    }
                    self.insert(&["spec", list, &index.to_string(), "env"], "0", &missing);
                }
            }
        }
    }

    /// Adds `items` to a list, which the pod may not have yet. `position` is an index, or `-` for the end.
    fn insert(&mut self, list: &[&str], position: &str, items: &[impl Serialize]) {
        if self.object.pointer(pointer(list).as_str()).is_some_and(Value::is_array) {
            items.iter().for_each(|item| self.set(&[list, &[position]].concat(), json!(item)));
        } else if !items.is_empty() {
            self.set(list, json!(items));
        }
    }

    fn set(&mut self, path: &[&str], value: Value) {
        self.operations.push(PatchOperation::Add(AddOperation { path: pointer(path), value }));
    }
}

fn pointer(path: &[&str]) -> PointerBuf {
    PointerBuf::from_tokens(path.iter().copied())
}
