use super::*;
use crate::node::fixture::{Fixture, ME, config, drain, edge, ready, status, voter};
use crate::{Body, Entry, Key, Packer, Stamp, Value, Version, WriterId};

const FLUSH: wire::Flush = wire::Flush { id: 1, reach: 0, hops: 0, since: 0 };

fn exchange(fixture: &Fixture, connection: ConnectionId) -> &Exchange {
    fixture.replication.exchange(connection).unwrap()
}

fn write(fixture: &mut Fixture, key: &str) {
    fixture.replica.write(Key::new(key.as_bytes()), Body::Live(Value::default())).unwrap();
}

/// A value that member 1 wrote when its clock was `ahead` of this one.
fn entry(fixture: &Fixture, ahead: Duration) -> wire::Batch {
    let version =
        Version { stamp: Stamp::at(fixture.replica.clock.time().after(ahead)), writer: WriterId(1) };
    let mut packer = Packer::new(1);
    packer.push(Entry { key: Key::new(b"key"), version, body: Body::Live(Value::default()) });
    packer.finish()
}

fn take(fixture: &mut Fixture, from: ConnectionId, batch: &wire::Batch) -> (batches::Taken, Vec<Effect>) {
    let (peer, mut effects) = (fixture.connections.roster().get(from).unwrap(), Effects::default());
    let taken = fixture.replication.take_batch(peer, batch, State::Ready, &mut fixture.replica, &mut effects);
    (taken.unwrap(), drain(&mut effects))
}

#[test]
fn streams_go_to_the_mesh_and_to_followers_only() {
    let mut fixture = Fixture::new(config());
    let peers = [
        fixture.connect(voter(1), ready()),
        fixture.connect(edge(2), wire::Status { source: ME.into(), ..ready() }),
        fixture.connect(edge(3), wire::Status { source: 1, ..ready() }),
        fixture.connect(voter(4), status(wire::State::Joining)),
    ];
    assert_eq!(peers.map(|peer| exchange(&fixture, peer).has_stream()), [true, true, false, false]);
}

#[test]
fn a_barrier_follows_the_deep_round_and_the_changes_before_it() {
    let (mut fixture, effects) = (Fixture::new(config()), &mut Effects::default());
    let peer = fixture.connect(voter(1), ready());
    write(&mut fixture, "key");
    assert!(fixture.replication.push_barrier(peer, fixture.replica.head(), Frame::Flush(FLUSH)));
    let before: Vec<_> = std::iter::from_fn(|| fixture.poll(peer, effects)).collect();
    let [Frame::Open(open), Frame::Batch(_)] = &before[..] else { panic!("{before:?}") };
    fixture.replication.take_tell(
        peer,
        wire::Tell { round: open.round, hashes: vec![] },
        &fixture.replica,
        effects,
    );
    let after: Vec<_> = std::iter::from_fn(|| fixture.poll(peer, effects)).collect();
    assert!(matches!(after[..], [Frame::End(_), Frame::Flush(FLUSH)]), "{after:?}");
}

#[test]
fn a_cursor_that_falls_off_the_log_is_made_up_for_by_a_deep_round() {
    let (mut fixture, effects) = (Fixture::new(config()), &mut Effects::default());
    let peer = fixture.connect(voter(1), ready());
    fixture.run_round(peer);
    assert!(exchange(&fixture, peer).is_gapless());
    (0..100).for_each(|key| write(&mut fixture, &key.to_string()));
    assert!(matches!(fixture.poll(peer, effects), Some(Frame::Open(wire::Open { deep: true, .. }))));
    assert_eq!(effects.pop(), Some(Effect::Discarded(peer, 100)));
    assert_eq!((exchange(&fixture, peer).is_gapless(), exchange(&fixture, peer).sent()), (false, Seq(0)));
}

#[test]
fn a_change_is_relayed_unless_both_sides_hear_its_sender() {
    let mut fixture = Fixture::new(config());
    let sender = fixture.connect(voter(1), ready());
    let hears = fixture.connect(voter(2), wire::Status { direct: vec![1], ..ready() });
    let does_not = fixture.connect(voter(3), ready());
    fixture.sync(sender);
    let peers = [sender, hears, does_not];
    peers.into_iter().for_each(|peer| _ = fixture.run_round(peer));
    let batch = entry(&fixture, Duration::ZERO);
    assert!(take(&mut fixture, sender, &batch).0.has_stored);
    assert_eq!(peers.map(|peer| fixture.poll(peer, &mut Effects::default()).is_some()), [false, false, true]);

    fixture.hear(hears, ready());
    assert!(!exchange(&fixture, hears).is_gapless());
}

#[test]
fn after_a_refused_entry_nothing_is_confirmed_on_that_connection() {
    let mut fixture = Fixture::new(config());
    let peer = fixture.connect(voter(1), wire::Status { sent: 3, ..ready() });
    let batch = entry(&fixture, 2 * config().max_clock_skew);
    let refusal = batches::Taken { has_stored: false, began_refusing: true };
    assert_eq!(take(&mut fixture, peer, &batch), (refusal, vec![Effect::Discarded(peer, 1)]));
    fixture.sync(peer);
    fixture.hear(peer, wire::Status { sent: 9, ..ready() });
    assert_eq!((exchange(&fixture, peer).is_synced(), exchange(&fixture, peer).received()), (false, 3));
}

