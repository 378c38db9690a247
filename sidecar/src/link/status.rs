//! Feeds and links as the whole cache stands with them. The ops port shows this, so it holds no key or prefix.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use covey_config::format_time;
use covey_core::link::{LinkNotes, Order, Outcome, Progress, Synced};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Links, Offer, Own, State, is_suspended, limits};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Overview {
    pub links: Vec<LinkStatus>,
    pub feeds: Vec<FeedStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct LinkStatus {
    pub name: String,
    pub feed: String,
    /// `connecting`, `syncing`, `following` or `suspended`.
    pub state: String,
    pub error: Option<String>,
    pub lag_ms: u64,
    pub backlog: u64,
    /// False while the source cannot be asked. More may then be waiting than `backlog` says.
    pub backlog_known: Option<bool>,
    pub applied: u64,
    pub overflowed: u64,
    /// This cache has had all that the source held at this time.
    pub synced_until: Option<String>,
    pub last_sync: Option<LastSync>,
    /// Syncs and backfills that were asked for and are not finished.
    pub pending: usize,
    /// Those, and the latest that are finished.
    pub orders: Vec<OrderStatus>,
    pub workers: usize,
    pub bandwidth: Option<u64>,
    pub members: Vec<Share>,
}

/// The sum of each member's latest sync.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct LastSync {
    pub time: String,
    pub duration_ms: u64,
    pub narrowed: bool,
    pub divergent_buckets: u64,
    pub repaired: u64,
    pub skipped: u64,
    pub refused: u64,
    pub bytes: u64,
}

/// A sync or a backfill that was asked for, and what it has done so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct OrderStatus {
    /// The header `Covey-Order` of the answer to the request.
    pub id: u64,
    pub backfill: bool,
    pub done: bool,
    /// Of 64.
    pub shards_done: u32,
    pub repaired: u64,
    pub skipped: u64,
    pub refused: u64,
}

/// The file of settings, from which a running member takes changes to its feeds and links.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ConfigStatus {
    /// The XXH3 hash of the text that is in force, if there is a file.
    pub digest: Option<String>,
    /// The file has changed since, and cannot be used. The log says why.
    pub refused: bool,
}

