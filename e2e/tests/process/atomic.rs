//! Conditional writes, counters and patches, which the key's owner decides.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, ensure};
use covey_e2e::client::Client;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::wait::{until, until_some};
use futures::future::try_join_all;
use serde_json::json;

const CLIENTS: usize = 30;
const PATIENT: &str = "--ack-timeout=1m";

async fn incr(member: &Client, key: &str) -> Result<String> {
    Ok(member.send("POST", &format!("/v1/incr/{key}"), "").await?.expect(200)?.text())
}

/// Makes `count` increments from 30 clients, and gives the answers. A client goes to the next member only
/// when it is sure that nothing was written: it got 503, or no answer from a member that stops gracefully.
async fn count_up(members: &[Client], count: usize, sent: &AtomicUsize) -> Result<Vec<u64>> {
    let client = async |mut at: usize| {
        let mut answers = Vec::new();
        while sent.fetch_add(1, Relaxed) < count {
            let reply = until_some("a member that takes the increment", || {
                at += 1;
                let reply = members[at % members.len()].send("POST", "/v1/incr/hits", "");
                async { Ok(Some(reply.await?).filter(|reply| reply.status != 503)) }
            });
            answers.push(reply.await?.expect(200)?.text().parse()?);
        }
        anyhow::Ok(answers)
    };
    Ok(try_join_all((0..CLIENTS).map(client)).await?.concat())
}

async fn assert_counted(members: &[Member], mut answers: Vec<u64>) -> Result<()> {
    answers.sort_unstable();
    ensure!(answers.iter().copied().eq(1..=10_000), "the answers are not 1 to 10,000, each once");
    for member in members {
        member.sees("hits", Some("10000")).await?;
    }
    Ok(())
}

#[tokio::test]
async fn ten_thousand_increments_from_thirty_clients_give_ten_thousand() -> Result<()> {
    let members = group::start::<3>(&[PATIENT]).await?;
    let clients = members.each_ref().map(|member| Client::clone(member));
    assert_counted(&members, count_up(&clients, 10_000, &AtomicUsize::new(0)).await?).await
}

#[tokio::test]
async fn no_increment_is_lost_or_doubled_by_a_rolling_restart() -> Result<()> {
    let mut members = group::start::<3>(&[PATIENT]).await?;
    let clients = members.each_ref().map(|member| Client::clone(member));
    let mut answers = Vec::new();
    for (member, count) in members.iter_mut().zip([3333, 3333, 3334]) {
        let sent = AtomicUsize::new(0);
        let restart = async {
            until("the load to begin", || async { Ok(sent.load(Relaxed) > 100) }).await?;
            member.restart().await
        };
        answers.extend(tokio::try_join!(count_up(&clients, count, &sent), restart)?.0);
    }
    assert_counted(&members, answers).await
}

