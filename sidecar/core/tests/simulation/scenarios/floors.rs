//! Floors in a full cache: what they may bury, and who pays when a member is cut off.

use super::*;

fn full(members: &[Role]) -> Cluster {
    Cluster { memory: Memory::Evict(128 << 10), ..Cluster::of(members) }
}

fn deletes(on: Id, keys: usize) -> Step {
    Invalidate { on, keys }
}

const FILL: Step = Fill { on: A, prefix: "old/", keys: 300, bytes: 500, ttl: None };
const CONFIRMED: [&str; 12] = ["c0", "c1", "c2", "c3", "c4", "c5", "c6", "c7", "c8", "c9", "c10", "c11"];

#[test]
fn a_busy_member_that_returns_to_a_full_cache_takes_no_confirmed_write_with_it() {
    for members in [&[Core; 3][..], &[Core, Core, Core, Edge]] {
        let lone = members.len() - 1;
        let mut steps = vec![StartAll, Settle, FILL, Settle, Isolate(lone), Wait(4 * SECOND)];
        steps.extend(CONFIRMED.map(|key| PutAcked(A, key, Ack::Quorum)));
        steps.extend([deletes(lone, 6000), Heal, Settle]);
        steps.extend(CONFIRMED.map(|key| Expect(Present(lone, key))));
        check(full(members), &steps);
    }
}

#[test]
fn the_deletes_of_members_that_return_take_no_room_from_the_others() {
    let edges = [3, 4, 5, 6];
    let mut steps =
        vec![StartAll, Settle, Fill { on: A, prefix: "old/", keys: 135, bytes: 400, ttl: None }, Settle];
    steps.extend(edges.map(Isolate));
    steps.extend(edges.map(|edge| deletes(edge, 400)));
    steps.push(Network { delay: 20, loss_percent: 0, window: 64 << 10 });
    steps.extend([Wait(12 * SECOND), Heal, Settle, Expect(Entries(A, 135))]);
    check(full(&[Core, Core, Core, Edge, Edge, Edge, Edge]), &steps);
}

#[test]
fn a_member_that_may_not_forget_refuses_writes_until_it_is_back() {
    check(
        full(&[Core; 3]),
        &[
            StartAll,
            Settle,
            FILL,
            Settle,
            Isolate(C),
            deletes(C, 6000),
            Put(C, "refused"),
            Expect(Absent(C, "refused")),
            Expect(Shows(C, |_, gauges| gauges.entries > 50)),
            Heal,
            Settle,
            Put(C, "taken"),
            Settle,
            Expect(Present(A, "taken")),
        ],
    );
}

#[test]
fn the_majority_goes_on_forgetting_while_a_member_is_frozen() {
    for frozen in [B, C] {
        check(
            Cluster { peer_timeout: 10 * SECOND, ..full(&[Core; 3]) },
            &[
                StartAll,
                Settle,
                FILL,
                Settle,
                Freeze(frozen),
                deletes(A, 6000),
                Expect(Shows(A, |counters, _| counters.forgotten > 4000)),
                Thaw(frozen),
                Settle,
            ],
        );
    }
}

#[test]
fn a_write_that_arrives_after_its_time_was_closed_is_not_confirmed() {
    let mut steps = vec![StartAll, Settle, FILL, Settle, Isolate(D)];
    steps.extend(CONFIRMED.map(|key| PutAwaited(D, key, Ack::Quorum)));
    steps.extend([DeletePrefix(A, "other/"), Wait(2500), Heal, Settle]);
    steps.push(Expect(Shows(A, |counters, _| counters.forgotten > 0)));
    check(Cluster { retention: 100, ..full(&[Core, Core, Core, Edge]) }, &steps);
}

#[test]
fn a_healthy_full_cache_buries_nothing() {
    let mut steps = vec![StartAll, Settle, FILL, Settle, Run(Load::Mixed { keys: 2000, pause: 2 })];
    steps.extend([Wait(5 * SECOND), Settle]);
    steps.extend(
        [A, B, C, D]
            .map(|id| Expect(Shows(id, |counters, _| counters.forgotten > 0 && counters.buried == 0))),
    );
    check(full(&[Core, Core, Core, Edge]), &steps);
}

#[test]
fn a_full_member_that_rejoins_does_not_trade_its_own_write_for_the_older_value() {
    let fill = |on, prefix, keys| Fill { on, prefix, keys, bytes: 20, ttl: None };
    check(
        Cluster { log_size: 64, ..full(&[Core; 3]) },
        &[
            StartAll,
            Settle,
            fill(A, "both/", 60),
            Settle,
            Isolate(C),
            Wait(4 * SECOND),
            fill(C, "both/", 60),
            fill(C, "own/", 1150),
            Leave(C),
            fill(A, "new/", 1150),
            Wait(SECOND),
            Expect(Entries(A, 1210)),
            Expect(Entries(C, 1210)),
            Heal,
            Rejoin(C),
            Settle,
        ],
    );
}
