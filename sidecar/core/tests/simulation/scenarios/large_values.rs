//! Values that take long to cross a link, or that some member cannot hold.

use super::*;

/// On `SLOW` it takes 13 seconds, which is over the timeouts for peers and for answers.
const LARGE: usize = 8 << 20;
const SLOW: [Step; 2] = [Network { delay: 2, loss_percent: 0, window: 4 << 20 }, Bandwidth(625_000)];

fn keeps_its_connections(id: Id) -> Step {
    Expect(Shows(id, |counters, _| counters.sessions_lost == 0))
}

#[test]
fn writes_and_decisions_pass_a_large_value_wherever_it_was_written() {
    for writer in [A, B, D] {
        let opening =
            [StartAll, Settle, Appoint(A), SLOW[0], SLOW[1], PutLarge(writer, "large", LARGE, Ack::Local)];
        let meanwhile = [
            Wait(2 * SECOND),
            Put(writer, "small"),
            Run(Load::Increments { clients: 8, total: 100 }),
            AwaitLoad,
            Run(Load::None),
            Expect(Decisions(2 * SECOND)),
            Expect(Present(C, "small")),
            Expect(Absent(C, "large")),
            Expect(Fresh(C)),
            Expect(Fresh(D)),
        ];
        let ending = [Settle, Expect(Present(C, "large")), Expect(Counted(100))];
        let cluster = Cluster { repair_interval: 2 * SECOND, ..Cluster::of(&[Core, Core, Core, Edge]) };
        check(cluster, &[&opening[..], &meanwhile, &ending].concat());
    }
}

#[test]
fn a_decision_waits_for_the_large_value_that_its_caller_has_written() {
    for writer in [B, D] {
        check(
            Cluster::of(&[Core, Core, Core, Edge]),
            &[
                StartAll,
                Settle,
                Appoint(A),
                SLOW[0],
                SLOW[1],
                PutLarge(writer, "large", 512 << 10, Ack::Local),
                Create(writer, "large"),
                Settle,
                Expect(Winners(0)),
                Expect(Refusals(0)),
            ],
        );
    }
}

#[test]
fn a_large_value_is_not_confirmed_before_it_has_arrived() {
    let put = PutLarge(A, "large", 1 << 20, Ack::All);
    check(three(), &[StartAll, Settle, SLOW[0], SLOW[1], put, Increment(B), Settle, Expect(Unconfirmed(0))]);
}

#[test]
fn a_joiner_takes_a_large_value_in_one_connection() {
    check(
        three(),
        &[
            Start(A),
            Start(B),
            AwaitReady(A),
            PutLarge(A, "large", LARGE, Ack::Local),
            Settle,
            SLOW[0],
            SLOW[1],
            Start(C),
            AwaitReady(C),
            Expect(Present(C, "large")),
            keeps_its_connections(A),
            keeps_its_connections(C),
        ],
    );
}

#[test]
fn edits_follow_their_large_values_through_any_weather() {
    for window in [2 << 10, 64 << 10] {
        check(
            Cluster { large_value: Some(600), ..Cluster::of(&[Core, Core, Core, Edge]) },
            &[
                StartAll,
                Settle,
                Network { delay: 20, loss_percent: 2, window },
                Run(Load::Edits { pause: 20 }),
                Wait(2 * SECOND),
                ResetConnections(A, B),
                Wait(SECOND),
                Replace(A),
                Wait(2 * SECOND),
                Settle,
            ],
        );
    }
}

#[test]
fn a_member_that_cannot_hold_a_value_drops_the_older_one_and_confirms_all_else() {
    check(
        three(),
        &[
            Start(A),
            Start(B),
            SetMemory(Memory::Evict(1 << 20)),
            Start(C),
            Settle,
            PutAcked(A, "large", Ack::All),
            PutLarge(A, "large", 2 << 20, Ack::Quorum),
            Wait(SECOND),
            Expect(Absent(C, "large")),
            Crash(B),
            PutAcked(A, "small", Ack::Quorum),
            Expect(Decisions(5 * SECOND)),
            Expect(Unconfirmed(0)),
            PutLarge(A, "other", 2 << 20, Ack::Quorum),
            Wait(6 * SECOND),
            Expect(Unconfirmed(1)),
            Expect(Shows(C, |counters, _| counters.refused_for_memory == 2)),
            Expect(Present(A, "large")),
        ],
    );
}

#[test]
fn a_round_that_overtakes_a_stream_counts_as_no_repair() {
    let repairs_nothing =
        |id| Expect(Shows(id, |counters, _| counters.repaired == 0 && counters.rounds > 10));
    check(
        Cluster { batch_interval: SECOND, repair_interval: 300, ..Cluster::of(&[Core, Core, Core, Edge]) },
        &[
            StartAll,
            Settle,
            Run(MIXED),
            Wait(10 * SECOND),
            Settle,
            repairs_nothing(A),
            repairs_nothing(B),
            repairs_nothing(C),
            repairs_nothing(D),
        ],
    );
}
