//! From `helm install` to deletion.

use anyhow::Result;
use serde_json::json;

use crate::rig::{Cluster, Collector, Namespace, eventually, items, put, text};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_cache_replicates_scales_loses_its_leader_rolls_and_leaves_nothing_behind() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("main")?;
    let collector = Collector::start()?;
    let spec =
        json!({"antiEntropy": {"interval": "2s"}, "telemetry": {"otlpEndpoint": collector.endpoint()}});
    let cache = namespace.cache("sessions", spec)?;
    namespace.kubectl("wait --for=condition=Ready replicatedcache/sessions --timeout=5m").run()?;

    namespace.shell("sessions-0", &put("greeting", "hello")).run()?;
    namespace.expect_value("sessions-2", "greeting", "hello");
    cache.fill("all")?;

    let first_three = cache.lives()?;
    namespace.kubectl("scale replicatedcache/sessions --replicas 5").run()?;
    cache.ready();
    assert_eq!(cache.lives()?[..3], first_three, "scaling restarts nobody");
    cache.assert_filled()?;
    eventually("the status shows five members that agree", || {
        let status = cache.get()?["status"].take();
        let full =
            items(&status["members"]).filter(|member| member["state"] == "Ready" && member["entries"] == 51);
        let agree = status["membersAgree"] == true && status["memoryBytes"].as_i64() > Some(0);
        Ok(full.count() == 5 && agree && status["leader"] == "sessions-0")
    });

    let leader = &cache.lives()?[..1];
    namespace.kubectl("delete pod sessions-0 --grace-period 0 --force").run()?;
    namespace.shell("sessions-3", &put("greeting", "again")).run()?;
    cache.expect_successors(leader)?;
    namespace.expect_value("sessions-0", "greeting", "again");

    let old = cache.lives()?;
    cache.change(json!({"maxMemory": "128Mi"}))?;
    cache.expect_successors(&old)?;
    cache.assert_filled()?;

    collector.expect("covey.replication", &["node", "peer", "entries", "bytes"]);
    collector.expect("covey.bootstrap", &["node", "peer", "total", "bytes"]);
    collector.expect("covey.anti_entropy", &["node", "peer", "divergent_buckets", "repaired"]);
    let events = namespace.get("events --field-selector involvedObject.kind=ReplicatedCache")?;
    let reasons: Vec<_> = items(&events["items"]).map(|event| text(&event["reason"])).collect();
    for reason in ["Creating", "MembersReady", "Scaling", "RollingUpdate"] {
        assert!(reasons.contains(&reason), "{reason} is not among {reasons:?}");
    }

    namespace.kubectl("delete replicatedcache/sessions").run()?;
    let kinds = "all,endpointslices,secrets,roles,rolebindings,poddisruptionbudgets,controllerrevisions";
    eventually("nothing is left", || {
        Ok(namespace.lacks(kinds)? && namespace.lacks("serviceaccount/sessions-member")?)
    });
    namespace.pass()
}

/// `.ci/run` repeats this on a cluster with IPv6 alone.
#[test]
#[ignore = "needs a Kubernetes cluster"]
fn k5_each_pod_counts_once_in_the_address_families_of_this_cluster() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("k5")?;
    let cache = namespace.cache("sessions", json!({"replicas": 2}))?;
    namespace.start(&Namespace::labelled_pod("web", "sessions"))?;
    cache.ready();
    namespace.shell("web", &put("greeting", "hello")).run()?;
    for pod in ["sessions-0", "sessions-1"] {
        namespace.expect_value(pod, "greeting", "hello");
        let view = namespace.shell(pod, "wget -qO- $COVEY_URL/v1/cluster").run()?;
        let view: serde_json::Value = serde_json::from_str(&view)?;
        assert_eq!(items(&view["members"]).filter(|member| member["role"] == "core").count(), 2, "{view}");
    }
    eventually("the operator reaches the members", || Ok(cache.get()?["status"]["entries"] == 1));
    namespace.pass()
}
