use std::time::Duration;

use super::*;
use crate::node::fixture::{Fixture, ME, address, config, hello, ready, voter};
use crate::node::membership::Population;
use crate::wire::frame::Body as Frame;

fn greet(fixture: &mut Fixture, on: ConnectionId, hello: wire::Hello) -> Result<Option<Greeting>, Loss> {
    fixture.connections.greet(on, hello, &fixture.replica, &mut fixture.events)
}

fn to_dial(fixture: &mut Fixture) -> Vec<SocketAddr> {
    fixture.connections.to_dial(fixture.me, &fixture.replica, &mut fixture.dice)
}

#[test]
fn the_dialer_is_the_one_to_hang_up_on_another_cluster() {
    let mut fixture = Fixture::new(config());
    let foreign = wire::Hello { cluster: "other".into(), ..hello(voter(1)) };
    let (dialed, accepted) = (fixture.dial(1), fixture.accept());
    assert_eq!(greet(&mut fixture, dialed, foreign.clone()).err(), Some(Loss::OtherCluster("other".into())));
    assert!(matches!(greet(&mut fixture, accepted, foreign), Ok(None)));
    assert_eq!(fixture.connections.hear(accepted, State::Ready, Duration::ZERO), Stage::Dismissed);
}

#[test]
fn of_two_connections_the_one_that_the_smaller_name_dialed_is_kept() {
    for (member, ours_is_kept) in [(ME + 1, true), (ME - 1, false)] {
        let mut fixture = Fixture::new(config());
        let (theirs, ours) = (fixture.connect(voter(member), ready()), fixture.dial(member));
        let displaces = greet(&mut fixture, ours, hello(voter(member))).map(|greeting| greeting?.displaces);
        assert_eq!(
            displaces,
            if ours_is_kept { Ok(Some((theirs, Loss::Unneeded))) } else { Err(Loss::Unneeded) }
        );
    }
}

#[test]
fn a_member_that_has_restarted_displaces_its_earlier_run() {
    let mut fixture = Fixture::new(config());
    let (earlier, later) = (fixture.connect(voter(1), ready()), fixture.dial(1));
    let greeting = greet(&mut fixture, later, hello(wire::Member { id: 77, ..voter(1) })).unwrap().unwrap();
    assert!(matches!(greeting.displaces, Some((connection, Loss::Broken(_))) if connection == earlier));
}

#[test]
fn a_core_member_dials_every_other_address_and_an_edge_one_at_a_time() {
    let mut core = Fixture::new(config());
    core.discover(&[1, 2, 3, ME], None);
    core.connect(voter(2), ready());
    assert_eq!(to_dial(&mut core), [address(1), address(3)]);

    let mut edge = Fixture::new(Config { edge: true, ..config() });
    edge.discover(&[1, 2], None);
    assert_eq!(to_dial(&mut edge).len(), 1);
    edge.dial(1);
    assert_eq!(to_dial(&mut edge), []);
    edge.pass(Duration::from_secs(1));
    assert_eq!(to_dial(&mut edge), [address(2)]);
}

#[test]
fn a_failing_address_is_dialed_again_after_a_pause_and_reported_once() {
    let mut fixture = Fixture::new(config());
    fixture.discover(&[1], None);
    for _ in 0..8 {
        let connection = fixture.dial(1);
        fixture.close(connection, Loss::Refused);
        assert_eq!(to_dial(&mut fixture), []);
        fixture.pass(Duration::from_secs(2));
        assert_eq!(to_dial(&mut fixture), [address(1)]);
    }
    assert_eq!(fixture.events.iter().filter(|event| matches!(event, Event::Unreachable { .. })).count(), 1);
}

#[test]
fn a_parked_connection_is_woken_once() {
    let mut fixture = Fixture::new(config());
    let connection = fixture.connect(voter(1), ready());
    let Fixture { connections, events, .. } = &mut fixture;
    connections.send(connection, Frame::Farewell(wire::Farewell {}), events);
    connections.send(connection, Frame::Farewell(wire::Farewell {}), events);
    assert_eq!(std::mem::take(events), [Event::Wake(connection)]);
    connections.outlet(connection).unwrap().park();
    connections.wake_all(events);
    connections.wake_all(events);
    assert_eq!(*events, [Event::Wake(connection)]);
}

#[test]
fn silence_ends_a_connection_and_any_frame_keeps_it() {
    let mut fixture = Fixture::new(config());
    let (silent, heard) = (fixture.connect(voter(1), ready()), fixture.connect(voter(2), ready()));
    let handshake = fixture.accept();
    fixture.pass(config().peer_timeout + Duration::from_millis(1));
    fixture.connections.hear(heard, State::Ready, fixture.now());
    let lost = vec![(handshake, Loss::Silent), (silent, Loss::Silent)];
    assert_eq!(
        fixture.connections.overdue(&fixture.replica, |_| false),
        Overdue { lost, heartbeats: vec![heard] }
    );
}

