//! A delta that cannot be applied stores nothing, and holds up the frames behind it until the value has come.

use covey_core::wire::frame::Body as Frame;
use covey_core::wire::{Batch, Delta, Flush, Splice, Step};
use covey_core::{Body, ConnectionId, Entry, Key, Node, Outgoing, Packer, Stamp, Value, Version, WriterId};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::rig::{START, config, connect, live_entries, started};

fn version(tick: u64) -> Version {
    Version { stamp: Stamp(Stamp::at(START).0 + tick), writer: WriterId(200) }
}

fn packed(tick: u64, bytes: &[u8]) -> Batch {
    let (mut packer, body) = (Packer::new(1), Body::Live(Value { bytes, ..Value::default() }));
    packer.push(Entry { key: Key::new(b"k"), version: version(tick), body });
    packer.finish()
}

/// Claims to turn the value at `base` into `old news` at version 9.
fn delta(base: u64, keep: u64, insert: &'static str) -> Frame {
    let (head, splices) = (packed(9, b"").entries, vec![Splice { skip: 0, keep, insert: insert.into() }]);
    let steps = vec![Step { stamp: version(base).stamp.0, writer: 200, splices }];
    let delta = Delta { checksum: xxh3_64_with_seed(b"old news", xxh3_64(&head)), head, steps };
    Frame::Batch(Batch { deltas: vec![delta], ..Packer::new(1).finish() })
}

/// What the node then holds, and which of Want and Flushed it sends.
fn after(
    frames: impl IntoIterator<Item = Frame>,
    node: &mut Node,
    connection: ConnectionId,
) -> (String, Vec<&'static str>) {
    frames.into_iter().for_each(|frame| node.receive(connection, Some(frame)));
    let mut sent = Vec::new();
    while let Outgoing::Frame(frame) = node.poll(connection) {
        match frame {
            Frame::Want(_) => sent.push("Want"),
            Frame::Flushed(_) => sent.push("Flushed"),
            _ => {}
        }
    }
    let held = live_entries(node).into_values().flat_map(|(_, bytes)| bytes).map(char::from);
    (held.collect(), sent)
}

fn with_old_value() -> (Node, ConnectionId) {
    let mut node = started(config(1));
    let connection = connect(&mut node);
    node.receive(connection, Some(Frame::Batch(packed(1, b"old"))));
    (node, connection)
}

const FLUSH: Frame = Frame::Flush(Flush { id: 1, reach: 0, hops: 0, since: u64::MAX });

#[test]
fn a_delta_on_the_value_that_is_held_needs_nothing_more() {
    let (mut node, connection) = with_old_value();
    assert_eq!(
        after([delta(1, 3, " news"), FLUSH], &mut node, connection),
        ("old news".into(), vec!["Flushed"])
    );
}

#[test]
fn no_flush_is_confirmed_past_a_delta_with_another_base_or_a_wrong_result() {
    for unusable in [delta(2, 3, " news"), delta(1, u64::MAX, " news"), delta(1, 3, " hat")] {
        let (mut node, connection) = with_old_value();
        assert_eq!(after([unusable, FLUSH], &mut node, connection), ("old".into(), vec!["Want"]));
        let whole = Frame::Whole(packed(9, b"old news"));
        assert_eq!(after([whole], &mut node, connection), ("old news".into(), vec!["Flushed"]));
    }
}
