use super::*;
use crate::node::fixture::{Fixture, drain, elector, voter};

const WANTED: Stamp = Stamp(1000);
const MANDATE: Mandate = Mandate { term: 7, doubts: 0, limit: Stamp::MAX };

struct Part {
    fences: Fences,
    fixture: Fixture,
    ids: Ids,
    peers: [ConnectionId; 2],
    mandate: Option<Mandate>,
}

impl Part {
    fn new(mandate: Option<Mandate>) -> Self {
        let mut fixture = Fixture::among(3);
        let peers = [1, 2].map(|member| fixture.connect(voter(member), elector()));
        peers.into_iter().for_each(|peer| fixture.sync(peer));
        fixture.replica.gate.want(WANTED);
        Self { fences: Fences::default(), fixture, ids: Ids::default(), peers, mandate }
    }

    fn advance(&mut self) -> Vec<Effect> {
        let mut effects = Effects::default();
        self.fences.advance(self.mandate, &self.fixture.cluster(), &mut self.ids, &mut effects);
        drain(&mut effects)
    }

    fn answer(&mut self, peer: usize, id: u64, closed: bool, skipped: &[u32]) -> Vec<Effect> {
        self.fences.take_fenced(self.peers[peer], wire::Fenced { id, closed, skipped: skipped.to_vec() });
        self.advance()
    }

    fn fence(&self, peer: usize, id: u64, stamp: Stamp, term: u64, silent: &[u32]) -> Effect {
        let fence = wire::Fence { id, stamp: stamp.0, term, silent: silent.to_vec() };
        Effect::SendInOrder(self.peers[peer], Frame::Fence(fence))
    }
}

#[test]
fn the_decider_announces_to_all_closes_with_a_majority_and_collects_from_that_majority() {
    let mut part = Part::new(Some(MANDATE));
    assert_eq!(part.advance(), [0, 1].map(|peer| part.fence(peer, 1, WANTED, 0, &[])));
    assert_eq!(part.answer(0, 1, false, &[]), []);
    assert_eq!(part.answer(1, 1, false, &[])[..2], [Effect::Close(WANTED), part.fence(0, 2, WANTED, 7, &[])]);
    assert_eq!(part.answer(0, 2, false, &[]), []);
    assert_eq!(part.answer(1, 2, true, &[]).len(), 2);
    assert_eq!(part.answer(0, 3, false, &[]), []);
    assert_eq!(part.answer(1, 3, false, &[]), [Effect::RaiseGate(WANTED)]);
}

#[test]
fn no_time_is_closed_that_a_later_decision_may_need() {
    let mut part = Part::new(Some(MANDATE));
    part.advance();
    part.answer(0, 1, false, &[]);
    part.mandate = Some(Mandate { limit: Stamp(500), ..MANDATE });
    assert_eq!(part.answer(1, 1, false, &[])[0], Effect::Close(Stamp(500)));
    assert_eq!(Part::new(None).advance(), []);
}

#[test]
fn a_gate_is_taken_over_only_with_the_changes_that_its_holder_has_left_out() {
    let mut part = Part::new(None);
    part.fixture.hear(part.peers[0], wire::Status { gate: WANTED.0, ..elector() });
    assert_eq!(part.advance().len(), 2);
    assert_eq!(part.answer(0, 1, false, &[2]), []);
    part.fixture.pass(PATIENCE);
    assert_eq!(part.advance(), [part.fence(0, 1, WANTED, 0, &[2])]);
    assert_eq!(part.answer(0, 1, false, &[]), [Effect::RaiseGate(WANTED)]);
}
