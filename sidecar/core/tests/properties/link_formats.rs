//! The bytes of the feed protocol and of the board. As in `formats`, they must never change.

use bytes::Bytes;
use covey_core::link::wire::{
    Change, CompareRequest, CompareResponse, ConfirmRequest, Cursor, FollowRequest, GetRequest, GetResponse,
    Key, Kind, ListRequest, ListResponse, Selection, Source, Update,
};
use covey_core::link::{
    Annex, Board, Control, FeedState, LinkNotes, LinkState, Order, Outcome, Progress, Synced,
};
use prost::Message;

use crate::formats::hex;

const KEY: Bytes = Bytes::from_static(b"k");
const CURSOR: Option<Cursor> = Some(Cursor { log: 1, position: 2 });

/// One of each, with every field set. A message that is pinned by itself is left empty inside the others.
fn feed_messages() -> Vec<Vec<u8>> {
    let (selection, changes) = (|| Some(Selection::default()), || vec![Change::default()]);
    let source = Source {
        protocol: 1,
        cluster: "c".into(),
        member: "m".into(),
        prefixes: vec![KEY],
        repair_only: true,
        endpoints: vec!["e".into()],
    };
    vec![
        Selection {
            feed: "f".into(),
            protocol: 2,
            shards: 3,
            prefix: KEY,
            since: 5,
            until: 6,
            largest_value: 7,
            seen: CURSOR,
        }
        .encode_to_vec(),
        Change {
            kind: 1,
            database: 2,
            key: KEY,
            stamp: 4,
            writer: 5,
            value: "v".into(),
            content_type: Some("t".into()),
            deadline: Some(8),
            recent: true,
        }
        .encode_to_vec(),
        FollowRequest { selection: selection(), cursor: CURSOR, skip_writers: vec![3] }.encode_to_vec(),
        Update {
            changes: changes(),
            cursor: CURSOR,
            time: 3,
            backlog: 4,
            missed: true,
            overflowed: 6,
            source: Some(source),
            traceparent: "t".into(),
        }
        .encode_to_vec(),
        ListRequest { selection: selection(), start: 2, buckets: KEY }.encode_to_vec(),
        ListResponse { changes: changes(), next: 2 }.encode_to_vec(),
        GetRequest { selection: selection(), keys: vec![Key { database: 1, key: KEY }] }.encode_to_vec(),
        GetResponse { changes: changes(), answered: 2 }.encode_to_vec(),
        CompareRequest { selection: selection(), deletes_since: 2, buckets: true }.encode_to_vec(),
        CompareResponse { sums: vec![1], time: 2, prefix_deletes: changes(), lost_deletes: vec![4] }
            .encode_to_vec(),
        ConfirmRequest { selection: selection(), follower: "f".into(), time: 3 }.encode_to_vec(),
    ]
}

#[test]
fn every_message_of_a_feed_has_its_bytes() {
    let lines: Vec<_> = feed_messages().iter().map(|message| hex(message)).collect();
    assert_eq!(lines, include_str!("feed.hex").lines().collect::<Vec<_>>());
    let kinds = [Kind::Put, Kind::Delete, Kind::DeletePrefix, Kind::Gone, Kind::Expired];
    assert_eq!(kinds.map(i32::from), [1, 2, 3, 4, 5]);
}

#[test]
fn a_board_has_its_bytes() {
    let control = Some(Control { time: 1, suspended: true, workers: Some(3), bandwidth: Some(4) });
    let order = Order { backfill: true, prefix: KEY, since: 3, until: 4, done: 5 };
    let synced = Synced {
        time: 1,
        millis: 2,
        narrowed: true,
        divergent_buckets: 4,
        repaired: 5,
        skipped: 6,
        refused: 7,
        bytes: 8,
    };
    let progress = Progress {
        shards: 1,
        source: "s".into(),
        error: "e".into(),
        syncing: true,
        lag: 5,
        backlog: 6,
        applied: 7,
        overflowed: 8,
        last_sync: Some(synced),
    };
    let link = LinkState {
        control,
        created: 2,
        marks: vec![3],
        orders: [(4, order)].into(),
        progress: Some(progress),
    };
    let feed = FeedState { control, followers: [("s".into(), 2)].into() };
    let board = Board {
        links: [("l".into(), link)].into(),
        feeds: [("f".into(), feed)].into(),
        endpoint: "e".into(),
    };
    assert_eq!(hex(&board.encode_to_vec()), include_str!("board.hex").trim_end());
}

#[test]
fn an_annex_has_its_bytes_and_leaves_the_board_before_it_as_it_is() {
    let outcomes = [(1, Outcome { shards: 1, repaired: 2, skipped: 3, refused: 4 })].into();
    let annex = Annex { links: [("l".into(), LinkNotes { outcomes, counts_backlog: true })].into() };
    let bytes = annex.encode_to_vec();
    assert_eq!(hex(&bytes), "221c0a016c12170a130801120f0901000000000000001002180320041001");

    let board = Board { endpoint: "e".into(), ..Board::default() };
    let entry = [board.encode_to_vec(), bytes].concat();
    assert_eq!((Board::decode(&entry[..]), Annex::decode(&entry[..])), (Ok(board), Ok(annex)));
}