fn seed(addresses: &[&str]) -> BTreeSet<SocketAddr> {
    addresses.iter().map(|address| address.parse().unwrap()).collect()
}

fn with_seeds(seeds: &[BTreeSet<SocketAddr>]) -> Fixture {
    let mut fixture = Fixture::new(Config { seeds: seeds.len(), ..config() });
    let addresses = seeds.iter().flatten().copied().collect();
    fixture.connections.discover(&addresses, None, seeds, &fixture.replica.config);
    fixture
}

fn population(fixture: &Fixture) -> usize {
    Population::of(&fixture.cluster()).voters()
}

fn dial_at(fixture: &mut Fixture, address: &str) -> ConnectionId {
    let (connection, now) = (fixture.accept(), fixture.now());
    fixture.connections.dial(
        connection,
        address.parse().unwrap(),
        wire::Hello::default(),
        now,
        &mut fixture.events,
    );
    connection
}

fn meet_at(fixture: &mut Fixture, address: &str, member: wire::Member) {
    let connection = dial_at(fixture, address);
    greet(fixture, connection, hello(member)).unwrap();
}

#[test]
fn a_seed_stands_for_as_many_members_as_it_has_addresses_of_one_family() {
    let me = seed(&["192.0.2.5:7071", "[2001:db8::5]:7071"]);
    let one = seed(&["192.0.2.1:7071", "[2001:db8::1]:7071"]);
    let many = seed(&["192.0.2.2:7071", "192.0.2.3:7071", "[2001:db8::2]:7071", "[2001:db8::3]:7071"]);
    for (seeds, voters) in [
        (vec![me.clone(), one.clone()], 2),
        (vec![me.clone(), one.clone(), seed(&["192.0.2.1:7071"])], 2),
        (vec![me.clone(), one.clone(), seed(&[])], 3),
        (vec![me.clone(), seed(&["192.0.2.1:7071"]), seed(&["[2001:db8::2]:7071"])], 3),
        (vec![me.clone(), one, many.clone()], 4),
        (vec![&me | &many], 3),
    ] {
        assert_eq!(population(&with_seeds(&seeds)), voters, "{seeds:?}");
    }

    let mut fixture = with_seeds(&[&me | &many]);
    meet_at(&mut fixture, "192.0.2.2:7071", voter(2));
    assert_eq!(population(&fixture), 3);
    meet_at(&mut fixture, "[2001:db8::3]:7071", voter(3));
    assert_eq!(population(&fixture), 3);
}

#[test]
fn a_member_with_two_addresses_is_absent_once_and_has_stopped_only_if_both_refuse() {
    let addresses = ["192.0.2.1:7071", "[2001:db8::1]:7071"];
    for was_met in [false, true] {
        let mut fixture = with_seeds(&[seed(&addresses)]);
        addresses.iter().filter(|_| was_met).for_each(|address| meet_at(&mut fixture, address, voter(1)));
        for (losses, has_stopped) in
            [([Loss::Refused, Loss::Silent], false), ([Loss::Refused, Loss::Refused], true)]
        {
            for (address, loss) in addresses.into_iter().zip(losses) {
                let connection = dial_at(&mut fixture, address);
                fixture.close(connection, loss);
            }
            let absent = fixture.connections.directory().absent(fixture.connections.roster());
            let stopped: Vec<_> =
                absent.map(|(_, trouble)| trouble.is_some_and(Trouble::is_refusal)).collect();
            assert_eq!(stopped, [has_stopped]);
        }
    }
}

#[test]
fn a_member_that_advertises_the_address_of_another_does_not_hide_it() {
    let mut fixture = with_seeds(&[seed(&["192.0.2.1:7071"]), seed(&["192.0.2.2:7071"])]);
    let mistaken = wire::Member { address: address(1).to_string(), ..voter(2) };
    fixture.connect(mistaken.clone(), ready());
    let connection = dial_at(&mut fixture, "192.0.2.2:7071");
    let _ = greet(&mut fixture, connection, hello(mistaken));
    assert_eq!((population(&fixture), to_dial(&mut fixture)), (3, vec![address(1)]));
}

#[test]
fn a_restart_at_another_address_is_taken_once_the_earlier_run_misses_its_heartbeats() {
    let mut fixture = Fixture::new(config());
    let earlier = fixture.connect(voter(1), ready());
    let moved = hello(wire::Member { id: 77, address: address(2).to_string(), ..voter(1) });
    let (first, second) = (fixture.accept(), fixture.accept());
    assert!(matches!(greet(&mut fixture, first, moved.clone()), Ok(None)));
    fixture.pass(Duration::from_millis(1300));
    let displaces = greet(&mut fixture, second, moved).unwrap().unwrap().displaces;
    assert_eq!(displaces.map(|(connection, _)| connection), Some(earlier));
}
