//! Turns what was observed into the cache's status. Pure: an unchanged cache gives an unchanged status.

#[cfg(test)]
mod tests;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use super::condition::{Conditions, DEGRADED, Finding, PROGRESSING, READY};
use super::core_pod::CorePod;
use super::members::Report;
use super::volumes::Volumes;
use crate::cache::PART_OF;
use crate::crd::{CacheStatus, MemberState, MemberStatus, Reason};
use crate::edge;

#[derive(Debug, Default)]
pub struct Observation {
    pub name: String,
    pub generation: Option<i64>,
    pub wanted: i32,
    pub wants_hot_edges: bool,
    pub pods: Vec<CorePod>,
    /// One for each pod.
    pub reports: Vec<Option<Report>>,
    /// What holds up the next step of a roll or of scaling.
    pub waiting_for: Option<String>,
    /// Some member has yet to read the latest feeds and links.
    pub reloading: bool,
    /// The StatefulSet's controller has seen its newest spec.
    pub acknowledged: bool,
    pub volumes: Volumes,
    /// What stopped the reconciliation.
    pub problem: Option<Finding>,
}

pub fn build(seen: &Observation, previous: &CacheStatus, now: &Time) -> CacheStatus {
    let ready = seen.pods.iter().filter(|pod| pod.ready).count() as i32;
    let serving: Vec<_> = seen.reports.iter().flatten().filter(|report| report.state == "ready").collect();
    let leader = serving.iter().find(|report| report.leader.as_ref() == Some(&report.name));
    CacheStatus {
        observed_generation: seen.generation,
        replicas: seen.pods.len() as i32,
        ready_replicas: ready,
        selector: format!("{PART_OF}={}", seen.name),
        leader: leader.map(|report| report.name.clone()),
        entries: leader.and_then(|report| report.entries),
        memory_bytes: leader.and_then(|report| report.memory_bytes),
        members_agree: agreement(&serving),
        hot_edges_supported: hot_edges_supported(seen),
        members: seen
            .pods
            .iter()
            .zip(&seen.reports)
            .map(|(pod, report)| member(pod, report.as_ref()))
            .collect(),
        conditions: conditions(seen, previous, ready, now),
    }
}

fn conditions(seen: &Observation, previous: &CacheStatus, ready: i32, now: &Time) -> Vec<Condition> {
    let count = format!("{ready} of {} members are Ready", seen.wanted);
    let progress = match &seen.waiting_for {
        Some(what) => format!("waiting for {what}; {count}"),
        None => count.clone(),
    };
    let change = change(seen, previous, ready).map(|reason| (reason, progress));
    let stuck = seen.pods.iter().find_map(|pod| {
        let obstacle = pod.obstacle.as_ref().filter(|_| !pod.terminating)?;
        Some((Reason::MemberStuck, format!("{}: {obstacle}", pod.name)))
    });
    let missing =
        (ready < seen.wanted && change.is_none()).then(|| (Reason::MembersUnavailable, count.clone()));
    let too_old = (seen.wants_hot_edges && hot_edges_supported(seen) == Some(false))
        .then(|| (Reason::InvalidSpec, format!("spec.edges.copy: {}", edge::TOO_OLD)));
    let fault = seen.problem.clone().or(stuck).or(missing).or(too_old);
    let (growing, refused) = match &seen.volumes {
        Volumes::Settled => (None, None),
        Volumes::Growing(message) => (Some((Reason::GrowingVolumes, message.clone())), None),
        Volumes::Refused(message) => (None, Some((Reason::VolumeNotGrown, message.clone()))),
    };
    let idle =
        (seen.wanted == 0).then(|| (Reason::ScaledToZero, "raise spec.replicas to start the cache".into()));
    let unready = fault.clone().or(change.clone()).or(idle);

    let each = Conditions { previous: &previous.conditions, generation: seen.generation, now };
    let (progress, damage) = (change.or(growing), fault.or(refused));
    vec![
        each.build(READY, unready.is_none(), unready.unwrap_or((Reason::MembersReady, count))),
        each.build(PROGRESSING, progress.is_some(), progress.unwrap_or((Reason::Stable, String::new()))),
        each.build(DEGRADED, damage.is_some(), damage.unwrap_or((Reason::Healthy, String::new()))),
    ]
}

/// The change that is under way. It keeps its reason until every member is Ready again.
fn change(seen: &Observation, previous: &CacheStatus, ready: i32) -> Option<Reason> {
    let miscounted = seen.pods.len() as i32 != seen.wanted;
    let outdated = seen.pods.iter().any(|pod| pod.outdated);
    let is_settled = seen.acknowledged && !miscounted && !outdated && seen.waiting_for.is_none();
    if seen.problem.is_some() || (is_settled && ready == seen.wanted) {
        return None;
    }
    let was =
        |reason: Reason| previous.condition(PROGRESSING).is_some_and(|it| it.reason == reason.to_string());
    let edited = previous.observed_generation != seen.generation;
    if previous.conditions.is_empty() || was(Reason::Creating) {
        Some(Reason::Creating)
    } else if !outdated && ((edited && miscounted && !was(Reason::RollingUpdate)) || was(Reason::Scaling)) {
        Some(Reason::Scaling)
    } else if outdated || seen.reloading || !seen.acknowledged || was(Reason::RollingUpdate) {
        Some(Reason::RollingUpdate)
    } else if seen.pods.len() as i32 > seen.wanted || seen.waiting_for.is_some() {
        Some(Reason::Scaling)
    } else {
        None
    }
}

/// A new edge gets the image of the core pods that are up to date, so only those are asked.
fn hot_edges_supported(seen: &Observation) -> Option<bool> {
    if !seen.acknowledged || seen.problem.is_some() {
        return None;
    }
    let current = seen.pods.iter().zip(&seen.reports).filter(|(pod, _)| !pod.outdated);
    let reports = current.filter_map(|(_, report)| report.as_ref());
    reports.map(|report| !report.is_of_first_release()).reduce(|all, one| all && one)
}

/// Members compare digests among themselves, at moments when that is fair. Edges are left out.
fn agreement(serving: &[&Report]) -> Option<bool> {
    if serving.len() == 1 {
        return Some(true);
    }
    let verdicts = serving.iter().flat_map(|report| {
        let others = report.members.iter().filter(|peer| peer.name != report.name);
        others.filter(|peer| serving.iter().any(|core| core.name == peer.name)).filter_map(|peer| peer.agrees)
    });
    verdicts.reduce(|all, one| all && one)
}

fn member(pod: &CorePod, report: Option<&Report>) -> MemberStatus {
    let state = match report.map(|report| report.state.as_str()) {
        _ if pod.terminating => MemberState::Leaving,
        Some("ready") => MemberState::Ready,
        Some("leaving" | "left") => MemberState::Leaving,
        Some(_) => MemberState::Joining,
        None if pod.member_running => MemberState::Unreachable,
        None => MemberState::Pending,
    };
    MemberStatus {
        name: pod.name.clone(),
        state,
        message: pod.obstacle.clone().or_else(|| report?.waiting_for.clone()),
        version: report.and_then(|report| report.version.clone()),
        entries: report.and_then(|report| report.entries),
        memory_bytes: report.and_then(|report| report.memory_bytes),
    }
}
