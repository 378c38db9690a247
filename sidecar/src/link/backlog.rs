//! What waits at the source while a link is suspended.
//!
//! The member asks where the source's log ends, and takes no change. Its own place is known in one log only,
//! so the count ends when either side restarts.

use std::convert::Infallible;
use std::time::Duration;

use covey_core::link::PROTOCOL;
use covey_core::link::wire::{Cursor, FollowRequest, Selection};
use tokio::time::sleep;

use super::connection::Broken;
use super::is_suspended;
use super::pull::{Puller, next};

const PACE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

impl Puller {
    /// Runs while this member pulls nothing.
    pub async fn count_backlog(&self) -> Infallible {
        loop {
            let cursor = self.follower.lock().request(Vec::new()).cursor;
            let place = self.endpoint.lock().clone().zip(cursor);
            if let Some((endpoint, cursor)) = place
                && self.links.link(&self.link, |state, _| is_suspended(state))
            {
                let Err(broken) = self.count_from(&endpoint, cursor).await;
                tracing::debug!(link = self.link.name, error = %broken, "cannot count the backlog");
                self.stop_counting();
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            sleep(PACE).await;
        }
    }

    pub fn stop_counting(&self) {
        self.links.own(&self.link, |_, _, notes| notes.counts_backlog = false);
    }

    async fn count_from(&self, endpoint: &str, ours: Cursor) -> Result<Infallible, Broken> {
        let connection = self.patiently(self.connect(endpoint)).await?;
        // Without a cursor a stream begins at the end of the log, and no version is as old as this range.
        let nothing =
            Selection { feed: self.link.feed.clone(), protocol: PROTOCOL, until: 1, ..Selection::default() };
        let request = FollowRequest { selection: Some(nothing), ..FollowRequest::default() };
        loop {
            let ask =
                async { next(&mut connection.follow(request.clone(), &self.links.account).await?).await };
            let head = self.patiently(ask).await?.cursor.filter(|head| head.log == ours.log);
            let head = head.ok_or_else(|| Broken("another member, or another run of it, answers".into()))?;
            self.links.own(&self.link, |_, own, notes| {
                own.progress.backlog = head.position.saturating_sub(ours.position);
                notes.counts_backlog = true;
            });
            self.links.state.lock().report();
            sleep(PACE).await;
        }
    }
}
