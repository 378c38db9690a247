//! The feed port as another program sees it, and the credentials that open it.

use anyhow::{Context, Result};
use covey_core::link::wire::{FollowRequest, GetRequest, GetResponse, Key, Kind, ListRequest, ListResponse};
use covey_core::link::wire::{Selection, Update};
use covey_e2e::authority::Authority;
use covey_e2e::member::Member;
use covey_e2e::wait::{until, until_some};
use prost::Message;
use serde_json::json;
use tonic::client::Grpc;
use tonic::transport::Channel;
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;

use super::{Site, link_is};

/// Serves for calls with one answer too.
async fn call<Q, A>(channel: &Channel, method: &str, request: Q) -> Result<Streaming<A>, Status>
where
    Q: Message + 'static,
    A: Message + Default + 'static,
{
    let (mut grpc, path) = (Grpc::new(channel.clone()), format!("/covey.feed.v1.Feed/{method}"));
    grpc.ready().await.expect("the channel is open");
    let answer =
        grpc.server_streaming(Request::new(request), path.parse().expect("a path"), ProstCodec::default());
    Ok(answer.await?.into_inner())
}

#[tokio::test]
async fn a_program_lists_gets_and_follows_the_feed_and_sees_nothing_else() -> Result<()> {
    let mut source = Site::<1>::plan(json!({"prefixes": ["doc/"]}), &[]).await?;
    source.launch().await?;
    let member = &source.members[0];
    member.fill("doc/", 200, 3).await?;
    member.put("secret", "v").await?;
    let channel = Channel::from_shared(format!("http://{}", source.ports[0].address()))?.connect().await?;
    let selection = Some(Selection { feed: "out".into(), ..Selection::default() });
    let follow = |cursor| {
        call::<_, Update>(
            &channel,
            "Follow",
            FollowRequest { selection: selection.clone(), cursor, skip_writers: vec![] },
        )
    };
    let first = until_some("the feed", || async { Ok(follow(None).await?.message().await?) }).await?;
    assert!(first.missed && first.source.is_some_and(|source| source.prefixes == ["doc/"]));

    let (mut keys, mut start) =
        (vec![Key { database: 0, key: "secret".into() }, Key { database: 0xc0, key: "a".into() }], 0);
    loop {
        let request = ListRequest { selection: selection.clone(), start, ..ListRequest::default() };
        let page: ListResponse = call(&channel, "List", request).await?.message().await?.context("a page")?;
        keys.extend(
            page.changes.into_iter().map(|change| Key { database: change.database, key: change.key }),
        );
        start = page.next;
        if start == 0 {
            break;
        }
    }
    let request = GetRequest { selection: selection.clone(), keys };
    let got: GetResponse = call(&channel, "Get", request).await?.message().await?.context("values")?;
    assert_eq!((got.answered, got.changes.len()), (202, 200));
    assert!(got.changes.iter().all(|change| change.key.starts_with(b"doc/") && change.value == "xxx"));

    member.send("DELETE", "/v1/kv?prefix=secret", "").await?.expect(204)?;
    member.send("DELETE", "/v1/kv?prefix=d", "").await?.expect(204)?;
    let resumed = follow(first.cursor).await?.message().await?.context("an update")?;
    let changes: Vec<_> = resumed.changes.iter().map(|change| (change.kind(), &change.key[..])).collect();
    assert_eq!((resumed.missed, changes), (false, vec![(Kind::DeletePrefix, &b"doc/"[..])]));

    for (feed, protocol, code) in [("other", 1, Code::NotFound), ("out", 2, Code::FailedPrecondition)] {
        let selection = Some(Selection { feed: feed.into(), protocol, ..Selection::default() });
        let refusal =
            call::<_, ListResponse>(&channel, "List", ListRequest { selection, ..ListRequest::default() })
                .await;
        assert_eq!(refusal.err().map(|status| status.code()), Some(code));
    }
    Ok(())
}

#[tokio::test]
async fn a_credential_opens_its_feed_and_nothing_else() -> Result<()> {
    let (authority, stranger) = (Authority::new("east")?, Authority::new("stranger")?);
    let mut source = Site::<1>::plan(json!({}), &[]).await?;
    authority.equip(&mut source.members[0], "east.test")?;
    source.launch().await?;
    source.members[0].put("k", "v").await?;

    let sink = |issuer: &Authority, name: &str| {
        // The files are borrowed from a member that never runs.
        let (mut holder, mut sink) = (Member::new("holder")?, Member::new("sink")?);
        issuer.equip(&mut holder, name)?;
        holder.set_file("tls-ca", authority.pem())?;
        let [cert, key, ca] = ["tls-cert", "tls-key", "tls-ca"].map(|file| holder.directory().join(file));
        let tls = json!({"cert": cert, "key": key, "ca": ca});
        sink.set(
            "links",
            json!([{"name": "in", "feed": "out", "endpoints": [source.ports[0].address()], "tls": tls}]),
        );
        anyhow::Ok((sink, holder))
    };
    let (mut entitled, _files) = sink(&authority, "out.feeds.east.test")?;
    entitled.start().await?;
    entitled.sees("k", Some("v")).await?;

    for (issuer, name) in [(&stranger, "out.feeds.east.test"), (&authority, "out.feeds.west.test")] {
        let (mut refused, _files) = sink(issuer, name)?;
        refused.start().await?;
        link_is(&refused, "refused", |link| link["error"].is_string()).await?;
        assert_eq!(refused.count("").await?, 0);
    }
    let (mut mistaken, _files) = sink(&authority, "other.feeds.east.test")?;
    assert!(mistaken.start().await.is_err() && mistaken.log().contains("no credential for the feed \"out\""));

    let mut joiner = Member::new("joiner")?;
    authority.equip(&mut joiner, "out.feeds.east.test")?;
    let status = source.members[0].status().await?;
    joiner
        .set("cluster", status["cluster"].as_str().context("a cluster")?)
        .seeds(&[source.members[0].peer_address()]);
    joiner.spawn()?;
    until("the peer port to refuse it", || async {
        Ok(source.members[0].metric("covey_peer_connections_rejected_total").await? > 0.0)
    })
    .await
}
