//! What many caches cost the operator and the API server.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::operator::leader;
use crate::rig::{Cache, Cluster, SYSTEM, condition, eventually, install, items, kubectl, text, throughout};

const CACHES: usize = 200;
const MEMORY_LIMIT: u64 = 64 << 20;

/// The API server's own count of applies and of patches to caches. Dry runs count too.
fn writes() -> Result<u64> {
    let metrics = kubectl("get --raw /metrics").run()?;
    let requests = metrics.lines().filter(|line| line.starts_with("apiserver_request_total{"));
    let writes = requests.filter(|line| {
        line.contains(r#"verb="APPLY""#) && !line.contains("flowcontrol")
            || line.contains(r#"verb="PATCH""#) && line.contains("replicatedcaches")
    });
    Ok(writes.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum())
}

/// The kubelet's figure, by which memory limits are enforced.
fn working_set(pod: &str) -> Result<u64> {
    let node = kubectl(&format!("get pod {pod} --namespace {SYSTEM}")).json()?["spec"]["nodeName"].take();
    let summary = kubectl(&format!("get --raw /api/v1/nodes/{}/proxy/stats/summary", text(&node))).run()?;
    let summary: Value = serde_json::from_str(&summary)?;
    let stats =
        items(&summary["pods"]).find(|stats| stats["podRef"]["name"] == pod).context("no such pod")?;
    stats["containers"][0]["memory"]["workingSetBytes"].as_u64().context("no memory figure")
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn two_hundred_idle_caches_fit_in_64_mib_and_cause_no_write() -> Result<()> {
    let namespace = Cluster::exclusive()?.namespace("footprint")?;
    install("")?;
    let caches: Vec<_> =
        (0..CACHES).map(|n| Cache::manifest(&format!("cache-{n}"), &json!({"replicas": 0}))).collect();
    namespace.applying(&json!({"apiVersion": "v1", "kind": "List", "items": caches})).run()?;
    eventually("all are reconciled", || {
        let caches = namespace.get("replicatedcaches")?;
        Ok(items(&caches["items"])
            .filter(|cache| condition(cache, "Ready")["reason"] == "ScaledToZero")
            .count()
            == CACHES)
    });

    let before = writes()?;
    assert!(before > CACHES as u64, "the counter sees the operator's writes");
    throughout(30, || {
        assert_eq!(writes()?, before);
        Ok(())
    })?;
    let bytes = working_set(&leader()?)?;
    println!("{CACHES} caches: the leader's working set is {:.1} MiB", bytes as f64 / f64::from(1 << 20));
    assert!(bytes < MEMORY_LIMIT);

    namespace.pass()?;
    kubectl(&format!("delete namespace {}", namespace.name)).run().map(drop)
}
