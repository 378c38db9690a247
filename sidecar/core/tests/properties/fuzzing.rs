//! The fuzz targets, run on stable Rust with well-formed inputs that are then damaged.

#[path = "../../fuzz/targets.rs"]
mod targets;

use std::panic::catch_unwind;

use covey_core::wire::frame::Body as Frame;
use covey_core::{Body, Cause, Entry, Key, Millis, Stamp, Value, Version, WriterId, wire};

use crate::dice::Dice;
use crate::formats::{encode, frames, frames_of_protocol2};
use crate::rig::{START, batch};

fn number(dice: &mut Dice) -> u64 {
    let bounds = [
        63,
        64,
        200,
        2047,
        2048,
        65_535,
        65_536,
        START.0,
        Stamp::at(START).0,
        u32::MAX.into(),
        i64::MAX as u64,
        u64::MAX,
    ];
    match dice.below(7) {
        0..4 => dice.within(0..=7),
        4..6 => dice.pick(&bounds),
        _ => dice.roll(),
    }
}

/// A frame whose fields take the values at which arithmetic and indexing go wrong.
fn frame(dice: &mut Dice) -> Frame {
    let mut kinds = [frames(), frames_of_protocol2()].concat();
    let frame = kinds.swap_remove(dice.below(kinds.len()));
    let n: [u64; 6] = std::array::from_fn(|_| number(dice));
    let [x, y, z] = std::array::from_fn(|_| dice.percent(50));
    let list: Vec<_> = (0..dice.pick(&[0, 1, 3, 128])).map(|_| number(dice)).collect();
    let (short, kind) = (list.iter().map(|n| *n as u32).collect(), n[5] as i32);
    match frame {
        Frame::Status(status) => Frame::Status(wire::Status {
            state: kind,
            time: if x { START.0 } else { n[0] },
            source: n[1] as u32,
            direct: short,
            sent: n[2],
            received: n[3],
            population: n[4] as u32,
            echo: n[2],
            in_step: y,
            uptime: n[1],
            takes_part: z,
            term: n[3],
            distance: n[4] as u32,
            gate: n[1],
            wanted: n[2],
            ..status
        }),
        Frame::Batch(_) => {
            let value = Value {
                bytes: &[0; 2000][..n[2] as usize % 2001],
                content_type: None,
                deadline: x.then_some(Millis(n[3])),
            };
            let bodies = [
                Body::Live(value),
                Body::Live(value),
                Body::DeadPrefix,
                Body::Dead(Cause::Withheld),
                Body::Dead(Cause::Expired),
            ];
            batch(list.iter().map(|name| Entry {
                key: Key::new(&b"abcdefgh"[..*name as usize % 9]),
                version: Version { stamp: Stamp(n[0]), writer: WriterId(n[1] as u32) },
                body: bodies[n[4] as usize % 5],
            }))
        }
        Frame::Open(_) => Frame::Open(wire::Open { round: n[0], root: n[1], deep: x }),
        Frame::Ask(_) => Frame::Ask(wire::Ask { round: n[0], level: kind, nodes: short }),
        Frame::Tell(_) => Frame::Tell(wire::Tell { round: n[0], hashes: list }),
        Frame::End(_) => {
            Frame::End(wire::End { round: n[0], deep: x, whole: y, reciprocate: z, floors: list, gate: n[1] })
        }
        Frame::Done(_) => Frame::Done(wire::Done { round: n[0], repaired: n[1] }),
        Frame::Flush(_) => {
            Frame::Flush(wire::Flush { id: n[0], reach: kind, hops: n[1] as u32, since: n[2] })
        }
        Frame::Flushed(_) => Frame::Flushed(wire::Flushed { id: n[0], doubtful: x }),
        Frame::View(_) if x => Frame::View(wire::View { members: short }),
        Frame::Request(request) => Frame::Request(wire::Request {
            id: n[0],
            space: n[1] as u32,
            origin: n[2] as u32,
            oldest: n[3],
            timeout: n[4],
            until: n[5],
            ..request
        }),
        Frame::Answer(answer) => {
            Frame::Answer(wire::Answer { id: n[0], verdict: kind, stamp: n[1], ..answer })
        }
        Frame::Canvass(_) => Frame::Canvass(wire::Canvass { id: n[0], term: n[1] }),
        Frame::Vote(vote) => Frame::Vote(wire::Vote { id: n[0], promised: n[1], closed: n[2], ..vote }),
        Frame::Propose(wire::Propose { proposal, earlier, .. }) => {
            let proposal = proposal.map(|proposal| wire::Proposal { term: n[0], index: n[1], ..proposal });
            Frame::Propose(wire::Propose { proposal, is_full: x, earlier })
        }
        Frame::Accept(_) => Frame::Accept(wire::Accept { term: n[0], index: n[1], needs_full: x }),
        Frame::Fence(_) => Frame::Fence(wire::Fence { id: n[0], stamp: n[1], term: n[2], silent: short }),
        Frame::Fenced(_) => Frame::Fenced(wire::Fenced { id: n[0], closed: x, skipped: short }),
        Frame::Fragment(fragment) if x => {
            Frame::Fragment(wire::Fragment { lane: kind, total: n[0], offset: n[1], ..fragment })
        }
        Frame::Fragment(_) => {
            let bytes = encode(Frame::Ask(wire::Ask { round: n[0], level: kind, nodes: short }));
            Frame::Fragment(wire::Fragment {
                lane: kind,
                total: bytes.len() as u64,
                offset: 0,
                bytes: bytes.into(),
            })
        }
        other => other,
    }
}

fn fuzz(target: fn(&[u8]), generate: fn(&mut Dice) -> Vec<u8>) {
    for seed in 0..2000 {
        let mut dice = Dice::new(seed);
        let mut input = generate(&mut dice);
        for _ in 0..dice.below(3) {
            let at = dice.below(input.len() + 1);
            input.get_mut(at).into_iter().for_each(|byte| *byte = dice.roll() as u8);
        }
        assert!(catch_unwind(|| target(&input)).is_ok(), "seed {seed}");
    }
}

#[test]
fn entries_that_unpack_pack_to_the_same_entries() {
    fuzz(targets::entries, |dice| {
        let batches = (0..30)
            .filter_map(|_| if let Frame::Batch(batch) = frame(dice) { Some(batch.entries) } else { None });
        batches.collect::<Vec<_>>().concat()
    });
}

#[test]
fn frames_that_decode_encode_to_the_same_frames() {
    fuzz(targets::frame, |dice| encode(frame(dice)));
}

#[test]
fn no_frames_make_a_node_panic_or_outgrow_its_limit() {
    fuzz(targets::receive, |dice| {
        let mut input = vec![dice.roll() as u8];
        for _ in 0..dice.below(80) {
            let frame = encode(frame(dice));
            let len = u16::try_from(frame.len()).unwrap_or(0);
            input.push(dice.roll() as u8);
            input.extend(len.to_le_bytes().iter().chain(&frame[..len.into()]));
        }
        input
    });
}
