//! Two processes that were given one name.

use super::*;

const WHY: &str = "give each member its own --name";

#[test]
fn the_later_of_two_namesakes_waits_until_the_name_is_free_and_disturbs_nobody() {
    for role in [Core, Edge] {
        check(
            Cluster { namesakes: Some((C, D)), ..Cluster::of(&[Core, Core, Core, role]) },
            &[
                Start(A),
                Start(B),
                Start(C),
                Settle,
                Start(D),
                Wait(20 * SECOND),
                Expect(WaitsFor(D, WHY)),
                PutAcked(A, "a", Ack::Quorum),
                Expect(Unconfirmed(0)),
                Expect(Shows(C, |counters, _| counters.sessions_lost == 0)),
                Stop(C),
                AwaitReady(D),
                Expect(Present(D, "a")),
            ],
        );
    }
}

#[test]
fn of_two_namesakes_that_start_together_one_forms_the_cluster() {
    for kubernetes in [true, false] {
        check(
            Cluster { namesakes: Some((B, C)), kubernetes, ..three() },
            &[
                StartAll,
                AwaitReady(A),
                Wait(10 * SECOND),
                PutAcked(A, "a", Ack::Quorum),
                Expect(Unconfirmed(0)),
                Expect(Shows(A, |counters, gauges| counters.sessions_lost <= 2 && gauges.peers == 1)),
            ],
        );
    }
}

#[test]
fn an_edge_gives_way_to_a_core_member_of_its_name() {
    check(
        Cluster { namesakes: Some((C, D)), ..Cluster::of(&[Core, Core, Core, Edge]) },
        &[
            Start(A),
            Start(B),
            Start(D),
            Settle,
            Start(C),
            AwaitReady(C),
            Wait(10 * SECOND),
            Expect(WaitsFor(D, WHY)),
        ],
    );
}
