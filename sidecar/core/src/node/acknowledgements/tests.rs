use super::*;
use crate::node::Loss;
use crate::node::fixture::{Fixture, ME, config, drain, edge, ready, voter};
use crate::{Body, Config, Key, Value};

const TICKET: Ticket = Ticket(0);
/// The id of the first wait.
const FIRST: u64 = 1;
const SINCE: Stamp = Stamp(100);

#[derive(Default)]
struct Part {
    part: Acknowledgements,
    ids: Ids,
}

impl Part {
    fn call(
        &mut self,
        fixture: &Fixture,
        call: impl FnOnce(&mut Acknowledgements, &Cluster, &mut Ids, &mut Effects),
    ) -> Vec<Effect> {
        let mut effects = Effects::default();
        call(&mut self.part, &fixture.cluster(), &mut self.ids, &mut effects);
        drain(&mut effects)
    }

    fn wait(&mut self, fixture: &Fixture, ack: Ack) -> Vec<Effect> {
        self.call(fixture, |part, cluster, ids, effects| {
            part.await_writes(TICKET, (ack, SINCE), cluster, ids, effects)
        })
    }

    fn flushed(&mut self, fixture: &Fixture, by: ConnectionId, id: u64) -> Vec<Effect> {
        self.call(fixture, |part, cluster, _, effects| {
            part.take_flushed(by, wire::Flushed { id, doubtful: false }, cluster, effects)
        })
    }

    fn check(&mut self, fixture: &Fixture) -> Vec<Effect> {
        self.call(fixture, |part, cluster, _, effects| part.check_all(cluster, effects))
    }
}

fn flush(to: ConnectionId, id: u64, reach: Reach, hops: u32) -> Effect {
    Effect::SendInOrder(to, Frame::Flush(wire::Flush { id, reach: reach.into(), hops, since: SINCE.0 }))
}

fn acknowledged(result: Result<(), &str>) -> Effect {
    Effect::Event(Event::Acknowledged { ticket: TICKET, result: result.map_err(String::from) })
}

#[test]
fn a_quorum_asks_each_voter_once_and_ends_at_a_majority() {
    let (mut part, mut fixture) = (Part::default(), Fixture::among(3));
    let voters = [1, 2].map(|member| fixture.connect(voter(member), ready()));
    let follower = fixture.connect(edge(3), wire::Status { source: ME.into(), ..ready() });
    assert_eq!(
        part.wait(&fixture, Ack::Quorum),
        voters.map(|to| flush(to, FIRST, Reach::Receiver, HOPS - 1))
    );
    assert_eq!(part.check(&fixture), []);
    assert_eq!(part.flushed(&fixture, follower, FIRST), []);
    assert_eq!(part.flushed(&fixture, voters[1], FIRST), [acknowledged(Ok(()))]);
    assert_eq!(part.flushed(&fixture, voters[0], FIRST), []);
}

#[test]
fn all_includes_a_majority_to_which_edges_add_nothing() {
    let (mut part, mut fixture) = (Part::default(), Fixture::among(3));
    let follower = fixture.connect(edge(3), wire::Status { source: ME.into(), ..ready() });
    part.wait(&fixture, Ack::All);
    assert_eq!(part.flushed(&fixture, follower, FIRST), []);
    fixture.pass(config().ack_timeout);
    assert_eq!(part.check(&fixture), [acknowledged(Err("it is on 1 of 3 core members, and 2 are needed"))]);
}

#[test]
fn a_voter_that_restarts_and_confirms_again_counts_once() {
    let (mut part, mut fixture) = (Part::default(), Fixture::among(5));
    let earlier = fixture.connect(voter(1), ready());
    part.wait(&fixture, Ack::Quorum);
    part.flushed(&fixture, earlier, FIRST);
    fixture.close(earlier, Loss::Silent);
    let later = fixture.connect(wire::Member { id: 77, ..voter(1) }, ready());
    assert_eq!(part.check(&fixture), [flush(later, FIRST, Reach::Receiver, HOPS - 1)]);
    assert_eq!(part.flushed(&fixture, later, FIRST), []);
    fixture.pass(config().ack_timeout);
    assert_eq!(part.check(&fixture), [acknowledged(Err("it is on 2 of 5 core members, and 3 are needed"))]);
}

