mod model;

use super::*;
use crate::reconcile::members::{Peer, Report};

/// A cache named `a`, written as one word for each pod, or `-` for a missing one.
///
/// | word | its member |
/// |---|---|
/// | `ready`, `unready` | is whole, beside an application that works or does not |
/// | `apart` | is Ready, and no other member sees it |
/// | `silent`, `lost` | does not answer the operator; the kubelet vouches for it, or is silent too |
/// | `leaving`, `dead` | is terminating, in good order or on a lost node |
/// | `joining`, `pending`, `stuck` | has never been Ready |
///
/// `old-` before a word marks an outdated pod, and `+` after it one with a claim.
struct Sketch(Vec<(CorePod, Option<Report>)>, i32);

impl Sketch {
    fn new(words: &str) -> Self {
        let state = |word: &str| word.trim_start_matches("old-").trim_end_matches('+').to_owned();
        let all = || (0..).zip(words.split_whitespace());
        let size = all().count() as i32;
        let seen = all().filter(|(_, word)| ["ready", "unready", "silent"].contains(&&*state(word)));
        let peer = |(ordinal, _)| Peer { name: format!("a-{ordinal}"), state: "ready".into(), agrees: None };
        let peers: Vec<_> = seen.map(peer).collect();
        let pod = |(ordinal, word): (i32, &str)| {
            let is = |states: &str| states.split(' ').any(|one| one == state(word));
            let started = !is("joining pending stuck");
            let pod = CorePod {
                name: format!("a-{ordinal}"),
                ordinal,
                terminating: is("leaving dead"),
                ready: is("ready apart silent"),
                member_running: !is("pending stuck"),
                member_started: started,
                member_ready: started,
                node_lost: is("lost dead"),
                outdated: word.starts_with("old-"),
                has_claim: word.ends_with('+'),
                obstacle: is("stuck").then(String::new),
                ..CorePod::default()
            };
            let report = Report {
                state: if started { "ready" } else { "joining" }.into(),
                members: if is("apart") { Vec::new() } else { peers.clone() },
                ..Report::default()
            };
            (pod, is("ready unready apart leaving joining").then_some(report))
        };
        Self(all().filter(|(_, word)| *word != "-").map(pod).collect(), size)
    }

    fn scene(&self, wanted: i32) -> Scene<'_> {
        let members = self.0.iter().map(|(pod, report)| Member { pod, report: report.as_ref() });
        Scene { name: "a", wanted, persistent: false, size: self.1, members: members.collect() }
    }
}

fn said(scene: &Scene) -> String {
    match scene.next() {
        Step::Done => "done".into(),
        Step::Wait(what) => format!("wait for {what}"),
        Step::Resize(size) => format!("resize to {size}"),
        Step::Replace(pod) => format!("replace {}", pod.name),
    }
}

#[track_caller]
fn check(rows: &[(i32, &str, &str)]) {
    for (wanted, words, expected) in rows {
        assert_eq!(said(&Sketch::new(words).scene(*wanted)), *expected, "{wanted} wanted of: {words}");
    }
}

#[test]
fn a_member_is_replaced_only_while_all_others_hold_the_cache() {
    check(&[
        (3, "ready ready ready", "done"),
        (3, "ready stuck -", "done"),
        (3, "old-ready old-ready old-ready", "replace a-2"),
        (3, "old-ready old-ready old-leaving", "wait for a-2 to leave"),
        (3, "old-ready old-ready -", "wait for a-2 to be created"),
        (3, "old-ready old-ready joining", "wait for a-2 to hold the cache"),
        (3, "old-ready old-ready ready", "replace a-1"),
        (3, "old-ready joining ready", "wait for a-1 to hold the cache"),
        (3, "- - old-ready", "wait for a-0 to be created"),
        (2, "old-ready ready", "replace a-0"),
    ]);
}

#[test]
fn pods_that_hold_nothing_are_replaced_first() {
    check(&[
        (3, "old-stuck old-stuck old-ready", "replace a-0"),
        (3, "stuck old-stuck old-ready", "wait for a-0 to hold the cache"),
        (3, "ready old-joining old-ready", "replace a-1"),
        (3, "ready ready old-stuck", "replace a-2"),
        (3, "pending old-stuck old-stuck", "replace a-1"),
        (3, "old-joining old-leaving -", "wait for a-1 to leave"),
        (3, "old-joining old-dead -", "replace a-0"),
    ]);
}

