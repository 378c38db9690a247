//! Faults that users meet, each written out and played with several seeds.

use covey_core::Ack;

use crate::play::play;
use crate::script::Outcome::*;
use crate::script::Role::*;
use crate::script::Step::*;
use crate::script::*;
use crate::search::seeds;

const MIXED: Load = Load::Mixed { keys: 60, pause: 10 };

fn three() -> Cluster {
    Cluster::of(&[Core; 3])
}

fn with_disks() -> Cluster {
    Cluster { disks: true, ..three() }
}

fn fill(on: Id, keys: usize) -> Step {
    Fill { on, prefix: "fill/", keys, bytes: 8, ttl: None }
}

#[track_caller]
pub fn check(cluster: Cluster, steps: &[Step]) {
    let scenario = Scenario { cluster, steps: steps.to_vec() };
    for seed in seeds(0..4) {
        if let Err(failure) = play(&scenario, seed) {
            panic!("seed {seed}, {failure}");
        }
    }
}

#[test]
fn members_that_start_together_form_one_cluster_and_replicate() {
    for kubernetes in [true, false] {
        check(
            Cluster { kubernetes, ..three() },
            &[
                StartAll,
                Settle,
                PutAcked(A, "a", Ack::All),
                Expect(Present(C, "a")),
                Put(B, "b"),
                Delete(C, "a"),
                Settle,
                Expect(Entries(A, 1)),
            ],
        );
    }
}

#[test]
fn a_joiner_is_not_ready_while_discovery_is_empty() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            fill(A, 500),
            Stop(B),
            Isolate(B),
            HideAddresses,
            Start(B),
            Wait(30 * SECOND),
            Expect(NotReady(B)),
            Heal,
            AwaitReady(B),
            Expect(Entries(B, 500)),
        ],
    );
}

#[test]
fn writes_during_a_bootstrap_reach_the_joiner() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            fill(A, 1000),
            Network { delay: 20, loss_percent: 0, window: 1024 },
            Run(MIXED),
            Replace(C),
            Settle,
            Expect(NothingLost),
        ],
    );
}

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
fn a_key_expires_at_its_first_deadline_however_often_it_is_handed_on() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            PutFor(A, "k", 20 * SECOND),
            Replace(A),
            Replace(B),
            Replace(C),
            Expect(Present(C, "k")),
            Wait(20 * SECOND),
            Expect(Entries(A, 0)),
            Expect(Entries(C, 0)),
        ],
    );
}

#[test]
fn expired_keys_give_their_memory_back_and_need_no_repair() {
    check(
        Cluster { grace: SECOND, repair_interval: SECOND, log_size: 64, ..with_disks() },
        &[
            StartAll,
            Settle,
            Fill { on: A, prefix: "", keys: 2000, bytes: 100, ttl: Some(5 * SECOND) },
            Wait(12 * SECOND),
            Replace(B),
            Wait(5 * SECOND),
            Settle,
            Expect(Shows(B, |counters, gauges| {
                counters.repaired + counters.bootstrapped == 0 && gauges.memory_bytes < 4096
            })),
            Expect(Shows(A, |counters, gauges| counters.expired == 2000 && gauges.memory_bytes < 4096)),
        ],
    );
}

#[test]
fn ten_times_the_limit_leaves_all_members_bounded_and_alike() {
    check(
        Cluster { memory: Memory::Evict(256 << 10), repair_interval: SECOND, ..three() },
        &[
            StartAll,
            Settle,
            Fill { on: A, prefix: "", keys: 5000, bytes: 500, ttl: None },
            Settle,
            Expect(Present(B, "4999")),
            Expect(Shows(B, |_, gauges| gauges.entries > 250)),
        ],
    );
}

