//! The operator's own life: its replicas, its scope and its absence.

use anyhow::Result;
use serde_json::json;

use crate::rig::{
    Cluster, Collector, Namespace, OPERATOR, SYSTEM, eventually, install, kubectl, text, throughout,
};

/// The pod that holds the Lease.
pub fn leader() -> Result<String> {
    let lease = kubectl(&format!("get lease {OPERATOR} --namespace {SYSTEM}")).json()?;
    Ok(text(&lease["spec"]["holderIdentity"]).split('_').next().unwrap_or_default().into())
}

pub fn metrics(pod: &str) -> Result<String> {
    kubectl(&format!("get --raw /api/v1/namespaces/{SYSTEM}/pods/{pod}:8080/proxy/metrics")).run()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn one_replica_reconciles_and_its_successor_rewrites_nothing() -> Result<()> {
    let namespace = Cluster::exclusive()?.namespace("lease")?;
    let collector = Collector::start()?;
    install(&format!("--set otlpEndpoint={}", collector.endpoint()))?;
    let spec = json!({"replicas": 0, "maxMemory": "768Mi", "persistence": {}, "service": {"enabled": true}});
    let cache = namespace.cache("sessions", spec)?;
    cache.expect("Ready", "ScaledToZero");
    collector.expect("covey.reconcile", &["namespace", "cache", "result"]);

    let first = leader()?;
    for pod in kubectl(&format!("get pods --namespace {SYSTEM} --output jsonpath={{..metadata.name}}"))
        .run()?
        .split(' ')
    {
        assert_eq!(metrics(pod)?.contains("\ncovey_operator_leader 1\n"), pod == first, "{pod}");
    }
    kubectl(&format!("delete pod {first} --namespace {SYSTEM}")).run()?;
    eventually("another replica has reconciled", || {
        Ok(metrics(&leader()?)?.contains(r#"reconciles_total{result="done"}"#))
    });
    throughout(3, || {
        let counted = metrics(&leader()?)?;
        assert!(!counted.contains("api_writes_total{"), "{counted}");
        Ok(())
    })?;
    cache.changing(json!({"maxMemory": "64Mi"})).run()?;
    cache.expect("Ready", "ScaledToZero");
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn k11_without_the_webhook_only_labelled_pods_of_its_namespaces_wait() -> Result<()> {
    let cluster = Cluster::exclusive()?;
    let (served, other) = (cluster.namespace("k11")?, cluster.namespace("k11-other")?);
    install(&format!("--set watchNamespaces={{{},{SYSTEM}}}", served.name))?;
    let ignored = other.cache("sessions", json!({"replicas": 0}))?;
    served.cache("sessions", json!({"replicas": 0}))?.expect("Ready", "ScaledToZero");
    assert!(ignored.get()?["status"].is_null());
    let rights = format!("auth can-i get secrets --as system:serviceaccount:{SYSTEM}:{OPERATOR}");
    other.kubectl(&rights).refused("no");

    let scale = |replicas| {
        kubectl(&format!("scale deployment/{OPERATOR} --namespace {SYSTEM} --replicas {replicas}")).run()
    };
    scale(0)?;
    eventually("the operator is gone", || {
        Ok(kubectl(&format!("get pods --namespace {SYSTEM} -o name")).run()?.is_empty())
    });
    let mut pod = Namespace::labelled_pod("web", "sessions");
    served.applying(&pod).refused("failed calling webhook");
    other.applying(&pod).run()?;
    pod["metadata"] = json!({"name": "plain"});
    served.applying(&pod).run()?;

    scale(1)?;
    eventually("a labelled pod is admitted", || {
        let pod = served.applying(&Namespace::labelled_pod("web", "sessions")).json()?;
        Ok(pod["spec"]["initContainers"][0]["name"] == "covey")
    });
    other.pass().and(served.pass())
}