#[test]
fn a_template_that_does_worse_than_the_last_does_not_spread() {
    for (words, step, fallback) in [
        ("old-ready old-ready stuck", "wait for a-2 to hold the cache", Some(1)),
        ("old-ready old-stuck stuck", "wait for a-2 to hold the cache", Some(0)),
        ("old-joining old-pending stuck", "wait for a-2 to hold the cache", Some(0)),
        ("old-ready old-ready unready", "wait for a-2 to be Ready", Some(1)),
        ("old-ready unready ready", "wait for a-1 to be Ready", None),
        ("old-ready+ old-ready+ stuck", "wait for a-2 to hold the cache", None),
    ] {
        let sketch = Sketch::new(words);
        let scene = sketch.scene(3);
        assert_eq!(
            (&*said(&scene), scene.fallback(false).map(|pod| pod.ordinal)),
            (step, fallback),
            "{words}"
        );
    }
}

#[test]
fn applications_that_are_down_neither_hurry_nor_hold_up_a_roll() {
    check(&[
        (3, "old-unready old-unready old-unready", "replace a-2"),
        (3, "old-unready old-unready joining", "wait for a-2 to hold the cache"),
        (3, "old-unready old-unready unready", "replace a-1"),
        (3, "old-unready old-ready old-ready", "replace a-0"),
    ]);
}

#[test]
fn an_heir_must_be_seen_by_the_leaver_or_else_by_its_kubelet() {
    check(&[
        (3, "old-silent old-silent old-silent", "replace a-2"),
        (3, "old-ready old-ready silent", "replace a-1"),
        (3, "old-silent old-silent lost", "wait for a-2 to hold the cache"),
        (3, "old-lost old-ready old-ready", "replace a-0"),
        (3, "old-lost old-lost old-ready", "wait for a-0 to hold the cache"),
        (2, "old-ready apart", "wait for a-0 to reach a-1"),
        (1, "apart ready", "wait for a-1 to reach a-0"),
    ]);
}

#[test]
fn a_single_member_hands_over_to_a_temporary_one() {
    check(&[
        (1, "old-ready", "resize to 2"),
        (1, "old-ready joining", "wait for a-1 to hold the cache"),
        (1, "old-ready ready", "replace a-0"),
        (1, "old-leaving ready", "wait for a-0 to leave"),
        (1, "joining ready", "wait for a-0 to hold the cache"),
        (1, "unready ready", "wait for another pod than a-1 to be Ready"),
        (1, "ready ready", "resize to 1"),
        (1, "ready old-stuck", "resize to 1"),
        (1, "old-joining stuck", "wait for a-1 to hold the cache"),
        (1, "old-stuck", "replace a-0"),
    ]);
}

#[test]
fn scaling_goes_one_member_at_a_time_and_keeps_a_majority() {
    check(&[
        (5, "ready ready ready", "resize to 4"),
        (5, "ready ready ready joining", "wait for a-3 to hold the cache"),
        (5, "stuck ready ready", "wait for a-0 to hold the cache"),
        (7, "stuck ready ready ready ready", "resize to 6"),
        (1, "ready ready ready", "resize to 2"),
        (1, "joining ready ready", "wait for a-0 to hold the cache"),
        (1, "ready joining ready", "wait for a-1 to hold the cache"),
        (1, "ready stuck ready", "resize to 2"),
        (2, "ready stuck ready", "wait for a-1 to hold the cache"),
        (1, "stuck stuck stuck", "resize to 2"),
        (1, "stuck stuck joining+", "wait for a-2 to hold the cache"),
        (0, "joining ready ready", "resize to 0"),
        (3, "", "resize to 3"),
        (5, "joining stuck", "resize to 5"),
    ]);
}

#[test]
fn a_second_member_leaves_only_when_the_first_is_gone_and_forgotten() {
    let step = |words, expected| {
        let mut sketch = Sketch::new(words);
        sketch.0[0].1.as_mut().unwrap().cores_expected = expected;
        said(&Scene { size: 2, ..sketch.scene(1) })
    };
    assert_eq!(step("ready ready leaving", 2), "wait for a-2 to leave");
    assert_eq!(step("ready ready", 3), "wait for a-0 to learn that there are 2 members");
    assert_eq!(step("ready ready dead", 2), "resize to 1");
}

