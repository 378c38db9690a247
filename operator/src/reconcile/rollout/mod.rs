//! Decides the next step from the core pods that there are to those that the spec asks for. Pure, and it
//! remembers nothing, so another operator can take over at any moment.
//!
//! A step adds, removes or replaces one member. Unless the spec asks for none, no step takes the last copy of
//! the cache, nor a majority that waiting would keep.

mod member;
#[cfg(test)]
mod tests;

use std::cmp::{Ordering, Reverse};
use std::ops::Range;
use std::time::Duration;

use self::member::Health;
pub use self::member::Member;
use super::core_pod::CorePod;

/// The size of a one-replica cache while its pod is replaced.
pub const WITH_TEMPORARY_MEMBER: i32 = 2;

/// A cache that has had no decider for this long is broken, and the next step may be its cure.
const ELECTION_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Scene<'a> {
    pub name: &'a str,
    /// What the spec asks for: so many replicas, with or without volumes.
    pub wanted: i32,
    pub persistent: bool,
    /// The StatefulSet's replicas.
    pub size: i32,
    /// In the order of their ordinals.
    pub members: Vec<Member<'a>>,
}

#[derive(Debug, PartialEq)]
pub enum Step<'a> {
    Done,
    /// Completes the sentence "waiting for".
    Wait(String),
    Resize(i32),
    Replace(&'a CorePod),
}

/// A step, or what it waits for.
type Attempt<'a> = Result<Step<'a>, String>;

