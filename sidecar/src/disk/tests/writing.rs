use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use covey_core::Ack;
use futures::FutureExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn a_crash_after_any_step_leaves_a_state_that_the_member_was_in_and_all_it_acknowledged() {
    let (mut rig, mut dice) = (Rig::new(), StdRng::seed_from_u64(1));
    // The digests since the last acknowledgement.
    let mut states = HashSet::from([rig.digest()]);
    let (mut crashes_with_a_draft, hub) = (0, rig.hub.clone());
    for step in 0..80 {
        // Now and then more than the log holds.
        let (changes, size) = if step % 25 == 24 { (9000, 0) } else { (dice.random_range(0..60), 10_000) };
        for _ in 0..changes {
            let key = format!("key/{}", dice.random_range(0..200) + if size == 0 { 200 } else { 0 });
            match dice.random_range(0..100) {
                0 => rig.write(&key, Body::DeadPrefix),
                1..20 => rig.write(&key, Body::Dead(Cause::Deleted)),
                _ => rig.put(&key, &vec![step; size]),
            }
        }
        states.insert(rig.digest());
        let mut acknowledged = Box::pin(hub.acknowledge(Ack::Disk, None));
        let at_once = acknowledged.as_mut().now_or_never();
        if dice.random_bool(0.7) {
            rig.writer.hurry();
        }
        rig.writer.step(false).unwrap();
        if at_once.or_else(|| acknowledged.now_or_never()) == Some(Ok(())) {
            states = HashSet::from([rig.digest()]);
        }
        crashes_with_a_draft += u32::from(rig.has_draft());
        assert!(states.contains(&rig.after_crash().report().digest), "step {step}");
    }
    assert!(crashes_with_a_draft > 5 && rig.health.rewrites.load(Relaxed) > 2);
}

#[test]
fn a_write_is_not_acknowledged_while_the_prefix_delete_that_erased_it_is_unwritten() {
    let mut rig = Rig::new();
    rig.put("k", b"old");
    rig.sync();
    rig.put("k", b"new");
    let hub = rig.hub.clone();
    let mut acknowledged = Box::pin(hub.acknowledge(Ack::Disk, None));
    assert!(acknowledged.as_mut().now_or_never().is_none());
    (0..300).for_each(|n| rig.put(&format!("filler/{n}"), &[0; 10_000]));
    rig.write("k", Body::DeadPrefix);

    while acknowledged.as_mut().now_or_never().is_none() {
        rig.writer.hurry();
        rig.writer.step(false).unwrap();
    }
    assert_eq!(get(&rig.after_crash(), "k"), None);
}

#[test]
fn a_log_that_has_overflowed_still_reaches_the_disk_whole() {
    let rig = Rig::new();
    for n in 0..50_000 {
        let body = if n % 7 == 0 { Body::Dead(Cause::Deleted) } else { Body::Live(Value::default()) };
        rig.write(&format!("key/{}", n % 3000), body);
    }
    rig.write("key/1", Body::DeadPrefix);
    let digest = rig.digest();
    let (_, node) = open(rig.stop().path(), &config()).unwrap();
    assert_eq!((node.report().digest, node.dead_prefixes().count()), (digest, 1));
}

#[test]
fn floors_outlast_the_dead_entries_that_a_fresh_file_drops() {
    let mut rig = Rig::on(TempDir::new().unwrap(), &Config { max_memory: 1 << 20, ..config() });
    (0..40_000).for_each(|n| rig.write(&format!("key/{n}"), Body::Dead(Cause::Deleted)));
    rig.sync();
    let floors = rig.hub.read_log(|log| log.floors());
    assert!(!floors.is_empty());
    assert!(rig.after_crash().floors() == floors);
}

#[test]
fn a_failure_keeps_the_old_file_until_a_fresh_one_is_whole() {
    let mut rig = Rig::new();
    rig.put("k", b"promised");
    rig.sync();
    let obstacle = rig.directory.path().join(DRAFT_NAME);
    fs::create_dir(&obstacle).unwrap();
    rig.fill(9000, 1);
    rig.put("k", b"later");
    assert!((0..3).any(|_| rig.writer.step(false).is_err()) && rig.health.failure.lock().is_some());

    fs::remove_dir(obstacle).unwrap();
    assert_eq!(get(&rig.after_crash(), "k").as_deref(), Some(&b"promised"[..]));
    rig.sync();
    assert_eq!((rig.after_crash().report().digest, rig.health.failure.lock().clone()), (rig.digest(), None));
}

#[test]
fn the_file_shrinks_with_the_cache() {
    let mut rig = Rig::new();
    rig.fill(600, 10_000);
    rig.sync();
    rig.write("key/", Body::DeadPrefix);
    rig.sync();
    assert!(fs::metadata(rig.stop().path().join(FILE_NAME)).unwrap().len() < 2 << 20);
}

#[test]
fn d11_a_million_overwrites_leave_a_small_file() {
    let keys: Vec<_> = (0..1000).map(|n| format!("key/{n}")).collect();
    for durability in [Durability::Async, Durability::Sync] {
        let mut rig = Rig::with(TempDir::new().unwrap(), &config(), durability);
        let mut largest = 0;
        for round in 0..1000 {
            let body = Body::Live(Value { bytes: &[round as u8; 32], ..Value::default() });
            rig.hub.write(|entries| {
                keys.iter().for_each(|key| _ = entries.write(Key::new(key.as_bytes()), body))
            });
            rig.writer.step(false).unwrap();
            largest = largest.max(fs::metadata(rig.directory.path().join(FILE_NAME)).unwrap().len());
        }
        // The changes come to 55 MB.
        assert!(largest < 18 << 20, "{durability}: {largest}");
        let digest = rig.digest();
        assert_eq!(open(rig.stop().path(), &config()).unwrap().1.report().digest, digest);
    }
}
