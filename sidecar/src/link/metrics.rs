//! This member's part in each link and feed, as metrics. Sums over the members give the cache's figures.

use std::fmt;

use covey_core::Millis;
use covey_core::link::LinkState;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};

use super::{FeedStatus, Links, Own, is_suspended};

type Row<F> = (&'static str, MetricType, &'static str, F);
type OfLink = fn(&LinkState, &Own, Millis) -> f64;
type OfFeed = fn(&FeedStatus) -> u64;

const LINKS: [Row<OfLink>; 11] = [
    ("link_shards", Gauge, "Shards, of 64, that this member pulls", |_, own, _| {
        own.progress.shards.count_ones().into()
    }),
    ("link_connected", Gauge, "1 while it is connected to the source", |_, own, _| {
        f64::from(!own.progress.source.is_empty())
    }),
    ("link_suspended", Gauge, "1 while the link is suspended", |link, _, _| is_suspended(link).into()),
    ("link_lag_seconds", Gauge, "How far it is behind the source", |_, own, _| {
        own.progress.lag as f64 / 1000.0
    }),
    ("link_backlog", Gauge, "Changes that wait at the source", |_, own, _| own.progress.backlog as f64),
    ("link_applied", Counter, "Entries from the link that changed something", |_, own, _| {
        own.progress.applied as f64
    }),
    ("link_received_bytes", Counter, "Bytes received, before compression", |_, own, _| {
        own.received_bytes as f64
    }),
    ("link_overflowed", Counter, "Changes that were left to a sync", |_, own, _| {
        own.progress.overflowed as f64
    }),
    ("link_sync_age_seconds", Gauge, "Time since every shard was last synced", |link, _, now| {
        now.since(link.mark().unwrap_or(Millis(link.created))).as_secs_f64()
    }),
    ("link_last_sync_repaired", Gauge, "Entries that its last sync repaired", |_, own, _| {
        own.progress.last_sync.unwrap_or_default().repaired as f64
    }),
    ("link_last_sync_refused", Gauge, "Entries that its last sync had to refuse", |_, own, _| {
        own.progress.last_sync.unwrap_or_default().refused as f64
    }),
];

const FEEDS: [Row<OfFeed>; 4] = [
    ("feed_streams", Gauge, "Followers that are connected to this member", |feed| feed.streams),
    ("feed_suspended", Gauge, "1 while the feed is suspended", |feed| feed.suspended.into()),
    ("feed_sent_bytes", Counter, "Bytes sent, before compression", |feed| feed.sent_bytes),
    ("feed_overflowed", Counter, "Changes that a follower was too slow for", |feed| feed.overflowed),
];

impl Links {
    pub fn encode_metrics(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let (now, feeds) = (self.now(), self.feeds());
        for (name, kind, help, value) in LINKS {
            let state = self.state.lock();
            let of = |own: &Own| value(&state.board.links[&own.link.name], own, now);
            let series = state.links.iter().map(|own| (own.link.name.as_str(), of(own)));
            family(encoder, (name, kind, help, "link"), series.collect())?;
        }
        for (name, kind, help, value) in FEEDS {
            let series = feeds.iter().map(|feed| (feed.name.as_str(), value(feed) as f64));
            family(encoder, (name, kind, help, "feed"), series.collect())?;
        }
        Ok(())
    }
}

fn family(
    encoder: &mut DescriptorEncoder,
    (name, kind, help, label): Row<&str>,
    series: Vec<(&str, f64)>,
) -> fmt::Result {
    if series.is_empty() {
        return Ok(());
    }
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    for (subject, value) in series {
        let labels = [(label, subject)];
        let mut series = family.encode_family(&labels)?;
        match kind {
            Counter => series.encode_counter::<[(&str, &str); 0], _, f64>(&value, None)?,
            _ => series.encode_gauge(&value)?,
        }
    }
    Ok(())
}
