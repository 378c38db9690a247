use covey_config::{CopyKind, Role};
use json_patch::PatchOperation;
use serde_json::{Value, json};

use super::{Injector, Refusal, patch};
use crate::cache::Cache;
use crate::cache::tests::cache;
use crate::field::Invalid;
use crate::member::tests::{all_settings_with, settings_in};
use crate::metrics::Metrics;
use crate::site::Site;
use crate::site::tests::site;

fn pod(annotations: Value) -> Value {
    json!({
        "metadata": {"annotations": annotations},
        "spec": {"containers": [{"name": "app", "ports": [{"containerPort": 8080}]}]},
    })
}

/// The pod as the webhook leaves it, and the warnings.
fn admit(site: &Site, mut pod: Value) -> Result<(Value, Vec<String>), Invalid> {
    let cache = cache(json!({"imagePullSecrets": [{"name": "pull"}], "persistence": {"durability": "Sync"}}));
    let injection = match patch::complete("shop", "sessions", &pod)? {
        Some(injection) => injection,
        None => patch::build(&cache, site, &pod)?,
    };
    assert!(injection.patch.iter().all(|operation| matches!(operation, PatchOperation::Add(_))));
    json_patch::patch(&mut pod, &injection.patch).unwrap();
    Ok((pod, injection.warnings))
}

fn injected(pod: Value) -> Value {
    admit(&Site::default(), pod).unwrap().0
}

#[test]
fn the_patch_only_adds_and_a_second_pass_changes_nothing() {
    let once = injected(json!({"spec": {
        "fieldOfTheFuture": {"kept": [1, null]},
        "initContainers": [{"name": "proxy", "restartPolicy": "Always", "env": [{"name": "A", "novel": true}]}],
        "containers": [{"name": "app"}, {"name": "own", "env": [{"name": "COVEY_URL", "value": "mine"}]}],
        "volumes": [{"name": "data", "volumeOfTheFuture": {}}],
        "imagePullSecrets": [{"name": "pull"}],
    }}));
    insta::assert_snapshot!("injected", serde_yaml::to_string(&once).unwrap());
    assert_eq!(injected(once.clone()), once);
}

#[test]
fn annotations_reach_the_member_which_accepts_them() {
    let pod = injected(pod(json!({
        "covey.dev/read-only": "True",
        "covey.dev/http-port": "9000",
        "covey.dev/redis-port": "9001",
        "covey.dev/cpu-limit": "500m",
        "covey.dev/memory-limit": "1GiB",
    })));
    let member = &pod["spec"]["initContainers"][0];
    let settings = settings_in(member);
    assert_eq!((settings.role, settings.read_only), (Role::Edge, true));
    assert_eq!((settings.http_listen.port(), settings.resp_listen.unwrap().port()), (9000, 9001));
    assert_eq!(pod["spec"]["containers"][0]["env"][0]["value"], "http://127.0.0.1:9000");
    let redis_url = json!({"name": "COVEY_REDIS_URL", "value": "redis://127.0.0.1:9001"});
    assert_eq!(pod["spec"]["containers"][0]["env"][1], redis_url);
    let resources =
        json!({"requests": {"cpu": "10m", "memory": "1Gi"}, "limits": {"cpu": "500m", "memory": "1Gi"}});
    assert_eq!(member["resources"], resources);
}

#[test]
fn an_annotation_that_cannot_work_is_refused_by_name() {
    for (name, value, complaint) in [
        ("readonly", "true", "is unknown"),
        ("read-only", "yes", "write \"true\" or \"false\""),
        ("http-port", "80", "from 1024 to 65535"),
        ("http-port", "8080", "app already uses port 8080"),
        ("ops-port", "7070", "covey already uses port 7070"),
        ("cpu-request", "1 core", "such as 0.5 or 100m"),
        ("memory-limit", "64Mi", "more than 256Mi"),
        ("copy", "warm", "write full or hot"),
        ("max-memory", "32Mi", "add covey.dev/copy: hot"),
        ("pin-prefixes", "flags/", "add covey.dev/copy: hot"),
        ("memory-request", "64m", "thousandths of a byte"),
    ] {
        let pod = pod(json!({format!("covey.dev/{name}"): value}));
        let message = admit(&Site::default(), pod).unwrap_err().to_string();
        assert!(message.contains(&format!("covey.dev/{name}")) && message.contains(complaint), "{message}");
    }
}

