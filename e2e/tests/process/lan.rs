//! Members outside Kubernetes: one seed, multicast DNS, and what peers say of each other.

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::network::Network;
use covey_e2e::wait::until;
use serde_json::Value;

/// What one member's status says of another.
async fn row(observer: &Member, name: &str) -> Result<Value> {
    let status = observer.status().await?;
    let mut members = status["members"].as_array().into_iter().flatten();
    Ok(members.find(|member| member["name"] == name).cloned().unwrap_or_default())
}

#[tokio::test]
async fn members_that_know_one_seed_find_each_other_and_outlive_it() -> Result<()> {
    let mut seed = Member::alone(&[]).await?;
    let [mut b, mut c] = [Member::new("b")?, Member::new("c")?];
    for member in [&mut b, &mut c] {
        member.seeds(&[seed.peer_address()]).start().await?;
    }
    until("b and c to connect", || async { Ok(row(&b, "c").await?["direct"] == true) }).await?;
    seed.kill();
    b.put("key", "value").await?;
    c.sees("key", Some("value")).await
}

#[tokio::test]
#[ignore = "needs root and nft"]
async fn a_member_counts_as_gone_only_when_no_peer_reaches_it() -> Result<()> {
    let mut members = group::plan(&["--replication-timeout=3s"])?;
    let network = Network::of(&mut members).await?;
    network.launch(&mut members).await?;
    let [a, mut b, _c] = members;

    network.cut(&a, &b)?;
    until("a to know b through c", || async { Ok(row(&a, "b").await?["direct"] == false) }).await?;
    assert_eq!(row(&a, "b").await?["state"], "ready");
    b.kill();
    until("a to give b up", || async { Ok(row(&a, "b").await?.is_null()) }).await
}

#[tokio::test]
#[ignore = "needs root and nft"]
async fn mdns_finds_the_members_of_the_same_cluster_and_service_type_only() -> Result<()> {
    let mut members = group::plan::<5>(&["--mdns"])?;
    let network = Network::of(&mut members).await?;
    for member in &mut members {
        member.unset("seeds").set("mdns-service-type", "_shop._tcp");
    }
    let [mut a, mut b, mut edge, mut stranger, mut of_default_type] = members;
    b.set("peer-listen", "0.0.0.0:7071");
    edge.set("role", "edge");
    stranger.set("cluster", "another");
    of_default_type.unset("mdns-service-type");
    edge.unset("mdns-service-type").set_file("config", "mdnsServiceType: shop")?;

    for member in [&mut a, &mut stranger, &mut of_default_type] {
        network.spawn(member)?;
    }
    a.ready().await?;
    a.put("key", "value").await?;
    for member in [&mut b, &mut edge] {
        network.spawn(member)?;
    }
    for member in [&mut b, &mut edge] {
        member.ready().await?;
        assert_eq!(member.get("key").await?.as_deref(), Some("value"));
    }
    for outsider in [&mut stranger, &mut of_default_type] {
        outsider.ready().await?;
        assert_eq!(outsider.count("").await?, 0);
        assert_eq!(outsider.metric("covey_peers").await?, 0.0);
    }
    assert!(!stranger.log().contains("belongs to the cluster"), "it dialed a member of another cluster");
    Ok(())
}