#[tokio::test]
async fn of_thirty_racing_creates_one_wins_and_the_losers_read_its_value() -> Result<()> {
    let members = group::start::<3>(&[PATIENT]).await?;
    for round in 0..10 {
        let racer = async |racer: usize| {
            let (member, key) = (members[racer % 3].with("if-none-match", "*"), format!("lock{round}"));
            let status = member.send("PUT", &format!("/v1/kv/{key}"), racer.to_string()).await?.status;
            anyhow::Ok((status, members[racer % 3].get(&key).await?))
        };
        let results = try_join_all((0..CLIENTS).map(racer)).await?;
        let winner = results.iter().position(|(status, _)| *status == 204).expect("somebody wins");
        for (racer, result) in results.into_iter().enumerate() {
            assert_eq!(result, (if racer == winner { 204 } else { 412 }, Some(winner.to_string())));
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_minority_refuses_atomic_writes_and_takes_plain_ones() -> Result<()> {
    let [a, mut b, mut c] = group::start(&[PATIENT]).await?;
    assert_eq!(incr(&a, "n").await?, "1");
    b.kill();
    c.kill();
    until("a to be alone", || async { Ok(a.json("/v1/stats").await?["peers"] == 0) }).await?;
    let create = a.with("if-none-match", "*");
    for (client, method, path, body) in [
        (&*a, "POST", "/v1/incr/n", ""),
        (&a, "PATCH", "/v1/kv/doc", "{}"),
        (&create, "PUT", "/v1/kv/new", "v"),
    ] {
        let refusal = client.send(method, path, body).await?.expect_problem(503, "no majority")?;
        assert!(refusal.header("retry-after").is_some());
    }
    a.put("plain", "v").await?;
    assert_eq!(a.entries().await?.into_keys().collect::<Vec<_>>(), ["n", "plain"]);
    assert_eq!(a.json("/v1/stats").await?["atomicFailures"], 3);

    b.start().await?;
    assert_eq!(incr(&b, "n").await?, "2");
    Ok(())
}

#[tokio::test]
async fn increments_that_were_answered_survive_the_crash_of_any_owner() -> Result<()> {
    let [a, b, mut c] = group::start(&[PATIENT]).await?;
    // With this many keys, every member owns some.
    let keys: Vec<_> = (0..40).map(|key| format!("n{key}")).collect();
    try_join_all(keys.iter().map(|key| incr(&c, key))).await?;
    c.kill();
    for member in [&a, &b] {
        until("c to be missed", || async { Ok(member.json("/v1/stats").await?["peers"] == 1) }).await?;
    }
    let counts: BTreeSet<_> = try_join_all(keys.iter().map(|key| incr(&a, key))).await?.into_iter().collect();
    assert_eq!(counts, ["2".into()].into());
    Ok(())
}

#[tokio::test]
async fn an_edge_reads_its_own_atomic_writes() -> Result<()> {
    let mut members = group::plan::<3>(&[PATIENT])?;
    let seeds = [members[0].peer_address(), members[1].peer_address()];
    members.iter_mut().for_each(|member| _ = member.seeds(&seeds));
    let [mut a, mut b, mut edge] = members;
    group::launch([&mut a, &mut b]).await?;
    edge.set("role", "edge").start().await?;
    for key in (0..20).map(|key| key.to_string()) {
        edge.put(&key, "41").await?;
        assert_eq!(incr(&edge, &key).await?, "42");
        assert_eq!(edge.get(&key).await?.as_deref(), Some("42"));
    }
    Ok(())
}

#[tokio::test]
async fn if_match_writes_only_over_the_version_that_it_names() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let first = member.put("k", "1").await?;
    let at = |version: &str| member.with("if-match", &format!("\"{version}\""));
    let second = at(&first).send("PUT", "/v1/kv/k?ttl=1h", "2").await?.expect(204)?.version()?;
    for (method, path, body) in [
        ("PUT", "/v1/kv/k", "3"),
        ("DELETE", "/v1/kv/k", ""),
        ("PATCH", "/v1/kv/k", "3"),
        ("POST", "/v1/incr/k", ""),
    ] {
        for stale in [&first, "no-version", ""] {
            at(stale).send(method, path, body).await?.expect_problem(412, &second)?;
        }
    }
    let read = member.send("GET", "/v1/kv/k", "").await?;
    assert!(read.text() == "2" && read.header("covey-ttl").is_some());

    let deleted = at(&second).send("DELETE", "/v1/kv/k", "").await?.expect(204)?.version()?;
    for client in [at(&deleted), member.with("if-match", "*")] {
        client.send("PUT", "/v1/kv/k", "4").await?.expect_problem(412, "does not exist")?;
    }
    let stats = member.json("/v1/stats").await?;
    assert_eq!([&stats["atomicWrites"], &stats["atomicConflicts"]], [2, 14]);
    Ok(())
}

#[tokio::test]
async fn a_counter_keeps_the_deadline_that_it_was_created_with() -> Result<()> {
    let member = Member::alone(&[]).await?;
    assert_eq!(incr(&member, "rate/a%20b?by=5&ttl=1h").await?, "5");
    let reply = member.send("POST", "/v1/incr/rate/a%20b?by=-7.5&ttl=9h", "").await?.expect(200)?;
    assert_eq!(reply.text(), "-2.5");
    assert!(reply.header("covey-ttl").unwrap().parse::<u64>()? <= 3_600_000);
    assert_eq!(member.send("GET", "/v1/kv/rate/a%20b", "").await?.version()?, reply.version()?);
    Ok(())
}

#[tokio::test]
async fn a_refused_increment_or_patch_says_why_and_changes_nothing() -> Result<()> {
    let member = Member::alone(&["--max-value-size=1Ki"]).await?;
    member.put("text", "plain").await?;
    member.put("full", i64::MAX.to_string()).await?;
    member.put("doc", json!({"a": "x".repeat(600)}).to_string()).await?;
    let before = member.entries().await?;
    for (method, path, body, status, complaint) in [
        ("POST", "incr/text", "", 409, "not a 64-bit integer"),
        ("POST", "incr/full", "", 409, "out of range"),
        ("POST", "incr/n?by=9223372036854775808", "", 400, "by: "),
        ("POST", "incr/n?by=inf", "", 400, "by: "),
        ("POST", "incr/n", "5", 400, "?by=5"),
        ("POST", "incr/n?ack=disk", "", 400, "--data-dir"),
        ("PATCH", "kv/text", "{}", 409, "not JSON"),
        ("PATCH", "kv/doc", "{\n\"a\":}", 400, "line 2"),
        ("PATCH", "kv/doc", &json!({"b": "x".repeat(600)}).to_string(), 413, "--max-value-size"),
    ] {
        member.send(method, &format!("/v1/{path}"), body).await?.expect_problem(status, complaint)?;
    }
    let other_kind = member.with("content-type", "application/json-patch+json");
    other_kind.send("PATCH", "/v1/kv/doc", "[]").await?.expect_problem(415, "merge patch")?;
    assert_eq!(member.entries().await?, before);
    Ok(())
}

#[tokio::test]
async fn a_patch_may_be_saved_with_a_byte_order_mark_or_as_utf_16() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let text = "\u{feff}{\"é\":1}\r\n";
    for (key, patch) in
        [("8", text.into()), ("16", Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)))]
    {
        assert_eq!(member.send("PATCH", &format!("/v1/kv/{key}"), patch).await?.text(), r#"{"é":1}"#);
    }
    Ok(())
}

