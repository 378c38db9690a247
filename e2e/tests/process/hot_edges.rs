//! Edges that hold only what is read on them, over HTTP.

use anyhow::Result;
use covey_e2e::events::Events;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::mesh::Mesh;
use covey_e2e::otlp::Receiver;
use covey_e2e::wait::until;
use futures::future::try_join_all;
use serde_json::json;

pub const HOT: &[&str] = &["--role=edge", "--copy=hot", "--max-memory=1Mi", "--pin-prefixes=flags/"];

/// So many core members, and a hot edge after them.
async fn launch<const N: usize>() -> Result<([Member; N], Mesh)> {
    let mut members = group::plan::<N>(&[])?;
    members[N - 1].flags(HOT);
    let mesh = Mesh::launch(&mut members, N - 1).await?;
    Ok((members, mesh))
}

/// Reads three times as much as the edge can hold, of keys that `core` is given first.
async fn displace(core: &Member, edge: &Member) -> Result<()> {
    core.fill("filler/", 750, 4096).await?;
    let all = core.entries().await?;
    let gets: Vec<_> = all
        .keys()
        .filter(|key| key.starts_with("filler/"))
        .map(|key| json!({"op": "get", "key": key}))
        .collect();
    for gets in gets.chunks(50) {
        assert!(edge.batch(gets).await?.iter().all(|result| result["status"] == 200));
    }
    Ok(())
}

async fn upstream(edge: &Member) -> Result<String> {
    let status = edge.status().await?;
    let direct = covey_e2e::json::items(&status["members"]).skip(1).find(|member| member["direct"] == true);
    Ok(direct.map_or("", |member| covey_e2e::json::text(&member["name"])).to_owned())
}

#[tokio::test]
async fn an_edge_starts_with_its_pinned_keys_and_follows_those_that_it_has_read() -> Result<()> {
    let core = Member::alone(&[]).await?;
    core.fill("key/", 2000, 2000).await?;
    core.put("flags/a", "on").await?;
    core.put("read", "1").await?;
    let mut edge = Member::new("edge")?;
    edge.flags(HOT).seeds(&[core.peer_address()]).start().await?;
    assert_eq!((edge.stat("entries").await?, &edge.status().await?["copy"]), (1, &json!("hot")));

    let reads =
        async || anyhow::Ok([edge.get("read").await?, edge.get("none").await?, edge.get("flags/b").await?]);
    assert_eq!(reads().await?, [Some("1".into()), None, None]);
    assert_eq!(reads().await?, [Some("1".into()), None, None]);
    for key in ["read", "none", "flags/b", "unread"] {
        core.put(&format!("{key}?ack=all"), "2").await?;
    }
    assert_eq!(reads().await?, [(); 3].map(|()| Some("2".into())));
    core.send("DELETE", "/v1/kv?prefix=re&ack=all", "").await?.expect(204)?;
    assert_eq!(edge.get("read").await?, None);
    assert_eq!([edge.stat("fetched").await?, edge.stat("entries").await?], [2, 3]);

    displace(&core, &edge).await?;
    assert!(edge.stat("memoryBytes").await? <= 1 << 20);
    assert_eq!((core.count("").await?, core.stat("evicted").await?), (2754, 0));
    Ok(())
}

#[tokio::test]
async fn callers_share_a_fetch_and_a_batch_has_one_span_in_its_callers_trace() -> Result<()> {
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into()).await?;
    let mut members = group::plan::<2>(&[])?;
    members[1]
        .flags(HOT)
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.endpoint())
        .env("OTEL_BSP_SCHEDULE_DELAY", 50);
    let mesh = Mesh::launch(&mut members, 1).await?;
    let [core, edge] = &members;
    core.put("wanted", "v").await?;

    mesh.stall(&[1]);
    let (values, ()) = tokio::try_join!(try_join_all((0..20).map(|_| edge.get("wanted"))), async {
        edge.stat_is("fetchWaits", |waits| waits == 20).await.map(|()| mesh.heal())
    })?;
    assert_eq!((values, edge.stat("fetched").await?), (vec![Some("v".into()); 20], 1));

    let traced = edge.with("traceparent", &format!("00-{}-{}-01", "ab".repeat(16), "01".repeat(8)));
    traced.batch(&["wanted", "x", "y", "z"].map(|key| json!({"op": "get", "key": key}))).await?;
    let (request, fetch) =
        (receiver.wait_for("covey.request").await?, receiver.wait_for("covey.fetch").await?);
    assert_eq!((&fetch.parent_span_id, &*fetch.attributes["keys"]), (&request.span_id, "3"));
    Ok(())
}

