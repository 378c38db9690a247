use bytes::Bytes;

use super::*;
use crate::node::effect::Effect;
use crate::node::fixture::{Fixture, ME, drain, elector, ready, voter};
use crate::node::{RequestError, Ticket};
use crate::{Key, Millis};

const KEY: Key = Key { space: crate::Space::DEFAULT, name: b"key" };

/// Appends its operation to two keys. An empty one writes more than the cache can hold to the second.
#[derive(Debug)]
struct Appender;

impl Decider for Appender {
    fn decide(&mut self, operation: &[u8], key: Key, current: Current, _: Millis) -> Decision {
        let tail = if operation.is_empty() && key != KEY { &[0; 1 << 20] } else { operation };
        let bytes = Bytes::from([current.value.map_or(&[][..], |value| value.bytes), tail].concat());
        let write = Some(Write::Put { bytes: bytes.clone(), content_type: None, deadline: None });
        Decision { write, reply: bytes, ..Decision::default() }
    }

    fn transact(&mut self, operation: &[u8], key: Key, transaction: &mut Transaction) -> Bytes {
        let reply = transaction.decide_with(self, operation, key);
        transaction.decide_with(self, operation, Key::new(b"other"));
        reply
    }
}

struct Part {
    part: Decisions,
    fixture: Fixture,
    ids: Ids,
    peers: Vec<ConnectionId>,
}

impl Part {
    /// A voter among three that has just become Ready.
    fn restarted(peers: [wire::Status; 2]) -> Self {
        let mut fixture = Fixture::among(3);
        fixture.replica.config.max_memory = 1 << 20;
        let peers = (1..).zip(peers).map(|(member, status)| fixture.connect(voter(member), status)).collect();
        let mut part = Decisions::default();
        part.set_decider(Box::new(Appender));
        Self { part, fixture, ids: Ids::default(), peers }
    }

    fn follower(peers: [wire::Status; 2]) -> Self {
        let mut part = Self::restarted(peers);
        let id = part.canvass().id;
        (0..2).for_each(|peer| part.vote(peer, id, 0, None));
        part
    }

    /// The decider, whose first proposal has taken effect.
    fn decider() -> Self {
        let mut part = Self::follower([elector(), elector()]);
        let canvass = part.canvass();
        part.vote(0, canvass.id, canvass.term, None);
        part.review();
        part.propose();
        part.accept(1);
        part
    }

    fn review(&mut self) -> Vec<Effect> {
        let (mut effects, mut dice) = (Effects::default(), Dice::new(1));
        self.part.review(&self.fixture.cluster(), &mut self.ids, &mut dice, &mut effects);
        drain(&mut effects)
    }

    fn canvass(&mut self) -> wire::Canvass {
        match self.review().pop() {
            Some(Effect::Send(_, Frame::Canvass(canvass))) => canvass,
            other => panic!("it does not canvass: {other:?}"),
        }
    }

    fn vote(&mut self, peer: usize, id: u64, promised: u64, accepted: Option<wire::Propose>) {
        let vote = wire::Vote { id, takes_part: true, promised, accepted, ..Default::default() };
        self.part.office.take_vote(self.peers[peer], vote, &mut self.fixture.replica).unwrap();
    }

    fn submit(&mut self, number: u64, operation: &'static [u8]) {
        let cluster = &self.fixture.cluster();
        let id = self.part.requests.submit(Ticket(number), KEY, Some(Bytes::from_static(operation)), cluster);
        self.part.dispatch(id, cluster, &mut Effects::default());
    }

    fn propose(&mut self) -> bool {
        self.part.decide(&mut self.fixture.replica, &mut Dice::new(1));
        self.part.propose(false, &self.fixture.cluster(), &mut Effects::default())
    }

    /// The first peer accepts a proposal. Gives the replies that this frees.
    fn accept(&mut self, index: u64) -> Vec<Result<Bytes, RequestError>> {
        let accept = wire::Accept { term: self.part.standing().promised, index, needs_full: false };
        self.part.take_accept(self.peers[0], accept);
        let outcomes = if self.propose() { self.part.commit(&mut self.fixture.replica) } else { Vec::new() };
        outcomes.into_iter().map(|(_, outcome)| outcome.result.map(|decided| decided.reply)).collect()
    }

