//! Ending the sessions whose grace is over, and clearing away records that serve nothing.
//!
//! A session ends by an atomic write. So a member that is cut off, and hears no heartbeats at all, cannot
//! remove the keys of the rest of the cluster.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::task::spawn_blocking;

use super::{IN_USE, Session, SessionId};
use crate::cache::atomic::{Action, Atomic, Condition};
use crate::cache::records::SESSIONS;
use crate::cache::{Cache, Error};

const PACE: Duration = Duration::from_millis(250);
/// The keeper has the latest heartbeat first, so the other members leave it this long to act.
const TAKEOVER: Duration = Duration::from_secs(1);
const ROUNDS_PER_AUDIT: u32 = 20;
const AT_ONCE: usize = 32;

impl Cache {
    /// Whatever fails is tried again in a later round.
    pub(super) async fn reap_sessions(&self) {
        for round in (0..ROUNDS_PER_AUDIT).cycle() {
            tokio::time::sleep(PACE).await;
            if self.check_writable().is_err() || self.version(IN_USE).is_none() {
                continue;
            }
            let overdue = self.off_thread(Self::overdue).await;
            stream::iter(overdue)
                .for_each_concurrent(AT_ONCE, async |session| _ = self.end(session).await)
                .await;
            if round == 0 && self.0.hub.config.is_voter() {
                let orphaned = self.off_thread(Self::audit).await;
                stream::iter(orphaned).for_each_concurrent(AT_ONCE, async |id| _ = self.bury(id).await).await;
            }
        }
    }

    /// The first listing of records builds the ordered index, which can take a while.
    async fn off_thread<T: Default + Send + 'static>(&self, work: fn(&Self) -> Result<T, Error>) -> T {
        let cache = self.clone();
        spawn_blocking(move || work(&cache).unwrap_or_default()).await.unwrap_or_default()
    }

    fn overdue(&self) -> Result<Vec<Session>, Error> {
        let (config, now) = (&self.0.hub.config, self.now());
        let mut sessions = self.sessions()?;
        sessions.retain(|session| match session.keeper == config.name {
            true => now >= session.ends_at(),
            false => config.is_voter() && now >= session.ends_at().after(TAKEOVER),
        });
        Ok(sessions)
    }

    async fn end(&self, Session { id, charter, .. }: Session) -> Result<(), Error> {
        // Asking for the decider may wait for a partition to heal, and heartbeats may come with that.
        let key = id.key(SESSIONS);
        if self.decided_version(key).await? != Some(charter) || self.now() < self.session(&id)?.ends_at() {
            return Ok(());
        }
        let ending = Atomic::new(Action::Delete).when([Condition::OneOf(vec![charter])]).following(charter);
        if self.submit(key, ending).await?.applied {
            self.0.tally.sessions_lapsed.fetch_add(1, Relaxed);
            self.fetch_attached(&id).await?;
            self.release_unless_reopened(&id)?;
        }
        Ok(())
    }

    /// Drops the attachments of keys that were rewritten. Gives the sessions that have left attachments
    /// behind: their ending was cut short, or a key was attached while they ended.
    fn audit(&self) -> Result<HashSet<SessionId>, Error> {
        let flag = self.version(IN_USE);
        let (mut orphaned, mut any) = (HashSet::new(), !self.sessions()?.is_empty());
        for attachment in self.attachments(None) {
            any = true;
            let (key, (record, written)) = (attachment.key.as_key(), &attachment.record);
            let arrived = self.0.hub.has_reached(key, attachment.version);
            if arrived && !self.holds(&attachment) {
                self.retract(record.as_key(), *written)?;
            } else if self.version(attachment.session.key(SESSIONS)).is_none() {
                orphaned.insert(attachment.session);
            }
        }
        if let Some(flag) = flag.filter(|_| !any) {
            self.retract(IN_USE, flag)?;
        }
        Ok(orphaned)
    }

    /// The charter may only be late, so the decider is asked.
    async fn bury(&self, id: SessionId) -> Result<(), Error> {
        match self.decided_version(id.key(SESSIONS)).await? {
            Some(_) => Ok(()),
            None => self.release_unless_reopened(&id),
        }
    }

    fn release_unless_reopened(&self, id: &SessionId) -> Result<(), Error> {
        if self.version(id.key(SESSIONS)).is_some() { Ok(()) } else { self.release(id) }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use covey_config::Settings;
    use covey_core::{Config, Key, Node, WriterId};

    use super::*;
    use crate::budget::Budget;
    use crate::cache::{Expiry, Put};
    use crate::hub::{Clocks, Hub};

    fn lone_member() -> Cache {
        let (config, clocks) = (Config::new("m", WriterId(1), ([127, 0, 0, 1], 1).into()), Clocks::start());
        let hub = Arc::new(Hub::new(Node::new(config, clocks.now()), clocks).0);
        hub.start();
        Cache::new(hub, &Settings::default(), Budget::new(64 << 20))
    }

    #[tokio::test]
    async fn a_key_that_is_attached_after_the_last_session_was_cleared_away_is_removed() -> anyhow::Result<()>
    {
        let (cache, id, key) = (lone_member(), SessionId::random(), Key::new(b"lock"));
        cache.open_session(id.clone(), Duration::from_mins(1), Duration::ZERO)?;
        let version = cache.put(key, Put { value: b"mine", content_type: None, expiry: Expiry::Never })?;
        cache.close_session(&id)?;
        cache.audit()?;
        assert_eq!(cache.version(IN_USE), None);

        cache.attach(&id, key, version)?;
        let removed = async {
            while cache.version(key).is_some() {
                tokio::time::sleep(PACE).await;
            }
        };
        tokio::select! {
            () = cache.reap_sessions() => unreachable!("it runs for as long as the member does"),
            removed = tokio::time::timeout(Duration::from_mins(1), removed) => Ok(removed?),
        }
    }
}
