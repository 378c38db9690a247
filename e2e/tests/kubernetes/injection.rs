//! Pods that ask for the cache with a label.

use anyhow::Result;
use serde_json::json;

use crate::rig::{Cluster, Namespace, application, condition, eventually, items, put, text};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_job_finds_the_cache_full_and_its_last_write_outlives_it() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("job")?;
    let cache = namespace.cache("sessions", json!({"replicas": 2}))?;
    cache.ready();
    cache.fill("all")?;

    let mut pod = Namespace::labelled_pod("job", "sessions");
    let script = format!("seen=$(wget -qO- $COVEY_URL/v1/kv/key/7); {}", put("result", "saw-$seen"));
    pod["spec"]["containers"][0]["command"] = json!(["sh", "-ec", script]);
    pod["spec"]["restartPolicy"] = "Never".into();
    pod["spec"]["automountServiceAccountToken"] = false.into();
    let spec = json!({"backoffLimit": 0, "template": {"metadata": pod["metadata"], "spec": pod["spec"]}});
    namespace
        .applying(
            &json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "job"}, "spec": spec}),
        )
        .run()?;
    eventually("the Job completes", || {
        Ok(condition(&namespace.get("job/job")?, "Complete")["status"] == "True")
    });
    namespace.expect_value("sessions-0", "result", "saw-value-7");
    namespace.expect_value("sessions-1", "result", "saw-value-7");
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_read_only_edge_on_other_ports_follows_and_outlasts_the_core() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("edge")?;
    let cache = namespace.cache("sessions", json!({"replicas": 2, "redis": {"enabled": true}}))?;
    let mut pod = Namespace::labelled_pod("web", "sessions");
    pod["metadata"]["annotations"] =
        json!({"covey.dev/read-only": "true", "covey.dev/http-port": "9000", "covey.dev/ops-port": "9002"});
    namespace.start(&pod)?;
    namespace.shell("web", &put("greeting", "mine")).refused("403");

    cache.ready();
    namespace.shell("sessions-1", &put("greeting", "hello")).run()?;
    namespace.expect_value("web", "greeting", "hello");
    let talk =
        r#"printf "*2\r\n\$3\r\nGET\r\n\$8\r\ngreeting\r\n"; read -r _; read -r value; echo $value >&3"#;
    let over_redis = namespace.shell("web", &format!("nc 127.0.0.1 6379 -e sh -c '{talk}' 3>&1")).run()?;
    assert_eq!(over_redis.trim(), "hello");

    cache.changing(json!({"replicas": 0})).run()?;
    cache.expect("Ready", "ScaledToZero");
    namespace.expect_value("web", "greeting", "hello");
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn an_edge_that_writes_all_through_a_restart_of_the_core_loses_nothing() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("failover")?;
    let cache = namespace.cache("sessions", json!({"replicas": 2}))?;
    namespace.start(&Namespace::labelled_pod("web", "sessions"))?;
    cache.ready();
    let old = cache.lives()?;

    let write = put("key/$n", "value");
    let script = format!(
        "for n in $(seq 5000); do {write}; test ! -e /dev/shm/stop || break; sleep 0.1; done; echo $n"
    );
    let writer = namespace.shell("web", &script);
    let writer = std::thread::spawn(|| writer.run());
    namespace.expect_value("sessions-0", "key/1", "value");
    namespace.kubectl("rollout restart statefulset/sessions").run()?;
    cache.expect_successors(&old)?;
    namespace.shell("web", "touch /dev/shm/stop").run()?;
    let written: u64 = writer.join().expect("the writer does not panic")?.trim().parse()?;

    for pod in ["sessions-0", "sessions-1"] {
        eventually(&format!("{pod} has all {written} keys"), || {
            let count = namespace.shell(pod, "wget -qO- $COVEY_URL/v1/count?prefix=key/").run()?;
            Ok(serde_json::from_str::<serde_json::Value>(&count)? == json!({"count": written}))
        });
    }
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn k12_a_pod_with_another_sidecar_is_injected_once() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("k12")?;
    let mut pod = Namespace::labelled_pod("web", "sessions");
    namespace.applying(&pod).refused("has no ReplicatedCache of that name");
    namespace.cache("sessions", json!({"replicas": 0}))?;

    let mut proxy = application();
    (proxy["name"], proxy["restartPolicy"]) = ("proxy".into(), "Always".into());
    pod["spec"]["initContainers"] = json!([proxy]);
    // Its token's volume would get a new name each time.
    pod["spec"]["automountServiceAccountToken"] = false.into();
    let submit = |pod| namespace.kubectl("create --dry-run=server --filename -").input(pod).json();
    let once = submit(pod.clone())?;
    let names: Vec<_> =
        items(&once["spec"]["initContainers"]).map(|container| text(&container["name"])).collect();
    assert_eq!(names, ["covey", "proxy"]);
    assert_eq!(submit(once.clone())?["spec"], once["spec"]);

    pod["metadata"]["annotations"] = json!({"covey.dev/readonly": "true"});
    namespace.applying(&pod).refused("covey.dev/readonly: is unknown");
    namespace.pass()
}
