use super::*;
use crate::node::Loss;
use crate::node::fixture::{Fixture, ME, address, config, edge, ready, status, voter};
use crate::{Config, wire};

/// A joiner that discovery has told of these members.
fn joiner(members: &[u8]) -> (Membership, Fixture) {
    let (mut membership, mut fixture) =
        (Membership::default(), Fixture::new(Config { seeds: 1, ..config() }));
    fixture.discover(members, None);
    membership.start(fixture.now());
    fixture.me = membership.own_state();
    (membership, fixture)
}

fn choose(membership: &mut Membership, fixture: &mut Fixture) -> Option<ConnectionId> {
    membership.choose_upstream(&fixture.cluster());
    fixture.me = membership.own_state();
    fixture.arrange();
    fixture.me.upstream
}

fn phase<'a>(membership: &Membership, fixture: &'a Fixture) -> JoinPhase<'a> {
    membership.join_phase(&fixture.cluster()).expect("it is a joiner")
}

#[test]
fn a_majority_is_the_fewest_voters_that_leave_fewer_outside() {
    for voters in 1..=9 {
        let population = Population::of(&Fixture::among(voters).cluster());
        assert!((0..=voters).all(|count| population.is_majority(count) == (count > voters - count)));
    }
}

#[test]
fn a_voter_counts_until_it_says_farewell_and_an_edge_never() {
    let mut fixture = Fixture::new(config());
    let (lost, left) = (fixture.connect(voter(1), ready()), fixture.connect(voter(2), ready()));
    fixture.connect(edge(3), ready());
    assert_eq!(Population::of(&fixture.cluster()).voters(), 3);
    fixture.close(lost, Loss::Silent);
    fixture.close(left, Loss::Left);
    assert_eq!(Population::of(&fixture.cluster()).voters(), 2);
}

#[test]
fn a_voter_that_is_gone_before_discovery_tells_of_it_counts_once() {
    let mut fixture = Fixture::new(config());
    let lost = fixture.connect(voter(1), ready());
    fixture.close(lost, Loss::Silent);
    fixture.discover(&[ME, 1, 2], None);
    assert_eq!(Population::of(&fixture.cluster()).voters(), 3);
}

#[test]
fn a_joiner_prefers_a_ready_voter_and_keeps_it() {
    let (mut membership, mut fixture) = joiner(&[ME]);
    fixture.connect(voter(ME + 1), status(wire::State::Joining));
    assert_eq!(choose(&mut membership, &mut fixture), None);
    let founder = fixture.connect(voter(1), status(wire::State::Joining));
    assert_eq!(choose(&mut membership, &mut fixture), Some(founder));
    assert_eq!(phase(&membership, &fixture), JoinPhase::AwaitingFounder { upstream: "m1" });
    let whole = fixture.connect(voter(9), ready());
    assert_eq!(choose(&mut membership, &mut fixture), Some(whole));
    fixture.connect(voter(2), ready());
    assert_eq!(choose(&mut membership, &mut fixture), Some(whole));
}

#[test]
fn a_joiner_waits_for_the_leader_until_it_comes_or_fails_or_takes_too_long() {
    let leader = wire::Neighbour { member: Some(voter(1)), state: wire::State::Ready.into(), hot_edges: 0 };
    for outcome in ["comes", "fails", "takes too long"] {
        let (mut membership, mut fixture) = joiner(&[1, 2, ME]);
        let other = fixture.connect(voter(2), wire::Status { cores: Vec::new(), ..ready() });
        assert_eq!(choose(&mut membership, &mut fixture), None);
        fixture.hear(other, wire::Status { cores: vec![leader.clone()], ..ready() });
        assert_eq!(choose(&mut membership, &mut fixture), None);
        assert_eq!(phase(&membership, &fixture), JoinPhase::AwaitingLeader { leader: Some("m1") });
        let mut filler = other;
        match outcome {
            "comes" => filler = fixture.connect(voter(1), ready()),
            "fails" => {
                let attempt = fixture.dial(1);
                fixture.close(attempt, Loss::Refused);
            }
            _ => fixture.pass(Duration::from_secs(2)),
        }
        assert_eq!(choose(&mut membership, &mut fixture), Some(filler), "it {outcome}");
    }
}

#[test]
fn a_joiner_is_complete_when_filled_unless_another_member_has_given_it_entries_since() {
    let (mut membership, mut fixture) = joiner(&[1, ME]);
    let (upstream, other) = (fixture.connect(voter(1), ready()), fixture.connect(voter(2), ready()));
    choose(&mut membership, &mut fixture);
    assert_eq!(phase(&membership, &fixture), JoinPhase::Filling { upstream: "m1" });
    fixture.sync(upstream);
    fixture.replication.check_again(upstream, Some(upstream));
    assert_eq!(phase(&membership, &fixture), JoinPhase::Complete);
    fixture.replication.check_again(other, Some(upstream));
    assert_eq!(phase(&membership, &fixture), JoinPhase::Verifying { upstream: "m1" });
}