#[test]
fn a_full_member_that_rejects_keeps_all_that_it_has() {
    check(
        Cluster { memory: Memory::Reject(256 << 10), ..three() },
        &[
            StartAll,
            Settle,
            Fill { on: A, prefix: "", keys: 1000, bytes: 500, ttl: None },
            Settle,
            Replace(B),
            Settle,
            Expect(Present(B, "0")),
            Expect(Absent(B, "999")),
            Expect(Shows(A, |counters, gauges| counters.evicted == 0 && gauges.entries > 300)),
        ],
    );
}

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
fn a_clock_that_is_a_year_ahead_poisons_nothing() {
    for cluster in [three(), with_disks()] {
        check(
            cluster,
            &[
                StartAll,
                Settle,
                Put(A, "k"),
                PutFor(A, "lasting", HOUR),
                Settle,
                SetClock(C, YEAR),
                Put(C, "k"),
                Wait(2 * SECOND),
                Expect(Shows(A, |counters, _| counters.refused_for_skew > 0)),
                SetClock(C, 0),
                Wait(SECOND),
                Put(A, "k"),
                Settle,
                Expect(Present(C, "lasting")),
                Replace(C),
                Settle,
            ],
        );
    }
}

#[test]
fn a_restart_with_the_clock_set_back_writes_above_what_the_disk_holds() {
    check(
        Cluster { disks: true, ..Cluster::of(&[Core]) },
        &[
            StartAll,
            Settle,
            PutAcked(A, "k", Ack::Disk),
            Crash(A),
            SetClock(A, -YEAR),
            Start(A),
            AwaitReady(A),
            Expect(Present(A, "k")),
            Delete(A, "k"),
            Settle,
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
fn another_member_takes_over_a_bootstrap_that_stalls() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            fill(A, 2000),
            Stop(C),
            Network { delay: 50, loss_percent: 0, window: 512 },
            Start(C),
            Wait(700),
            Expect(NotReady(C)),
            Cut(A, C),
            AwaitReady(C),
            Expect(Entries(C, 2000)),
        ],
    );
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
fn an_owner_that_was_paused_decides_nothing_when_it_wakes() {
    for owner in [A, B, C] {
        check(
            three(),
            &[
                StartAll,
                Settle,
                Run(Load::Increments { clients: 30, total: 1000 }),
                Wait(100),
                Freeze(owner),
                Wait(8 * SECOND),
                Thaw(owner),
                AwaitLoad,
                Settle,
                Expect(CountedOnce),
            ],
        );
    }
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
fn a_rolling_restart_without_disks_loses_no_write() {
    check(
        Cluster::of(&[Core, Core, Core, Edge, ReadOnlyEdge]),
        &[
            StartAll,
            Settle,
            Run(MIXED),
            Wait(SECOND),
            Replace(C),
            Replace(B),
            Replace(A),
            Replace(D),
            Replace(E),
            Settle,
            Expect(NothingLost),
        ],
    );
}

#[test]
fn an_edge_keeps_its_writes_until_a_core_member_is_back() {
    check(
        Cluster { disks: true, ..Cluster::of(&[Core, Core, Edge]) },
        &[
            StartAll,
            Settle,
            Put(A, "old"),
            Settle,
            Crash(A),
            Crash(B),
            Put(C, "new"),
            Wait(5 * SECOND),
            Expect(Present(C, "old")),
            Terminate(C),
            Start(A),
            Start(B),
            Stop(C),
            Settle,
            Expect(Entries(B, 2)),
        ],
    );
}

#[test]
fn ten_thousand_increments_give_ten_thousand_across_a_rolling_restart() {
    check(
        three(),
        &[
            StartAll,
            Settle,
            Run(Load::Increments { clients: 30, total: 10_000 }),
            Wait(SECOND),
            Replace(C),
            Replace(B),
            Replace(A),
            AwaitLoad,
            Settle,
            Expect(Counted(10_000)),
        ],
    );
}

#[test]
fn of_racing_creates_one_wins() {
    check(
        Cluster::of(&[Core, Core, Core, Edge]),
        &[StartAll, Settle, RaceToCreate("lock", 10), AwaitLoad, Expect(Winners(1)), Expect(Refusals(0))],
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
