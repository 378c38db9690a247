//! `covey link` and `covey feed`: replication between caches, at run time.

use std::ffi::OsString;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use axum::body::Body;
use http::{HeaderMap, Method};
use serde::Deserialize;

use super::client::{Client, Target, encode};
use super::{Failure, printable, progress};
use crate::link::{FeedStatus, LinkStatus, OrderStatus, Overview};

const POLL: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Subcommand)]
pub enum Link {
    /// Show each link's state, lag and last sync
    Status(Show),
    /// Stop pulling, on every member
    Suspend(Named),
    /// Go on pulling
    Resume(Named),
    /// Change the limits. One that is left out returns to its setting
    Limit {
        /// Shards that each member repairs at once
        #[arg(long, value_name = "COUNT")]
        workers: Option<String>,
        #[command(flatten)]
        limit: Bandwidth,
    },
    /// Compare with the source now, and take what is newer there
    Sync(Part),
    /// Like sync, but also take what this cache may have deleted or evicted and forgotten
    Backfill(Part),
}

#[derive(Debug, clap::Subcommand)]
pub enum Feed {
    /// Show each feed and its followers
    Status(Show),
    /// Turn followers away, on every member
    Suspend(Named),
    /// Serve followers again
    Resume(Named),
    /// Change the limit. Without --bandwidth it returns to its setting
    Limit(Bandwidth),
}

#[derive(Debug, clap::Args)]
pub struct Show {
    /// Print the member's answer as it is
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// Its name in the settings
    name: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Bandwidth {
    /// Bytes a second, such as 10Mi
    #[arg(long, value_name = "SIZE")]
    bandwidth: Option<String>,
    #[command(flatten)]
    named: Named,
}

#[derive(Debug, clap::Args)]
pub struct Part {
    /// Only the keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// Only what was written in the last 1h, say, or in 2026-01-01T00:00:00Z..2026-02-01T00:00:00Z
    #[arg(long, value_name = "SPAN")]
    over: Option<String>,
    /// Wait, and print the result. Fails if the link is suspended, or down for as long as --timeout
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    named: Named,
}

impl Link {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Status(show) => {
                show.print("links", |report| report.links.iter().map(describe_link).collect()).await
            }
            Self::Suspend(named) => named.order("links", "suspend", &[]).await.map(drop),
            Self::Resume(named) => named.order("links", "resume", &[]).await.map(drop),
            Self::Limit { workers, limit } => limit.set("links", workers).await,
            Self::Sync(part) => part.order("sync").await,
            Self::Backfill(part) => part.order("backfill").await,
        }
    }
}

impl Feed {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Status(show) => {
                show.print("feeds", |report| report.feeds.iter().map(describe_feed).collect()).await
            }
            Self::Suspend(named) => named.order("feeds", "suspend", &[]).await.map(drop),
            Self::Resume(named) => named.order("feeds", "resume", &[]).await.map(drop),
            Self::Limit(limit) => limit.set("feeds", None).await,
        }
    }
}

impl Named {
    async fn order(
        self,
        kind: &str,
        action: &str,
        parameters: &[(&str, Option<&[u8]>)],
    ) -> Result<(Client, HeaderMap), Failure> {
        let (client, path) =
            (self.target.client()?, format!("/v1/admin/{kind}/{}/{action}", encode(self.name.as_bytes())));
        let answer = client.ask(client.request(Method::POST, &path, parameters), Body::empty()).await?;
        Ok((client, answer.into_parts().0.headers))
    }
}

impl Bandwidth {
    async fn set(self, kind: &str, workers: Option<String>) -> Result<(), Failure> {
        let [workers, bandwidth] =
            [&workers, &self.bandwidth].map(|given| given.as_deref().map(str::as_bytes));
        self.named.order(kind, "limit", &[("workers", workers), ("bandwidth", bandwidth)]).await.map(drop)
    }
}

impl Part {
    async fn order(self, action: &str) -> Result<(), Failure> {
        let (name, prefix) =
            (self.named.name.clone(), self.prefix.as_ref().map(|prefix| prefix.as_encoded_bytes()));
        let parameters = [("prefix", prefix), ("over", self.over.as_deref().map(str::as_bytes))];
        let (client, headers) = self.named.order("links", action, &parameters).await?;
        if !self.wait {
            return Ok(writeln!(io::stderr(), "The {action} is ordered. See `covey link status`.")?);
        }
        let id = headers.get("covey-order").and_then(|id| id.to_str().ok()?.parse().ok());
        let result = match outcome(&client, &name, id).await? {
            Ok(Some(OrderStatus { repaired, skipped, refused, .. })) => {
                format!("The {action} is done: {repaired} repaired, {skipped} skipped, {refused} refused.")
            }
            Ok(None) => format!("The {action} is done."),
            Err(obstacle) => {
                return Err(Failure::Unfinished(printable(format!("the {action} {obstacle}").as_bytes())));
            }
        };
        Ok(writeln!(io::stdout(), "{result}")?)
    }
}

