//! Feeds and links as the whole cache stands with them. The ops port shows this, so it holds no key or prefix.

use std::sync::atomic::Ordering::Relaxed;

use covey_config::{Link, format_time};
use covey_core::link::{Progress, Synced};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Links;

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
    pub applied: u64,
    pub overflowed: u64,
    /// This cache has had all that the source held at this time.
    pub synced_until: Option<String>,
    pub last_sync: Option<LastSync>,
    /// Syncs and backfills that were asked for and are not finished.
    pub pending: usize,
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
    pub fn links(&self) -> Vec<LinkStatus> {
        self.links.iter().map(|link| self.link_status(link)).collect()
    }

    fn link_status(&self, link: &Link) -> LinkStatus {
        let ((workers, bandwidth), state) = (self.limits(link), self.state.lock());
        let shared = &state.board.links[&link.name];
        let others = state.others.iter();
        let mut members: Vec<(&String, &Progress)> = others
            .filter_map(|(name, (_, board))| Some((name, board.links.get(&link.name)?.progress.as_ref()?)))
            .chain([(&self.hub.config.name, &state.progress[&link.name])])
            .collect();
        members.sort_unstable_by_key(|(name, _)| *name);
        let all = || members.iter().map(|(_, progress)| *progress);
        let working = || all().filter(|progress| progress.shards != 0);
        let connected = working().filter(|progress| !progress.source.is_empty());
        let pending = shared.pending().count();
        let word = if shared.control.is_some_and(|control| control.suspended) {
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
        LinkStatus {
            name: link.name.clone(),
            feed: link.feed.clone(),
            state: word.into(),
            error: working().map(|progress| &progress.error).find(|error| !error.is_empty()).cloned(),
            lag_ms: all().map(|progress| progress.lag).max().unwrap_or(0),
            backlog: working().map(|progress| progress.backlog).max().unwrap_or(0),
            applied: all().map(|progress| progress.applied).sum(),
            overflowed: all().map(|progress| progress.overflowed).max().unwrap_or(0),
            synced_until: shared.mark().map(|mark| format_time(mark.0)),
            last_sync: sum(&all().filter_map(|progress| progress.last_sync).collect::<Vec<_>>()),
            pending,
            workers,
            bandwidth,
            members: members.iter().map(share).collect(),
        }
    }

    pub fn feeds(&self) -> Vec<FeedStatus> {
        let state = self.state.lock();
        let status = |offer: &super::Offer| {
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
                streams: offer.streams.load(Relaxed),
                sent_bytes: offer.sent_bytes.load(Relaxed),
                overflowed: offer.overflowed.load(Relaxed),
                followers: shared.followers.iter().map(follower).collect(),
            }
        };
        self.offers.iter().map(status).collect()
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
