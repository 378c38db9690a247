//! Real faults under write load. A ledger compares each acknowledged write with the final state.

use anyhow::{Result, ensure};
use covey_e2e::group;
use covey_e2e::ledger::{Ack, Ledger};
use covey_e2e::member::Member;
use covey_e2e::network::Network;
use covey_e2e::program::Signal;
use covey_e2e::volume::Volume;
use covey_e2e::wait::until;
use covey_e2e::workload::Workload;

/// The writes that each member must acknowledge during each fault.
const STRETCH: usize = 50;

async fn kept_its_promises(ledger: &Ledger, members: &[Member]) -> Result<()> {
    group::converged(&members.iter().collect::<Vec<_>>()).await?;
    let breaches = ledger.check(&members[0].entries().await?);
    ensure!(breaches.is_empty(), "{} promises were broken. First, {:.2000}", breaches.len(), breaches[0]);
    Ok(())
}

/// Waits until the last fault is over, so that the next one hits a minority again.
async fn recover(network: &Network, members: &mut [Member], load: &Workload) -> Result<()> {
    members.iter().try_for_each(|member| network.heal(member))?;
    network.launch(members).await?;
    for member in &*members {
        until("its writes to be everywhere", || async {
            member.delete("barrier?ack=all").await?;
            Ok(member.stat("peers").await? == 2)
        })
        .await?;
    }
    load.progress(&members.iter().collect::<Vec<_>>(), STRETCH).await
}

fn crash(member: &mut Member, load: &Workload) {
    member.kill();
    load.ledger().crashed(&member.name);
}

#[tokio::test]
#[ignore = "needs root and nft"]
async fn no_promised_write_is_lost_under_crashes_freezes_partitions_and_a_full_volume() -> Result<()> {
    let mut members = group::plan::<3>(&["--replication-timeout=2s", "--ack-timeout=2s"])?;
    let (network, volume) = (Network::of(&mut members).await?, Volume::new(64)?);
    let [a, b, c] = &mut members;
    a.with_disk();
    b.with_disk().set("durability", "sync");
    c.set("data-dir", volume.data_dir().display());
    network.launch(&mut members).await?;
    let load = Workload::start(&members, &[Ack::Local, Ack::Disk, Ack::Quorum, Ack::All], 200);
    recover(&network, &mut members, &load).await?;

    // The leader is killed while a member cannot hear it, so its last writes are on one other at best.
    let [a, b, c] = &mut members;
    network.drop_after(0, a, c)?;
    load.progress(&[a], STRETCH).await?;
    crash(a, &load);
    load.progress(&[b, c], STRETCH).await?;
    recover(&network, &mut members, &load).await?;

    // A member is frozen until the others have given up on it.
    let [a, b, c] = &mut members;
    b.signal(Signal::STOP)?;
    a.stat_is("peers", |peers| peers == 1).await?;
    load.progress(&[a, c], STRETCH).await?;
    b.signal(Signal::CONT)?;
    recover(&network, &mut members, &load).await?;

    // Both sides of a partition take writes. The lone member is killed, with some that only its disk has.
    let [a, b, c] = &mut members;
    network.cut(b, a).and(network.cut(b, c))?;
    b.stat_is("peers", |peers| peers == 0).await?;
    load.progress(&[a, b, c], STRETCH).await?;
    crash(b, &load);
    recover(&network, &mut members, &load).await?;

    // A volume fills up, and its member is killed and starts again before there is room.
    let [a, b, c] = &mut members;
    volume.fill()?;
    c.stat_is("diskFailing", |failing| failing == 1).await?;
    load.progress(&[a, b, c], STRETCH).await?;
    crash(c, &load);
    recover(&network, &mut members, &load).await?;
    volume.free()?;
    members[2].stat_is("diskFailing", |failing| failing == 0).await?;
    load.progress(&members.each_ref(), STRETCH).await?;
    kept_its_promises(&load.stop().await, &members).await
}

#[tokio::test]
async fn ack_disk_survives_kill_9_of_every_member_at_once() -> Result<()> {
    let mut members = group::plan::<3>(&[])?;
    group::launch(members.each_mut().map(Member::with_disk)).await?;
    let load = Workload::start(&members, &[Ack::Disk, Ack::Disk, Ack::Local], 200);
    for _ in 0..3 {
        load.progress(&members.each_ref(), STRETCH).await?;
        members.iter_mut().for_each(Member::kill);
        load.ledger().all_crashed();
        group::launch(members.each_mut()).await?;
    }
    kept_its_promises(&load.stop().await, &members).await
}

/// Kills a member without peers again and again, and does `meanwhile` to it each time.
async fn crash_alone(meanwhile: impl Fn(&Member) -> Result<()>) -> Result<()> {
    let mut members = [Member::new("alone")?];
    members[0].with_disk().start().await?;
    let load = Workload::start(&members, &[Ack::Disk; 8], 200);
    for _ in 0..5 {
        load.progress(&members.each_ref(), STRETCH).await?;
        crash(&mut members[0], &load);
        meanwhile(&members[0])?;
        members[0].start().await?;
    }
    kept_its_promises(&load.stop().await, &members).await
}

#[tokio::test]
async fn ack_disk_survives_kill_9_under_load() -> Result<()> {
    crash_alone(|_| Ok(())).await
}

#[tokio::test]
async fn the_checker_catches_a_member_that_lost_its_disk() {
    let verdict = crash_alone(|member| Ok(std::fs::remove_dir_all(member.data_dir())?)).await;
    let error = verdict.unwrap_err().to_string();
    assert!(error.contains("promises were broken") && error.contains("is lost"), "{error}");
}
