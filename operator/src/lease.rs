//! Leader election by a Lease.
//!
//! No two clocks are compared: a Lease has expired when this replica has seen it unchanged for its whole
//! duration. A holder that cannot renew gives up sooner than that, so two never reconcile at once.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;
use tokio::time::{Instant, sleep, timeout, timeout_at};

const DURATION: Duration = Duration::from_secs(30);
const GIVE_UP: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The Lease as last seen, and since when it has been so.
    seen: (LeaseSpec, Instant),
    renewed: Instant,
}

impl Election {
    pub fn new(api: Api<Lease>, name: &str, identity: &str) -> Self {
        let now = Instant::now();
        // Two processes on one host are two candidates.
        let identity = format!("{identity}_{:08x}", rand::random::<u32>());
        Self { api, name: name.into(), identity, seen: (LeaseSpec::default(), now), renewed: now }
    }

    /// Returns when this replica holds the Lease.
    pub async fn win(&mut self) {
        while timeout(GIVE_UP, self.attempt()).await != Ok(Some(true)) {
            sleep(RETRY).await;
        }
    }

    /// Renews the Lease, and returns when it may be lost.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed + GIVE_UP;
            let renewal = async {
                sleep(RETRY).await;
                self.attempt().await
            };
            if matches!(timeout_at(deadline, renewal).await, Err(_) | Ok(Some(false))) {
                return;
            }
        }
    }

    /// Lets another replica take over without waiting for the Lease to expire.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let spec = lease.spec.get_or_insert_default();
            if spec.holder_identity.take_if(|holder| *holder == self.identity).is_some() {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(RETRY, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the Lease; it will expire");
        }
    }

    /// Whether this replica holds the Lease now, if the API server says.
    async fn attempt(&mut self) -> Option<bool> {
        match self.claim().await {
            Ok(held) => Some(held),
            Err(kube::Error::Api(status)) if status.code == 409 => None,
            Err(error) => {
                tracing::warn!(%error, lease = self.name, "cannot use the Lease");
                None
            }
        }
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let started = Instant::now();
        let mut lease = self.api.get_opt(&self.name).await?.unwrap_or_default();
        let current = lease.spec.take().unwrap_or_default();
        if self.seen.0 != current {
            self.seen = (current.clone(), Instant::now());
        }
        lease.spec = claimed(current, &self.identity, self.seen.1.elapsed(), Timestamp::now());
        if lease.spec.is_none() {
            return Ok(false);
        }
        lease.metadata.name = Some(self.name.clone());
        match lease.metadata.resource_version {
            Some(_) => self.api.replace(&self.name, &PostParams::default(), &lease).await?,
            None => self.api.create(&PostParams::default(), &lease).await?,
        };
        self.renewed = started;
        Ok(true)
    }
}

/// The Lease as `identity` should write it, unless another holds it.
fn claimed(
    mut lease: LeaseSpec,
    identity: &str,
    unchanged_for: Duration,
    now: Timestamp,
) -> Option<LeaseSpec> {
    let holder = lease.holder_identity.as_deref().unwrap_or_default();
    if holder != identity {
        if !holder.is_empty() && unchanged_for < DURATION {
            return None;
        }
        lease.holder_identity = Some(identity.into());
        lease.acquire_time = Some(MicroTime(now));
        lease.lease_transitions = Some(lease.lease_transitions.map_or(0, |count| count.saturating_add(1)));
    }
    lease.renew_time = Some(MicroTime(now));
    lease.lease_duration_seconds = Some(DURATION.as_secs() as i32);
    Some(lease)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_lease_is_taken_only_after_standing_still_whatever_its_times_say() {
        let held = claimed(LeaseSpec::default(), "a", Duration::ZERO, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(claimed(held.clone(), "b", GIVE_UP, Timestamp::MAX), None);
        let taken = claimed(held, "b", DURATION, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!((taken.holder_identity.as_deref(), taken.lease_transitions), (Some("b"), Some(1)));
    }

    #[test]
    fn a_renewal_is_no_transition() {
        let held = claimed(LeaseSpec::default(), "a", Duration::ZERO, Timestamp::UNIX_EPOCH).unwrap();
        let renewed = claimed(held.clone(), "a", Duration::ZERO, Timestamp::MAX);
        assert_eq!(renewed, Some(LeaseSpec { renew_time: Some(MicroTime(Timestamp::MAX)), ..held }));
    }
}