/// One member's part in a link.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Share {
    pub name: String,
    pub shards: u32,
    pub source: Option<String>,
    pub applied: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct FeedStatus {
    pub name: String,
    pub suspended: bool,
    pub bandwidth: Option<u64>,
    /// These three are of this member alone.
    pub streams: u64,
    pub sent_bytes: u64,
    pub overflowed: u64,
    pub followers: Vec<FollowerStatus>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct FollowerStatus {
    pub name: String,
    pub synced_until: String,
}

impl Links {
    pub fn config(&self) -> ConfigStatus {
        self.state.lock().config.clone()
    }

    pub fn links(&self) -> Vec<LinkStatus> {
        let state = self.state.lock();
        state.links.iter().map(|own| self.link_status(&state, own)).collect()
    }

    fn link_status(&self, state: &State, Own { link, progress, .. }: &Own) -> LinkStatus {
        let (shared, me) = (&state.board.links[&link.name], &self.hub.config.name);
        let (workers, bandwidth) = limits(link, shared);
        let annexes =
            state.others.iter().map(|(name, (.., annex))| (name, annex)).chain([(me, &state.annex)]);
        let notes: HashMap<_, &LinkNotes> =
            annexes.filter_map(|(name, annex)| Some((name, annex.links.get(&link.name)?))).collect();
        let others = state.others.iter();
        let mut members: Vec<(&String, &Progress)> = others
            .filter_map(|(name, (_, board, _))| Some((name, board.links.get(&link.name)?.progress.as_ref()?)))
            .chain([(me, progress)])
            .collect();
        members.sort_unstable_by_key(|(name, _)| *name);
        let all = || members.iter().map(|(_, progress)| *progress);
        let working = || all().filter(|progress| progress.shards != 0);
        let connected = working().filter(|progress| !progress.source.is_empty());
        let pending = shared.pending().count();
        let word = if is_suspended(shared) {
            "suspended"
        } else if connected.fold(0, |shards, progress| shards | progress.shards) != u64::MAX {
            "connecting"
        } else if pending > 0 || shared.mark().is_none() || working().any(|progress| progress.syncing) {
            "syncing"
        } else {
            "following"
        };
        let share = |(name, progress): &(&String, &Progress)| Share {
            name: (*name).clone(),
            shards: progress.shards.count_ones(),
            source: Some(progress.source.clone()).filter(|source| !source.is_empty()),
            applied: progress.applied,
        };
        let counting = members.iter().filter(|(name, _)| notes.get(name).is_some_and(|it| it.counts_backlog));
        let counted = counting.map(|(_, progress)| progress.backlog).max();
        let order = |(id, order)| {
            order_status(id, order, notes.values().filter_map(|notes| notes.outcomes.get(id)).collect())
        };
        LinkStatus {
            name: link.name.clone(),
            feed: link.feed.clone(),
            state: word.into(),
            error: working().map(|progress| &progress.error).find(|error| !error.is_empty()).cloned(),
            lag_ms: all().map(|progress| progress.lag).max().unwrap_or(0),
            backlog: working().map(|progress| progress.backlog).chain(counted).max().unwrap_or(0),
            backlog_known: Some(counted.is_some() || matches!(word, "syncing" | "following")),
            applied: all().map(|progress| progress.applied).sum(),
            overflowed: all().map(|progress| progress.overflowed).max().unwrap_or(0),
            synced_until: shared.mark().map(|mark| format_time(mark.0)),
            last_sync: sum(&all().filter_map(|progress| progress.last_sync).collect::<Vec<_>>()),
            pending,
            orders: shared.orders.iter().map(order).collect(),
            workers,
            bandwidth,
            members: members.iter().map(share).collect(),
        }
    }

    pub fn feeds(&self) -> Vec<FeedStatus> {
        let state = self.state.lock();
        let status = |offer: &Arc<Offer>| {
            let shared = &state.board.feeds[&offer.feed.name];
            let control = shared.control.unwrap_or_default();
            let follower = |(name, time): (&String, &u64)| FollowerStatus {
                name: name.clone(),
                synced_until: format_time(*time),
            };
            FeedStatus {
                name: offer.feed.name.clone(),
                suspended: control.suspended,
                bandwidth: control.bandwidth.or(offer.feed.bandwidth),
                streams: offer.usage.streams.load(Relaxed),
                sent_bytes: offer.usage.sent_bytes.load(Relaxed),
                overflowed: offer.usage.overflowed.load(Relaxed),
                followers: shared.followers.iter().map(follower).collect(),
            }
        };
        state.offers.iter().map(status).collect()
    }
}

fn order_status(id: &u64, order: &Order, outcomes: Vec<&Outcome>) -> OrderStatus {
    let total = |part: fn(&Outcome) -> u64| outcomes.iter().map(|outcome| part(outcome)).sum();
    OrderStatus {
        id: *id,
        backfill: order.backfill,
        done: order.done == u64::MAX,
        shards_done: outcomes.iter().fold(order.done, |shards, outcome| shards | outcome.shards).count_ones(),
        repaired: total(|outcome| outcome.repaired),
        skipped: total(|outcome| outcome.skipped),
        refused: total(|outcome| outcome.refused),
    }
}

fn sum(syncs: &[Synced]) -> Option<LastSync> {
    let total = |part: fn(&Synced) -> u64| syncs.iter().map(part).sum();
    Some(LastSync {
        time: format_time(syncs.iter().map(|sync| sync.time).max()?),
        duration_ms: syncs.iter().map(|sync| sync.millis).max()?,
        narrowed: syncs.iter().any(|sync| sync.narrowed),
        divergent_buckets: total(|sync| sync.divergent_buckets),
        repaired: total(|sync| sync.repaired),
        skipped: total(|sync| sync.skipped),
        refused: total(|sync| sync.refused),
        bytes: total(|sync| sync.bytes),
    })
}
