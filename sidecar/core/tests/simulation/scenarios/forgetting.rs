//! Deletes that are remembered or forgotten while some member is away.

use super::*;

#[test]
fn a_key_deleted_while_a_disk_was_away_stays_deleted() {
    for retention in [HOUR, 2 * SECOND] {
        check(
            Cluster { retention, ..with_disks() },
            &[
                StartAll,
                Settle,
                Put(A, "gone"),
                Put(A, "kept"),
                Put(A, "dir/gone"),
                Settle,
                Stop(C),
                Delete(A, "gone"),
                DeletePrefix(B, "dir/"),
                Wait(10 * SECOND),
                Start(C),
                AwaitReady(C),
                Expect(Absent(C, "gone")),
                Settle,
                Expect(Present(C, "kept")),
                Expect(Entries(A, 1)),
            ],
        );
    }
}

#[test]
fn a_deleted_value_is_not_served_by_a_joiner_whose_upstream_has_just_taken_a_newer_one() {
    for moment in (0..400).step_by(10) {
        check(
            Cluster { retention: 2 * SECOND, batch_interval: SECOND, ..with_disks() },
            &[
                StartAll,
                Settle,
                Put(A, "again"),
                Settle,
                Stop(C),
                Delete(A, "again"),
                Wait(10 * SECOND),
                Network { delay: 20, loss_percent: 0, window: 4096 },
                Start(C),
                Wait(moment),
                // The second write is held back for the interval.
                Put(A, "other"),
                Wait(1),
                Put(A, "again"),
                AwaitReady(C),
                Settle,
                Expect(Present(C, "again")),
            ],
        );
    }
}

#[test]
fn a_delete_is_remembered_until_the_writes_from_behind_a_cut_have_arrived() {
    check(
        Cluster { grace: 2 * SECOND, log_size: 16, batch_size: 4, ..Cluster::of(&[Core, Core]) },
        &[
            StartAll,
            Settle,
            Cut(A, B),
            Wait(4 * SECOND),
            fill(B, 500),
            DeletePrefix(A, "other/"),
            Wait(4 * SECOND),
            Network { delay: 100, loss_percent: 0, window: 256 },
            Heal,
            Settle,
            Expect(Entries(A, 500)),
        ],
    );
}

#[test]
fn an_edge_forgets_nothing_while_a_core_member_is_cut_off() {
    check(
        Cluster { grace: 2 * SECOND, ..Cluster::of(&[Core, Core, Edge]) },
        &[
            StartAll,
            Settle,
            Isolate(B),
            Wait(6 * SECOND),
            fill(B, 50),
            DeletePrefix(A, "other/"),
            Wait(8 * SECOND),
            Heal,
            Settle,
            Expect(Entries(C, 50)),
        ],
    );
}

#[test]
fn a_member_that_is_full_of_stale_values_sheds_them_and_joins() {
    let fill = |prefix| Fill { on: A, prefix, keys: 500, bytes: 500, ttl: None };
    check(
        Cluster { memory: Memory::Reject(256 << 10), retention: SECOND, ..with_disks() },
        &[
            StartAll,
            Settle,
            fill("old/"),
            Settle,
            Stop(C),
            DeletePrefix(A, "old/"),
            Wait(4 * SECOND),
            fill("new/"),
            Start(C),
            Settle,
            Expect(Present(C, "new/0")),
            Expect(Absent(C, "old/0")),
        ],
    );
}

#[test]
fn a_cold_start_after_the_retention_loses_nothing_that_was_stored() {
    check(
        Cluster { retention: 2 * SECOND, ..with_disks() },
        &[
            StartAll,
            Settle,
            fill(A, 200),
            Settle,
            Stop(A),
            Delete(B, "fill/0"),
            Put(B, "late"),
            Wait(5 * SECOND),
            Terminate(B),
            Stop(C),
            Stop(B),
            Wait(20 * SECOND),
            StartAll,
            AwaitReady(A),
            Expect(Absent(A, "fill/0")),
            Settle,
            Expect(Entries(A, 200)),
            Expect(NothingLost),
        ],
    );
}

#[test]
fn a_silence_that_has_not_timed_out_does_not_count_toward_a_short_grace() {
    for members in [&[Core; 3][..], &[Core, Core, Core, Edge]] {
        let short_lived = Fill { on: A, prefix: "gone/", keys: 2000, bytes: 8, ttl: Some(1) };
        check(
            Cluster { grace: SECOND, ..Cluster::of(members) },
            &[
                StartAll,
                Settle,
                Wait(5 * SECOND),
                Isolate(C),
                fill(C, 200),
                short_lived,
                DeletePrefix(A, "other/"),
                Wait(10 * SECOND),
                Expect(Shows(A, |counters, _| counters.forgotten == 0)),
                Heal,
                Settle,
                Expect(Entries(A, 200)),
            ],
        );
    }
}

#[test]
fn a_backlog_that_takes_longer_than_the_grace_to_arrive_is_not_buried() {
    let short_lived = Fill { on: A, prefix: "gone/", keys: 100, bytes: 8, ttl: Some(1) };
    check(
        Cluster { grace: SECOND, log_size: 256, batch_size: 1, ..three() },
        &[
            StartAll,
            Settle,
            Wait(3 * SECOND),
            Network { delay: 60, loss_percent: 0, window: 256 },
            fill(C, 1500),
            short_lived,
            DeletePrefix(A, "other/"),
            Settle,
            Expect(Entries(A, 1500)),
        ],
    );
}

#[test]
fn a_prefix_delete_takes_no_unrelated_write_from_an_edge_that_was_away_beyond_the_grace() {
    check(
        Cluster { grace: 2 * SECOND, lasting_prefixes: 1, ..Cluster::of(&[Core, Core, Edge]) },
        &[
            StartAll,
            Settle,
            Isolate(C),
            fill(C, 50),
            DeletePrefix(A, "other/"),
            Wait(20 * SECOND),
            Heal,
            Settle,
            Expect(Entries(A, 50)),
        ],
    );
}
