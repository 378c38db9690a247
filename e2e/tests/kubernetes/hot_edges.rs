//! Injected members that hold only what their pod reads.

use anyhow::Result;
use serde_json::{Value, json};

use crate::rig::{Cluster, Namespace, eventually, items, put, text};

fn deployment(annotations: Value) -> Value {
    let mut pod = Namespace::labelled_pod("web", "sessions");
    pod["metadata"]["labels"]["app"] = "web".into();
    let metadata = json!({"labels": pod["metadata"]["labels"], "annotations": annotations});
    let template = json!({"metadata": metadata, "spec": pod["spec"]});
    let spec = json!({"replicas": 2, "selector": {"matchLabels": {"app": "web"}}, "template": template});
    json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "web"}, "spec": spec})
}

/// Ends at the first wrong answer, or when told to, and then prints its number of rounds. The last two reads
/// of each round need a core member.
fn traffic(pod: &str) -> String {
    let steps = [
        put(&format!("{pod}/$n"), "mine-$n"),
        format!(r#"test "$(wget -qO- $COVEY_URL/v1/kv/{pod}/$n)" = mine-$n"#),
        r#"test "$(wget -qO- $COVEY_URL/v1/kv/key/7)" = value-7"#.into(),
        r#"wget -qO- $COVEY_URL/v1/kv/absent/$n 2>&1 | grep -q " 404 ""#.into(),
        r#"test "$(wget -qO- $COVEY_URL/v1/count?prefix=key/)" = '{"count":50}'"#.into(),
    ];
    format!(
        "for n in $(seq 5000); do {}; test ! -e /dev/shm/stop || break; sleep 0.1; done; echo $n",
        steps.join("; ")
    )
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_deployment_of_small_hot_edges_reads_and_writes_all_through_a_roll_of_the_core() -> Result<()> {
    let namespace = Cluster::shared()?.namespace("hot")?;
    let edges = json!({"copy": "Hot", "pinPrefixes": ["flags/"]});
    let cache = namespace.cache("sessions", json!({"replicas": 2, "edges": edges}))?;
    cache.ready();
    cache.fill("all")?;
    namespace.shell("sessions-0", &put("flags/a?ack=all", "on")).run()?;
    namespace.applying(&deployment(json!({"covey.dev/max-memory": "16Mi"}))).run()?;
    namespace.kubectl("rollout status deployment/web --timeout=5m").run()?;

    let mut loops = Vec::new();
    for pod in items(&namespace.get("pods --selector app=web")?["items"]) {
        let (name, resources) =
            (text(&pod["metadata"]["name"]), &pod["spec"]["initContainers"][0]["resources"]);
        assert_eq!([&resources["requests"]["memory"], &resources["limits"]["memory"]], ["80Mi", "80Mi"]);
        let status: Value =
            serde_json::from_str(&namespace.shell(name, "wget -qO- $COVEY_URL/v1/cluster").run()?)?;
        assert_eq!([&status["maxMemoryBytes"], &status["entries"]], [16 << 20, 1], "{status}");

        let shell = namespace.shell(name, &traffic(name));
        loops.push((name.to_owned(), std::thread::spawn(|| shell.run())));
        namespace.expect_value("sessions-0", &format!("{name}/1"), "mine-1");
    }
    assert_eq!(loops.len(), 2);

    let old = cache.lives()?;
    namespace.kubectl("rollout restart statefulset/sessions").run()?;
    cache.expect_successors(&old)?;

    for (pod, thread) in loops {
        namespace.shell(&pod, "touch /dev/shm/stop").run()?;
        let written: u64 = thread.join().expect("the loop does not panic")?.trim().parse()?;
        eventually(&format!("the core has all {written} keys of {pod}"), || {
            let count =
                namespace.shell("sessions-1", &format!("wget -qO- $COVEY_URL/v1/count?prefix={pod}/"));
            Ok(serde_json::from_str::<Value>(&count.run()?)? == json!({"count": written}))
        });
        // The edge has held this key since before its core member was replaced.
        namespace.shell("sessions-0", &put(&format!("{pod}/1"), "theirs")).run()?;
        namespace.expect_value(&pod, &format!("{pod}/1"), "theirs");
    }
    namespace.pass()
}
