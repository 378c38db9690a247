//! The data file: which ones are refused, how large it grows, and what happens when it cannot.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::volume::Volume;
use covey_e2e::wait::{until, until_some};

fn data_file(member: &Member) -> PathBuf {
    member.data_dir().join("covey.redb")
}

/// A running member that has stored a key.
async fn stocked() -> Result<Member> {
    let mut member = Member::new("stocked")?;
    member.with_disk().set("ack-timeout", "1m").start().await?;
    member.put("k?ack=disk", "v").await?;
    Ok(member)
}

async fn is_refused(member: &mut Member, file: &Path, complaint: &str) -> Result<()> {
    let before = fs::read(file)?;
    member.spawn()?;
    ensure!(member.wait().await?.code() == Some(1), "it did not fail");
    let log = member.log();
    let last = log.lines().last().unwrap_or_default();
    ensure!(last.contains(complaint) && last.contains(&*file.to_string_lossy()), "it said: {last}");
    ensure!(fs::read(file)? == before, "the file was changed");
    Ok(())
}

#[tokio::test]
async fn another_clusters_file_is_refused_and_left_untouched_even_after_a_crash() -> Result<()> {
    let mut member = stocked().await?;
    member.kill();
    let file = data_file(&member);
    is_refused(member.set("cluster", "other"), &file, r#"belongs to the cluster "covey""#).await?;
    member.set("cluster", "covey").start().await?;
    assert_eq!(member.get("k").await?.as_deref(), Some("v"));
    Ok(())
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_untouched() -> Result<()> {
    let mut member = stocked().await?;
    member.stop().await?;
    let file = data_file(&member);
    let database = redb::Database::open(&file)?;
    let transaction = database.begin_write()?;
    let meta = redb::TableDefinition::<&str, &[u8]>::new("meta");
    transaction.open_table(meta)?.insert("format", &99u32.to_le_bytes()[..])?;
    transaction.commit()?;
    database.close()?;
    is_refused(&mut member, &file, "it has format 99").await
}

#[tokio::test]
async fn a_second_process_is_refused_and_the_first_goes_on() -> Result<()> {
    let (mut first, mut second) = (stocked().await?, Member::new("second")?);
    second.set("data-dir", first.data_dir().display());
    is_refused(&mut second, &data_file(&first), "another process has it open").await?;

    first.put("later?ack=disk", "v").await?;
    first.kill();
    second.start().await?;
    assert_eq!(second.count("").await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_data_dir_that_is_a_file_is_refused() -> Result<()> {
    let mut member = Member::new("misled")?;
    let file = member.data_dir();
    fs::write(&file, "notes")?;
    is_refused(member.with_disk(), &file, "make --data-dir a directory").await
}

/// What the files take of the volume. A draft may vanish between the listing and the look at it.
fn space_taken(directory: &Path) -> Result<u64> {
    let files = fs::read_dir(directory)?.filter_map(|file| file.ok()?.metadata().ok());
    Ok(files.map(|file| file.blocks() * 512).sum())
}

#[tokio::test]
async fn d11_the_file_levels_off_under_overwrites() -> Result<()> {
    let overwrite = async |durability: &str| {
        let mut member = Member::new(durability)?;
        member.set("durability", durability).set("max-memory", "8Mi").set("ack-timeout", "1m");
        member.with_disk().start().await?;
        // Each round is made to reach the disk, so 25 MB are written in all.
        for round in 0..25 {
            member.fill("key/", 1000, 1000).await?;
            member.put("round?ack=disk", round.to_string()).await?;
            let taken = space_taken(&member.data_dir())?;
            ensure!(taken < 14 << 20, "{durability}: {taken} bytes in round {round}");
        }
        let entries = member.entries().await?;
        member.kill();
        member.start().await?;
        ensure!(member.entries().await? == entries, "{durability}: the entries differ");
        Ok(())
    };
    tokio::try_join!(overwrite("async"), overwrite("sync")).map(drop)
}

#[tokio::test]
async fn d12_a_truncated_file_is_set_aside_and_the_member_refills_from_its_peer() -> Result<()> {
    let [mut a, mut b] = group::plan(&[])?;
    group::launch([&mut a, b.with_disk()]).await?;
    b.fill("key/", 2000, 500).await?;
    b.stop().await?;
    let mut bytes = fs::read(data_file(&b))?;
    bytes.truncate(500_000);
    fs::write(data_file(&b), &bytes)?;

    b.start().await?;
    assert_eq!(b.count("").await?, 2000);
    let mut files = fs::read_dir(b.data_dir())?.flatten().map(|file| file.path());
    let aside =
        files.find(|file| file.to_string_lossy().contains(".damaged-")).context("none is set aside")?;
    assert!(fs::read(&aside)? == bytes);
    assert!(b.log().contains("is damaged") && b.log().contains(&*aside.to_string_lossy()));

    b.stop().await?;
    b.seeds(&[]).start().await?;
    assert_eq!(b.entries().await?, a.entries().await?);
    Ok(())
}

/// Fills the volume and writes until the member notices.
async fn runs_out_of_room(member: &Member, volume: &Volume) -> Result<()> {
    volume.fill()?;
    let error = until_some("the disk to fail", || async {
        member.fill("during/", 1000, 1000).await?;
        Ok(member.status().await?["diskError"].as_str().map(str::to_owned))
    });
    ensure!(error.await?.contains("the volume is full"));
    Ok(())
}

#[tokio::test]
#[ignore = "needs root"]
async fn d12_a_full_volume_is_reported_and_the_disk_catches_up_once_there_is_room() -> Result<()> {
    let (volume, [mut a, mut b]) = (Volume::new(16)?, group::plan(&["--ack-timeout=1m"])?);
    group::launch([a.set("data-dir", volume.data_dir().display()), &mut b]).await?;
    a.logs("the volume is too small for a full cache").await?;
    a.put("deleted?ack=disk", "v").await?;

    runs_out_of_room(&a, &volume).await?;
    a.logs("cannot write to the disk").await?;
    assert_eq!(a.metric("covey_disk_failing").await?, 1.0);
    a.send("PUT", "/v1/kv/refused?ack=disk", "v").await?.expect_problem(507, "the volume is full")?;
    a.delete("deleted?ack=quorum").await?;
    assert_eq!([a.count("").await?, b.count("").await?], [1000, 1000]);

    volume.free()?;
    until("the disk to work", || async { Ok(a.status().await?["diskError"].is_null()) }).await?;
    a.kill();
    a.seeds(&[]).start().await?;
    assert!(a.entries().await? == b.entries().await?);
    a.put("k?ack=disk", "v").await.map(drop)
}

#[tokio::test]
#[ignore = "needs root"]
async fn d12_deleting_keys_mends_a_volume_that_the_cache_has_outgrown() -> Result<()> {
    let (volume, mut member) = (Volume::new(8)?, Member::new("outgrown")?);
    member.set("data-dir", volume.data_dir().display()).set("ack-timeout", "1m").start().await?;
    member.put("kept", "v").await?;
    // The first half is surely written, and the second is more than fits.
    for (index, ack) in (0..100).map(|index| (index, if index < 50 { "disk" } else { "local" })) {
        member.put(&format!("big/{index}?ack={ack}"), vec![0; 128_000]).await?;
    }
    member.stat_is("diskFailing", |failing| failing == 1).await?;

    member.send("DELETE", "/v1/kv?prefix=big/", "").await?.expect(204)?;
    member.stat_is("diskFailing", |failing| failing == 0).await?;
    member.kill();
    member.start().await?;
    assert_eq!(member.count("").await?, 1);
    Ok(())
}

#[tokio::test]
#[ignore = "needs root"]
async fn d12_a_member_starts_on_a_full_volume_with_all_that_it_promised() -> Result<()> {
    let (volume, mut member) = (Volume::new(16)?, Member::new("cramped")?);
    member.set("data-dir", volume.data_dir().display()).set("ack-timeout", "1m").start().await?;
    member.put("promised?ack=disk", "v").await?;
    runs_out_of_room(&member, &volume).await?;
    member.kill();
    volume.fill()?;
    member.start().await?;
    assert_eq!(member.get("promised").await?.as_deref(), Some("v"));

    // Room that comes at the last moment is used.
    runs_out_of_room(&member, &volume).await?;
    volume.free()?;
    member.restart().await?;
    assert_eq!(member.count("").await?, 1001);
    Ok(())
}

#[tokio::test]
#[ignore = "needs root"]
async fn d12_a_member_that_stops_without_its_last_writes_on_the_disk_ends_with_an_error() -> Result<()> {
    let (volume, mut member) = (Volume::new(16)?, Member::new("cramped")?);
    member.set("data-dir", volume.data_dir().display()).start().await?;
    runs_out_of_room(&member, &volume).await?;
    volume.fill()?;
    member.signal(Signal::TERM)?;
    assert_eq!(member.wait().await?.code(), Some(1));
    member.logs("the disk lacks the latest writes: the volume is full").await
}

#[tokio::test]
async fn whatever_is_done_to_the_data_file_a_confirmed_write_survives_a_crash() -> Result<()> {
    type Mishap = fn(&Path, &Path) -> std::io::Result<()>;
    let mishaps: [(&str, Mishap, usize); 7] = [
        ("removed", |file, _| fs::remove_file(file), 0),
        ("emptied", |file, _| fs::write(file, ""), 0),
        ("replaced", |file, backup| fs::rename(backup, file), 1),
        ("copied over", |file, backup| fs::copy(backup, file).map(drop), 1),
        ("written over", |file, _| fs::write(file, vec![7; 3 << 20]), 1),
        ("its directory removed", |file, _| fs::remove_dir_all(file.with_file_name("")), 0),
        (
            "its directory moved",
            |file, backup| fs::rename(file.with_file_name(""), backup.with_extension("d")),
            0,
        ),
    ];
    for (name, mishap, kept) in mishaps {
        let mut member = stocked().await?;
        let (file, backup) = (data_file(&member), member.directory().join("backup"));
        fs::copy(&file, &backup)?;
        member.put("earlier", "v").await?;
        member.delete("k?ack=disk").await?;
        // It must not look while the mishap is half done.
        member.signal(Signal::STOP)?;
        mishap(&file, &backup)?;
        let stranger = fs::read(&file).unwrap_or_default();
        member.signal(Signal::CONT)?;

        member.put("later?ack=disk", "v").await.context(name)?;
        member.logs("the data file was removed or replaced").await?;
        member.kill();
        member.start().await?;
        assert_eq!(Vec::from_iter(member.entries().await?.into_keys()), ["earlier", "later"], "{name}");
        let files = fs::read_dir(member.data_dir())?.flatten().map(|file| file.path());
        let aside: Vec<_> = files.filter(|file| file.to_string_lossy().contains(".replaced-")).collect();
        assert_eq!(aside.len(), kept, "{name}");
        assert!(aside.iter().all(|file| fs::read(file).is_ok_and(|bytes| bytes == stranger)), "{name}");
    }
    Ok(())
}

#[tokio::test]
async fn an_idle_member_writes_a_removed_file_again_and_holds_the_new_directory() -> Result<()> {
    let (mut first, mut second) = (stocked().await?, Member::new("second")?);
    fs::rename(first.data_dir(), first.directory().join("elsewhere"))?;
    until("a new file", || async { Ok(data_file(&first).exists()) }).await?;
    second.set("data-dir", first.data_dir().display());
    is_refused(&mut second, &data_file(&first), "another process has it open").await?;

    fs::remove_file(data_file(&first))?;
    first.restart().await?;
    assert_eq!(first.get("k").await?.as_deref(), Some("v"));
    Ok(())
}
