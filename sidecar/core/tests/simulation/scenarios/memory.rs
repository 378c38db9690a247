//! Expiry, eviction and the memory limit.

use super::*;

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
fn a_lock_that_others_keep_asking_for_is_not_evicted() {
    // Every write is read back once, so the lock must be asked for several times before the cache is full.
    let prefixes = "a/ b/ c/ d/ e/ f/ g/ h/ i/ j/ k/ l/ m/ n/ o/ p/ q/ r/ s/ t/ u/ v/ w/ x/ y/ z/".split(' ');
    let asking = prefixes.flat_map(|prefix| {
        [Fill { on: A, prefix, keys: 40, bytes: 500, ttl: None }, Create(B, "prize"), Wait(300)]
    });
    let steps = [StartAll, Settle, Create(C, "prize")].into_iter().chain(asking).chain([Expect(Winners(1))]);
    check(Cluster { memory: Memory::Evict(256 << 10), ..three() }, &Vec::from_iter(steps));
}
