//! `covey status`: the cluster as one member sees it.

use std::io::{self, Write};

use indicatif::{BinaryBytes, HumanCount};
use serde::Deserialize;

use super::client::Target;
use super::{Failure, links, printable, table};
use crate::link::{ConfigStatus, FeedStatus, LinkStatus};

#[derive(Debug, clap::Args)]
pub struct Status {
    /// Print the member's answer as it is
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

/// Only what is shown, and states as text, so that a member of another release can still be asked.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    name: String,
    cluster: String,
    state: String,
    waiting_for: Option<String>,
    disk_error: Option<String>,
    leader: Option<String>,
    decider: Option<String>,
    decider_missing_ms: Option<u64>,
    entries: u64,
    memory_bytes: u64,
    max_memory_bytes: u64,
    #[serde(default)]
    cores_expected: u64,
    #[serde(default)]
    cores_ready: u64,
    #[serde(default)]
    hits: u64,
    #[serde(default)]
    copy: String,
    #[serde(default)]
    fetch_waits: u64,
    #[serde(default)]
    misses: u64,
    stale_ms: Option<u64>,
    members: Vec<Row>,
    #[serde(default)]
    missing: Vec<Missing>,
    #[serde(default)]
    config: ConfigStatus,
    #[serde(default)]
    links: Vec<LinkStatus>,
    #[serde(default)]
    feeds: Vec<FeedStatus>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Missing {
    name: String,
    address: String,
    missing_ms: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    name: String,
    address: Option<String>,
    role: String,
    read_only: bool,
    state: String,
    direct: Option<bool>,
    progress: Option<f64>,
    lag_ms: Option<u64>,
    backlog: u64,
    clock_skew_ms: Option<i64>,
    agrees: Option<bool>,
}

impl Status {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let answer: serde_json::Value = client.get("/v1/cluster", &[]).await?;
        let text = match self.json {
            true => format!("{answer:#}\n"),
            false => Report::deserialize(answer).map_err(|error| client.strange(error))?.render(),
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

impl Report {
    fn render(&self) -> String {
        let waiting =
            self.waiting_for.as_ref().map(|what| format!(", waiting for {what}")).unwrap_or_default();
        let mut summary = format!(
            "{} of {} is {}{waiting}. Core members Ready: {} of {}. Entries: {}. Memory: {} of {}.",
            self.name,
            self.cluster,
            self.state,
            self.cores_ready,
            self.cores_expected,
            HumanCount(self.entries),
            BinaryBytes(self.memory_bytes),
            BinaryBytes(self.max_memory_bytes),
        );
        if self.hits > 0 || self.misses > 0 {
            let (hits, misses) = (self.hits as f64, self.misses as f64);
            summary += &format!(" Hit ratio: {:.1}%.", 100.0 * hits / (hits + misses));
            if self.copy == "hot" {
                let held = (1.0 - self.fetch_waits as f64 / (hits + misses)).max(0.0);
                summary += &format!(" This hot edge answered {:.1}% without a fetch.", 100.0 * held);
            }
        }
        summary.extend(self.disk_error.iter().map(|error| format!(" The disk cannot be written: {error}.")));
        let rows = self.members.iter().map(|member| self.cells(member));
        let members = table(["MEMBER", "ADDRESS", "ROLE", "STATE", "LAG", "BACKLOG", "SKEW", "AGREES"], rows);
        let notes: String = self.notes().iter().map(|note| printable(note.as_bytes()) + "\n").collect();
        let gap = if notes.is_empty() { "" } else { "\n" };
        format!("{}\n\n{members}{gap}{notes}", printable(summary.as_bytes()))
    }

    /// What the table of members does not show.
    fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for Missing { name, address, missing_ms } in &self.missing {
            notes.push(format!(
                "The core member {name} ({address}) has been missing for {}s.",
                missing_ms / 1000
            ));
        }
        if let Some(seconds) = self.stale_ms.map(|millis| millis / 1000) {
            notes.push(format!(
                "Reads may be stale: this member has been out of touch with a majority for {seconds}s."
            ));
        }
        if let Some(seconds) = self.decider_missing_ms.map(|millis| millis / 1000).filter(|it| *it >= 3) {
            notes.push(format!("Atomic writes may fail: this member has heard no decider for {seconds}s."));
        }
        if self.config.refused {
            notes.push("The file of settings has changed and cannot be used. The log says why.".into());
        }
        for link in &self.links {
            notes.push(format!("The link {}", links::headline(link)));
            notes.extend(link.error.iter().map(|error| format!("  error: {error}")));
            let refused = link.last_sync.iter().map(|sync| sync.refused).filter(|refused| *refused > 0);
            notes.extend(refused.map(|refused| format!("  its last sync refused {refused} entries")));
        }
        notes.extend(self.feeds.iter().map(|feed| format!("The feed {}", links::feed_headline(feed))));
        notes
    }

    fn cells(&self, member: &Row) -> [String; 8] {
        let leader = if self.leader.as_ref() == Some(&member.name) { ",leader" } else { "" };
        let decider = if self.decider.as_ref() == Some(&member.name) { ",decider" } else { "" };
        let read_only = if member.read_only { ",read-only" } else { "" };
        let progress =
            member.progress.map(|part| format!(" {}%", (100.0 * part).floor())).unwrap_or_default();
        let (indirect, measured) =
            (member.direct == Some(false), member.direct != Some(false) && member.name != self.name);
        let figure = |text: Option<String>| text.filter(|_| measured).unwrap_or_else(|| "-".into());
        [
            member.name.clone(),
            member.address.clone().unwrap_or_else(|| "-".into()),
            format!("{}{leader}{decider}{read_only}", member.role),
            format!("{}{progress}{}", member.state, if indirect { ",indirect" } else { "" }),
            figure(member.lag_ms.map(|millis| format!("{millis}ms"))),
            figure(Some(member.backlog.to_string())),
            figure(member.clock_skew_ms.map(|millis| format!("{millis}ms"))),
            member.agrees.map_or("-", |agrees| if agrees { "yes" } else { "no" }).into(),
        ]
    }
}
