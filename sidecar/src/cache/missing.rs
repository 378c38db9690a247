//! The names of the core members that are gone. The node only counts them.

use std::time::{Duration, Instant};

use covey_core::Report;
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use super::Cache;

const PACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct MissingMember {
    pub name: String,
    pub address: String,
    /// The time since this member last knew of it, directly or through a peer.
    pub missing_ms: u64,
}

#[derive(Debug)]
struct Sighting {
    name: String,
    address: String,
    at: Instant,
}

/// The writable core members that were seen last, the latest first.
#[derive(Debug, Default)]
pub(super) struct Sightings(Mutex<Vec<Sighting>>);

impl Sightings {
    /// Takes note of who is present, and gives those who are missed. Members that were replaced under other
    /// names, or that the cache no longer counts, are forgotten: they were seen the longest ago.
    pub fn update(&self, report: &Report) -> Vec<MissingMember> {
        let (seen, at) = (&mut *self.0.lock(), Instant::now());
        let voters = report.members.iter().filter(|member| !member.edge && !member.read_only);
        let present: Vec<_> = voters
            .map(|member| Sighting { name: member.name.clone(), address: member.address.clone(), at })
            .collect();
        seen.retain(|earlier| present.iter().all(|member| member.name != earlier.name));
        seen.truncate(report.population.saturating_sub(present.len()));
        let missing = seen.iter().map(|member| MissingMember {
            name: member.name.clone(),
            address: member.address.clone(),
            missing_ms: (at - member.at).as_millis() as u64,
        });
        let missing = missing.collect();
        seen.splice(..0, present);
        missing
    }
}

impl Cache {
    /// Keeps the names up to date while nobody asks for the status.
    pub async fn remember_members(self) {
        loop {
            self.0.sightings.update(&self.0.hub.report());
            tokio::time::sleep(PACE).await;
        }
    }
}