impl<'a> Scene<'a> {
    pub fn next(&self) -> Step<'a> {
        // A cold start needs a majority at once, and every disk.
        let is_cold = self.size < self.wanted && self.members.iter().all(|member| member.is_empty());
        if self.wanted == 0 || is_cold {
            return if self.size == self.wanted { Step::Done } else { Step::Resize(self.wanted) };
        }
        let resizing = match self.size.cmp(&self.target()) {
            Ordering::Less => Some(self.grow()),
            Ordering::Greater => Some(self.shrink()),
            Ordering::Equal => None,
        };
        match (resizing, self.replace()) {
            (Some(Ok(step)), _) | (_, Some(Ok(step))) => step,
            (Some(Err(what)), _) | (_, Some(Err(what))) => Step::Wait(what),
            (None, None) => Step::Done,
        }
    }

    /// The pod whose template a lost pod should be made from, if that is not the newest. The newest is on
    /// trial until it has done as well as those before it.
    pub fn fallback(&self, has_claims: bool) -> Option<&'a CorePod> {
        let (_, proven) = self.trial()?;
        // A template fits only the claims that it was written for.
        (proven.pod.has_claim == has_claims).then_some(proven.pod)
    }

    /// How many members there are for the purpose of a majority, given that they were told `told` so far.
    /// A second member counts once it runs, since the first is no majority of two.
    pub fn population(&self, told: i32) -> i32 {
        let is_alone = self.size == 2 && self.member(1).is_none_or(|second| !second.pod.member_running);
        let is_growing = told == 1 && self.member(0).is_some_and(|first| !first.is_empty());
        if is_alone && (self.wanted == 1 || is_growing) { 1 } else { self.size }
    }

    /// Whether the StatefulSet must do without claims for now, though the spec asks for them.
    ///
    /// Its controller tries to add the claim to a running pod, fails, and then neither creates nor removes
    /// any pod above that one. So claims come only when those pods are whole, and go again if one is lost.
    pub fn defers_claims(&self, has_claims: bool) -> bool {
        let has_leaver = self.live(self.size..i32::MAX).next().is_some();
        // The highest pod blocks no other, which matters when it is about to go.
        let blockers = 0..if has_leaver { self.size } else { self.wanted.max(self.size - 1) };
        let Some(blocker) = self.live(blockers).find(|member| !member.pod.has_claim) else { return false };
        if !self.persistent || self.wanted == 0 || self.members.iter().all(|member| member.is_empty()) {
            return false;
        }
        let is_there = |ordinal| self.member(ordinal).is_some_and(|member| has_claims || member.is_whole());
        self.size != self.wanted.max(WITH_TEMPORARY_MEMBER)
            || has_leaver
            || !(blocker.pod.ordinal + 1..self.size).all(is_there)
    }

    /// The size to move towards.
    fn target(&self) -> i32 {
        let needs_heir = self.live(0..1).any(|first| {
            let must_go = first.pod.outdated || (self.persistent && !first.pod.has_claim);
            must_go && (self.size > 1 || !first.is_empty())
        });
        if self.wanted == 1 && needs_heir { WITH_TEMPORARY_MEMBER } else { self.wanted }
    }

    fn grow(&self) -> Attempt<'a> {
        self.await_leavers()?;
        let whole = self.live(0..self.size).filter(|member| member.is_whole()).count();
        // The newest member must have joined. Others may be missing if the rest are still a majority.
        let first = if is_majority(whole, self.size + 1) { self.size - 1 } else { 0 };
        (first..self.size).try_for_each(|ordinal| self.whole(ordinal).map(drop))?;
        self.await_count(0..self.size, |count| (1..self.size).contains(&count))?;
        self.await_decider(None)?;
        Ok(Step::Resize(self.size + 1))
    }

    fn shrink(&self) -> Attempt<'a> {
        self.await_leavers()?;
        let rest = self.size - 1;
        if let Some(leaver) = self.member(rest) {
            if !leaver.is_empty() {
                self.await_majority_without(leaver)?;
                self.await_decider(Some(leaver))?;
            } else if self.may_be_last_resort(leaver) {
                self.whole(rest)?;
            }
        }
        self.await_count(0..rest, |count| count > self.size)?;
        Ok(Step::Resize(rest))
    }

    /// Waits for members that still count an earlier size. Majorities of sizes that are two apart need not overlap.
    fn await_count(&self, ordinals: Range<i32>, is_earlier: impl Fn(i32) -> bool) -> Result<(), String> {
        let is_behind = |member: &Member| member.report.is_some_and(|it| is_earlier(it.cores_expected));
        match self.live(ordinals).find(|member| member.is_whole() && is_behind(member)) {
            Some(member) => Err(format!("{} to learn that there are {} members", member.pod.name, self.size)),
            None => Ok(()),
        }
    }

    fn await_majority_without(&self, leaver: Member<'a>) -> Result<(), String> {
        let rest = self.size - 1;
        let heirs = |size| self.live(0..size).filter(move |heir| leaver.can_leave_it_to(*heir));
        // Pods that are stuck and will go as well need not count, or nothing could remove them.
        let is_hopeless = |ordinal| self.member(ordinal).is_none_or(|it| it.health() != Health::Answering);
        let is_kept = is_majority(heirs(rest).count(), rest)
            || (is_majority(heirs(self.wanted).count(), self.wanted) && (self.wanted..rest).all(is_hopeless));
        if !is_kept {
            (0..rest).try_for_each(|ordinal| self.heir(leaver, ordinal).map(drop))?;
        }
        if leaver.pod.ready && !heirs(rest).any(|heir| heir.pod.ready) {
            return Err(format!("another pod than {} to be Ready", leaver.pod.name));
        }
        Ok(())
    }

    /// `None` if no pod is outdated.
    fn replace(&self) -> Option<Attempt<'a>> {
        let outdated = || self.live(0..self.size).filter(|member| member.pod.outdated);
        // Pods without a claim go from the lowest, for the reason in `defers_claims`.
        let blocker = outdated().find(|member| self.persistent && !member.pod.has_claim);
        let worst = outdated().min_by_key(|member| {
            (member.health(), member.decider_missing().is_none(), Reverse(member.pod.ordinal))
        });
        let leaver = blocker.or(worst)?;
        if let Some((candidate, _)) = self.trial() {
            return Some(self.whole(candidate.pod.ordinal).and_then(|_| Err(to_be_ready(candidate))));
        }
        Some(match outdated().find(|member| member.is_empty() && !self.is_being_handed_over(*member)) {
            Some(empty) => Ok(Step::Replace(empty.pod)),
            None => self.await_all_others(leaver).map(|()| Step::Replace(leaver.pod)),
        })
    }

    fn await_all_others(&self, leaver: Member<'a>) -> Result<(), String> {
        self.await_leavers()?;
        if self.size == 1 {
            return Err("a second member".into());
        }
        for ordinal in (0..self.size).filter(|ordinal| *ordinal != leaver.pod.ordinal) {
            let heir = self.heir(leaver, ordinal)?;
            // An application that is down anyway loses nothing, and the change may be its cure.
            if leaver.pod.ready && !heir.pod.ready && !heir.pod.outdated {
                return Err(to_be_ready(heir));
            }
        }
        self.await_decider(Some(leaver))
    }

    /// A member that has restarted holds the cache before it has learnt what its earlier run promised. It names
    /// a decider only after that, and until then it is no part of the majority that must outlast the step.
    fn await_decider(&self, leaver: Option<Member<'a>>) -> Result<(), String> {
        let whole = || self.live(0..self.size).filter(|member| member.is_whole());
        let has_decider = whole().any(Member::hears_decider);
        if has_decider && leaver.is_some_and(|leaver| leaver.decider_missing().is_some()) {
            // The decider has its majority without this member.
            return Ok(());
        }
        // Members of the first release elect nobody.
        let voters = whole().filter(|member| member.decider_missing().is_some());
        let may_elect = is_majority(voters.count(), self.size);
        let is_awaited = |member: &Member| {
            let stays = leaver.is_none_or(|leaver| leaver.pod.ordinal != member.pod.ordinal);
            let may_come = |missing| has_decider || (may_elect && missing < ELECTION_PATIENCE);
            stays && member.decider_missing().is_some_and(may_come)
        };
        whole()
            .find(is_awaited)
            .map_or(Ok(()), |member| Err(format!("{} to hear a decider", member.pod.name)))
    }

    fn await_leavers(&self) -> Result<(), String> {
        match self.members.iter().find(|member| member.pod.ordinal >= self.size && !member.is_empty()) {
            Some(leaver) => Err(format!("{} to leave", leaver.pod.name)),
            None => Ok(()),
        }
    }

    /// The best pod of the newest template and a better one of an older template, if there are such.
    fn trial(&self) -> Option<(Member<'a>, Member<'a>)> {
        let best = |outdated| {
            let members = self.live(0..self.size).filter(|member| member.pod.outdated == outdated);
            members.max_by_key(|member| member.health())
        };
        best(false).zip(best(true)).filter(|(new, old)| new.health() < old.health())
    }

    /// Whether a member that is not whole yet could become the only one that is, from its disk or a leaver.
    fn may_be_last_resort(&self, joiner: Member<'a>) -> bool {
        let is_loading = joiner.pod.has_claim && !joiner.pod.terminating && joiner.health() != Health::Stuck;
        (is_loading && self.none_is_whole()) || self.is_being_handed_over(joiner)
    }

    fn is_being_handed_over(&self, joiner: Member<'a>) -> bool {
        let is_leaving = |member: &Member| member.pod.terminating && !member.is_empty();
        joiner.pod.member_running && self.none_is_whole() && self.members.iter().any(is_leaving)
    }

    fn none_is_whole(&self) -> bool {
        !self.members.iter().any(|member| member.is_whole())
    }

    fn heir(&self, leaver: Member<'a>, ordinal: i32) -> Result<Member<'a>, String> {
        let heir = self.whole(ordinal)?;
        if leaver.can_leave_it_to(heir) {
            Ok(heir)
        } else {
            Err(format!("{} to reach {}", leaver.pod.name, heir.pod.name))
        }
    }

    fn whole(&self, ordinal: i32) -> Result<Member<'a>, String> {
        let name = format!("{}-{ordinal}", self.name);
        match self.member(ordinal) {
            Some(member) if member.is_whole() => Ok(member),
            Some(member) if member.pod.terminating => Err(format!("{name} to leave")),
            Some(_) => Err(format!("{name} to hold the cache")),
            None => Err(format!("{name} to be created")),
        }
    }

    fn member(&self, ordinal: i32) -> Option<Member<'a>> {
        self.members.iter().copied().find(|member| member.pod.ordinal == ordinal)
    }

    /// The pods with these ordinals that are not terminating.
    fn live(&self, ordinals: Range<i32>) -> impl Iterator<Item = Member<'a>> {
        let members = self.members.iter().copied();
        members.filter(move |member| ordinals.contains(&member.pod.ordinal) && !member.pod.terminating)
    }
}

fn is_majority(count: usize, size: i32) -> bool {
    count as i32 > size / 2
}

fn to_be_ready(member: Member) -> String {
    format!("{} to be Ready", member.pod.name)
}
