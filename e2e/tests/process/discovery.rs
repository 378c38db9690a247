//! Finding peers in EndpointSlices, served by as much of a Kubernetes API as a watch needs.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use axum::body::Body;
use axum::extract::RawQuery;
use covey_e2e::group;
use covey_e2e::wait::throughout;
use futures::StreamExt;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

/// Lists no slices, and gives each watch all events from the first one on.
async fn serve_api(listener: TcpListener, events: watch::Receiver<Vec<Value>>) {
    let slices = async move |RawQuery(query): RawQuery| {
        if !query.unwrap_or_default().contains("watch=true") {
            return Body::from(json!({"metadata": {"resourceVersion": "1"}, "items": []}).to_string());
        }
        let lines = futures::stream::unfold((events, 0), async |(mut events, sent)| {
            let line = format!("{}\n", events.wait_for(|events| events.len() > sent).await.ok()?[sent]);
            Some((line, (events, sent + 1)))
        });
        Body::from_stream(lines.map(Ok::<_, Infallible>))
    };
    let path = "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices";
    axum::serve(listener, axum::Router::new().route(path, axum::routing::get(slices))).await.unwrap();
}

/// The pods of a slice share the port of the first.
fn event(kind: &str, slice: &str, pods: &[(&str, SocketAddr)]) -> Value {
    let endpoint =
        |(pod, address): &(&str, SocketAddr)| json!({"addresses": [address.ip()], "targetRef": {"uid": pod}});
    json!({"type": kind, "object": {
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {"name": slice, "resourceVersion": "2"},
        "addressType": "IPv4",
        "ports": [{"name": "peer", "port": pods[0].1.port()}],
        "endpoints": pods.iter().map(endpoint).collect::<Vec<_>>(),
    }})
}

#[tokio::test]
async fn k4_membership_is_what_remains_when_one_of_two_overlapping_slices_is_deleted() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let kubeconfig = json!({
        "current-context": "test",
        "contexts": [{"name": "test", "context": {"cluster": "test"}}],
        "clusters": [{"name": "test", "cluster": {"server": format!("http://{}", listener.local_addr()?)}}],
    });
    let [mut a, mut b] = group::plan(&["--discovery-service=shop/peers"])?;
    let path = a.directory().join("kubeconfig");
    std::fs::write(&path, kubeconfig.to_string())?;
    for member in [&mut a, &mut b] {
        member.seeds(&[]).env("KUBECONFIG", path.display()).env("NO_PROXY", "127.0.0.1");
    }

    let (pod_a, gone) = (("a", a.peer_address()), ("gone", ([127, 0, 0, 2], a.peer_address().port()).into()));
    let events =
        watch::Sender::new(vec![event("ADDED", "one", &[pod_a, gone]), event("ADDED", "two", &[pod_a])]);
    let _api = AbortOnDropHandle::new(tokio::spawn(serve_api(listener, events.subscribe())));
    a.spawn()?;
    a.alive().await?;
    throughout("a waits for the other pod", Duration::from_secs(1), || async { Ok(!a.is_ready().await?) })
        .await?;

    // With no address left it would go on waiting, so Ready shows that it kept its place in slice two.
    events.send_modify(|events| events.push(event("DELETED", "one", &[pod_a, gone])));
    a.ready().await?;
    a.put("k", "v").await?;

    let pod_b = ("b", b.peer_address());
    events
        .send_modify(|events| events.extend(["three", "four"].map(|slice| event("ADDED", slice, &[pod_b]))));
    b.start().await?;
    assert_eq!(b.get("k").await?.as_deref(), Some("v"));
    assert_eq!(a.status().await?["members"].as_array().map(Vec::len), Some(2));
    Ok(())
}
