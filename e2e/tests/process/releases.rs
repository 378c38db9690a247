//! This build beside the last release: as peers, and with each other's data files.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use covey_e2e::client::{Client, was_never_sent};
use covey_e2e::events::Events;
use covey_e2e::flood::flood;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::released::in_release;
use covey_e2e::wait::until;

const PAUSE: Duration = Duration::from_millis(5);

/// Three core members and then edges, each with this binary. `None` is this build's.
async fn start<const N: usize>(programs: [Option<&Path>; N], flags: &[&str]) -> Result<[Member; N]> {
    let mut members = group::plan::<N>(flags)?;
    let seeds: Vec<_> = members[..3].iter().map(Member::peer_address).collect();
    for (member, program) in members.iter_mut().zip(programs) {
        member.seeds(&seeds).program(program);
    }
    let (cores, edges) = members.split_first_chunk_mut::<3>().context("too few members")?;
    group::launch(cores.each_mut()).await?;
    for edge in edges {
        edge.set("role", "edge").start().await?;
    }
    Ok(members)
}

/// Increments through each member in turn. Every answer must follow from those before it.
async fn count(members: &[Client], answered: &Cell<u64>, goes_on: &Cell<bool>) -> Result<()> {
    let (mut last, mut undecided) = (0, 0);
    for member in members.iter().cycle().take_while(|_| goes_on.get()) {
        match member.send("POST", "/v1/incr/counter", "").await {
            Ok(reply) if reply.status == 200 => {
                let sum: u64 = reply.text().parse()?;
                ensure!(
                    sum > last && sum - last - 1 <= undecided,
                    "{sum} after {last} and {undecided} undecided"
                );
                (undecided, last) = (undecided - (sum - last - 1), sum);
                answered.set(answered.get() + 1);
            }
            Ok(reply) if reply.status == 503 => {}
            Ok(reply) if reply.status != 504 => bail!("an increment got {reply:?}"),
            Err(error) if was_never_sent(&error) => {}
            _ => undecided += 1,
        }
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

/// Writes new keys and reads old ones, and gives the number of new ones. Nothing may fail.
async fn write_and_read(edge: &Client, prefix: &str, goes_on: &Cell<bool>) -> Result<usize> {
    let mut written = 0;
    while goes_on.get() {
        edge.put(&format!("{prefix}/{written}"), "v").await?;
        ensure!(edge.get(&format!("key/{}", 100 + written % 400)).await?.is_some(), "a key is missing");
        written += 1;
        tokio::time::sleep(PAUSE).await;
    }
    Ok(written)
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn a_rollback_midway_and_a_whole_upgrade_keep_every_key_and_never_miscount() -> Result<()> {
    let released = in_release("bin/covey")?;
    let (old, new) = (Some(&*released), None);
    // A released core member holds each increment for this long while the others decide.
    let mut members = start([old, old, old, old, new], &["--ack-timeout=300ms"]).await?;
    members[3].fill("key/", 500, 2000).await?;
    group::converged(&members.each_ref()).await?;
    let apis = members.each_ref().map(|member| Client::clone(member));
    let (answered, goes_on) = (Cell::new(0), Cell::new(true));
    let counts_on = async || {
        let goal = answered.get() + apis.len() as u64;
        let answered = &answered;
        until("increments to succeed", || async move { Ok(answered.get() >= goal) }).await
    };

    let steps = [(0, new), (1, new), (1, old), (0, old), (0, new), (1, new), (2, new)];
    let roll = async {
        counts_on().await?;
        let mut upgraded = [false; 3];
        for (step, (index, program)) in steps.into_iter().enumerate() {
            members[index].program(program).restart().await?;
            group::connected(&[&members[0], &members[1], &members[2]]).await?;
            let key = format!("key/{step}?ack=quorum");
            until("a delete", || async { members[index].delete(&key).await.map(|_| true) }).await?;
            upgraded[index] = program == new;
            // Atomic writes may pause only while this build's members are there and are no majority.
            if upgraded.iter().filter(|is_new| **is_new).count() != 1 {
                counts_on().await.with_context(|| format!("after step {step}"))?;
            }
        }
        goes_on.set(false);
        anyhow::Ok(())
    };
    let (through_old, through_new, (), ()) = tokio::try_join!(
        write_and_read(&apis[3], "old", &goes_on),
        write_and_read(&apis[4], "new", &goes_on),
        count(&apis, &answered, &goes_on),
        roll
    )?;
    println!("{} plain writes and {} increments", through_old + through_new, answered.get());
    assert_eq!(group::converged(&members.each_ref()).await?, 501 - steps.len() + through_old + through_new);
    Ok(())
}

/// Does through an edge all that involves other members.
async fn use_in_full(edge: &Member, core: &Member) -> Result<()> {
    let mut events = Events::synced(edge, "prefix=watched/").await?;
    for ack in ["local", "quorum", "all"] {
        edge.put(&format!("{ack}?ack={ack}"), ack).await?;
    }
    assert_eq!(core.get("all").await?.as_deref(), Some("all"));

    for (query, sum) in [("", "1"), ("?ack=all", "2")] {
        assert_eq!(edge.send("POST", &format!("/v1/incr/n{query}"), "").await?.expect(200)?.text(), sum);
    }
    assert_eq!(core.get("n").await?.as_deref(), Some("2"));
    let taker = edge.with("if-none-match", "*");
    let version = taker.put("lock", "mine").await?;
    taker.send("PUT", "/v1/kv/lock", "theirs").await?.expect(412)?;
    edge.with("if-match", &format!("\"{version}\"")).delete("lock").await?;
    edge.put("doc", r#"{"a":1}"#).await?;
    assert_eq!(edge.send("PATCH", "/v1/kv/doc", r#"{"b":2}"#).await?.expect(200)?.text(), r#"{"a":1,"b":2}"#);

    for (key, status) in [("filled", 204), ("voided", 412)] {
        let miss = edge.send("GET", &format!("/v1/kv/{key}?lease=1m"), "").await?.expect(404)?;
        let token = miss.header("covey-lease").context("no lease")?;
        core.delete("voided?ack=all").await?;
        edge.send("PUT", &format!("/v1/kv/{key}?lease={token}"), "v").await?.expect(status)?;
    }
    core.sees("filled", Some("v")).await?;

    core.put("watched/plain", "v").await?;
    events.expect("put watched/plain").await?;
    edge.send("PUT", "/v1/sessions/s?ttl=1h", "").await?.expect(200)?;
    edge.put("watched/attached?session=s&ack=all", "v").await?;
    events.expect("put watched/attached").await?;
    edge.send("POST", "/v1/sessions/s/heartbeat", "").await?.expect(200)?;
    edge.send("PUT", "/v1/sessions/s?ttl=100ms&grace=100ms", "").await?.expect(200)?;
    edge.sees("watched/attached", None).await?;
    group::converged(&[edge, core]).await.map(drop)
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn an_edge_of_either_release_works_in_full_with_core_members_of_the_other() -> Result<()> {
    let released = in_release("bin/covey")?;
    for (core, edge) in [(None, Some(&*released)), (Some(&*released), None)] {
        let mut members = group::plan::<4>(&["--ack-timeout=1m"])?;
        let seeds: Vec<_> = members[..3].iter().map(Member::peer_address).collect();
        members.iter_mut().for_each(|member| _ = member.seeds(&seeds).program(core).with_disk());
        let [a, b, c, outer] = &mut members;
        group::launch([&mut *a, b, c]).await?;
        outer.program(edge).unset("data-dir").set("role", "edge").start().await?;
        outer.put("disk?ack=disk", "v").await?;
        use_in_full(outer, a).await.with_context(|| format!("with the edge {edge:?}"))?;
    }
    Ok(())
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn a_full_cache_goes_on_taking_writes_while_releases_are_mixed() -> Result<()> {
    const WRITES: usize = 12_000;
    let released = in_release("bin/covey")?;
    let (old, new) = (Some(&*released), None);
    for programs in [[new, old, old, new], [new, new, old, old], [old, old, old, new], [new, new, new, old]] {
        let members = start(programs, &["--max-memory=1Mi", "--ack-timeout=1m"]).await?;
        members[0].fill("old/", 1200, 1000).await?;
        for member in [&members[0], &members[2], &members[3]] {
            let statuses = flood(member.http_address(), &member.name, WRITES, 4).await?;
            assert_eq!(statuses, [(204, WRITES)].into(), "through {} of {programs:?}", member.name);
        }
        group::converged(&members.each_ref()).await?;
        members[3].put("last?ack=all", "v").await?;
        assert_eq!(members[1].get("last").await?.as_deref(), Some("v"));
    }
    Ok(())
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn a_full_released_cache_fits_this_build_and_each_opens_the_file_of_the_other() -> Result<()> {
    let released = in_release("bin/covey")?;
    // The sizes at which the two layouts round most differently.
    for size in [100, 1000, 1280, 65_536] {
        let [mut old, mut new] = group::plan(&["--max-memory=2Mi", "--when-full=reject"])?;
        old.seeds(&[]).with_disk().program(Some(&released)).start().await?;
        for part in 0.. {
            if old.fill(&format!("{part}/"), 100_000 / size, size).await.is_err() {
                break;
            }
        }
        let entries = old.entries().await?;
        assert!(entries.len() * (size + 60) > 3 << 19, "only {} of {size} bytes", entries.len());
        new.start().await?;
        assert!(new.entries().await? == entries, "a joiner lacks values of {size} bytes");
        new.stop().await?;

        for program in [None, Some(&*released)] {
            old.program(program).restart().await?;
            assert!(old.get("0/0").await?.is_some());
            assert!(old.entries().await? == entries, "{program:?} lacks values of {size} bytes");
        }
    }
    Ok(())
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn a_hot_edge_says_that_the_release_cannot_serve_it_and_starts_after_the_upgrade() -> Result<()> {
    let (released, mut core, mut edge) =
        (in_release("bin/covey")?, Member::new("core")?, Member::new("edge")?);
    core.with_disk().program(Some(&released)).start().await?;
    core.put("key", "v").await?;
    edge.flags(crate::hot_edges::HOT).seeds(&[core.peer_address()]).spawn()?;
    edge.logs("upgrade the older of the two").await?;
    assert!(!edge.is_ready().await?);

    core.program(None).restart().await?;
    edge.ready().await?;
    edge.sees("key", Some("v")).await
}
