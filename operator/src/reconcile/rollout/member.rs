//! How much of the cache a core pod holds, by its member's report and by the kubelet's probes.

use std::time::Duration;

use crate::reconcile::core_pod::CorePod;
use crate::reconcile::members::Report;

#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    pub pod: &'a CorePod,
    pub report: Option<&'a Report>,
}

/// How far a pod has come, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Stuck,
    Pending,
    Answering,
    Whole,
    /// The application beside the member is Ready too.
    Ready,
}

impl Member<'_> {
    /// Whether it can be relied on for the whole cache.
    ///
    /// A NetworkPolicy may keep the operator from a member, so without a report the readiness probe counts.
    pub fn is_whole(self) -> bool {
        let probed = self.pod.member_ready && !self.pod.node_lost;
        !self.pod.terminating && self.report.map_or(probed, |report| report.state == "ready")
    }

    /// Whether it is sure that its memory holds nothing worth keeping.
    pub fn is_empty(self) -> bool {
        match self.report {
            Some(report) => report.state == "joining" && !self.pod.member_started,
            // A pod on a lost node terminates for ever, and must not hold up the others.
            None => !self.pod.member_started || (self.pod.terminating && self.pod.node_lost),
        }
    }

    pub fn hears_decider(self) -> bool {
        self.report.is_some_and(|report| report.decider.is_some())
    }

    /// For how long it has heard no decider, if it could.
    pub fn decider_missing(self) -> Option<Duration> {
        self.report?.decider_missing_ms.map(Duration::from_millis)
    }

    pub fn health(self) -> Health {
        match self.is_whole() {
            true if self.pod.ready => Health::Ready,
            true => Health::Whole,
            false if self.pod.obstacle.is_some() => Health::Stuck,
            false if self.report.is_some() => Health::Answering,
            false => Health::Pending,
        }
    }

    /// Whether `heir` would hold the cache without this member. One that this member does not see as Ready
    /// may have died a moment ago, or lie beyond a partition and lack this member's writes.
    pub fn can_leave_it_to(self, heir: Self) -> bool {
        let sees = |report: &Report| {
            report.members.iter().any(|peer| peer.name == heir.pod.name && peer.state == "ready")
        };
        heir.is_whole() && self.report.is_none_or(sees)
    }
}
