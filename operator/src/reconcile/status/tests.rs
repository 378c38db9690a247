use k8s_openapi::jiff::Timestamp;
use serde_json::json;

use super::*;

fn seen(generation: i64, wanted: i32, ready: &[bool]) -> Observation {
    let pod = |(ordinal, ready): (i32, &bool)| CorePod {
        name: format!("a-{ordinal}"),
        ready: *ready,
        member_running: true,
        ..CorePod::default()
    };
    Observation {
        generation: Some(generation),
        wanted,
        pods: (0..).zip(ready).map(pod).collect(),
        reports: vec![None; ready.len()],
        acknowledged: true,
        ..Observation::default()
    }
}

fn after(previous: &CacheStatus, seen: &Observation) -> CacheStatus {
    build(seen, previous, &Time(Timestamp::UNIX_EPOCH))
}

fn reasons(status: &CacheStatus) -> String {
    let words =
        status.conditions.iter().map(|condition| format!("{}/{}", condition.status, condition.reason));
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn conditions_follow_a_cache_through_its_life() {
    const WELL: &str = "True/MembersReady False/Stable False/Healthy";
    let mut stuck = seen(3, 2, &[true, false]);
    (stuck.pods[0].outdated, stuck.pods[1].obstacle) = (true, Some("no image".into()));
    let unacknowledged = Observation { acknowledged: false, ..seen(3, 2, &[true, true]) };
    let invalid =
        Observation { problem: Some((Reason::InvalidSpec, "bad".into())), ..seen(5, 2, &[true, true]) };
    let refused = Observation { volumes: Volumes::Refused("no".into()), ..seen(6, 2, &[true, true]) };

    let mut status = CacheStatus::default();
    for (seen, expected) in [
        (seen(1, 1, &[]), "False/Creating True/Creating False/Healthy"),
        (seen(1, 1, &[false]), "False/Creating True/Creating False/Healthy"),
        (seen(1, 1, &[true]), WELL),
        (seen(2, 2, &[true]), "False/Scaling True/Scaling False/Healthy"),
        (seen(2, 2, &[true, false]), "False/Scaling True/Scaling False/Healthy"),
        (seen(2, 2, &[true, true]), WELL),
        (seen(2, 2, &[true]), "False/MembersUnavailable False/Stable True/MembersUnavailable"),
        (unacknowledged, "False/RollingUpdate True/RollingUpdate False/Healthy"),
        (stuck, "False/MemberStuck True/RollingUpdate True/MemberStuck"),
        (seen(4, 2, &[true, false]), "False/RollingUpdate True/RollingUpdate False/Healthy"),
        (invalid, "False/InvalidSpec False/Stable True/InvalidSpec"),
        (refused, "True/MembersReady False/Stable True/VolumeNotGrown"),
        (seen(7, 0, &[]), "False/ScaledToZero False/Stable False/Healthy"),
    ] {
        status = after(&status, &seen);
        assert_eq!(reasons(&status), expected, "{seen:?}");
        assert_eq!(build(&seen, &status, &Time(Timestamp::MAX)), status, "a second look changes nothing");
    }
}

#[test]
fn a_roll_says_what_it_waits_for_and_its_temporary_member_is_not_scaling() {
    let mut status = after(&CacheStatus::default(), &seen(1, 1, &[true]));
    let mut begun = seen(2, 1, &[true, false]);
    begun.pods[0].outdated = true;
    let ending =
        Observation { waiting_for: Some("a-0 to hold the cache".into()), ..seen(3, 1, &[false, true]) };
    let reverted = seen(3, 1, &[true, false]);
    for seen in [begun, reverted, ending] {
        status = after(&status, &seen);
        assert_eq!(reasons(&status), "False/RollingUpdate True/RollingUpdate False/Healthy");
    }
    let message = &status.condition(PROGRESSING).unwrap().message;
    assert_eq!(message, "waiting for a-0 to hold the cache; 1 of 1 members are Ready");
}

#[test]
fn figures_are_the_leaders_and_edges_have_no_say_in_agreement() {
    let report = |name: &str, entries: i64, members| {
        let report =
            json!({"name": name, "state": "ready", "leader": "a-0", "entries": entries, "members": members});
        serde_json::from_value(report).ok()
    };
    let mut seen = seen(1, 3, &[true, true, true]);
    seen.reports[0] =
        report("a-0", 7, json!([{"name": "a-1", "agrees": true}, {"name": "web", "agrees": false}]));
    seen.reports[1] = report("a-1", 8, json!([]));
    let status = after(&CacheStatus::default(), &seen);
    assert_eq!(
        (status.leader.as_deref(), status.entries, status.members_agree),
        (Some("a-0"), Some(7), Some(true))
    );
    assert_eq!(status.members[2].state, MemberState::Unreachable);

    seen.reports[1] = report("a-1", 8, json!([{"name": "a-0", "agrees": false}]));
    assert_eq!(after(&status, &seen).members_agree, Some(false));
}

#[test]
fn a_member_that_has_left_is_not_shown_as_joining() {
    let shown = |state: &str| {
        member(&CorePod::default(), Some(&Report { state: state.into(), ..Report::default() })).state
    };
    use MemberState::{Joining, Leaving, Ready};
    assert_eq!(["joining", "ready", "leaving", "left"].map(shown), [Joining, Ready, Leaving, Leaving]);
}

#[test]
fn hot_edges_with_an_image_of_the_first_release_are_an_invalid_spec() {
    let report = |config| serde_json::from_value(json!({"config": config})).unwrap();
    let (old, new) = (report(json!(null)), report(json!({})));
    let status = |wants_hot_edges, reports: [&Option<Report>; 2], is_rolling| {
        let reports = reports.map(Clone::clone).into();
        let mut seen = Observation { wants_hot_edges, reports, ..seen(1, 2, &[true, true]) };
        seen.pods[0].outdated = is_rolling;
        let status = after(&CacheStatus::default(), &seen);
        (status.hot_edges_supported, status.condition(DEGRADED).unwrap().message.clone())
    };
    let (supported, message) = status(true, [&old, &old], false);
    assert!(supported == Some(false) && message.starts_with("spec.edges.copy: "), "{message}");
    assert_eq!(status(false, [&old, &old], false), (Some(false), String::new()));
    assert_eq!(status(true, [&old, &None], true), (None, String::new()));
    assert_eq!(status(true, [&old, &new], true), (Some(true), String::new()));
}