#[tokio::test]
async fn racing_patches_keep_every_field_and_each_answer_has_its_own() -> Result<()> {
    let members = group::start::<3>(&[PATIENT]).await?;
    members[0].put("doc?ack=all", r#"{"big": 12345678901234567890.10, "gone": 1}"#).await?;
    let patch = async |field: usize| {
        let patch = json!({"gone": null, field.to_string(): true}).to_string();
        let answer = members[field % 3].send("PATCH", "/v1/kv/doc", patch).await?.expect(200)?.json()?;
        ensure!(answer[field.to_string()] == true, "{answer}");
        anyhow::Ok(answer.as_object().map(serde_json::Map::len))
    };
    let sizes: BTreeSet<_> = try_join_all((0..CLIENTS).map(patch)).await?.into_iter().flatten().collect();
    assert_eq!(sizes, (2..=CLIENTS + 1).collect());
    group::converged(&members.each_ref()).await?;
    assert!(members[1].get("doc").await?.unwrap().starts_with(r#"{"big": 12345678901234567890.10,"#));
    Ok(())
}

#[tokio::test]
async fn a_patch_of_a_large_document_moves_under_a_kibibyte_for_each_peer() -> Result<()> {
    const DOCUMENTS: u64 = 12;
    let members = group::start::<3>(&[PATIENT]).await?;
    let document = format!("{:#}", json!({"a": 0, "middle": "x".repeat(100 << 10), "z": 0}));
    let sent = async || {
        let stats = try_join_all(members.iter().map(|member| member.json("/v1/stats"))).await?;
        anyhow::Ok(stats.iter().filter_map(|stats| stats["sentBytes"].as_u64()).sum::<u64>())
    };
    for key in 0..DOCUMENTS {
        members[0].put(&format!("{key}?ack=all"), &document).await?;
    }
    group::converged(&members.each_ref()).await?;
    let (before, expected) = (sent().await?, document.replace('0', "12"));
    for key in 0..DOCUMENTS {
        let answer = members[1].send("PATCH", &format!("/v1/kv/{key}?ack=all"), r#"{"a":12,"z":12}"#).await?;
        assert!(answer.expect(200)?.text() == expected);
    }
    let each = (sent().await? - before) / DOCUMENTS / 2;
    assert!(each < 1024, "{each} bytes");
    group::converged(&members.each_ref()).await?;
    assert!(members[2].get("0").await? == Some(expected));
    Ok(())
}

#[tokio::test]
async fn ack_all_on_an_atomic_write_waits_for_a_member_that_the_majority_does_not_need() -> Result<()> {
    let [a, b, mut c] = group::start(&["--ack-timeout=3s", "--replication-timeout=10m"]).await?;
    let keys: Vec<_> = (0..30).map(|key| format!("/v1/incr/{key}")).collect();
    let statuses = async |query: &str| {
        let send = async |key| anyhow::Ok(a.send("POST", &format!("{key}{query}"), "").await?.status);
        try_join_all(keys.iter().map(send)).await
    };
    assert_eq!(statuses("?ack=all").await?, [200; 30]);
    assert_eq!([b.count("").await?, c.count("").await?], [30, 30]);
    c.signal(Signal::STOP)?;
    let (majority, all) = tokio::try_join!(statuses(""), statuses("?ack=all"))?;
    assert!(majority.contains(&200));
    assert_eq!(all, [504; 30]);
    Ok(())
}
