//! What a link that does not work tells of itself.

use anyhow::Result;
use covey_e2e::authority::Authority;
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::wait::until;
use serde_json::json;

use super::{Site, following, link_is, order};
use crate::commands::{fails, succeeds};

#[tokio::test]
async fn a_link_that_is_suspended_or_down_says_so_and_is_not_waited_for() -> Result<()> {
    let (mut source, mut sink) =
        (Site::<1>::plan(json!({}), &[]).await?, Site::<2>::plan(json!({}), &[]).await?);
    sink.follow(&source, json!({}));
    source.launch().await?;
    sink.launch().await?;
    following(&sink).await?;
    let to = &sink.members[0];

    order(to, "links/in/suspend").await?;
    link_is(to, "counting", |link| link["backlogKnown"] == true && link["state"] == "suspended").await?;
    source.members[0].fill("key/", 3000, 10).await?;
    let link = link_is(to, "behind", |link| link["backlog"].as_u64() >= Some(3000)).await?;
    assert!(link["backlog"].as_u64() < Some(3100), "{link}");
    assert!(succeeds(to, &["status"]).await?.contains("The link in is suspended."));
    fails(to, &["link", "sync", "in", "--wait"], 1, "covey link resume in").await?;

    source.members[0].kill();
    link_is(to, "in the dark", |link| link["backlogKnown"] == false).await?;
    order(to, "links/in/resume").await?;
    link_is(to, "down", |link| link["error"].is_string()).await?;
    let status = succeeds(to, &["status"]).await?;
    let error = format!("Backlog: unknown.\n  error: {}", source.proxies[0].address());
    assert!(status.contains("The link in is connecting.") && status.contains(&error), "{status}");
    fails(to, &["link", "backfill", "in", "--wait", "--timeout", "2s"], 1, "since in is down (127.0.0.1:")
        .await
}

#[tokio::test]
async fn a_port_that_speaks_something_else_is_named_by_a_link_and_by_a_command() -> Result<()> {
    let (authority, [secure_feed, plain_feed, redis]) =
        (Authority::new("authority")?, [Port::reserve()?, Port::reserve()?, Port::reserve()?]);
    let [mut secure, mut plain, mut holder, mut sink] =
        [Member::new("secure")?, Member::new("plain")?, Member::new("holder")?, Member::new("sink")?];
    authority.equip(&mut secure, "east")?;
    authority.equip(&mut holder, "out.feeds.east")?;
    plain.set("resp-listen", redis.address());
    for (source, port) in [(&mut secure, &secure_feed), (&mut plain, &plain_feed)] {
        source.set("feeds", "[{name: out}]").set("feed-listen", port.address()).start().await?;
    }
    let [cert, key, ca] = ["tls-cert", "tls-key", "tls-ca"].map(|file| holder.directory().join(file));
    let (tls, none) = (json!({"cert": cert, "key": key, "ca": ca}), json!(null));
    let cases = [
        (secure_feed.address(), &none, "it expects TLS; give the link tls"),
        (plain_feed.address(), &tls, "it does not use TLS"),
        (plain.http_address(), &none, "--feed-listen"),
        (plain.http_address(), &tls, "--feed-listen"),
        (plain.peer_address(), &none, "--feed-listen"),
        (redis.address(), &none, "the Redis protocol"),
    ];
    let links = cases.iter().enumerate().map(|(index, (address, tls, _))| {
        json!({"name": format!("link-{index}"), "feed": "out", "endpoints": [address], "tls": tls})
    });
    sink.set("links", json!(Vec::from_iter(links))).start().await?;
    for (index, (.., cure)) in cases.iter().enumerate() {
        until(cure, || async {
            let error = sink.json("/v1/links").await?["links"][index]["error"].to_string();
            anyhow::ensure!(error.contains(cure), "{error}");
            Ok(true)
        })
        .await?;
    }
    secure.logs("a follower came without TLS").await?;

    for (address, complaint) in [
        (secure_feed.address(), "it expects TLS"),
        (secure.peer_address(), "it expects TLS"),
        (plain_feed.address(), "it speaks gRPC"),
        (plain.peer_address(), "it speaks gRPC"),
        (redis.address(), "the Redis protocol"),
    ] {
        fails(&sink, &["status", "--url", &address.to_string()], 1, complaint).await?;
    }
    Ok(())
}
