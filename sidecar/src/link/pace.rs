//! A bandwidth limit under which live changes go first.
//!
//! Live changes wait only for each other. Everything else waits for all that was spent.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

/// An idle link may save up this much of its allowance.
const BURST: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Live,
    Bulk,
}

#[derive(Debug)]
pub struct Pace(Mutex<Debts>);

/// In bytes, so that a new limit applies to what is owed already.
#[derive(Debug)]
struct Debts {
    live: f64,
    all: f64,
    as_of: Instant,
}

impl Default for Pace {
    fn default() -> Self {
        Self(Mutex::new(Debts { live: 0.0, all: 0.0, as_of: Instant::now() }))
    }
}

impl Pace {
    pub fn spend(&self, class: Class, bytes: usize) {
        let mut debts = self.0.lock();
        debts.all += bytes as f64;
        if class == Class::Live {
            debts.live += bytes as f64;
        }
    }

    /// Waits until the class may go on. The limit, in bytes a second, is asked for again at each tick.
    pub async fn wait(&self, class: Class, ticks: &watch::Sender<()>, limit: impl Fn() -> Option<u64>) {
        while let Some(wait) = self.delay(class, limit(), Instant::now()) {
            let _ = tokio::time::timeout(wait, ticks.subscribe().changed()).await;
        }
    }

    fn delay(&self, class: Class, limit: Option<u64>, now: Instant) -> Option<Duration> {
        let debts = &mut *self.0.lock();
        let elapsed = now.saturating_duration_since(std::mem::replace(&mut debts.as_of, now));
        let Some(rate) = limit.map(|limit| limit.max(1) as f64) else {
            (debts.live, debts.all) = (0.0, 0.0);
            return None;
        };
        for debt in [&mut debts.live, &mut debts.all] {
            *debt = (*debt - rate * elapsed.as_secs_f64()).max(-rate * BURST.as_secs_f64());
        }
        let debt = if class == Class::Live { debts.live } else { debts.all };
        (debt > 0.0).then(|| Duration::from_secs_f64(debt / rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bulk_pays_for_live_changes_and_not_the_other_way_round() {
        let pace = Pace::default();
        let now = pace.0.lock().as_of;
        pace.spend(Class::Bulk, 3000);
        assert_eq!(pace.delay(Class::Live, Some(1000), now), None);
        pace.spend(Class::Live, 1000);
        assert_eq!(pace.delay(Class::Live, Some(1000), now), Some(Duration::from_secs(1)));
        assert_eq!(pace.delay(Class::Bulk, Some(1000), now), Some(Duration::from_secs(4)));
        assert_eq!(pace.delay(Class::Bulk, None, now), None);
    }
}
