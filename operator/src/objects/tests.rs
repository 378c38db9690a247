use covey_config::Settings;
use serde_json::Map;

use super::*;
use crate::cache::INJECT;
use crate::cache::tests::cache;
use crate::member::tests::settings_in;
use crate::site::tests::site;

fn every_option() -> Value {
    json!({
        "replicas": 5,
        "image": "covey:pinned",
        "imagePullSecrets": [{"name": "pull"}],
        "maxMemory": "1Gi",
        "maxValueSize": "1Mi",
        "whenFull": "Reject",
        "defaultTtl": "1h",
        "tombstoneRetention": "1d",
        "maxClockSkew": "10s",
        "persistence": {"size": "2Gi", "storageClassName": "fast", "durability": "Sync", "whenScaled": "Delete"},
        "replication": {"interval": "5ms", "batchSize": 10, "timeout": "3s", "retryDelay": "1s", "compression": true},
        "bootstrap": {"chunkSize": 20},
        "antiEntropy": {"interval": "0s"},
        "redis": {"enabled": true},
        "telemetry": {"otlpEndpoint": "http://collector:4317/$(COVEY_NAME)"},
        "tls": {"secretName": "mine"},
        "service": {"enabled": true},
        "networkPolicy": {"enabled": true, "clients": [{"podSelector": {"matchLabels": {"app": "web"}}}]},
        "template": {
            "metadata": {"labels": {"app.kubernetes.io/name": "shop"}, "annotations": {"note": "kept"}},
            "spec": {
                "serviceAccountName": "shop",
                "fieldOfTheFuture": true,
                "initContainers": [{"name": "migrate", "image": "shop"}],
                "containers": [
                    {"name": "app", "image": "shop", "ports": [{"containerPort": 8080}]},
                    {"name": "covey", "env": [{"name": "COVEY_THREADS", "value": "2"}], "resources": {"limits": {"memory": "3Gi"}}},
                ],
            },
        },
    })
}

fn manifests(spec: Value) -> String {
    let objects = build(&cache(spec), &Site::default()).unwrap();
    let all = [objects.stateful_set, objects.peers].into_iter().chain(objects.supporting);
    all.map(|object| serde_yaml::to_string(&object.manifest).unwrap()).collect::<Vec<_>>().join("---\n")
}

fn pod(spec: Value) -> Value {
    pod_in(&Site::default(), spec)
}

fn pod_in(site: &Site, spec: Value) -> Value {
    build(&cache(spec), site).unwrap().stateful_set.manifest["spec"]["template"].take()
}

// A change to a pod template in these two snapshots rolls every such cache when the operator is upgraded.
#[test]
fn a_cache_with_no_options_has_these_objects() {
    insta::assert_snapshot!("no_options", manifests(json!({})));
}

#[test]
fn a_cache_with_every_option_has_these_objects() {
    insta::assert_snapshot!("every_option", manifests(every_option()));
}

#[test]
fn a_member_accepts_the_variables_that_it_is_given() {
    let cache = cache(every_option());
    let pod = pod(every_option());
    let Settings { max_memory, replication_interval, threads, trust_loopback, insecure, .. } =
        settings_in(&pod["spec"]["initContainers"][0]);
    assert_eq!((max_memory, replication_interval), (1 << 30, cache.settings.replication_interval));
    assert_eq!((threads, trust_loopback, insecure), (Some(2), true, false));
}

#[test]
fn scaling_and_options_outside_the_pod_restart_nobody() {
    let changed = json!({
        "replicas": 7,
        "persistence": {"size": "9Gi", "whenDeleted": "Delete"},
        "tls": {"certificateLifetime": "1d"},
        "networkPolicy": {"enabled": true},
        "service": {"tokenOverlap": "1d"},
        "edges": {"copy": "Hot", "maxMemory": "8Mi", "pinPrefixes": ["flags/"]},
    });
    assert_eq!(pod(changed), pod(json!({"persistence": {}})));
}

#[test]
fn k5_members_listen_on_both_families_and_are_published_in_one() {
    let objects = build(&cache(json!({"service": {"enabled": true}})), &Site::default()).unwrap();
    let env = objects.stateful_set.manifest["spec"]["template"]["spec"]["containers"][0]["env"].to_string();
    for address in ["[::]:7070", "[::]:7071", "[::]:7072", "status.podIP"] {
        assert!(env.contains(address), "{address} in {env}");
    }
    let peers = &objects.peers;
    assert_eq!(peers.manifest["spec"]["ipFamilyPolicy"], "SingleStack");
    assert_eq!(peers.manifest["spec"].get("ipFamilies"), None);
}

#[test]
fn a_template_that_cannot_work_is_named_by_its_field() {
    for (template, start) in [
        (json!({"spec": {"containers": "app"}}), "spec.template.spec.containers: invalid type"),
        (
            json!({"spec": {"containers": [{"image": "a"}]}}),
            "spec.template.spec.containers[0]: missing field `name`",
        ),
        (
            json!({"spec": {"containers": [{"name": "covey", "image": "a"}]}}),
            "spec.template.spec.containers: the",
        ),
        (
            json!({"spec": {"containers": [{"name": "a", "ports": [{"containerPort": 7071}]}]}}),
            "spec.template.spec.containers: a declares port 7071",
        ),
        (json!({"spec": {"volumes": [{"name": "covey-tls"}]}}), "spec.template.spec.volumes: the member has"),
        (
            json!({"spec": {"affinity": {"podAntiAffinity": 1}}}),
            "spec.template.spec.affinity.podAntiAffinity: invalid",
        ),
        (
            json!({"spec": {"resources": {"limits": {"memory": "64Mi"}}}}),
            "spec.template.spec.resources: must cover the container covey too; raise memory to at least",
        ),
        (json!({"metadata": {"labels": {INJECT: "other"}}}), "spec.template.metadata.labels: remove"),
    ] {
        let message = build(&cache(json!({"template": template})), &Site::default()).unwrap_err().to_string();
        assert!(message.starts_with(start), "{message}");
    }
}

