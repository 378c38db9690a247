//! One fill for a miss: of all the callers in the cluster that miss a key, one computes its value.
//!
//! A lease is a record that was created atomically, and its token is that record's version. It is good
//! until the record expires or anything newer is written to the key, be that the fill or a delete.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use covey_core::{Key, Version};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::atomic::{Atomic, Condition, Outcome};
use super::records::LEASES;
use super::watch::{Interest, Listener, Notice};
use super::{Cache, Error, Expiry, Put, check_key};

/// No listener hears of a delete of a missing key, so waiters also look this often.
const RECHECK: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
struct Bell(Notify);

impl Listener for Bell {
    fn changed(&self, _: &Notice) {
        self.0.notify_one();
    }
}

/// A hash, since the longest key and its space would not fit in a record's name.
fn record_name(key: Key) -> [u8; 16] {
    xxh3_128_with_seed(key.name, key.space.0.into()).to_le_bytes()
}

impl Cache {
    /// Waits until the key has a value, or until this caller holds the lease to fill it.
    /// Gives the lease's token, or `None` if the key has a value.
    pub async fn lease(
        &self,
        key: Key<'_>,
        term: Duration,
        wait: Duration,
    ) -> Result<Option<Version>, Error> {
        check_key(key)?;
        let (name, deadline) = (record_name(key), Instant::now() + wait);
        let record = Key { space: LEASES, name: &name };
        let (bell, mut subscription) = (Arc::new(Bell::default()), None);
        loop {
            self.check_ready()?;
            self.fetch([key, record]).await?;
            let held = self.version(record);
            // Asked before the value is, or a fill that lands between the two would look like a delete.
            let vacant = held.is_none_or(|lease| self.is_spent(key, lease));
            if self.version(key).is_some() {
                return Ok(None);
            } else if vacant {
                let put = Put { value: &[], content_type: None, expiry: Expiry::After(term) };
                let unchanged = held.map_or(Condition::Absent, |lease| Condition::OneOf(vec![lease]));
                let outcome = self.submit(record, Atomic::put(put).when([unchanged])).await?;
                if outcome.applied && outcome.version.is_some_and(|lease| !self.is_spent(key, lease)) {
                    self.0.tally.leases.fetch_add(1, Relaxed);
                    return Ok(outcome.version);
                } else if self.version(record) != held {
                    continue;
                }
            }
            if Instant::now() >= deadline {
                return Err(Error::LeaseTimeout);
            } else if subscription.is_none() {
                subscription = Some(self.listen(Interest::Key(key.to_buf()), bell.clone()));
            } else {
                let _ = timeout_at(deadline.min(Instant::now() + RECHECK), bell.0.notified()).await;
            }
        }
    }

    fn is_spent(&self, key: Key, lease: Version) -> bool {
        self.0.hub.has_reached(key, lease)
    }

    /// Makes a write under a lease.
    pub async fn fill(&self, key: Key<'_>, lease: Version, write: Atomic<'_>) -> Result<Outcome, Error> {
        self.check_ready()?;
        let name = record_name(key);
        let record = Key { space: LEASES, name: &name };
        let current =
            self.version(record) == Some(lease) || self.decided_version(record).await? == Some(lease);
        if current && !self.is_spent(key, lease) {
            let outcome = self.atomic(key, write.when([Condition::NotAfter(lease)]).following(lease)).await?;
            if outcome.applied {
                return Ok(outcome);
            }
        }
        self.0.tally.void_fills.fetch_add(1, Relaxed);
        Err(Error::LeaseVoid)
    }
}
