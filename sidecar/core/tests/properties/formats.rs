//! Bytes that other releases read. A test that fails here needs a new format version, not new bytes.

use bytes::Bytes;
use covey_core::wire::frame::Body as Frame;
use covey_core::{
    Body, Cause, Damage, Entry, Key, Millis, Outgoing, Space, Stamp, Value, Version, WriterId, unpack, wire,
};
use prost::Message;

use crate::rig::{batch, config, connect, started};

const VERSION: Version = Version { stamp: Stamp(0x0102_0304_0506_0708), writer: WriterId(0x0a0b_0c0d) };

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn entry(body: Body) -> Entry {
    Entry { key: Key { space: Space(2), name: b"k" }, version: VERSION, body }
}

fn packed(body: Body) -> wire::Batch {
    let Frame::Batch(batch) = batch([entry(body)]) else { unreachable!("it makes a batch") };
    batch
}

const FULL: Value = Value { bytes: b"v", content_type: Some(b"a/b"), deadline: Some(Millis(0x1122)) };

#[test]
fn every_kind_of_entry_has_its_bytes() {
    let cases = [
        (Body::Live(Value { bytes: b"v", ..Value::default() }), "00", "0176"),
        (Body::Live(FULL), "18", "221100000000000003612f620176"),
        (Body::Dead(Cause::Deleted), "01", ""),
        (Body::Dead(Cause::Evicted), "02", ""),
        (Body::Dead(Cause::Expired), "03", ""),
        (Body::Dead(Cause::Withheld), "04", ""),
        (Body::DeadPrefix, "05", ""),
    ];
    for (body, tag, tail) in cases {
        let batch = packed(body);
        assert_eq!(hex(&batch.entries), format!("{tag}0208070605040302010d0c0b0a016b{tail}"));
        assert_eq!(unpack(&batch), Ok(vec![entry(body)]));
    }
}

#[test]
fn a_collection_is_withheld_from_a_reader_that_knows_none() {
    let collection = Body::Live(Value { bytes: b"v", content_type: Some(b"\0h\x01"), deadline: None });
    let batch = packed(collection);
    assert_eq!(hex(&batch.collections), "100208070605040302010d0c0b0a016b030068010176");
    assert_eq!(unpack(&batch), Ok(vec![entry(collection)]));
    let older = wire::Batch { collections: Bytes::new(), ..batch.clone() };
    assert_eq!(unpack(&older), Ok(vec![entry(Body::Dead(Cause::Withheld))]));
    assert_eq!(unpack(&wire::Batch { collections_checksum: 1, ..batch }), Err(Damage::Checksum));
}

#[test]
fn collections_and_messages_have_their_fields() {
    let batch = wire::Batch { collections: "c".into(), collections_checksum: 1, ..Default::default() };
    assert_eq!(hex(&batch.encode_to_vec()), "520163590100000000000000");
    let message = wire::Published { channel: "c".into(), text: "t".into() };
    assert_eq!(hex(&encode(Frame::Published(message))), "ca01060a0163120174");
}

