//! Edges that hold what is read on them.

use super::*;

/// The edge, D, follows A.
fn following_a(role: Role, steps: &[Step]) {
    let opening =
        [Cut(D, B), Cut(D, C), StartAll, Settle, Heal, Put(A, "key"), Put(A, "pinned/flag"), Wait(100)];
    check(Cluster::of(&[Core, Core, Core, role]), &[&opening, steps, &[Heal, Settle]].concat());
}

#[test]
fn an_edge_holds_what_it_has_read_and_what_is_pinned() {
    following_a(
        HotEdge,
        &[
            Expect(Present(D, "pinned/flag")),
            Expect(Absent(D, "pinned/other")),
            Expect(Unknown(D, "key")),
            Read(D, "key"),
            Read(D, "none"),
            Expect(Present(D, "key")),
            Expect(Absent(D, "none")),
            PutAcked(B, "none", Ack::All),
            Expect(Present(D, "none")),
            DeletePrefix(C, "k"),
            Wait(100),
            Read(D, "key"),
            Expect(Absent(D, "key")),
            Displace(D),
            Expect(Unknown(D, "key")),
            Expect(Present(D, "pinned/flag")),
        ],
    );
}

#[test]
fn a_dropped_key_is_not_fetched_from_a_core_member_that_lags() {
    for role in [HotEdge, ReadOnlyHotEdge] {
        following_a(
            role,
            &[
                Cut(C, A),
                Cut(C, B),
                Delete(A, "key"),
                Read(D, "key"),
                Displace(D),
                Displace(D),
                Expect(Unknown(D, "key")),
                Cut(D, B),
                FailOver(D),
                Wait(SECOND),
                Read(D, "key"),
                Expect(Unknown(D, "key")),
            ],
        );
    }
}

#[test]
fn a_core_member_that_is_left_alone_takes_over_edges_of_which_it_knows_all() {
    following_a(
        HotEdge,
        &[
            Displace(D),
            Crash(A),
            Crash(B),
            Wait(5 * SECOND),
            Read(D, "key"),
            Expect(Present(D, "key")),
            StartAll,
        ],
    );
}

#[test]
fn what_only_the_lost_core_member_had_is_handed_to_the_next() {
    following_a(
        HotEdge,
        &[
            Cut(A, B),
            Cut(A, C),
            Put(A, "late"),
            Read(D, "late"),
            Put(D, "own"),
            Displace(D),
            Crash(A),
            Wait(5 * SECOND),
            Expect(Present(B, "late")),
            Expect(Present(C, "own")),
            StartAll,
        ],
    );
}

#[test]
fn an_edge_that_is_cut_off_keeps_its_writes_and_learns_what_it_has_missed() {
    following_a(
        HotEdge,
        &[
            Read(D, "key"),
            Isolate(D),
            Put(D, "own"),
            Delete(A, "key"),
            Delete(A, "pinned/flag"),
            Put(A, "pinned/new"),
            Displace(D),
            Wait(5 * SECOND),
            Expect(Stale(D, 3 * SECOND)),
            Expect(Present(D, "pinned/flag")),
            Heal,
            Wait(5 * SECOND),
            Expect(Present(B, "own")),
            Expect(Absent(D, "pinned/flag")),
            Expect(Present(D, "pinned/new")),
        ],
    );
}

#[test]
fn a_delete_stays_when_the_next_value_finds_no_room() {
    following_a(
        HotEdge,
        &[
            Read(D, "key"),
            Cut(A, B),
            Cut(A, C),
            Delete(A, "key"),
            Wait(100),
            Read(D, "key"),
            Displace(D),
            PutLarge(A, "key", 4000, Ack::Local),
            Wait(100),
            Expect(Unknown(D, "key")),
            FailOver(D),
            Wait(2 * SECOND),
            Read(D, "key"),
            Expect(Absent(D, "key")),
        ],
    );
}

#[test]
fn a_forgotten_delete_reaches_an_edge_although_an_older_prefix_delete_is_remembered() {
    let members = [Core, Core, Core, HotEdge];
    check(
        Cluster { grace: SECOND, lasting_prefixes: 4, ..Cluster::of(&members) },
        &[
            StartAll,
            Settle,
            DeletePrefix(A, "k"),
            Wait(100),
            PutAcked(A, "key", Ack::All),
            Read(D, "key"),
            Isolate(D),
            Delete(A, "key"),
            Wait(15 * SECOND),
            Expect(Shows(A, |counters, _| counters.forgotten == 1)),
            Heal,
            Settle,
            Expect(Absent(D, "key")),
        ],
    );
}

#[test]
fn a_write_that_was_given_up_for_room_is_not_confirmed_by_a_core_member_that_lacks_it() {
    following_a(
        HotEdge,
        &[
            Cut(A, B),
            Cut(A, C),
            PutAwaited(D, "key", Ack::Quorum),
            Displace(D),
            PutLarge(A, "key", 4000, Ack::Local),
            Wait(100),
            FailOver(D),
            Wait(6 * SECOND),
            Expect(Unconfirmed(1)),
        ],
    );
}

#[test]
fn a_read_only_edge_keeps_a_delete_that_its_new_core_member_lacks() {
    following_a(
        ReadOnlyHotEdge,
        &[
            Cut(A, B),
            Cut(A, C),
            Delete(A, "key"),
            Read(D, "key"),
            FailOver(D),
            Wait(5 * SECOND),
            Displace(D),
            Displace(D),
            Read(D, "key"),
            Expect(Absent(D, "key")),
        ],
    );
}

#[test]
fn edges_return_to_a_core_member_that_was_away() {
    let cluster = Cluster::of(&[[Core; 3].as_slice(), &[HotEdge; 30]].concat());
    let has_its_share = Shows(A, |_, gauges| (2 + 7..=2 + 13).contains(&gauges.peers));
    check(
        cluster,
        &[StartAll, Settle, Crash(A), Wait(5 * SECOND), Start(A), Wait(40 * SECOND), Expect(has_its_share)],
    );
}
