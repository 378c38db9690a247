//! Clients with much work take turns, so that probes, peers and other clients do not queue behind all of them.
//!
//! The runtime serves ready tasks in order, and a thousand long pipelines would make one round last for seconds.
//! A client that waits for its turn is not ready, so only a few of them are in any round.

use tokio::sync::Semaphore;

/// A client may have this many requests served between two turns.
const REQUESTS_PER_TURN: u64 = 256;

static TURNS: Semaphore = Semaphore::const_new(8);

/// What a client has had served without a pause.
#[derive(Debug, Default)]
pub struct Effort(u64);

impl Effort {
    #[inline]
    pub fn add(&mut self, requests: u64) {
        self.0 += requests;
    }

    /// Whether the client must now [`take_turn`]. One that has nothing more to ask starts afresh.
    #[inline]
    pub fn is_due(&mut self, has_more: bool) -> bool {
        let is_due = self.0 >= REQUESTS_PER_TURN;
        if is_due || !has_more {
            self.0 = 0;
        }
        is_due
    }
}

/// Returns after the clients that came earlier, and after the runtime has looked for other work.
pub fn take_turn() -> impl Future<Output = ()> {
    // Boxed, to keep every connection's future small.
    Box::pin(async {
        let _turn = TURNS.acquire().await;
        tokio::task::yield_now().await;
    })
}

/// For one request that is as much work as this many.
pub async fn before(requests: usize) {
    if Effort(requests as u64).is_due(false) {
        take_turn().await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use tokio::task::JoinSet;

    use super::*;

    #[test]
    fn only_a_client_that_keeps_asking_or_asks_much_at_once_takes_turns() {
        let turns = |requests, has_more| {
            let mut effort = Effort::default();
            let is_due = |_: &_| {
                effort.add(requests);
                effort.is_due(has_more)
            };
            (0..64).filter(is_due).count()
        };
        assert_eq!([turns(16, false), turns(16, true), turns(1000, false)], [0, 4, 64]);
    }

    #[tokio::test]
    async fn a_newcomer_waits_for_a_few_busy_clients_however_many_there_are() {
        let (served, mut clients) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
        for served in std::iter::repeat_n(served.clone(), 1000) {
            clients.spawn(async move {
                loop {
                    take_turn().await;
                    served.fetch_add(1, Relaxed);
                }
            });
        }
        while served.load(Relaxed) < 2000 {
            tokio::task::yield_now().await;
        }
        let before = served.load(Relaxed);
        let after = tokio::spawn(async move { served.load(Relaxed) }).await.unwrap();
        assert!(after - before <= 16, "{}", after - before);
    }
}
