//! `/v1/watch` and `covey watch`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use covey_e2e::events::{Event, Events};
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::{self, Process};
use covey_e2e::wait::until;
use serde_json::{Value, json};

/// What a reader holds after these events, as `Client::entries` gives it. A key's version must only go up.
fn replay(events: &[Event]) -> Result<BTreeMap<String, (String, String)>> {
    let (mut held, mut versions) = (BTreeMap::new(), BTreeMap::new());
    for event in events {
        let [key, version, value] = ["key", "version", "value"]
            .map(|field| event.data[field].as_str().unwrap_or_default().to_owned());
        match event.name.as_str() {
            "synced" => continue,
            "resync" => (held, versions) = Default::default(),
            "put" => _ = held.insert(key.clone(), (version.clone(), value)),
            _ => ensure!(held.remove(&key).is_some(), "it never had the key of {event:?}"),
        }
        ensure!(versions.insert(key, version.clone()) < Some(version), "out of order: {event:?}");
    }
    Ok(held)
}

#[tokio::test]
async fn a_watch_tells_local_and_replicated_changes_under_its_prefix() -> Result<()> {
    let [a, b] = group::start(&[]).await?;
    let mut events = Events::synced(&a, "prefix=user/&values=true&previous=true").await?;
    let mut bare = Events::synced(&a, "key=user/1").await?;
    a.put("users", "elsewhere").await?;
    let first = a.with("content-type", "text/plain").put("user/1?ack=all", "one\n\nevent: put").await?;
    let shown = json!({"version": first, "contentType": "text/plain", "value": "one\n\nevent: put"});
    assert_eq!(events.expect("put user/1").await?.data["value"], shown["value"]);

    let second = b.put("user/1", [0xff]).await?;
    let expected = json!({"key": "user/1", "version": second, "valueBase64": "/w==", "previous": shown});
    assert_eq!(events.expect("put user/1").await?.data, expected);
    a.delete("user/never-there").await?;
    a.put("user/10?ttl=50ms", "brief").await?;
    events.expect("put user/10").await?;
    assert_eq!(events.expect("expire user/10").await?.data["previous"]["value"], "brief");
    let deleted = b.send("DELETE", "/v1/kv?prefix=u", "").await?.version()?;
    assert_eq!(events.expect("delete user/1").await?.data["version"], deleted);

    bare.expect("put user/1").await?;
    assert_eq!(bare.expect("put user/1").await?.data, json!({"key": "user/1", "version": second}));
    bare.expect("delete user/1").await?;
    Ok(())
}

#[tokio::test]
async fn a_repair_is_told_and_a_write_that_lost_is_not() -> Result<()> {
    let mut members = group::plan(&[])?;
    let proxies = group::behind_proxies(&mut members).await?;
    group::launch(members.each_mut()).await?;
    let [a, b] = &members;
    proxies.iter().for_each(|proxy| proxy.cut());
    until("the cut", || async { Ok(b.json("/v1/stats").await?["peers"] == 0) }).await?;
    let loser = b.put("contested", "lost").await?;
    b.put("only-b", "v").await?;
    until("a later version", || async { Ok(a.put("contested", "won").await? > loser) }).await?;

    let mut events = Events::synced(a, "").await?;
    proxies.iter().for_each(|proxy| proxy.heal());
    group::converged(&[a, b]).await?;
    a.put("end", "").await?;
    assert_eq!(events.until("put end").await?.iter().map(Event::brief).collect::<Vec<_>>(), ["put only-b"]);
    Ok(())
}

#[tokio::test]
async fn an_eviction_is_told() -> Result<()> {
    let member = Member::alone(&["--max-memory=4Mi"]).await?;
    member.put("cold", "v").await?;
    let mut events = Events::synced(&member, "key=cold").await?;
    member.fill("filler", 1000, 10_000).await?;
    events.expect("evict cold").await.map(drop)
}

#[tokio::test]
async fn a_snapshot_under_writes_has_no_gap_and_no_repeat() -> Result<()> {
    let member = Member::alone(&[]).await?;
    member.fill("k", 5000, 10).await?;
    let synced = AtomicBool::new(false);
    let writes = async {
        for round in (0..).take_while(|round| *round < 10 || !synced.load(Relaxed)) {
            let change = |index: usize| match format!("k{}", (round * 61 + index * 97) % 6000) {
                key if index.is_multiple_of(3) => json!({"op": "delete", "key": key}),
                key => json!({"op": "put", "key": key, "value": round.to_string()}),
            };
            member.batch(&(0..50).map(change).collect::<Vec<_>>()).await?;
        }
        let entries = member.entries().await?;
        member.put("end", "").await?;
        anyhow::Ok(entries)
    };
    let reads = async {
        let mut events = Events::open(&member, "snapshot=true&values=true", None).await?;
        let snapshot = events.until("synced").await?;
        synced.store(true, Relaxed);
        anyhow::Ok([snapshot, events.until("put end").await?].concat())
    };
    let (entries, events) = tokio::try_join!(writes, reads)?;
    assert!(events.iter().all(|event| event.name != "resync"));
    assert!(replay(&events)? == entries);
    Ok(())
}