    fn stored(&self, key: Key) -> Option<Vec<u8>> {
        self.fixture.replica.with_entry(key, |entry| Some(entry?.body.value()?.bytes.to_vec()))
    }
}

fn hearing_a_decider() -> wire::Status {
    wire::Status { distance: 2, ..elector() }
}

#[test]
fn a_restarted_voter_takes_part_when_all_that_could_share_a_majority_with_it_have_answered() {
    let mut part = Part::restarted([hearing_a_decider(), hearing_a_decider()]);
    let canvass = part.canvass();
    for (peer, promised, takes_part) in [(0, 9, false), (1, 4, true)] {
        part.vote(peer, canvass.id, promised, None);
        part.review();
        assert_eq!((part.part.standing().takes_part, part.part.standing().promised), (takes_part, 9));
    }
}

#[test]
fn voters_that_were_without_memory_together_found_the_cluster_with_what_the_third_has() {
    let mut part = Part::restarted([ready(), hearing_a_decider()]);
    let id = part.canvass().id;
    let blank = wire::Vote { id, ..Default::default() };
    part.part.office.take_vote(part.peers[0], blank, &mut part.fixture.replica).unwrap();
    part.review();
    assert!(!part.part.standing().takes_part);
    part.vote(1, id, 0, None);
    part.review();
    assert!(part.part.standing().takes_part);
}

#[test]
fn a_voter_does_not_campaign_while_the_others_hear_a_decider_and_sends_its_requests_through_them() {
    let mut part = Part::follower([hearing_a_decider(), hearing_a_decider()]);
    assert_eq!(part.review(), []);
    assert_eq!((part.part.route, part.part.standing().distance), (Route::Via(part.peers[0]), 3));
}

#[test]
fn a_vote_is_void_once_any_voter_has_met_another() {
    let mut part = Part::follower([elector(), elector()]);
    let first = part.canvass();
    part.vote(0, first.id, first.term, None);
    part.fixture.hear(part.peers[1], wire::Status { meetings: 1, ..elector() });
    assert_ne!(part.canvass().id, first.id);
    assert_eq!(part.part.office.term_number(), None);
}

#[test]
fn decisions_build_on_each_other_and_reach_the_store_only_with_a_majority() {
    let mut part = Part::decider();
    for (number, operation) in [(1, b"a"), (2, b"b"), (3, b"c")] {
        part.submit(number, operation);
        part.propose();
    }
    assert_eq!(part.stored(KEY), None);
    assert_eq!(part.accept(2), [Ok("a".into())]);
    assert_eq!(part.stored(KEY), Some(b"a".to_vec()));
    part.propose();
    assert_eq!(part.accept(3), [Ok("ab".into()), Ok("abc".into())]);
}

#[test]
fn a_decision_of_which_one_write_finds_no_room_writes_nothing() {
    let mut part = Part::decider();
    part.submit(1, b"");
    part.propose();
    assert_eq!(part.accept(2), [Err(RequestError::Full)]);
    assert_eq!(part.stored(KEY), None);
}

#[test]
fn a_new_decider_lets_an_inherited_proposal_take_effect_and_does_not_repeat_its_requests() {
    let mut old = Part::decider();
    old.submit(1, b"a");
    old.propose();
    let mut new = Part::follower([elector(), elector()]);
    new.fixture.pass(Duration::from_millis(100));
    let canvass = new.canvass();
    new.vote(0, canvass.id, canvass.term, Some(old.part.office.record.in_full()));
    new.review();
    // Both have the same id, so this is a copy of the old decider's request.
    assert_eq!(new.fixture.replica.config.id.0, u32::from(ME));
    new.submit(1, b"a");
    new.propose();
    assert_eq!(new.accept(1), []);
    new.propose();
    assert_eq!(new.accept(2), [Ok("a".into())]);
    assert_eq!([new.stored(KEY), new.stored(Key::new(b"other"))], [(); 2].map(|()| Some(b"a".to_vec())));
}
