//! From the last release to this checkout.

use anyhow::Result;
use covey_e2e::released::in_release;
use serde_json::json;

use crate::rig::{Cluster, Namespace, covey_image, install, install_chart, released_image};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn an_upgrade_from_the_last_release_rolls_caches_without_losing_a_key() -> Result<()> {
    let chart = in_release("source/charts/covey")?;
    let namespace = Cluster::exclusive()?.namespace("upgrade")?;
    install_chart(&chart, &released_image(), "--set replicas=1")?;
    let unpinned = [
        namespace.cache("three", json!({"feeds": [{"name": "all"}]}))?,
        namespace.cache("one", json!({"replicas": 1}))?,
        namespace.cache("disk", json!({"replicas": 2, "persistence": {}}))?,
    ];
    let pinned = namespace.cache("pinned", json!({"replicas": 1, "image": released_image()}))?;
    let mut lives = Vec::new();
    for cache in unpinned.iter().chain([&pinned]) {
        cache.ready();
        cache.fill("all")?;
        lives.push(cache.lives()?);
    }

    install("--set replicas=1")?;
    for (cache, old) in unpinned.iter().zip(&lives) {
        cache.expect_successors(old)?;
        cache.assert_filled()?;
        for pod in cache.pods()?.values() {
            assert_eq!(pod["spec"]["initContainers"][0]["image"], covey_image());
        }
    }

    // Members of the release tell this operator enough for a roll.
    // They cannot reload their feeds, so they are replaced for a new one.
    pinned.expect_successors(&lives[3])?;
    let before = pinned.lives()?;
    pinned.change(json!({"feeds": [{"name": "all"}]}))?;
    pinned.expect_successors(&before)?;
    pinned.assert_filled()?;
    for pod in ["three-0", "pinned-0"] {
        let feeds =
            namespace.kubectl(&format!("exec {pod} --container covey -- /covey feed status")).run()?;
        assert!(feeds.starts_with("all is open."), "{pod}: {feeds}");
    }
    assert_eq!(pinned.pods()?["pinned-0"]["spec"]["initContainers"][0]["image"], released_image());

    // Hot edges came after the release.
    pinned.changing(json!({"edges": {"copy": "Hot"}})).run()?;
    assert!(pinned.expect("Degraded", "InvalidSpec").starts_with("spec.edges.copy: "));
    namespace.applying(&Namespace::labelled_pod("web", "pinned")).refused("too old for hot edges");
    namespace.pass()
}
