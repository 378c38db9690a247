//! Members that are cut off or fall behind, and agree again.

use super::*;

#[test]
fn writes_in_one_millisecond_on_both_sides_of_a_cut_have_one_winner() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            Isolate(A),
            Put(A, "put"),
            Put(B, "put"),
            Put(A, "mixed"),
            Delete(B, "mixed"),
            Wait(5 * SECOND),
            Heal,
            Settle,
            Expect(Present(C, "put")),
        ],
    );
}

#[test]
fn a_frozen_member_catches_up_after_the_log_has_overflowed() {
    check(
        Cluster { log_size: 32, ..three() },
        &[
            StartAll,
            Settle,
            Network { delay: 1, loss_percent: 0, window: 512 },
            Freeze(C),
            fill(A, 500),
            fill(B, 300),
            Thaw(C),
            Settle,
            Expect(Entries(C, 500)),
            Expect(Shows(A, |counters, _| counters.log_overflows > 0)),
        ],
    );
}

#[test]
fn writes_go_around_a_broken_link() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            Cut(A, B),
            Put(A, "early"),
            Wait(5 * SECOND),
            PutAcked(A, "late", Ack::All),
            Expect(Present(B, "late")),
            Settle,
            Expect(Entries(B, 2)),
        ],
    );
}

#[test]
fn a_member_knows_that_it_is_stale_before_its_connections_time_out_and_tells_its_edges() {
    check(
        Cluster::of(&[Core, Core, Core, Edge]),
        &[
            Cut(D, A),
            Cut(D, B),
            StartAll,
            Settle,
            Cut(A, C),
            Wait(10 * SECOND),
            Expect(Fresh(C)),
            Expect(Fresh(D)),
            Cut(B, C),
            Wait(3 * SECOND + 1),
            Expect(Stale(C, 3 * SECOND)),
            Wait(7 * SECOND),
            Expect(Stale(D, 7 * SECOND)),
            Expect(Fresh(A)),
            Heal,
            Settle,
            Freeze(A),
            Wait(4 * SECOND),
            Expect(Stale(A, 4 * SECOND)),
            Thaw(A),
            Settle,
        ],
    );
}

#[test]
fn a_write_that_reached_an_edges_next_core_member_from_its_last_is_confirmed_only_by_those_that_have_it() {
    const EDGE: Id = 5;
    for role in [Edge, HotEdge] {
        let alone = [B, C, D, E].map(|core| Cut(EDGE, core));
        let steps = [
            StartAll,
            Settle,
            Heal,
            Block(A, C),
            Block(A, D),
            Block(A, E),
            Cut(EDGE, C),
            Cut(EDGE, D),
            Cut(EDGE, E),
            PutAwaited(EDGE, "key", Ack::Quorum),
            Wait(50),
            FailOver(EDGE),
            Wait(6 * SECOND),
            Expect(Unconfirmed(0)),
        ];
        let cluster = Cluster::of(&[Core, Core, Core, Core, Core, role]);
        check(Cluster { peer_timeout: 10 * SECOND, ..cluster }, &[&alone[..], &steps].concat());
    }
}

#[test]
fn a_lone_member_is_never_stale() {
    check(Cluster::of(&[Core]), &[StartAll, Settle, Freeze(A), Wait(10 * SECOND), Expect(Fresh(A))]);
}

#[test]
fn a_member_that_is_cut_off_does_not_confirm_all_by_itself() {
    check(
        three(),
        &[StartAll, Settle, Isolate(C), Wait(5 * SECOND), PutAcked(C, "k", Ack::All), Heal, Settle],
    );
}