#[tokio::test]
async fn scans_counts_and_exports_see_the_whole_cache_and_the_edges_own_writes() -> Result<()> {
    let ([core, edge], _mesh) = launch().await?;
    core.fill("key/", 1500, 2000).await?;
    edge.put("key/own", "mine").await?;
    assert_eq!(edge.count("key/").await?, 1501);
    assert_eq!(edge.entries().await?, core.entries().await?);
    let export = edge.send("GET", "/v1/export", "").await?.expect(200)?.text();
    assert_eq!(export.lines().count(), 1503);
    edge.send("GET", "/v1/kv?limit=0", "").await?.expect_problem(400, "limit")?;
    assert_eq!(edge.stat("entries").await?, 1);

    core.send("DELETE", "/v1/kv?all=true", "").await?.expect(204)?;
    edge.send("POST", "/v1/import?ack=quorum", export).await?.expect(200)?;
    assert_eq!(core.count("key/").await?, 1501);
    Ok(())
}

#[tokio::test]
async fn values_pass_through_an_edge_that_is_smaller_than_they_are() -> Result<()> {
    let ([core, edge], _mesh) = launch().await?;
    let large = |letter: &str| letter.repeat(3 << 20);
    edge.put("small", "stays").await?;
    for (theirs, ours) in [("a", "b"), ("c", "d")] {
        core.put(theirs, large(theirs)).await?;
        assert!(edge.get(theirs).await? == Some(large(theirs)));
        edge.put(ours, large(ours)).await?;
        assert!(edge.get(ours).await? == Some(large(ours)));
        core.sees(ours, Some(&large(ours))).await?;
    }
    edge.stat_is("entries", |entries| entries == 1).await
}

#[tokio::test]
async fn atomic_writes_leases_and_sessions_work_on_keys_that_are_not_held() -> Result<()> {
    let ([core, edge], _mesh) = launch().await?;
    core.put("n", "41").await?;
    edge.send("POST", "/v1/incr/n", "").await?.expect(200)?;
    assert_eq!(edge.get("n?consistent=true").await?.as_deref(), Some("42"));
    let version = core.put("later", "v").await?;
    assert_eq!(edge.get(&format!("later?min_version={version}")).await?.as_deref(), Some("v"));

    let miss = edge.send("GET", "/v1/kv/page?lease=1m", "").await?.expect(404)?;
    edge.send("GET", "/v1/kv/page?lease=1m&wait=0s", "").await?.expect(504)?;
    edge.put(&format!("page?lease={}", miss.header("covey-lease").unwrap_or_default()), "filled").await?;
    assert_eq!(edge.get("page?lease=1m").await?.as_deref(), Some("filled"));

    core.send("PUT", "/v1/sessions/s?ttl=1s&grace=1h&ack=all", "").await?;
    core.put("presence?session=s&ack=all", "here").await?;
    until("the key to be down", || async {
        Ok(edge.send("GET", "/v1/kv/presence", "").await?.header("covey-down") == Some("true"))
    })
    .await?;
    displace(&core, &edge).await?;
    assert_eq!(edge.json("/v1/sessions/s").await?["keys"].as_array().map(Vec::len), Some(1));
    edge.send("DELETE", "/v1/sessions/s?ack=all", "").await?.expect(204)?;
    assert_eq!(core.get("presence").await?, None);
    Ok(())
}

#[tokio::test]
async fn an_edge_that_is_cut_off_serves_what_it_knows_and_never_a_false_miss() -> Result<()> {
    let ([core, edge], mesh) = launch().await?;
    for key in ["held", "gone", "unread", "flags/a"] {
        core.put(&format!("{key}?ack=all"), "old").await?;
    }
    try_join_all(["held", "gone", "none"].map(|key| edge.get(key))).await?;
    mesh.cut(&[1]);
    edge.send("GET", "/v1/kv/unread", "").await?.expect_problem(503, "no core member is in reach")?;
    for (path, status) in [("held", 200), ("none", 404), ("flags/a", 200), ("flags/b", 404)] {
        let reply = edge.send("GET", &format!("/v1/kv/{path}"), "").await?.expect(status)?;
        assert!(reply.header("covey-stale").is_some(), "{path}");
    }
    for path in ["/v1/kv/unread", "/v1/kv", "/v1/count", "/v1/export", "/v1/watch"] {
        edge.send("GET", path, "").await?.expect(503)?;
    }
    assert_eq!(edge.count("flags/").await?, 1);

    let mut taken = 0;
    while edge.send("PUT", &format!("/v1/kv/own/{taken}"), [b'x'; 10_000]).await?.status != 507 {
        taken += 1;
    }
    assert!(taken > 50, "{taken}");
    core.put("held", "new").await?;
    core.delete("gone").await?;
    mesh.heal();
    until("every write to arrive", || async { Ok(core.count("own/").await? == taken) }).await?;
    until("the edge to be in touch", || async { Ok(edge.status().await?["staleMs"].is_null()) }).await?;
    assert_eq!([edge.get("held").await?, edge.get("gone").await?], [Some("new".into()), None]);
    Ok(())
}