#[test]
fn a_batch_with_any_bit_flipped_or_cut_short_is_refused() {
    let whole = packed(Body::Live(FULL));
    for bit in 0..8 * whole.entries.len() {
        let mut entries = whole.entries.to_vec();
        entries[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(unpack(&wire::Batch { entries: entries.into(), ..whole.clone() }), Err(Damage::Checksum));
    }
    for len in 1..whole.entries.len() {
        let entries = whole.entries.slice(..len);
        let checksum = xxhash_rust::xxh3::xxh3_64(&entries);
        assert_eq!(unpack(&wire::Batch { entries, checksum, ..whole.clone() }), Err(Damage::Malformed));
    }
}

#[test]
fn a_key_has_its_place_and_its_print_in_the_digest() {
    let mut node = started(config(1));
    let connection = connect(&mut node);
    let version = Version { stamp: Stamp(1 << 32), ..VERSION };
    node.receive(connection, Some(batch([Entry { version, ..entry(Body::Live(Value::default())) }])));
    let mut place = 0;
    for level in [None, Some(wire::Level::Branches), Some(wire::Level::Leaves)] {
        let question = match level {
            None => Frame::Open(wire::Open::default()),
            Some(level) => Frame::Ask(wire::Ask { round: 0, level: level.into(), nodes: vec![place] }),
        };
        node.receive(connection, Some(question));
        let sums = std::iter::from_fn(|| match node.poll(connection) {
            Outgoing::Frame(frame) => Some(frame),
            _ => None,
        })
        .find_map(|frame| if let Frame::Tell(tell) = frame { Some(tell.hashes) } else { None });
        place = place * 32
            + sums.and_then(|sums| sums.iter().position(|sum| *sum != 0)).expect("one sum is set") as u32;
    }
    assert_eq!((place, node.report().digest), (8139, 7_702_274_245_604_765_937));
}

/// One frame of each kind of protocol 1, with every field set that it had.
pub fn frames() -> Vec<Frame> {
    let member = wire::Member {
        hot: false,
        name: "m".into(),
        id: 7,
        address: "192.0.2.7:1".into(),
        edge: true,
        read_only: true,
        has_disk: true,
    };
    let cores = vec![wire::Neighbour { member: Some(member.clone()), state: 2, hot_edges: 0 }];
    let status = wire::Status {
        state: 1,
        time: 2,
        source: 3,
        direct: vec![4],
        sent: 5,
        received: 6,
        digest: 7,
        cores,
        population: 9,
        uptime: 10,
        echo: 11,
        in_step: true,
        entries: 13,
        ..wire::Status::default()
    };
    let (cursors, bytes) = (vec![wire::Cursor { log: 1, position: 2 }], Bytes::from_static);
    let splices = vec![wire::Splice { skip: 1, keep: 2, insert: bytes(b"i") }];
    let steps = vec![wire::Step { stamp: 1, writer: 2, splices }];
    let deltas = vec![wire::Delta { head: bytes(b"h"), steps, checksum: 3 }];
    vec![
        Frame::Hello(wire::Hello {
            protocol: 1,
            oldest_protocol: 1,
            cluster: "covey".into(),
            member: Some(member),
            attempt: 5,
            cursors,
            status: Some(wire::Status::default()),
            ..Default::default()
        }),
        Frame::Status(status),
        Frame::Batch(wire::Batch { purpose: 1, vouched: vec![0], ..packed(Body::Live(FULL)) }),
        Frame::Open(wire::Open { round: 1, root: 2, deep: true }),
        Frame::Ask(wire::Ask { round: 1, level: 2, nodes: vec![3] }),
        Frame::Tell(wire::Tell { round: 1, hashes: vec![2] }),
        Frame::End(wire::End {
            round: 1,
            deep: true,
            whole: true,
            reciprocate: true,
            floors: vec![5],
            gate: 0,
        }),
        Frame::Done(wire::Done { round: 1, repaired: 2 }),
        Frame::Flush(wire::Flush { id: 1, reach: 2, hops: 3, since: 0 }),
        Frame::Flushed(wire::Flushed { id: 1, doubtful: false }),
        Frame::Hints(wire::Hints { keys: bytes(b"\x02\x01k") }),
        Frame::View(wire::View { members: vec![1, 200] }),
        Frame::Request(wire::Request {
            id: 1,
            space: 2,
            key: bytes(b"k"),
            operation: bytes(b"o"),
            ..Default::default()
        }),
        Frame::Answer(wire::Answer {
            id: 1,
            verdict: 2,
            reply: bytes(b"r"),
            stamp: 4,
            writer: 5,
            ..Default::default()
        }),
        Frame::Farewell(wire::Farewell {}),
        Frame::Want(wire::Want { space: 1, key: bytes(b"k") }),
        Frame::Whole(wire::Batch { count: 1, deltas, ..wire::Batch::default() }),
    ]
}

/// One frame of each kind that protocol 2 adds or adds to, with every new field set.
pub fn frames_of_protocol2() -> Vec<Frame> {
    let answer = wire::Answer { origin: 6, ..Default::default() };
    let receipts = vec![wire::Receipt {
        origin: 1,
        id: 2,
        oldest: 3,
        timeout: 4,
        answer: Some(answer.clone()),
        everywhere: true,
    }];
    let proposal = wire::Proposal {
        term: 1,
        index: 2,
        batch: Some(packed(Body::Live(FULL))),
        receipts: receipts.clone(),
    };
    let propose = wire::Propose { proposal: Some(proposal), is_full: true, earlier: receipts };
    vec![
        Frame::Status(wire::Status {
            takes_part: true,
            term: 1,
            distance: 2,
            meetings: 3,
            gate: 4,
            wanted: 5,
            ..Default::default()
        }),
        Frame::Batch(wire::Batch { shards: 1, gate: 2, ..Default::default() }),
        Frame::End(wire::End { gate: 1, ..Default::default() }),
        Frame::Flush(wire::Flush { since: 1, ..Default::default() }),
        Frame::Flushed(wire::Flushed { id: 0, doubtful: true }),
        Frame::Request(wire::Request {
            origin: 1,
            oldest: 2,
            timeout: 3,
            until: 4,
            is_read: true,
            ..Default::default()
        }),
        Frame::Answer(answer),
        Frame::Canvass(wire::Canvass { id: 1, term: 2 }),
        Frame::Vote(wire::Vote {
            id: 1,
            takes_part: true,
            promised: 2,
            closed: 3,
            accepted: Some(propose.clone()),
            cofounder: true,
        }),
        Frame::Propose(propose),
        Frame::Accept(wire::Accept { term: 1, index: 2, needs_full: true }),
        Frame::Fence(wire::Fence { id: 1, stamp: 2, term: 3, silent: vec![4] }),
        Frame::Fenced(wire::Fenced { id: 1, closed: true, skipped: vec![2] }),
        Frame::Hello(wire::Hello { started: 1, largest_value: 2, ..Default::default() }),
        Frame::Batch(wire::Batch { oversized: 1, recent: vec![2], ..Default::default() }),
        Frame::Request(wire::Request {
            passed: vec![wire::Passed { key: 1, stamp: 2, writer: 3 }],
            ..Default::default()
        }),
        Frame::Answer(wire::Answer { untouched: 1, ..Default::default() }),
        Frame::Fragment(wire::Fragment { lane: 1, total: 3, offset: 2, bytes: Bytes::from_static(b"b") }),
        Frame::FragmentTaken(wire::FragmentTaken {}),
        Frame::NameTaken(wire::NameTaken { address: "a".into(), is_certain: true }),
        Frame::Status(wire::Status {
            cores: vec![wire::Neighbour {
                member: Some(wire::Member { hot: true, ..Default::default() }),
                state: 0,
                hot_edges: 3,
            }],
            epoch: 1,
            latest: 4,
            hot_edges: 2,
            ..Default::default()
        }),
        Frame::Scope(wire::Scope { prefixes: vec!["a".into()], spaces: "b".into(), rechecks: 1 }),
        Frame::Fetch(wire::Fetch { id: 1, held: Some(Default::default()), ends_check: true }),
        Frame::Told(wire::Told { batch: Some(Default::default()), fetch: 1, ends_fetch: true, latest: 2 }),
        Frame::Holdings(wire::Holdings { words: vec![1] }),
        Frame::Recheck(wire::Recheck { count: 1 }),
        Frame::CatchUp(wire::CatchUp { id: 1 }),
        Frame::Spread(wire::Spread { id: 1 }),
        Frame::CaughtUp(wire::CaughtUp { id: 1, voters: vec![2] }),
        Frame::Errand(wire::Errand { message: "a".into() }),
    ]
}

pub fn encode(frame: Frame) -> Vec<u8> {
    wire::Frame { body: Some(frame), ..wire::Frame::default() }.encode_to_vec()
}

#[test]
fn every_kind_of_frame_has_its_bytes() {
    for (frames, pinned) in
        [(frames(), include_str!("frames.hex")), (frames_of_protocol2(), include_str!("frames2.hex"))]
    {
        let lines: Vec<_> = frames.into_iter().map(|frame| hex(&encode(frame))).collect();
        assert_eq!(lines, pinned.lines().collect::<Vec<_>>());
    }
}

#[test]
fn the_fields_that_a_peer_may_ignore_have_their_bytes() {
    let status = wire::Status { stale: 1, silence: 2, ..wire::Status::default() };
    let batch = wire::Batch { standings: Bytes::from_static(b"s"), ..wire::Batch::default() };
    assert_eq!([hex(&status.encode_to_vec()), hex(&batch.encode_to_vec())], ["70017802", "3a0173"]);
}

#[test]
fn a_frame_from_a_later_release_is_a_sign_of_life_and_no_more() {
    let frame = wire::Frame::decode(&b"\xba\x06\x02\x08\x01"[..]).expect("an unknown field is skipped");
    let mut node = started(config(1));
    let connection = connect(&mut node);
    node.receive(connection, frame.body);
    assert_eq!(node.peer_name(connection), Some("m200"));
}
