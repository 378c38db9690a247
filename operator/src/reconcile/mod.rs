//! One pass over one cache: validate, observe, build, apply, roll, report.
//!
//! A pass may stop anywhere and be repeated. Whatever stops it, members that run are left running.

mod adoption;
mod condition;
mod context;
mod core_pod;
mod credentials;
mod links;
mod members;
mod owner;
mod problem;
mod reload;
mod report;
mod roll;
mod rollout;
mod status;
mod volumes;

use std::time::{Duration, SystemTime};

use kube::ResourceExt;
use kube::api::{DeleteParams, DynamicObject};
use serde_json::Value;

pub use context::Context;
pub use owner::Receipts;

use self::members::Census;
use self::owner::{Owner, uid};
use self::problem::Problem;
use self::roll::Roll;
use self::status::Observation;
use self::volumes::Volumes;
use crate::cache::Cache;
use crate::crd::{CacheStatus, MemberState};
use crate::kind::Kind;
use crate::objects;

/// Members' figures change without any event, so they are asked for.
const POLL: Duration = Duration::from_secs(15);
const POLL_WHILE_CHANGING: Duration = Duration::from_secs(3);
const RESYNC: Duration = Duration::from_hours(1);

#[derive(Debug)]
pub enum Outcome {
    Done { again_in: Duration },
    Raced,
    Failed,
}

#[derive(Debug, Default)]
struct Applied {
    stateful_set: Value,
    waiting_for: Option<String>,
    volumes: Volumes,
    certificates_due: Option<SystemTime>,
}

pub async fn reconcile(context: &Context, object: &DynamicObject, receipts: &mut Receipts) -> Outcome {
    if object.metadata.deletion_timestamp.is_some() {
        return Outcome::Done { again_in: RESYNC };
    }
    let (mut cache, invalid) = match Cache::new(object, &context.member_image) {
        Ok(cache) => (cache, None),
        Err(invalid) => (Cache::with_defaults(object, &context.member_image), Some(invalid)),
    };
    let (links, unjudged) = match links::judge(context, &cache).await {
        Ok(links) => (links, None),
        Err(problem) => (Vec::new(), Some(problem)),
    };
    cache.links = links.iter().filter_map(|judged| judged.link.clone().ok()).collect();
    let pods = context.mirror.numbered(Kind::Pod, &cache.namespace, &cache.name);
    let census = Census::take(&context.members, pods).await;
    let mut owner = Owner { context, cache: &cache, receipts };
    let applied = match (invalid, unjudged) {
        (None, None) => apply(&mut owner, object, &census).await,
        (None, Some(problem)) => Err(problem),
        (Some(invalid), _) => {
            credentials::sustain(&mut owner).await;
            Err(invalid.into())
        }
    };
    let (applied, problem) = match applied {
        Ok(applied) => (applied, None),
        Err(problem) if problem.is_race() => return Outcome::Raced,
        Err(problem) => {
            tracing::warn!(%problem, "cannot reconcile");
            credentials::sustain_links(&mut owner).await;
            let stateful_set = owner.mirrored(Kind::StatefulSet, &cache.name).unwrap_or_default();
            (Applied { stateful_set, ..Applied::default() }, Some(problem))
        }
    };

    let reloading = reload::waiting_for(&cache, &census.reports).filter(|_| problem.is_none());
    let seen = Observation {
        name: object.name_any(),
        generation: object.metadata.generation,
        wanted: cache.spec.replicas,
        wants_hot_edges: cache.edges.is_hot(),
        pods: census.pods(&applied.stateful_set),
        reports: census.reports,
        reloading: reloading.is_some(),
        waiting_for: applied.waiting_for.or(reloading),
        acknowledged: core_pod::is_observed(&applied.stateful_set),
        volumes: applied.volumes,
        problem: problem.as_ref().map(|problem| (problem.reason(), problem.to_string())),
    };
    let is_current = problem.is_none()
        && seen.acknowledged
        && !seen.reloading
        && seen.pods.iter().all(|pod| !pod.outdated);
    links::publish(context, &cache, &links, &seen.reports, is_current).await;
    match report::publish(context, object, &seen).await {
        Ok(_) if problem.is_some() => Outcome::Failed,
        Ok(status) => Outcome::Done { again_in: until_next_pass(&seen, &status, applied.certificates_due) },
        Err(problem) if problem.is_race() => Outcome::Raced,
        Err(problem) => {
            tracing::warn!(%problem, "cannot write the status");
            Outcome::Failed
        }
    }
}

fn until_next_pass(
    seen: &Observation,
    status: &CacheStatus,
    certificates_due: Option<SystemTime>,
) -> Duration {
    let poll = |state| if state == MemberState::Joining { POLL_WHILE_CHANGING } else { POLL };
    let retry = seen.waiting_for.as_ref().map(|_| POLL_WHILE_CHANGING);
    let renewal = certificates_due.map(|due| due.duration_since(SystemTime::now()).unwrap_or_default());
    status
        .members
        .iter()
        .map(|member| poll(member.state))
        .chain(retry)
        .chain(renewal)
        .fold(RESYNC, Duration::min)
}

async fn apply(owner: &mut Owner<'_>, object: &DynamicObject, census: &Census) -> Result<Applied, Problem> {
    let cache = owner.cache;
    let certificates_due = credentials::provide(owner).await?;
    let mut objects = objects::build(cache, &owner.site().await?)?;

    // Every name is checked before the first write, so that no Service selects a stranger's pods.
    let stateful_set = owner.current(Kind::StatefulSet, &cache.name).await?;
    owner.current(Kind::Service, &objects.peers.name).await?;
    reload::mark(cache, census, stateful_set.as_ref(), &mut objects.stateful_set);
    let mut supporting = Vec::new();
    for object in objects.supporting.into_iter().chain([objects::secrets::links(cache)]) {
        supporting.push((owner.current(object.kind, &object.name).await?, object));
    }
    for (current, object) in supporting {
        owner.apply(object, current).await?;
    }
    let roll = Roll { object, census, stateful_set: objects.stateful_set, peers: objects.peers };
    let (stateful_set, waiting_for) = roll.advance(owner, stateful_set).await?;

    for (kind, name) in objects::unwanted(cache).into_iter().chain(credentials::leftovers(owner)) {
        if let Some(leftover) = owner.mirrored(kind, &name) {
            owner.delete(kind, &name, uid(&leftover), DeleteParams::default()).await?;
        }
    }
    Ok(Applied { stateful_set, waiting_for, volumes: volumes::grow(owner).await, certificates_due })
}
