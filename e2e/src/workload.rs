//! Writers that go on through every fault, and enter all that they do in a [`Ledger`].
//!
//! They work on a window of keys that moves on. Members thus contend for the same keys, yet most keys are
//! soon left alone, so that no later write hides a loss.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use parking_lot::{Mutex, MutexGuard};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::client::Client;
use crate::ledger::{Ack, Ledger, Write};
use crate::member::Member;
use crate::wait::until;

const WINDOW: u64 = 8;
const WRITES_PER_KEY: u64 = 3;
/// Leaves time for the other tests on the machine.
const PAUSE: Duration = Duration::from_millis(2);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
struct Shared {
    ledger: Mutex<Ledger>,
    attempts: AtomicU64,
    stopping: CancellationToken,
    value_size: usize,
}

#[derive(Debug)]
pub struct Workload {
    shared: Arc<Shared>,
    writers: JoinSet<()>,
}

impl Workload {
    /// One writer for each member and each of `acks`.
    pub fn start(members: &[Member], acks: &[Ack], value_size: usize) -> Self {
        let (shared, mut writers) = (Arc::new(Shared { value_size, ..Shared::default() }), JoinSet::new());
        for member in members {
            for ack in acks {
                writers.spawn(shared.clone().write(
                    member.name.clone(),
                    Client::new(member.http_address()),
                    *ack,
                ));
            }
        }
        Self { shared, writers }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.shared.ledger.lock()
    }

    /// Waits until each of these members has promised `count` more writes.
    pub async fn progress(&self, members: &[&Member], count: usize) -> Result<()> {
        let promises = |member: &Member| self.ledger().promises(&member.name);
        let goals: Vec<_> = members.iter().map(|member| (member, promises(member) + count)).collect();
        until("writes to be acknowledged", || async {
            Ok(goals.iter().all(|(member, goal)| promises(member) >= *goal))
        })
        .await
    }

    /// Lets the writes under way end.
    pub async fn stop(self) -> Ledger {
        self.shared.stopping.cancel();
        self.writers.join_all().await;
        std::mem::take(&mut self.shared.ledger.lock())
    }
}

impl Shared {
    async fn write(self: Arc<Self>, member: String, client: Client, ack: Ack) {
        while !self.stopping.is_cancelled() {
            let number = self.attempts.fetch_add(1, Relaxed);
            let index = number / WRITES_PER_KEY + rand::random_range(0..WINDOW);
            // A delete without an answer excuses any miss, so half of the keys never get one.
            let deletes = index.is_multiple_of(2) && rand::random_bool(0.4);
            let value = (!deletes).then(|| format!("{number:.<size$}", size = self.value_size));
            let key = format!("key/{index}");
            let target = format!("{key}?ack={ack:?}").to_lowercase();
            let ticket =
                self.ledger.lock().attempt(Write { member: member.clone(), key, value: value.clone(), ack });
            let answer = match value {
                Some(value) => client.put(&target, value).await,
                None => client.delete(&target).await,
            };
            let pause = if answer.is_ok() { PAUSE } else { PAUSE_AFTER_ERROR };
            answer.into_iter().for_each(|version| self.ledger.lock().acknowledged(ticket, version));
            tokio::time::sleep(pause).await;
        }
    }
}