#[tokio::test]
async fn a_watch_resumes_where_its_reader_stopped_and_resyncs_anywhere_else() -> Result<()> {
    let [a, b] = group::start(&[]).await?;
    let query = "prefix=k&snapshot=true";
    let mut first = Events::synced(&a, query).await?;
    a.put("k1", "").await?;
    a.put("k2", "").await?;
    let id = first.expect("put k1").await?.id;
    first.expect("put k2").await?;

    // The first connection is still open, as one that broke silently would be.
    let mut second = Events::open(&a, query, Some(&id)).await?;
    assert!(first.next().await?.is_none());
    second.expect("synced").await?;
    let id = second.expect("put k2").await?.id;
    drop(second);
    a.delete("k1?ack=all").await?;
    let mut third = Events::open(&a, query, Some(&id)).await?;
    third.expect("synced").await?;
    third.expect("delete k1").await?;

    let ahead = format!("{id}0");
    for (member, query, id) in
        [(&b, query, &*id), (&a, "snapshot=true", &id), (&a, query, &ahead), (&a, query, "unsynced")]
    {
        let mut events = Events::open(member, query, Some(id)).await?;
        for brief in ["resync", "put k2", "synced"] {
            events.expect(brief).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn watchers_that_do_not_read_are_bounded_and_told_while_one_that_reads_misses_nothing() -> Result<()> {
    const VALUE: usize = 100 << 10;
    let member = Member::alone(&[]).await?;
    let mut stalled = Vec::new();
    for prefix in 0..6 {
        stalled.push(
            Events::synced(&member, &format!("prefix={prefix}&snapshot=true&values=true&previous=true"))
                .await?,
        );
    }
    let mut attentive = Events::synced(&member, "").await?;
    let stats = async |name: &str| anyhow::Ok(member.json("/v1/stats").await?[name].as_u64().unwrap());
    for round in 0.. {
        let key = format!("{}/{}", round % 6, round / 6 % 2);
        member.put(&key, "x".repeat(VALUE)).await?;
        attentive.expect(&format!("put {key}")).await?;
        assert!(stats("watchBytes").await? <= (16 << 20) + 4 * VALUE as u64);
        if stats("watchOverflows").await? == 6 {
            break;
        }
        assert!(round < 5000, "nobody fell behind");
    }
    member.delete("0/0").await?;
    let mut told = stalled[0].until("resync").await?;
    ensure!(told.iter().all(|event| event.name == "put"));
    told = stalled[0].until("synced").await?;
    assert_eq!(told.iter().map(Event::brief).collect::<Vec<_>>(), ["put 0/1"]);
    Ok(())
}

#[tokio::test]
async fn a_watch_ends_in_good_order_when_its_member_leaves_or_stops() -> Result<()> {
    let mut member = Member::alone(&[]).await?;
    let mut events = Events::synced(&member, "").await?;
    member.send("POST", "/v1/admin/leave", "").await?.expect(204)?;
    assert!(events.next().await?.is_none());
    member.send("GET", "/v1/watch", "").await?.expect(503)?;

    member.restart().await?;
    member.send("GET", "/v1/watch?key=a&prefix=b", "").await?.expect_problem(400, "either key or prefix")?;
    let mut events = Events::synced(&member, "").await?;
    member.stop().await?;
    assert!(events.next().await?.is_none());
    Ok(())
}

#[tokio::test]
async fn covey_watch_prints_changes_and_outlives_a_restart() -> Result<()> {
    let mut member = Member::alone(&[]).await?;
    member.put("k/old", "a\tb").await?;
    let watch = |name: &str, flags: &[&str]| {
        let mut command = program::command()?;
        command.args(["watch", "k/", "--url", &member.url()]).args(flags);
        Process::spawn(command, &member.directory().join(name))
    };
    let (text, json) =
        (watch("text", &["--snapshot", "--values"])?, watch("json", &["--json", "--previous"])?);
    let both_print = async |word: &str| {
        until(word, || async { Ok(text.log().contains(word) && json.log().contains(word)) }).await
    };
    both_print("synced").await?;
    member.delete("k/old").await?;
    both_print("delete").await?;
    assert_eq!(text.log(), "put\tk/old\ta\\tb\nsynced\ndelete\tk/old\n");
    let event: Value = serde_json::from_str(json.log().lines().last().unwrap())?;
    assert_eq!([&event["event"], &event["key"], &event["previous"]["value"]], ["delete", "k/old", "a\tb"]);

    member.restart().await?;
    both_print("resync").await?;
    member.put("k/new", "").await?;
    both_print("k/new").await
}

#[tokio::test]
async fn a_watch_of_several_prefixes_tells_each_key_once_and_in_order() -> Result<()> {
    let member = Member::alone(&[]).await?;
    for (prefix, count) in [("a/", 700), ("b/", 5), ("c/", 600)] {
        member.fill(prefix, count, 1).await?;
    }
    let query = "prefix=c/&prefix=a/1&prefix=a/&prefix=absent/&prefix=c/&prefix=z&snapshot=true";
    let mut events = Events::open(&member, query, None).await?;
    let snapshot = Vec::from_iter(events.until("synced").await?.iter().map(Event::brief));
    let wanted = member.entries().await?.into_keys().filter(|key| !key.starts_with("b/"));
    assert_eq!(snapshot, Vec::from_iter(wanted.map(|key| format!("put {key}"))));

    for key in ["a/1", "b/1", "z", "c/1"] {
        member.put(key, "v").await?;
    }
    let first = events.expect("put a/1").await?;
    let mut resumed = Events::open(&member, query, Some(&first.id)).await?;
    for brief in ["synced", "put z", "put c/1"] {
        resumed.expect(brief).await?;
    }
    Events::open(&member, "prefix=a/", Some(&first.id)).await?.expect("resync").await?;

    let mut keys = Events::open(&member, "key=b/1&key=b/&key=a/10&key=a/1&snapshot=true", None).await?;
    let snapshot = Vec::from_iter(keys.until("synced").await?.iter().map(Event::brief));
    assert_eq!(snapshot, ["put a/1", "put a/10", "put b/1"]);
    let too_many = format!("/v1/watch?{}", "prefix=a&".repeat(65));
    member.send("GET", &too_many, "").await?.expect_problem(400, "at most 64").map(drop)
}
