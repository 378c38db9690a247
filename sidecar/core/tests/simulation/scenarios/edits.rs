//! Values that travel as deltas, and writes that take the version right after the one that they change.
//!
//! The witness checks every value on every member against its version, so a delta that is applied wrongly
//! fails whichever scenario it happens in.

use super::*;
use crate::chaos::{Family, generate};

const DOCUMENT: Step = Fill { on: A, prefix: "document", keys: 1, bytes: 100 << 10, ttl: None };

#[test]
fn an_edit_reaches_every_member_without_its_base_being_sent_again() {
    let patches = [A, B, C, D].repeat(10).into_iter().map(|on| Patch(on, "document0"));
    // Each of the four other members is sent the document once, and 40 patches cost less than a fifth copy.
    let no_misses = [A, B, C].map(|id| Expect(Shows(id, |counters, _| counters.delta_misses == 0)));
    let steps = [StartAll, Settle, DOCUMENT, Settle].into_iter().chain(patches).chain([Settle]);
    let steps = steps.chain(no_misses).chain([Expect(SentAtMost(5 * (100 << 10)))]);
    check(Cluster::of(&[Core, Core, Core, Edge, ReadOnlyEdge]), &steps.collect::<Vec<_>>());
}

#[test]
fn a_member_that_lacks_the_base_fetches_the_whole_value_before_it_confirms_anything() {
    // C's stream from A stalls, so the edits that B decides get there first.
    let documents = ["d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7", "d8", "d9", "d10", "d11", "d12", "d13"];
    let fill = Fill { on: A, prefix: "d", keys: documents.len(), bytes: 2000, ttl: None };
    let mut steps = vec![StartAll, Settle, Appoint(B), Block(A, C), fill, Wait(100)];
    steps.extend(documents.map(|key| Patch(B, key)));
    steps.push(AwaitLoad);
    // The flush follows the edits at once, and must not be confirmed until the values have come.
    steps.push(PutAcked(B, "barrier", Ack::All));
    steps.extend([Expect(Shows(C, |counters, gauges| {
        counters.delta_misses > 0 && gauges.entries == counters.delta_misses + 1
    }))]);
    steps.extend([Heal, Settle, Expect(Entries(C, 15))]);
    check(Cluster::of(&[Core; 3]), &steps);
}

#[test]
fn a_renewal_loses_to_a_delete_that_the_decider_had_not_heard_of() {
    let steps = [
        StartAll,
        Settle,
        PutFor(A, "k", HOUR),
        Settle,
        Isolate(D),
        Delete(D, "k"),
        Wait(SECOND),
        Renew(A, "k"),
        Wait(SECOND),
        Expect(Present(B, "k")),
        Heal,
        Settle,
        Expect(Absent(B, "k")),
    ];
    check(Cluster::of(&[Core, Core, Core, Edge]), &steps);
}

#[test]
fn a_member_on_which_a_value_expired_does_not_bury_its_renewal() {
    // Forgetting a later prefix delete puts every floor above the value's version.
    let steps = [
        StartAll,
        Settle,
        PutFor(A, "k", 20 * SECOND),
        DeletePrefix(A, "churn/"),
        Wait(10 * SECOND),
        Expect(Shows(D, |counters, _| counters.forgotten > 0)),
        Isolate(D),
        Renew(A, "k"),
        Wait(12 * SECOND),
        Expect(Absent(D, "k")),
        Heal,
        Settle,
        Expect(Present(D, "k")),
    ];
    check(Cluster { grace: SECOND, ..Cluster::of(&[Core, Core, Core, Edge]) }, &steps);
}

#[test]
fn the_guarantees_hold_for_edits_under_random_faults() {
    let scenarios = seeds("SIM_SEEDS", 0..210).map(|seed| (seed, generate(seed)));
    for (seed, (_, mut scenario)) in
        scenarios.filter(|(_, (family, _))| matches!(family, Family::Faults | Family::Operations))
    {
        for step in &mut scenario.steps {
            if let Run(Load::Mixed { pause, .. }) = *step {
                *step = Run(Load::Edits { pause });
            }
        }
        if let Err(failure) = play(&scenario, seed) {
            panic!("seed {seed}, {failure}\n    {:?}", scenario.cluster);
        }
    }
}