/// The member's container in a pod with these annotations.
fn edge(cache: &Cache, annotations: Value) -> Result<Value, Invalid> {
    let mut pod = pod(annotations);
    let injection = patch::build(cache, &Site::default(), &pod)?;
    json_patch::patch(&mut pod, &injection.patch).unwrap();
    Ok(pod["spec"]["initContainers"][0].take())
}

#[test]
fn a_hot_edge_of_a_large_cache_that_rejects_writes_has_this_container() {
    let edges = json!({"copy": "Hot", "pinPrefixes": ["flags/", "$(A)/"]});
    let member =
        edge(&cache(json!({"maxMemory": "8Gi", "whenFull": "Reject", "edges": edges})), json!({})).unwrap();
    insta::assert_snapshot!("hot_edge", serde_yaml::to_string(&member).unwrap());
    assert_eq!(all_settings_with(&member, "").copy, CopyKind::Hot);
}

#[test]
fn annotations_beat_the_spec_and_the_memory_request_follows_the_edges_own_limit() {
    let hot = json!({"copy": "Hot", "maxMemory": "64Mi", "pinPrefixes": ["a/"]});
    let offered = json!({"maxMemory": "64Mi", "pinPrefixes": ["a/"]});
    for (edges, annotations, expected) in [
        (&json!({}), json!({}), "full 256 [] 400Mi"),
        (&json!({}), json!({"covey.dev/copy": " Hot"}), "hot 32 [] 96Mi"),
        (&offered, json!({}), "full 256 [] 400Mi"),
        (&offered, json!({"covey.dev/copy": "hot"}), "hot 64 [a/] 135Mi"),
        (&hot, json!({}), "hot 64 [a/] 135Mi"),
        (&hot, json!({"covey.dev/copy": "full"}), "full 256 [] 400Mi"),
        (&hot, json!({"covey.dev/max-memory": "16MiB", "covey.dev/pin-prefixes": ""}), "hot 16 [] 80Mi"),
        (
            &hot,
            json!({"covey.dev/pin-prefixes": "b/, c/\n", "covey.dev/memory-limit": "100Mi"}),
            "hot 64 [b/ c/] 100Mi",
        ),
    ] {
        let member = edge(&cache(json!({"edges": edges})), annotations).unwrap();
        let (settings, resources) = (all_settings_with(&member, ""), &member["resources"]);
        let (pinned, request) =
            (settings.pin_prefixes.join(" "), resources["requests"]["memory"].as_str().unwrap());
        assert_eq!(format!("{} {} [{pinned}] {request}", settings.copy, settings.max_memory >> 20), expected);
        assert_eq!(resources["limits"]["memory"], request);
    }
}

#[test]
fn a_hot_edge_that_cannot_work_is_refused_by_its_annotation() {
    let cache = cache(json!({"edges": {"copy": "Hot"}}));
    for (name, value, complaint) in [
        ("max-memory", "32", "did you leave out the unit?"),
        ("max-memory", "32m", "thousandths of a byte"),
        ("pin-prefixes", "a/\nb/", "control character"),
        ("memory-limit", "48Mi", "more than 48Mi"),
    ] {
        let mut annotations = json!({"covey.dev/max-memory": "48Mi"});
        annotations[format!("covey.dev/{name}")] = value.into();
        let message = edge(&cache, annotations).unwrap_err().to_string();
        assert!(message.contains(&format!("covey.dev/{name}")) && message.contains(complaint), "{message}");
    }
}

#[test]
fn an_image_without_hot_edges_gets_only_full_ones() {
    let cache = Cache { lacks_hot_edges: true, ..cache(json!({})) };
    assert!(edge(&cache, json!({})).is_ok());
    let refusal = edge(&cache, json!({"covey.dev/copy": "hot"})).unwrap_err();
    assert!(refusal.to_string().contains("newer spec.image"), "{refusal}");
}

#[test]
fn a_container_or_volume_with_the_members_name_is_refused() {
    for spec in [json!({"containers": [{"name": "covey"}]}), json!({"volumes": [{"name": "covey-tls"}]})] {
        let refusal = admit(&Site::default(), json!({"spec": spec})).unwrap_err();
        assert!(refusal.to_string().ends_with("rename yours"), "{refusal}");
    }
}

