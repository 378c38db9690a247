//! Bad specs, strangers' objects and drift. These caches need no pods.

use anyhow::Result;
use serde_json::json;

use crate::rig::{Cache, Cluster, eventually, in_repository};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_bad_spec_is_refused_at_apply_with_its_field_and_its_cure() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("refused")?;
    for (spec, complaint) in [
        (json!({"maxMemory": "256m"}), "must be a size above zero, such as 256Mi"),
        (json!({"maxMemory": "256"}), "did you leave out the unit?"),
        (json!({"edges": {"maxMemory": "32"}}), "spec.edges.maxMemory: Invalid value"),
        (json!({"edges": {"copy": "hot"}}), r#"supported values: "Full", "Hot""#),
        (json!({"edges": {"pinPrefixes": ["a/,b/"]}}), "give each its own item"),
        (json!({"defaultTtl": "1 hour"}), "spec.defaultTtl"),
        (json!({"replicas": -1}), "spec.replicas"),
        (json!({"whenFull": "Drop"}), r#"supported values: "Evict", "Reject""#),
        (json!({"replica": 3}), r#"unknown field "spec.replica""#),
        (json!({"persistence": {"size": "1GB"}}), "must be a Kubernetes quantity"),
        (json!({"telemetry": {"otlpEndpoint": "collector:4317"}}), "must be a URL"),
    ] {
        namespace.applying(&Cache::manifest("sessions", &spec)).refused(complaint);
    }
    namespace.applying(&Cache::manifest(&"a".repeat(53), &json!({}))).refused("at most 52 characters");
    namespace.applying(&Cache::manifest("a.b", &json!({}))).refused("also names Services");
    assert!(namespace.lacks("replicatedcaches")?);
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_longest_name_runs_with_no_application() -> Result<()> {
    let namespace = Cluster::shared()?.namespace(&"n".repeat(52))?;
    let spec = json!({"replicas": 2, "persistence": {}, "service": {"enabled": true}, "template": {}});
    let name = "a".repeat(52);
    namespace.cache(&name, spec)?.ready();
    namespace.kubectl(&format!("exec {name}-0 -- /covey put greeting hello")).run()?;
    let read = format!("exec {name}-1 -- /covey get greeting");
    eventually("the other member has it", || Ok(namespace.kubectl(&read).run()?.trim() == "hello"));
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn k8_a_cache_that_cannot_be_read_is_reported_and_stops_no_other() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("k8")?;
    let unreadable =
        namespace.cache("bad", json!({"replicas": 0, "template": {"spec": {"containers": "app"}}}))?;
    let message = unreadable.expect("Degraded", "InvalidSpec");
    assert!(message.starts_with("spec.template.spec.containers: invalid type"), "{message}");
    let misspelt =
        namespace.cache("typo", json!({"replicas": 0, "template": {"spec": {"nodeSelectr": {}}}}))?;
    let message = misspelt.expect("Degraded", "ApplyFailed");
    assert!(message.contains("nodeSelectr"), "{message}");

    namespace.cache("good", json!({"replicas": 0}))?.expect("Ready", "ScaledToZero");
    unreadable.changing(json!({"template": null})).run()?;
    unreadable.expect("Ready", "ScaledToZero");
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn certificates_are_kept_sound_under_a_spec_that_has_become_invalid() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("sustain")?;
    let cache = namespace.cache("sessions", json!({"replicas": 0, "feeds": [{"name": "all"}]}))?;
    cache.expect("Ready", "ScaledToZero");
    cache.changing(json!({"defaultTtl": "99999d"})).run()?;
    cache.expect("Degraded", "InvalidSpec");
    for secret in ["secret/sessions-peer-tls", "secret/sessions-feed-all"] {
        let damage = json!({"data": {"tls.crt": null}});
        namespace.kubectl(&format!("patch {secret} --type merge --patch")).arg(damage).run()?;
        eventually(&format!("{secret} is issued again"), || {
            Ok(namespace.get(secret)?["data"]["tls.crt"].is_string())
        });
    }
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn an_object_of_the_same_name_is_never_taken_over() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("stranger")?;
    namespace.kubectl("create service clusterip sessions --tcp 80").run()?;
    let before = namespace.get("service/sessions")?;
    let cache = namespace.cache("sessions", json!({"replicas": 0, "service": {"enabled": true}}))?;
    assert!(cache.expect("Degraded", "NameConflict").contains("the Service sessions"));
    assert!(namespace.lacks("statefulsets")?);

    cache.changing(json!({"service": null})).run()?;
    cache.expect("Ready", "ScaledToZero");
    assert_eq!(namespace.get("service/sessions")?, before);
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn drift_is_undone_and_a_removed_option_removes_its_objects() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("drift")?;
    let spec = json!({"replicas": 0, "service": {"enabled": true}, "networkPolicy": {"enabled": true}});
    let cache = namespace.cache("sessions", spec)?;
    cache.expect("Ready", "ScaledToZero");
    for (object, field, drift) in [
        ("statefulset/sessions", "/spec/template", "set image statefulset/sessions covey=other"),
        ("service/sessions-peers", "/spec/selector", "set selector service/sessions-peers a=b"),
        ("role/sessions-member", "/metadata/labels", "label role/sessions-member covey.dev/part-of-"),
        ("poddisruptionbudget/sessions", "/spec", "delete poddisruptionbudget/sessions --wait=false"),
    ] {
        let before = namespace.get(object)?.pointer(field).cloned();
        assert!(before.is_some());
        namespace.kubectl(drift).run()?;
        eventually(&format!("{object} is restored"), || {
            Ok(namespace.get(object)?.pointer(field) == before.as_ref())
        });
    }

    let optional =
        "service/sessions networkpolicy/sessions secret/sessions-token secret/sessions-accepted-tokens";
    namespace.get(optional)?;
    cache.changing(json!({"service": null, "networkPolicy": null})).run()?;
    eventually("the options' objects are gone", || namespace.lacks(optional));
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_examples_are_accepted() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("examples")?;
    let examples = in_repository("docs/examples/kubernetes");
    namespace
        .kubectl("apply --dry-run=server --warnings-as-errors --filename")
        .arg(examples.display())
        .run()?;
    for name in ["cache", "with-application", "every-option"] {
        let file = std::fs::read_to_string(examples.join(format!("{name}.yaml")))?;
        let mut spec = serde_yaml::from_str::<serde_json::Value>(&file)?["spec"].take();
        spec["replicas"] = 0.into();
        namespace.cache(name, spec)?.expect("Ready", "ScaledToZero");
    }
    namespace.pass()
}