#[test]
fn a_flush_waits_until_our_values_have_been_offered_to_a_peer_that_has_forgotten_deletes() {
    let mut fixture = Fixture::new(config());
    let peer = fixture.connect(voter(1), ready());
    fixture.run_round(peer);
    let flush = || Frame::Flush(FLUSH);
    assert_eq!(fixture.replication.hold_back(peer, flush()), Ok(Some(flush())));
    fixture.end_round(peer, wire::End { deep: true, reciprocate: true, ..Default::default() });
    assert_eq!(fixture.replication.hold_back(peer, flush()), Ok(None));
    assert_eq!((fixture.replication.release(peer), exchange(&fixture, peer).is_verified()), (None, false));
    assert!(fixture.run_round(peer));
    assert_eq!(
        (fixture.replication.release(peer), exchange(&fixture, peer).is_verified()),
        (Some(flush()), true)
    );
}

#[test]
fn a_fence_is_answered_with_the_members_whose_changes_were_left_out_until_those_are_relayed() {
    let (mut fixture, effects) = (Fixture::new(config()), &mut Effects::default());
    let sender = fixture.connect(voter(1), ready());
    let peer = fixture.connect(voter(2), wire::Status { direct: vec![1], ..ready() });
    fixture.sync(sender);
    fixture.run_round(peer);
    let batch = entry(&fixture, Duration::ZERO);
    take(&mut fixture, sender, &batch);
    let fenced = |skipped| Frame::Fenced(wire::Fenced { skipped, ..Default::default() });
    fixture.replication.push_barrier(peer, fixture.replica.head(), fenced(vec![]));
    assert_eq!(fixture.poll(peer, effects), Some(fenced(vec![1])));
    fixture.replication.relay(peer, Some(WriterId(1)), &fixture.replica);
    fixture.replication.push_barrier(peer, fixture.replica.head(), fenced(vec![]));
    fixture.run_round(peer);
    assert_eq!(fixture.poll(peer, effects), Some(fenced(vec![])));
}

#[test]
fn a_round_raises_the_gate_of_each_shard_that_it_has_passed_without_a_refusal() {
    let mut fixture = Fixture::new(config());
    let (peer, round) = (fixture.connect(voter(1), ready()), wire::Purpose::Round.into());
    let future = entry(&fixture, 2 * config().max_clock_skew);
    take(&mut fixture, peer, &wire::Batch { purpose: round, shards: 1, gate: 7, ..future });
    let good = entry(&fixture, Duration::ZERO);
    take(&mut fixture, peer, &wire::Batch { purpose: round, shards: 3, gate: 7, ..good });
    assert_eq!([0, 1, 2, 3].map(|shard| fixture.replica.gate.of(shard).0), [7, 0, 7, 0]);
}

#[test]
fn frames_wait_behind_a_value_whose_base_is_missing() {
    let (mut fixture, effects) = (Fixture::new(config()), &mut Effects::default());
    let peer = fixture.connect(voter(1), ready());
    let delta = wire::Delta { head: entry(&fixture, Duration::ZERO).entries, ..Default::default() };
    let Fixture { replication, replica, .. } = &mut fixture;
    assert!(replication.expand(peer, &delta, replica, effects).unwrap().is_none());
    assert!(matches!(effects.pop(), Some(Effect::Send(_, Frame::Want(_)))));

    assert_eq!(replication.admit(peer, &Frame::Flush(FLUSH)), Admission::Later);
    replication.set_aside(peer, Frame::Flush(FLUSH)).unwrap();
    assert_eq!(replication.resume(peer), None);
    assert_eq!(replication.admit(peer, &Frame::Whole(wire::Batch::default())), Admission::Ahead);
    replication.note_wanted_value(peer).unwrap();
    assert_eq!(replication.resume(peer), Some(Frame::Flush(FLUSH)));
    assert!(replication.note_wanted_value(peer).is_err());
}

#[test]
fn a_change_that_the_peer_hears_itself_is_relayed_only_during_a_deep_round() {
    for is_in_round in [true, false] {
        let mut fixture = Fixture::new(config());
        let source = fixture.connect(voter(1), ready());
        let peer = fixture.connect(voter(2), wire::Status { direct: vec![1], ..ready() });
        fixture.sync(source);
        if is_in_round {
            assert!(matches!(fixture.poll(peer, &mut Effects::default()), Some(Frame::Open(_))));
        } else {
            fixture.run_round(peer);
        }
        let change = entry(&fixture, Duration::ZERO);
        take(&mut fixture, source, &change);
        assert_eq!(matches!(fixture.poll(peer, &mut Effects::default()), Some(Frame::Batch(_))), is_in_round);
    }
}

#[test]
fn a_large_value_that_is_forgotten_before_its_turn_leaves_a_gap() {
    for is_forgotten in [true, false] {
        let mut fixture = Fixture::new(config());
        let (peer, key) = (fixture.connect(voter(1), ready()), Key::new(b"key"));
        fixture.run_round(peer);
        fixture.replica.write(key, Body::Live(Value { bytes: &[0; 100_000], ..Value::default() })).unwrap();
        assert_eq!(fixture.poll(peer, &mut Effects::default()), None);
        fixture.replica.write(key, Body::Dead(crate::Cause::Deleted)).unwrap();
        while fixture.poll(peer, &mut Effects::default()).is_some() {}
        if is_forgotten {
            fixture.pass(fixture.replica.config.tombstone_retention * 2);
            fixture.replica.raise_gate(crate::digest::ShardSet::ALL, fixture.replica.clock.latest());
            fixture.replica.sweep(Some(fixture.replica.head()), Duration::ZERO);
        }
        let member = fixture.connections.roster().get(peer).unwrap();
        fixture.replication.poll_put_off(member, fixture.me, &fixture.replica).unwrap();
        assert_eq!(exchange(&fixture, peer).is_gapless(), !is_forgotten);
    }
}
