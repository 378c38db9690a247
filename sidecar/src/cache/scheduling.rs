//! The order in which a thread's ready tasks run, where it saves time. Only `room` waits for other members.

use std::task::Poll;
use std::time::Duration;

use covey_core::{Key, Version};

use super::{Cache, Error, Put};

impl Cache {
    /// Lets the writes made so far leave for the peers. A front calls this before it confirms them, which
    /// shortens their lag.
    pub async fn let_writes_leave(&self) {
        if self.0.hub.is_about_to_send() {
            requeue().await;
        }
        self.room().await;
    }

    pub fn is_pressed(&self) -> bool {
        self.0.hub.is_pressed()
    }

    /// Whether a write that was refused is worth repeating after [`Cache::room`].
    #[inline]
    pub fn will_have_room(&self, refusal: &Error) -> bool {
        matches!(refusal, Error::Full) && self.is_hot() && self.is_pressed()
    }

    /// As [`Cache::put`], but waits for the room that a hot edge has once its earlier writes have spread.
    pub async fn put_in_turn(&self, key: Key<'_>, put: Put<'_>) -> Result<Version, Error> {
        loop {
            match self.put(key, put) {
                Err(refusal) if self.will_have_room(&refusal) => self.room().await,
                written => return written,
            }
        }
    }

    /// Slows a writer that fills the cache faster than a majority lets dead entries be forgotten, or lets a hot
    /// edge drop what it has written.
    pub async fn room(&self) {
        while self.is_pressed() {
            Box::pin(tokio::time::sleep(Duration::from_millis(1))).await;
        }
    }
}

/// Goes to the back of the thread's queue. Tokio's `yield_now` would also cost a system call.
pub(super) async fn requeue() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
