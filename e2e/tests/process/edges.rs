//! Edge and read-only members.

use anyhow::{Context, Result};
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;
use serde_json::json;

/// Two Ready core members, and two edges that are not running yet.
async fn cores_and_edges() -> Result<([Member; 2], [Member; 2])> {
    let [mut a, mut b, mut c, mut d] = group::plan(&["--ack-timeout=1m"])?;
    let cores = [a.peer_address(), b.peer_address()];
    group::launch([a.seeds(&cores), b.seeds(&cores)]).await?;
    for edge in [&mut c, &mut d] {
        edge.seeds(&cores).set("role", "edge");
    }
    Ok(([a, b], [c, d]))
}

#[tokio::test]
async fn an_edge_holds_everything_and_its_writes_reach_cores_and_other_edges() -> Result<()> {
    let ([a, b], [mut edge, mut other]) = cores_and_edges().await?;
    a.fill("key/", 1000, 10).await?;
    a.put("last?ack=all", "v").await?;
    edge.start().await?;
    assert_eq!(edge.count("").await?, 1001);

    other.start().await?;
    edge.put("from-edge?ack=quorum", "v").await?;
    assert!(a.get("from-edge").await?.is_some() && b.get("from-edge").await?.is_some());
    other.sees("from-edge", Some("v")).await?;
    edge.put("parting", "v").await?;
    edge.stop().await?;
    other.sees("parting", Some("v")).await?;
    assert_eq!(group::converged(&[&a, &b, &other]).await?, 1003);
    Ok(())
}

#[tokio::test]
async fn an_edge_fails_over_with_its_writes_and_reads_on_without_any_core() -> Result<()> {
    let (mut cores, [mut edge, _]) = cores_and_edges().await?;
    edge.start().await?;
    let status = edge.status().await?;
    let known = status["members"].as_array().context("no members")?;
    if !known.iter().any(|row| row["name"] == "a") {
        cores.reverse();
    }
    let [mut attached, mut spare] = cores;
    attached.signal(Signal::STOP)?;
    edge.fill("key/", 100, 10).await?;
    attached.kill();
    until("the writes to reach the other core", || async { Ok(spare.count("").await? == 100) }).await?;

    spare.kill();
    until("the edge to be alone", || async {
        Ok(edge.status().await?["members"].as_array().map(Vec::len) == Some(1))
    })
    .await?;
    assert!(edge.is_ready().await?);
    assert_eq!(edge.count("").await?, 100);
    Ok(())
}

#[tokio::test]
async fn a_read_only_member_follows_but_refuses_every_kind_of_write() -> Result<()> {
    let ([a, _b], [mut edge, mut core]) = cores_and_edges().await?;
    let export =
        "{\"format\":\"covey-export\",\"version\":1}\n{\"key\":\"k\",\"value\":\"no\"}\n{\"end\":true}";
    for reader in [&mut edge, core.set("role", "core")] {
        reader.flags(&["--read-only"]).start().await?;
        a.put("k", &reader.name).await?;
        reader.sees("k", Some(&reader.name)).await?;
        for (method, path) in [
            ("PUT", "/v1/kv/k"),
            ("DELETE", "/v1/kv/k"),
            ("DELETE", "/v1/kv?all=true"),
            ("POST", "/v1/import"),
        ] {
            reader.send(method, path, export).await?.expect_problem(403, "read-only")?;
        }
        let results =
            reader.batch(&[json!({"op": "delete", "key": "k"}), json!({"op": "get", "key": "k"})]).await?;
        assert_eq!([&results[0]["code"], &results[1]["value"]], ["read-only", &reader.name]);
    }
    Ok(())
}