#[test]
fn a_pod_that_could_never_find_the_cache_is_refused() {
    let build = |spec: Value| admit(&Site::default(), json!({"spec": spec}));
    assert!(build(json!({"hostNetwork": true})).is_err() && build(json!({"dnsPolicy": "Default"})).is_err());
    assert!(build(json!({"hostNetwork": true, "dnsPolicy": "ClusterFirstWithHostNet"})).is_ok());
}

#[test]
fn a_container_that_a_later_webhook_adds_gets_the_members_url() {
    let mut pod = injected(pod(json!({"covey.dev/http-port": "9000"})));
    pod["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "late"}));
    let again = injected(pod.clone());
    assert_eq!(again["spec"]["containers"][1]["env"][0]["value"], "http://127.0.0.1:9000");
    assert_eq!(again["spec"]["initContainers"], pod["spec"]["initContainers"]);
}

#[test]
fn a_pod_that_was_injected_in_another_namespace_is_refused() {
    let refusal = patch::complete("staging", "sessions", &injected(pod(json!({})))).unwrap_err();
    assert!(refusal.to_string().contains("another cache or namespace"), "{refusal}");
}

#[test]
fn annotations_that_cost_a_pod_its_class_earn_a_warning() {
    let warnings = |annotations| {
        let mut pod = pod(annotations);
        pod["spec"]["containers"][0]["resources"] = json!({"limits": {"cpu": "1", "memory": "1Gi"}});
        admit(&Site::default(), pod).unwrap().1
    };
    assert!(warnings(json!({"covey.dev/cpu-limit": "1"})).is_empty());
    assert!(warnings(json!({"covey.dev/memory-request": "300Mi"}))[0].contains("Burstable"));
}

#[test]
fn a_mesh_that_comes_later_is_told_to_let_the_member_pass() {
    let told = |namespace| {
        let pod = pod(json!({"covey.dev/ops-port": "9002"}));
        admit(&site(namespace), pod).unwrap().0["metadata"]["annotations"].take()
    };
    let istio = json!({
        "covey.dev/ops-port": "9002",
        "sidecar.istio.io/nativeSidecar": "true",
        "traffic.sidecar.istio.io/excludeInboundPorts": "9002",
        "traffic.sidecar.istio.io/excludeOutboundPorts": "7071",
    });
    assert_eq!(told(json!({"labels": {"istio-injection": "enabled"}})), istio);
    let linkerd = json!({
        "covey.dev/ops-port": "9002",
        "config.linkerd.io/skip-inbound-ports": "9002",
        "config.linkerd.io/skip-outbound-ports": "7071",
    });
    assert_eq!(told(json!({"annotations": {"linkerd.io/inject": "enabled"}})), linkerd);
}

#[test]
fn the_member_follows_a_proxy_that_came_first_and_the_author_learns_what_the_mesh_missed() {
    let mut pod = pod(json!({"sidecar.istio.io/nativeSidecar": "true"}));
    pod["spec"]["initContainers"] =
        json!(["istio-init", "istio-proxy", "migrate"].map(|name| json!({"name": name})));
    let (pod, warnings) = admit(&Site::default(), pod).unwrap();
    assert_eq!(pod["spec"]["initContainers"][2]["name"], "covey");
    assert!(warnings.len() == 2 && warnings[1].ends_with(r#"excludeOutboundPorts: "7071""#), "{warnings:?}");
}

#[tokio::test]
async fn a_label_that_is_no_name_is_refused_without_asking_the_api_server() {
    let failing = axum::Router::new().fallback(axum::http::StatusCode::INTERNAL_SERVER_ERROR);
    let client = kube::Client::new(failing, "shop");
    let injector = Injector { client, member_image: "covey:1".into(), metrics: Metrics::new().into() };
    for label in ["", "my cache", "other/sessions", "sessions?watch=true"] {
        assert!(matches!(injector.cache("shop", label).await, Err(Refusal::NoCache { .. })), "{label}");
    }
    assert!(matches!(injector.cache("shop", "sessions").await, Err(Refusal::Api(_))));
}