#[test]
fn an_application_may_have_the_feed_port_only_while_there_is_no_feed() {
    let template = json!({"spec": {"containers": [{"name": "app", "ports": [{"containerPort": 7073}]}]}});
    assert!(build(&cache(json!({"template": template})), &Site::default()).is_ok());
    let clash = build(&cache(json!({"template": template, "feeds": [{"name": "all"}]})), &Site::default())
        .unwrap_err();
    assert!(clash.to_string().contains("app declares port 7073"), "{clash}");
}

#[test]
fn a_default_resource_gives_way_to_the_users_own() {
    let resources = |given: Value| {
        let template = json!({"spec": {"containers": [{"name": "covey", "resources": given}]}});
        pod(json!({"template": template}))["spec"]["containers"][0]["resources"].take()
    };
    for (given, request, limit) in [
        (json!({"requests": {"memory": "2Gi"}}), "2Gi", "2Gi"),
        (json!({"requests": {"memory": "300Mi"}}), "300Mi", "400Mi"),
        (json!({"limits": {"memory": "1G"}}), "1G", "1G"),
        (json!({"requests": {"memory": "2Gi"}, "limits": {"memory": "1Gi"}}), "2Gi", "1Gi"),
    ] {
        let found = resources(given);
        assert_eq!([&found["requests"]["memory"], &found["limits"]["memory"]], [request, limit]);
    }
    for (limit, request) in
        [(json!("20m"), json!("20m")), (json!(0.02), json!(0.02)), (json!("1"), json!("50m"))]
    {
        assert_eq!(resources(json!({"limits": {"cpu": limit}}))["requests"]["cpu"], request);
    }
}

#[test]
fn the_member_beside_a_guaranteed_application_is_guaranteed() {
    let app = json!({"name": "app", "resources": {"limits": {"cpu": "1", "memory": "1Gi"}}});
    let pod = pod(json!({"template": {"spec": {"containers": [app]}}}));
    let resources = &pod["spec"]["initContainers"][0]["resources"];
    assert_eq!((&resources["requests"], &resources["limits"]["cpu"]), (&resources["limits"], &json!("500m")));
}

#[test]
fn the_templates_own_placement_is_kept() {
    const PREFERRED: &str = "preferredDuringSchedulingIgnoredDuringExecution";
    let affinity = json!({"nodeAffinity": {"a": 1}, "podAntiAffinity": {PREFERRED: [{"weight": 1}]}});
    let merged = pod(json!({"template": {"spec": {"affinity": affinity}}}))["spec"]["affinity"].take();
    let terms = merged["podAntiAffinity"][PREFERRED].as_array().unwrap();
    assert_eq!(Vec::from_iter(terms.iter().map(|term| &term["weight"])), [1, 100, 50]);
    assert_eq!(merged["nodeAffinity"], affinity["nodeAffinity"]);
    let replaced = pod(json!({"template": {"spec": {"topologySpreadConstraints": []}}}));
    assert_eq!(replaced["spec"].get("affinity"), None);
}

#[test]
fn volumes_get_the_group_of_the_template_or_else_of_the_namespace() {
    let site = Site { volume_group: Some(1_000_620_000), ..Site::default() };
    for (given, expected) in [(json!({}), 1_000_620_000), (json!({"fsGroup": 7}), 7)] {
        let pod = pod_in(&site, json!({"persistence": {}, "template": {"spec": {"securityContext": given}}}));
        assert_eq!(pod["spec"]["securityContext"]["fsGroup"], expected);
    }
}

#[test]
fn a_mesh_lets_the_members_ports_pass_and_its_tunnel_is_admitted() {
    let mut seen = Map::new();
    for (mesh, namespace) in [
        ("istio", json!({"labels": {"istio-injection": "enabled"}})),
        ("ambient", json!({"labels": {"istio.io/dataplane-mode": "ambient"}})),
        ("linkerd", json!({"annotations": {"linkerd.io/inject": "enabled"}})),
    ] {
        let site = site(namespace);
        let mut spec = every_option();
        spec["feeds"] = json!([{"name": "all"}]);
        let objects = build(&cache(spec.clone()), &site).unwrap();
        let policy = objects.supporting.iter().find(|object| object.kind == Kind::NetworkPolicy).unwrap();
        let ports = |rule: &Value| {
            let ports = rule["ports"].as_array().unwrap().iter().map(|port| port["port"].to_string());
            Vec::from_iter(ports).join(" ")
        };
        let rules = &policy.manifest["spec"]["ingress"];
        let found = json!({
            "beside an application": pod_in(&site, spec)["metadata"]["annotations"],
            "alone": pod_in(&site, json!({}))["metadata"]["annotations"],
            "open to": {"members": ports(&rules[0]), "anyone": ports(&rules[1]), "clients": ports(&rules[2])},
        });
        seen.insert(mesh.into(), found);
    }
    insta::assert_snapshot!("meshes", serde_yaml::to_string(&seen).unwrap());
}
