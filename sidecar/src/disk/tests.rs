use std::fs;
use std::path::Path;

use covey_core::{Body, Cause, Config, Key, Value, WriterId};
use tempfile::TempDir;

use super::*;
use crate::hub::Clocks;

fn open(directory: &Path, cluster: &str) -> Result<(File, Node), DiskError> {
    let alone = Config::new("a", WriterId(rand::random_range(1..=u32::MAX)), ([127, 0, 0, 1], 1).into());
    let config = Config { cluster: cluster.into(), has_disk: true, max_memory: 8 << 20, ..alone };
    load(directory, || Node::new(config.clone(), Clocks::start().now()))
}

/// Runs a member on the directory, and stops it in good order.
fn run(directory: &Path, work: impl FnOnce(&Hub)) {
    let (file, node) = open(directory, "covey").unwrap();
    let (hub, orders) = Hub::new(node, Clocks::start());
    let hub = Arc::new(hub);
    let disk = Disk::start(file, hub.clone(), Durability::Async, orders.disk_syncs, Arc::default()).unwrap();
    hub.with(Node::start);
    work(&hub);
    disk.stop();
}

fn put(hub: &Hub, key: &str, bytes: &[u8]) {
    let body = Body::Live(Value { bytes, ..Value::default() });
    hub.with(|node| node.write(Key::new(key.as_bytes()), body)).unwrap();
}

fn get(node: &Node, key: &str) -> Option<Vec<u8>> {
    node.store().read(Key::new(key.as_bytes()), wall_time, |_, value| value.bytes.to_vec())
}

fn filled() -> TempDir {
    let directory = TempDir::new().unwrap();
    run(directory.path(), |hub| (0..2000).for_each(|n| put(hub, &format!("key/{n}"), &[n as u8; 200])));
    directory
}

#[test]
fn a_log_that_overflows_again_and_again_still_reaches_the_disk_whole() {
    let (directory, mut digest) = (TempDir::new().unwrap(), 0);
    run(directory.path(), |hub| {
        hub.with(|node| {
            for n in 0..50_000 {
                let key = format!("key/{}", n % 3000);
                let body = if n % 7 == 0 { Body::Dead(Cause::Deleted) } else { Body::Live(Value::default()) };
                node.write(Key::new(key.as_bytes()), body).unwrap();
            }
            node.write(Key::new(b"key/1"), Body::DeadPrefix).unwrap();
        });
        digest = hub.with(|node| node.report().digest);
    });
    let (_, node) = open(directory.path(), "covey").unwrap();
    assert_eq!(node.report().digest, digest);
    assert_eq!(node.dead_prefixes().count(), 1);
}

#[test]
fn another_clusters_file_is_refused_and_left_untouched() {
    let directory = filled();
    let before = fs::read(directory.path().join(FILE_NAME)).unwrap();
    let error = open(directory.path(), "other").unwrap_err().to_string();
    assert!(error.contains(r#"belongs to the cluster "covey""#), "{error}");
    assert!(fs::read(directory.path().join(FILE_NAME)).unwrap() == before);
}

#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    let directory = filled();
    let path = directory.path().join(FILE_NAME);
    let database = redb::Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction
        .open_table(file::META)
        .unwrap()
        .insert("format", &(file::FORMAT + 1).to_le_bytes()[..])
        .unwrap();
    transaction.commit().unwrap();
    drop(database);

    let before = fs::read(&path).unwrap();
    assert!(matches!(open(directory.path(), "covey").unwrap_err().cause, FileError::NewerFormat(2)));
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn a_file_that_is_open_is_refused() {
    let directory = filled();
    let _first = open(directory.path(), "covey").unwrap();
    assert!(matches!(open(directory.path(), "covey").unwrap_err().cause, FileError::InUse));
}

#[test]
fn a_damaged_file_is_set_aside_and_none_of_it_is_used() {
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.truncate(100),
        |bytes| bytes[..4096].fill(0),
        |bytes| *bytes = b"not a database".to_vec(),
        |bytes| {
            let value = bytes.windows(200).position(|window| window == [77; 200]).unwrap();
            bytes[value] ^= 1;
        },
    ];
    for (case, damage) in damages.into_iter().enumerate() {
        let directory = filled();
        let path = directory.path().join(FILE_NAME);
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        fs::write(&path, &bytes).unwrap();

        let (_, node) =
            open(directory.path(), "covey").unwrap_or_else(|error| panic!("case {case}: {error}"));
        assert_eq!(node.gauges().entries, 0, "case {case}");
        let aside = fs::read_dir(directory.path())
            .unwrap()
            .map(|file| file.unwrap().path())
            .find(|file| *file != path);
        assert!(fs::read(aside.unwrap()).unwrap() == bytes, "case {case}");
    }
}

/// The file was written by the first release, and must open in every later one.
#[test]
fn a_file_of_format_1_opens_whole() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join(FILE_NAME), include_bytes!("../../tests/files/format-1.redb")).unwrap();
    let (_, node) = open(directory.path(), "covey").unwrap();
    assert_eq!(get(&node, "plain").as_deref(), Some(&b"value"[..]));
    assert_eq!(get(&node, "long"), Some(vec![b'x'; 2000]));
    let typed = node.store().read(Key::new(b"typed"), wall_time, |_, value| {
        (value.content_type.map(<[u8]>::to_vec), value.deadline.is_some())
    });
    assert_eq!(typed, Some((Some(b"application/json".to_vec()), true)));
    assert_eq!((get(&node, "deleted"), get(&node, "gone/1")), (None, None));
    assert_eq!((node.gauges().entries, node.gauges().dead_entries, node.dead_prefixes().count()), (3, 1, 1));
}