#[test]
fn a_joiner_that_may_hold_forgotten_values_offers_them_before_it_is_ready() {
    let (mut membership, mut fixture) = joiner(&[1, ME]);
    let upstream = fixture.connect(voter(1), ready());
    choose(&mut membership, &mut fixture);
    fixture
        .end_round(upstream, wire::End { deep: true, whole: true, reciprocate: true, ..Default::default() });
    assert!(!membership.finish_join(&fixture.cluster(), &mut Effects::default()));
    fixture.run_round(upstream);
    assert!(membership.finish_join(&fixture.cluster(), &mut Effects::default()));
    assert_eq!(membership.state(), State::Ready);
}

#[test]
fn a_read_only_member_without_seeds_is_alone_and_complete() {
    let (mut membership, fixture) =
        (Membership::default(), Fixture::new(Config { read_only: true, ..config() }));
    membership.start(fixture.now());
    assert_eq!(phase(&membership, &fixture), JoinPhase::Complete);
}

#[test]
fn voters_are_a_majority_only_if_they_are_one_by_the_count_of_each() {
    let mut fixture = Fixture::among(3);
    let population = Population::of(&fixture.cluster());
    let mut is_majority_with = |member, counts| {
        fixture.connect(voter(member), wire::Status { population: counts, ..ready() });
        population.is_majority_with(fixture.connections.roster().iter())
    };
    assert_eq!(
        [is_majority_with(1, 5), is_majority_with(2, 7), is_majority_with(3, 4)],
        [false, false, true]
    );
}

#[test]
fn a_founder_waits_longer_for_a_silent_address_than_for_one_that_refuses() {
    for (loss, seconds) in [(Loss::Refused, 3), (Loss::Silent, 60)] {
        let (membership, mut fixture) = joiner(&[ME, 6, 7]);
        let follower =
            fixture.connect(voter(6), wire::Status { source: ME.into(), ..status(wire::State::Joining) });
        assert_eq!(phase(&membership, &fixture), JoinPhase::Merging { joiner: "m6" });
        fixture.sync(follower);
        fixture.run_round(follower);
        let attempt = fixture.dial(7);
        fixture.close(attempt, loss.clone());
        fixture.pass(Duration::from_secs(seconds - 1));
        assert_eq!(
            phase(&membership, &fixture),
            JoinPhase::AwaitingAbsent { address: address(7), loss: Some(&loss) }
        );
        fixture.pass(Duration::from_secs(1));
        assert_eq!(phase(&membership, &fixture), JoinPhase::Complete);
    }
}

#[test]
fn a_minority_never_founds_a_cluster() {
    let (membership, mut fixture) = joiner(&[]);
    assert_eq!(phase(&membership, &fixture), JoinPhase::Discovering);
    fixture.discover(&[ME], Some(2));
    fixture.pass(Duration::from_hours(1));
    assert_eq!(phase(&membership, &fixture), JoinPhase::AwaitingVoters { present: 1, population: 2 });
}

#[test]
fn a_member_that_has_dropped_entries_fills_nobody() {
    let effects = &mut Effects::default();
    let [mut ready, mut leaving] = [(); 2].map(|()| Membership::default());
    ready.enter(Life::Ready, effects);
    leaving.enter(Life::Ready, effects);
    leaving.begin_leaving(Duration::ZERO, effects);
    for (membership, state) in [(&mut ready, State::Joining), (&mut leaving, State::Leaving)] {
        assert!(membership.own_state().is_verified);
        membership.note_dropped_entries(Duration::ZERO, effects);
        assert_eq!((membership.state(), membership.own_state().is_verified), (state, false));
    }
}

#[test]
fn nothing_is_forgettable_until_every_voter_has_been_heard_for_the_grace() {
    let (mut membership, mut fixture) =
        (Membership { life: Life::Ready, ..Membership::default() }, Fixture::among(2));
    let peer = fixture.connect(voter(1), wire::Status { received: 7, ..ready() });
    fixture.sync(peer);
    membership.note_step(&fixture.cluster());
    assert_eq!(membership.forgettable_before(&fixture.cluster()), Some(Seq(0)));
    fixture.pass(config().tombstone_grace);
    assert_eq!(membership.forgettable_before(&fixture.cluster()), Some(Seq(7)));
    fixture.close(peer, Loss::Silent);
    membership.note_step(&fixture.cluster());
    assert_eq!(membership.forgettable_before(&fixture.cluster()), Some(Seq(0)));
}