/// Waits for an order, and gives its result or what stands in its way. A member of the first release
/// gives no id and no result, so there the wait is for all orders.
async fn outcome(
    client: &Client,
    name: &str,
    id: Option<u64>,
) -> Result<Result<Option<OrderStatus>, String>, Failure> {
    let bar = progress::bar("Syncing", "{pos}/{len} shards{msg}", Some(64));
    // Only progress sets this back, so a link that connects and fails again and again counts as down.
    let (mut down_for, mut is_told) = (Duration::ZERO, false);
    loop {
        let (began, Overview { links, .. }) = (Instant::now(), client.get("/v1/links", &[]).await?);
        let Some(link) = links.into_iter().find(|link| link.name == name) else {
            return Ok(Err(format!("was dropped, since the link {name} was removed")));
        };
        let order = link.orders.into_iter().find(|order| Some(order.id) == id);
        match order {
            Some(order) if !order.done => {
                if u64::from(order.shards_done) > bar.position() {
                    down_for = Duration::ZERO;
                    bar.set_position(order.shards_done.into());
                }
                bar.set_message(format!(", {} repaired", order.repaired));
            }
            None if link.pending > 0 => bar.tick(),
            order => return Ok(Ok(order)),
        }
        if link.state == "suspended" {
            return Ok(Err(format!(
                "waits, since {name} is suspended. It runs after `covey link resume {name}`"
            )));
        }
        tokio::time::sleep(POLL).await;
        if link.state == "connecting" {
            down_for += began.elapsed();
            if down_for >= client.patience() {
                let error = link.error.as_deref().unwrap_or("not every member is connected");
                return Ok(Err(format!(
                    "waits, since {name} is down ({error}). It runs when the link is back"
                )));
            }
            if let Some(error) = link.error.filter(|_| !is_told) {
                is_told = true;
                bar.suspend(|| {
                    writeln!(io::stderr(), "Waiting for the link: {}", printable(error.as_bytes()))
                })?;
            }
        }
    }
}

impl Show {
    async fn print(self, kind: &str, describe: fn(Overview) -> Vec<String>) -> Result<(), Failure> {
        let client = self.target.client()?;
        let answer: serde_json::Value = client.get("/v1/links", &[]).await?;
        let lines = match self.json {
            true => vec![format!("{:#}", answer[kind])],
            false => describe(Overview::deserialize(answer).map_err(|error| client.strange(error))?),
        };
        if lines.is_empty() {
            writeln!(io::stderr(), "This member has no {kind}.")?;
        }
        Ok(lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"))?)
    }
}

pub fn headline(link: &LinkStatus) -> String {
    let LinkStatus { name, state, lag_ms, .. } = link;
    let backlog = if link.backlog_known == Some(false) { "unknown".into() } else { link.backlog.to_string() };
    format!("{name} is {state}. Lag: {lag_ms}ms. Backlog: {backlog}.")
}

fn describe_link(link: &LinkStatus) -> String {
    let mut lines = vec![format!("{} Pending syncs: {}.", headline(link), link.pending)];
    lines.extend(link.error.iter().map(|error| format!("  error: {error}")));
    lines.extend(link.last_sync.iter().map(|sync| {
        let counts =
            format!("{} repaired, {} skipped, {} refused", sync.repaired, sync.skipped, sync.refused);
        format!("  last sync: {}, {}ms, {counts}", sync.time, sync.duration_ms)
    }));
    lines.extend(link.members.iter().map(|member| {
        format!(
            "  {} pulls {} shards from {}",
            member.name,
            member.shards,
            member.source.as_deref().unwrap_or("nobody")
        )
    }));
    join(&lines)
}

pub fn feed_headline(feed: &FeedStatus) -> String {
    let state = if feed.suspended { "suspended" } else { "open" };
    format!("{} is {state}. Streams from this member: {}.", feed.name, feed.streams)
}

fn describe_feed(feed: &FeedStatus) -> String {
    let mut lines = vec![feed_headline(feed)];
    lines.extend(
        feed.followers.iter().map(|one| format!("  {} has synced until {}", one.name, one.synced_until)),
    );
    join(&lines)
}

/// Names and errors come from the other cache.
fn join(lines: &[String]) -> String {
    lines.iter().map(|line| printable(line.as_bytes())).collect::<Vec<_>>().join("\n")
}
