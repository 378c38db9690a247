//! Atomic operations, while members race, freeze, restart or lose links.

use super::*;

const TURNS: Load = Load::Turns { pause: 10 };

fn count(clients: usize, total: u64) -> Step {
    Run(Load::Increments { clients, total })
}

#[test]
fn decisions_resume_within_three_seconds_of_a_freeze_and_none_is_left_undecided() {
    for frozen in [A, B, C] {
        check(
            Cluster { peer_timeout: 10 * SECOND, ..Cluster::of(&[Core, Core, Core, Edge, Edge]) },
            &[
                StartAll,
                Settle,
                Run(TURNS),
                Wait(100),
                Freeze(frozen),
                Expect(Decisions(3 * SECOND)),
                Thaw(frozen),
                Settle,
                Expect(Undecided(0)),
            ],
        );
    }
}

#[test]
fn decisions_go_on_through_every_member_when_one_link_is_cut() {
    for cores in [3, 5] {
        for (one, other) in (0..cores).flat_map(|one| (0..one).map(move |other| (one, other))) {
            check(
                Cluster::of(&vec![Core; cores]),
                &[
                    StartAll,
                    Settle,
                    count(5, 2000),
                    Wait(100),
                    Cut(one, other),
                    AwaitLoad,
                    Heal,
                    Settle,
                    Expect(Counted(2000)),
                ],
            );
        }
    }
}

#[test]
fn decisions_go_on_when_only_one_member_reaches_a_majority() {
    for hub in [A, C, E] {
        let others = || (0..5).filter(|id| *id != hub);
        let cuts = others().flat_map(|one| others().map(move |other| Cut(one, other)));
        let steps = [StartAll, Settle, Run(TURNS)].into_iter().chain(cuts);
        let steps = steps.chain([Wait(SECOND), Expect(Decisions(5 * SECOND)), Heal, Settle]);
        check(Cluster::of(&[Core; 5]), &Vec::from_iter(steps));
    }
}

#[test]
fn a_member_that_does_not_notice_a_break_replaces_nothing_that_the_others_decided() {
    for lone in [A, B, C] {
        check(
            three(),
            &[StartAll, Settle, Run(TURNS), Wait(100), Sever(lone), Wait(8 * SECOND), Heal, Settle],
        );
    }
}

#[test]
fn an_increment_is_answered_once_although_its_decider_crashes() {
    for (crashed, asked) in [(A, B), (B, C), (C, A)] {
        for moment in 0..8 {
            let steps =
                [Increment(asked), Wait(moment), Crash(crashed), AwaitLoad, Settle, Expect(Counted(1))];
            check(three(), &[&[StartAll, Settle], &steps[..]].concat());
        }
    }
}

#[test]
fn a_member_that_has_restarted_makes_no_majority_with_one_that_missed_decisions() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            Isolate(C),
            Wait(4 * SECOND),
            Increment(A),
            AwaitLoad,
            Crash(B),
            Heal,
            Isolate(A),
            Start(B),
            AwaitReady(B),
            Increment(C),
            AwaitLoad,
            Expect(Refusals(1)),
            Heal,
            Settle,
            Expect(Counted(1)),
        ],
    );
}

#[test]
fn decisions_start_anew_when_a_majority_has_lost_its_state() {
    for members in [&[Core; 2][..], &[Core; 3]] {
        let steps =
            [Increment(A), AwaitLoad, Settle, Crash(B), Crash(members.len() - 1), Start(B), AwaitReady(B)];
        let steps = [&[StartAll, Settle], &steps[..], &[Increment(B), AwaitLoad, Settle, Expect(Counted(2))]];
        check(Cluster::of(members), &steps.concat());
    }
}

#[test]
fn ten_thousand_increments_give_ten_thousand_across_a_rolling_restart() {
    let roll = [Replace(C), Replace(B), Replace(A), AwaitLoad, Settle, Expect(Counted(10_000))];
    check(three(), &[&[StartAll, Settle, count(30, 10_000), Wait(SECOND)], &roll[..]].concat());
}

#[test]
fn an_edge_goes_on_deciding_while_its_core_member_is_slow_to_leave() {
    let cluster = Cluster { peer_timeout: 10 * SECOND, ..Cluster::of(&[Core, Core, Core, Core, Core, Edge]) };
    let edge = 5;
    let start = [Cut(edge, B), Cut(edge, C), Cut(edge, D), Cut(edge, E), StartAll, Settle, Heal];
    let leave = [
        Appoint(B),
        Cut(A, C),
        Terminate(A),
        Wait(100),
        Increment(edge),
        AwaitLoad,
        Expect(Undecided(0)),
        Expect(Refusals(0)),
    ];
    check(cluster, &[&start[..], &leave[..]].concat());
}

#[test]
fn a_connection_that_replaces_one_in_use_leaves_nothing_undecided() {
    let weather = Network { delay: 20, loss_percent: 10, window: 4096 };
    let resets =
        [ResetConnections(A, B), Wait(300), ResetConnections(C, B), Wait(300), ResetConnections(C, A)];
    let end = [Replace(B), AwaitLoad, Settle, Expect(Counted(1000))];
    check(three(), &[&[weather, StartAll, Settle, count(30, 1000), Wait(300)], &resets[..], &end].concat());
}

#[test]
fn decisions_stay_in_order_while_the_cluster_shrinks_and_grows() {
    let scale = [ScaleIn(E), ScaleIn(D), Wait(300), ScaleOut(D), AwaitReady(D), ScaleOut(E), AwaitReady(E)];
    let end = [Settle, Expect(Undecided(0))];
    check(Cluster::of(&[Core; 5]), &[&[StartAll, Settle, Run(TURNS), Wait(300)], &scale[..], &end].concat());
}

#[test]
fn of_racing_creates_one_wins() {
    check(
        Cluster::of(&[Core, Core, Core, Edge]),
        &[StartAll, Settle, RaceToCreate("prize", 10), AwaitLoad, Expect(Winners(1)), Expect(Refusals(0))],
    );
}

#[test]
fn a_minority_refuses_atomic_writes_and_takes_plain_ones() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            Isolate(A),
            Wait(5 * SECOND),
            Increment(A),
            Increment(B),
            Put(A, "k"),
            AwaitLoad,
            Expect(Refusals(1)),
            Heal,
            Settle,
            Expect(Counted(1)),
            Expect(Present(B, "k")),
        ],
    );
}