#[test]
fn a_further_member_comes_only_when_all_count_the_last() {
    let mut sketch = Sketch::new("ready ready ready ready");
    sketch.0[1].1.as_mut().unwrap().cores_expected = 3;
    assert_eq!(said(&sketch.scene(5)), "wait for a-1 to learn that there are 4 members");
}

/// For each member: `+` names a decider, `-` is of the first release, and a number is the seconds without one.
#[test]
fn a_step_waits_until_the_others_hear_a_decider_unless_none_is_to_be_expected() {
    for (wanted, words, deciders, step) in [
        (3, "old-ready old-ready ready", "+ + +", "replace a-1"),
        (3, "old-ready old-ready ready", "+ + 0", "wait for a-2 to hear a decider"),
        (3, "old-ready old-ready ready", "+ + 600", "wait for a-2 to hear a decider"),
        (2, "old-ready ready", "600 0", "wait for a-1 to hear a decider"),
        (5, "ready ready ready ready", "+ + + 0", "wait for a-3 to hear a decider"),
        (5, "ready ready ready ready", "+ + + +", "resize to 5"),
        (1, "ready ready ready", "0 + +", "wait for a-0 to hear a decider"),
        (1, "ready ready ready", "+ + 0", "resize to 2"),
        // An upgrade from the first release.
        (3, "old-ready old-ready ready", "- - 0", "replace a-1"),
        (3, "old-ready ready ready", "- 0 60", "wait for a-1 to hear a decider"),
        (3, "old-ready ready ready", "- + +", "replace a-0"),
        (2, "old-ready ready", "- 0", "replace a-0"),
        // The roll may be the cure.
        (3, "old-ready old-ready old-ready", "60 60 60", "replace a-2"),
        (3, "old-ready old-ready old-ready", "60 + +", "replace a-0"),
        (5, "old-ready old-ready old-ready old-ready old-ready", "60 60 + + +", "replace a-1"),
        (3, "old-ready old-ready old-stuck", "0 0 -", "replace a-2"),
    ] {
        let mut sketch = Sketch::new(words);
        for ((_, report), word) in sketch.0.iter_mut().zip(deciders.split(' ')) {
            let Some(report) = report else { continue };
            report.decider = (word == "+").then(|| "a-1".into());
            report.decider_missing_ms = word.parse().ok().map(|seconds: u64| seconds * 1000);
        }
        assert_eq!(said(&sketch.scene(wanted)), step, "{wanted} wanted of {words} with {deciders}");
    }
}

#[test]
fn a_second_member_that_cannot_start_does_not_cost_the_first_its_majority() {
    for (wanted, told, words, population) in [
        (1, 1, "old-ready stuck", 1),
        (1, 1, "old-ready joining", 2),
        (1, 2, "- ready", 2),
        (3, 1, "ready pending", 1),
        (2, 2, "ready pending", 2),
        (2, 1, "joining pending", 2),
        (5, 3, "ready ready ready -", 4),
    ] {
        assert_eq!(Sketch::new(words).scene(wanted).population(told), population, "{words}");
    }
}

#[test]
fn claims_are_added_from_the_lowest_pod_and_only_while_no_pod_above_it_must_be_created() {
    for (wanted, words, has_claims, defers, step) in [
        (3, "old-ready old-ready old-ready", false, false, "replace a-0"),
        (3, "ready+ old-ready old-ready", true, false, "replace a-1"),
        (3, "old-ready old-ready joining", false, true, "wait for a-2 to hold the cache"),
        (3, "ready+ old-ready -", true, true, "wait for a-2 to be created"),
        (3, "old-stuck old-stuck old-stuck", false, false, "replace a-0"),
        (1, "ready", false, true, "resize to 2"),
        (1, "old-ready old-ready", false, false, "replace a-0"),
        (1, "ready+ old-ready", true, false, "resize to 1"),
    ] {
        let sketch = Sketch::new(words);
        let scene = Scene { persistent: true, ..sketch.scene(wanted) };
        assert_eq!((scene.defers_claims(has_claims), &*said(&scene)), (defers, step), "{words}");
    }
}