#[test]
fn an_edge_leaves_the_wait_to_its_upstream_and_asks_again_in_a_new_stream() {
    let (mut part, mut fixture) = (Part::default(), Fixture::new(Config { edge: true, ..config() }));
    let upstream = fixture.connect(voter(1), ready());
    fixture.me.upstream = Some(upstream);
    fixture.arrange();
    assert_eq!(part.wait(&fixture, Ack::Quorum), [flush(upstream, FIRST, Reach::Quorum, HOPS - 1)]);
    part.part.stream_ended(upstream);
    assert_eq!(part.check(&fixture), [flush(upstream, FIRST, Reach::Quorum, HOPS - 1)]);
    assert_eq!(part.flushed(&fixture, upstream, FIRST), [acknowledged(Ok(()))]);
}

#[test]
fn a_wait_for_the_disk_ends_when_the_disk_has_the_last_write() {
    let (mut part, mut fixture) = (Part::default(), Fixture::new(Config { has_disk: true, ..config() }));
    let before = fixture.replica.head();
    fixture.replica.write(Key::new(b"key"), Body::Live(Value::default()));
    assert_eq!(part.wait(&fixture, Ack::Disk), [Effect::Event(Event::SyncDisk)]);
    part.part.note_durable(before);
    assert_eq!(part.check(&fixture), []);
    part.part.note_durable(fixture.replica.head());
    assert_eq!(part.check(&fixture), [acknowledged(Ok(()))]);
}

#[test]
fn a_doubtful_voter_does_not_count_and_is_asked_again() {
    let (mut part, mut fixture) = (Part::default(), Fixture::among(3));
    let peer = fixture.connect(voter(1), ready());
    part.wait(&fixture, Ack::Quorum);
    let doubtful = wire::Flushed { id: FIRST, doubtful: true };
    assert_eq!(
        part.call(&fixture, |part, cluster, _, effects| part.take_flushed(peer, doubtful, cluster, effects)),
        []
    );
    part.part.ask_the_doubtful_again();
    assert_eq!(part.check(&fixture), [flush(peer, FIRST, Reach::Receiver, HOPS - 1)]);
    assert_eq!(part.flushed(&fixture, peer, FIRST), [acknowledged(Ok(()))]);
}

#[test]
fn a_write_that_may_have_come_after_its_time_was_closed_gets_no_majority() {
    let (mut part, mut fixture) = (Part::default(), Fixture::among(1));
    fixture.replica.gate.note_arrival(Stamp(SINCE.0 - 1));
    assert_eq!(part.wait(&fixture, Ack::Quorum), [acknowledged(Ok(()))]);
    fixture.replica.gate.note_arrival(SINCE);
    assert!(matches!(
        part.wait(&fixture, Ack::Quorum)[..],
        [Effect::Event(Event::Acknowledged { result: Err(_), .. })]
    ));
    assert_eq!(part.wait(&fixture, Ack::Local), [acknowledged(Ok(()))]);
}

#[test]
fn an_edge_with_unshared_writes_stays_until_a_voter_has_them() {
    let (mut part, mut fixture) = (Part::default(), Fixture::new(Config { edge: true, ..config() }));
    part.part.note_write(Seq(4));
    assert_eq!(part.call(&fixture, Acknowledgements::await_handover), []);
    let peer = fixture.connect(voter(1), wire::Status { received: 4, ..ready() });
    part.part.note_status(fixture.connections.roster().get(peer).unwrap());
    assert_eq!(part.check(&fixture), [Effect::HandedOver]);
}