#[tokio::test]
async fn a_dropped_key_does_not_go_back_through_a_core_member_that_lags() -> Result<()> {
    let (members, mesh) = launch::<4>().await?;
    let (edge, first) = (&members[3], upstream(&members[3]).await?);
    let first = members.iter().position(|member| member.name == first).expect("it has an upstream");
    let (other, lagging) = ((first + 1) % 3, (first + 2) % 3);
    members[first].put("key?ack=all", "old").await?;
    [first, other].into_iter().for_each(|core| mesh.cut(&[core, lagging]));
    members[first].put("key", "new").await?;
    assert_eq!(edge.get("key").await?.as_deref(), Some("new"));
    displace(&members[first], edge).await?;

    [first, other].into_iter().for_each(|core| mesh.cut(&[core, 3]));
    until("the failover", || async { Ok(upstream(edge).await? == members[lagging].name) }).await?;
    edge.send("GET", "/v1/kv/key", "").await?.expect(503)?;
    mesh.heal();
    until("an answer", || async { Ok(edge.send("GET", "/v1/kv/key", "").await?.status != 503) }).await?;
    assert_eq!(edge.get("key").await?.as_deref(), Some("new"));
    Ok(())
}

#[tokio::test]
async fn a_watch_sees_keys_that_are_not_held_and_resynchronises_after_a_break() -> Result<()> {
    let ([core, edge], mesh) = launch().await?;
    core.put("user/a", "1").await?;
    let mut events = Events::open(&edge, "prefix=user/&snapshot=true&previous=true", None).await?;
    events.expect("put user/a").await?;
    events.expect("synced").await?;
    core.delete("user/a").await?;
    assert_eq!(events.expect("delete user/a").await?.data["previous"]["value"], "1");
    edge.put("user/b", "2").await?;
    events.expect("put user/b").await?;

    mesh.cut(&[1]);
    until("the edge to notice", || async { Ok(upstream(&edge).await?.is_empty()) }).await?;
    mesh.heal();
    for event in ["resync", "put user/b", "synced"] {
        events.expect(event).await?;
    }
    Ok(())
}

#[tokio::test]
async fn reads_of_a_held_key_keep_it_from_eviction_on_the_core_member() -> Result<()> {
    let core = Member::alone(&["--max-memory=4Mi"]).await?;
    let mut edge = Member::new("edge")?;
    edge.flags(HOT).seeds(&[core.peer_address()]).start().await?;
    core.put("read", "v").await?;
    core.put("unread", "v").await?;
    for round in 0..24 {
        core.fill(&format!("{round}/"), 50, 10_000).await?;
        // The hint is among the edge's next frames, once it has heard that one is wanted.
        let sent = edge.stat("sentBytes").await?;
        until("a frame from the edge", || async {
            assert_eq!(edge.get("read").await?.as_deref(), Some("v"));
            Ok(edge.stat("sentBytes").await? > sent)
        })
        .await?;
    }
    assert_eq!((core.get("unread").await?, edge.stat("fetched").await?), (None, 1));
    Ok(())
}

#[tokio::test]
async fn an_edge_whose_pinned_keys_do_not_fit_says_so_and_is_not_ready() -> Result<()> {
    let core = Member::alone(&[]).await?;
    core.fill("flags/", 1000, 2000).await?;
    let mut edge = Member::new("edge")?;
    edge.flags(HOT).seeds(&[core.peer_address()]).spawn()?;
    edge.logs("check --max-memory").await?;
    assert!(!edge.is_ready().await?);
    Ok(())
}

#[tokio::test]
async fn no_request_fails_while_the_core_members_are_replaced_in_turn() -> Result<()> {
    // While one of two is away, the other is no majority.
    let ([mut a, mut b, edge], _mesh) = launch().await?;
    a.put("held?ack=all", "v").await?;
    let traffic = async {
        for number in 0.. {
            edge.put(&format!("own/{number}"), "mine").await?;
            assert_eq!(edge.get("held").await?.as_deref(), Some("v"));
            assert_eq!(edge.get(&format!("none/{number}")).await?, None);
            assert_eq!(edge.count("own/").await?, number + 1);
        }
        anyhow::Ok(())
    };
    let roll = async {
        for core in [&mut a, &mut b] {
            core.stop().await?;
            let puts = edge.stat("puts").await?;
            edge.stat_is("puts", |now| now > puts + 1).await?;
            core.start().await?;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        failed = traffic => failed,
        rolled = roll => rolled,
    }
}
