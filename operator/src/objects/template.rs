//! The pod of a core member: the user's template with the member added.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{labels, selector};
use crate::cache::{Cache, INJECT, PART_OF};
use crate::field::{self, Invalid};
use crate::member::{self, CONTAINER, DATA_VOLUME, FEED_PORT, HTTP_PORT, Member, OPS_PORT, PEER_PORT, Ports};
use crate::mesh::{self, Mesh, Traffic};
use crate::pod::{Container, Spec, Template};
use crate::resources;
use crate::site::Site;

const FIELD: &str = "spec.template";

pub fn build(cache: &Cache, site: &Site) -> Result<Template, Invalid> {
    let mut template: Template = field::parse(FIELD, cache.spec.template.as_ref().unwrap_or(&Value::Null))?;
    for reserved in [INJECT, PART_OF] {
        if template.metadata.labels.contains_key(reserved) {
            let complaint = format!("remove {reserved}; these pods already hold a member of this cache");
            return Err(Invalid::new(format!("{FIELD}.metadata.labels"), complaint));
        }
    }
    for (key, value) in labels(cache) {
        template.metadata.labels.entry(key).or_insert(value);
    }

    let pod = &mut template.spec;
    let mut member = Member::core(cache, pod);
    let mut given_resources = Value::Null;
    let lists = [&mut pod.init_containers, &mut pod.containers];
    for mut given in
        lists.into_iter().flat_map(|list| list.extract_if(.., |container| container.name == CONTAINER))
    {
        given_resources = given.rest.remove("resources").unwrap_or(given_resources);
        customise(&mut member, given)?;
    }
    member.fit_resources(&given_resources, pod, site);
    check_clashes(cache, pod, &member)?;

    if let Some(mesh) = Mesh::of(site, &template.metadata, pod) {
        let annotations = &mut template.metadata.annotations;
        annotations.extend(mesh.annotations(site, annotations, &traffic(cache, pod)));
    }
    if pod.containers.is_empty() {
        pod.containers.push(member.container);
    } else {
        let urls = member::urls(HTTP_PORT, cache.spec.redis.enabled.then_some(member::REDIS_PORT));
        for container in pod.init_containers.iter_mut().chain(&mut pod.containers) {
            let missing: Vec<_> = urls.iter().filter(|url| !url.is_in(&container.env)).cloned().collect();
            container.env.splice(..0, missing);
        }
        member.make_sidecar();
        pod.init_containers.insert(mesh::after_proxy(pod), member.container);
    }
    resources::check_room(pod).map_err(|cure| Invalid::new(format!("{FIELD}.spec.resources"), cure))?;
    pod.volumes.extend(member.volumes);
    pod.image_pull_secrets.extend(member::pull_secrets(cache, pod));
    pod.service_account_name.get_or_insert_with(|| cache.account());
    if cache.volume_size.is_some() {
        pod.security_context.entry("fsGroup").or_insert(site.volume_group.unwrap_or(member::USER).into());
    }
    if !pod.rest.contains_key("topologySpreadConstraints") {
        spread(cache, pod)?;
    }
    Ok(template)
}

/// Merges the template's container `covey` into the member's.
fn customise(member: &mut Member, given: Container) -> Result<(), Invalid> {
    if given.rest.contains_key("image") {
        let complaint = "the container covey takes its image from spec.image, which edge members use too";
        return Err(Invalid::new(format!("{FIELD}.spec.containers"), complaint));
    }
    member.container.env.retain(|variable| !variable.is_in(&given.env));
    member.container.env.extend(given.env);
    member.container.ports.extend(given.ports);
    for (key, value) in given.rest {
        match value {
            Value::Array(mounts) if key == "volumeMounts" => {
                mounts.into_iter().for_each(|mount| member.add_mount(mount))
            }
            value => json_patch::merge(member.container.rest.entry(key).or_insert(Value::Null), &value),
        }
    }
    Ok(())
}

fn check_clashes(cache: &Cache, pod: &Spec, member: &Member) -> Result<(), Invalid> {
    let Ports { http, ops, redis } = Ports::of(cache);
    let feed = (!cache.feeds.is_empty()).then_some(FEED_PORT);
    for port in [http, PEER_PORT, ops].into_iter().chain(redis).chain(feed) {
        if let Some(container) = pod.listener_on(port) {
            let complaint =
                format!("{container} declares port {port}, on which the member listens; give it another");
            return Err(Invalid::new(format!("{FIELD}.spec.containers"), complaint));
        }
    }
    match pod.volumes.iter().find(|volume| volume.name == DATA_VOLUME || volume.is_in(&member.volumes)) {
        Some(volume) => {
            let complaint = format!("the member has a volume named {}; rename yours", volume.name);
            Err(Invalid::new(format!("{FIELD}.spec.volumes"), complaint))
        }
        None => Ok(()),
    }
}

fn traffic(cache: &Cache, pod: &Spec) -> Traffic {
    // The first feed or link must not change the pod, so the port passes unless it is the application's.
    let feed_port = |is_used: bool| (is_used || member::has_feed_port(pod)).then_some(FEED_PORT);
    Traffic {
        inbound: [PEER_PORT, OPS_PORT].into_iter().chain(feed_port(!cache.feeds.is_empty())).collect(),
        outbound: [PEER_PORT].into_iter().chain(feed_port(!cache.links.is_empty())).collect(),
        is_sidecar: !pod.containers.is_empty(),
        needs_api: true,
    }
}

/// A preference, so that a cluster with fewer nodes or zones than members still runs them all. It is no
/// spread constraint, because the scheduler drops all of those for a node that lacks the label of one.
fn spread(cache: &Cache, pod: &mut Spec) -> Result<(), Invalid> {
    const PREFERRED: &str = "preferredDuringSchedulingIgnoredDuringExecution";
    let field = format!("{FIELD}.spec.affinity");
    let given = pod.rest.entry("affinity").or_insert(Value::Null);
    let mut affinity: BTreeMap<String, Option<BTreeMap<String, Value>>> = field::parse(&field, given)?;
    let terms = affinity.entry("podAntiAffinity".into()).or_default().get_or_insert_default();
    let terms = terms.entry(PREFERRED.into()).or_default();
    let mut all: Vec<Value> = field::parse(&format!("{field}.podAntiAffinity.{PREFERRED}"), terms)?;
    for (key, weight) in [("kubernetes.io/hostname", 100), ("topology.kubernetes.io/zone", 50)] {
        let term = json!({"topologyKey": key, "labelSelector": {"matchLabels": selector(cache)}});
        all.push(json!({"weight": weight, "podAffinityTerm": term}));
    }
    *terms = all.into();
    *given = json!(affinity);
    Ok(())
}
