//! A link between caches in two namespaces, made from the examples. It comes, changes and goes, and no pod restarts.

use anyhow::Result;
use serde_json::json;

use crate::rig::{Cluster, Namespace, condition, eventually, in_repository, text};

fn example(name: &str) -> Result<String> {
    Ok(std::fs::read_to_string(in_repository("docs/examples/links").join(name))?)
}

fn covey(namespace: &Namespace, pod: &str, words: &str) -> Result<String> {
    namespace.kubectl(&format!("exec {pod} --container covey -- /covey {words}")).run()
}

#[track_caller]
fn expect_link(namespace: &Namespace, reason: &str) {
    eventually(&format!("the link says {reason}"), || {
        let link = namespace.get("cachelink/east")?;
        let is_current = link["status"]["observedGeneration"] == link["metadata"]["generation"];
        anyhow::ensure!(is_current && condition(&link, "Ready")["reason"] == reason, "{}", link["status"]);
        Ok(true)
    });
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_cache_follows_a_feed_in_another_namespace() -> Result<()> {
    let (east, west) = (Cluster::shared()?.namespace("east")?, Cluster::shared()?.namespace("west")?);
    east.kubectl("apply --filename -").input(example("feed.yaml")?).run()?;
    let sink = example("link.yaml")?.replace(".east.", &format!(".{}.", east.name));
    west.kubectl("apply --filename -").input(sink).run()?;
    expect_link(&west, "SecretUnusable");
    let [source, sink] = [&east, &west].map(|namespace| namespace.existing_cache("users"));
    source.ready();
    sink.ready();
    let lives = (source.lives()?, sink.lives()?);
    covey(&east, "users-0", "put user/old before")?;
    covey(&east, "users-0", "put secret hidden")?;

    let data = east.get("secret/users-feed-users")?["data"].take();
    assert!(data["ca.key"].is_null());
    west.applying(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "east-users"}, "data": data}),
    )
    .run()?;
    expect_link(&west, "Following");
    assert_eq!(covey(&west, "users-1", "ls")?.trim(), "user/old");
    assert!(text(&west.get("cachelink/east")?["status"]["lastSync"]["time"]).ends_with('Z'));

    west.kubectl("patch cachelink/east --type merge --patch").arg(json!({"spec": {"workers": 7}})).run()?;
    source.change(json!({"feeds": [{"name": "users", "prefixes": ["user/", "team/"]}]}))?;
    expect_link(&west, "Following");
    assert!(covey(&west, "users-1", "link status --json")?.contains(r#""workers": 7"#));
    covey(&east, "users-0", "put team/new wider")?;
    eventually("the wider feed arrives", || Ok(covey(&west, "users-0", "get team/new")? == "wider"));
    assert_eq!(source.lives()?, lives.0);

    east.kubectl("delete pod users-1").run()?;
    covey(&east, "users-2", "put user/new after")?;
    covey(&east, "users-2", "del user/old")?;
    eventually("the changes arrive", || Ok(covey(&west, "users-0", "ls user/")?.trim() == "user/new"));
    covey(&west, "users-0", "link suspend east")?;
    expect_link(&west, "Suspended");

    for (spec, complaint) in [
        (json!({"workers": 0}), "spec.workers"),
        (json!({"endpoints": ["no-port"]}), "spec.endpoints"),
        (json!({"bandwidth": "10"}), "the unit"),
        (json!({"sync": {"over": "lately"}}), "spec.sync.over"),
    ] {
        west.kubectl("patch cachelink/east --type merge --patch")
            .arg(json!({"spec": spec}))
            .refused(complaint);
    }
    east.kubectl("patch replicatedcache/users --type merge --patch")
        .arg(json!({"spec": {"feeds": null}}))
        .run()?;
    eventually("the feed's objects are gone", || east.lacks("service/users-feeds secret/users-feed-users"));
    west.kubectl("delete cachelink/east").run()?;
    eventually("the link is gone", || Ok(covey(&west, "users-0", "link status --json")?.trim() == "[]"));
    assert_eq!(sink.lives()?, lives.1);
    east.pass()?;
    west.pass()
}
