//! What the cache of a hot edge asks of its core member, and how a core member answers.
//!
//! A read that gives [`Error::NotHeld`] must be repeated after a [fetch](Cache::fetch). On a full copy none does.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Buf, Bytes};
use covey_config::AllSettings;
use covey_core::{Key, NotHeld, Pins, Space};
use futures::stream::{self, BoxStream, StreamExt};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::records::{ATTACHMENTS, FLAGS, HEARTBEATS, SESSIONS};
use super::{Cache, Error, check_key};
use crate::hub::{Errand, Unanswered};

/// The pause before a key for which there was no room is fetched again.
const PAUSE: Duration = Duration::from_millis(2);

/// The first byte of an errand's question. The numbers are part of the peer protocol.
#[derive(Clone, Copy, Debug)]
pub enum Topic {
    Http = 1,
    Job = 2,
    Changes = 3,
    /// The question is a database, and the answer its size in 8 little-endian bytes.
    Size = 4,
}

pub type Pieces = BoxStream<'static, Result<Bytes, Unanswered>>;

/// Any read may have to say that its key's session is down, so the records of sessions are pinned too.
pub fn pins(settings: &AllSettings) -> Pins {
    let prefixes = settings.pin_prefixes.iter().map(|prefix| Bytes::copy_from_slice(prefix.as_bytes()));
    Pins::new(prefixes, [SESSIONS, HEARTBEATS, ATTACHMENTS, FLAGS])
}

impl From<NotHeld> for Error {
    fn from(_: NotHeld) -> Self {
        Self::NotHeld
    }
}

impl From<Unanswered> for Error {
    fn from(_: Unanswered) -> Self {
        Self::CutOff
    }
}

impl Cache {
    #[inline]
    pub fn is_hot(&self) -> bool {
        self.0.store.pins().is_some()
    }

    /// Whether a read of the key needs no fetch. One that could not be stored needs none.
    #[inline]
    pub fn knows(&self, key: Key) -> bool {
        !self.is_hot() || check_key(key).is_err() || self.0.store.knows(key)
    }

    /// Whether a scan, a count or a watch of a prefix can be answered here.
    pub fn holds_all_under(&self, prefix: Key) -> bool {
        self.0.store.holds_all_under(prefix)
    }

    /// Fetches those of the keys that are not known, in one round trip. Some may find no room.
    pub async fn fetch<'k>(&self, keys: impl IntoIterator<Item = Key<'k>>) -> Result<(), Error> {
        let unknown: Vec<_> = keys.into_iter().filter(|key| !self.knows(*key)).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        self.check_ready()?;
        let (tally, span) = (&self.0.tally, span_of_fetch(unknown.len()));
        let wanted = unknown.iter().filter(|key| !key.space.is_internal()).count();
        tally.fetch_waits.fetch_add(wanted as u64, Relaxed);
        let fetched = self.0.hub.fetch(unknown).instrument(span.clone()).await;
        match fetched {
            Ok(asked) => tally.fetched.fetch_add(asked, Relaxed),
            Err(Unanswered) => {
                span.record("otel.status_code", "error");
                tally.fetch_failures.fetch_add(1, Relaxed)
            }
        };
        Ok(fetched.map(drop)?)
    }

    /// Fetches a key until it is known.
    pub async fn hold(&self, key: Key<'_>) -> Result<(), Error> {
        let deadline = Instant::now() + self.0.hub.config.ack_timeout;
        loop {
            self.fetch([key]).await?;
            if self.knows(key) {
                return Ok(());
            } else if Instant::now() >= deadline || self.staleness().is_some() {
                return Err(Error::NotHeld);
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub(super) fn errand(&self, topic: Topic, question: &[u8]) -> Errand {
        self.0.hub.errand([topic as u8].chain(question).copy_to_bytes(1 + question.len()))
    }

    /// The first piece of an errand that may be repeated. It is, if the core member goes before it answers.
    pub async fn ask_upstream(&self, topic: Topic, question: &[u8]) -> Result<(Bytes, Errand), Error> {
        let began = Instant::now();
        loop {
            let mut errand = self.errand(topic, question);
            match errand.next().await {
                Ok(Some(piece)) => return Ok((piece, errand)),
                _ => self.pause_before_repeat(began).await?,
            }
        }
    }

    pub(super) async fn pause_before_repeat(&self, began: Instant) -> Result<(), Error> {
        self.check_ready()?;
        if began.elapsed() >= self.0.hub.config.ack_timeout || self.0.hub.is_cut_off() {
            return Err(Error::CutOff);
        }
        tokio::time::sleep(10 * PAUSE).await;
        Ok(())
    }

    /// How many keys a database has on the core member.
    pub async fn size_upstream(&self, space: Space) -> Result<u64, Error> {
        let (mut size, _) = self.ask_upstream(Topic::Size, &[space.0]).await?;
        size.try_get_u64_le().map_err(|_| Error::Unsupported)
    }

    fn size_for_edge(&self, question: &[u8]) -> Result<Bytes, Unanswered> {
        let space = question.first().copied().filter(|space| *space < Space::DATABASES).map(Space);
        let size = space.and_then(|space| self.count(Key { space, name: &[] }).ok()).ok_or(Unanswered)?;
        Ok(Bytes::copy_from_slice(&size.to_le_bytes()))
    }

    /// Runs the errands of hot edges, for as long as the member runs. `http` answers those of [`Topic::Http`].
    pub fn run_errands<F>(self, http: F) -> impl Future<Output = ()> + use<F>
    where
        F: Fn(Bytes) -> Pieces,
    {
        let (mut commissions, mut tasks) = (self.0.hub.commissions(), JoinSet::new());
        async move {
            while let Some(mut commission) = commissions.recv().await {
                while tasks.try_join_next().is_some() {}
                let mut question = std::mem::take(&mut commission.question);
                let pieces = match question.try_get_u8() {
                    Ok(topic) if topic == Topic::Http as u8 => http(question),
                    Ok(topic) if topic == Topic::Job as u8 => self.run_for_edge(question),
                    Ok(topic) if topic == Topic::Changes as u8 => self.relay_changes(question),
                    Ok(topic) if topic == Topic::Size as u8 => {
                        stream::iter([self.size_for_edge(&question)]).boxed()
                    }
                    _ => stream::iter([Err(Unanswered)]).boxed(),
                };
                let hub = self.0.hub.clone();
                tasks.spawn(async move { commission.fulfil(&hub, pieces).await });
            }
        }
    }
}

/// Only a fetch within a sampled request gets a span. It names no key.
fn span_of_fetch(keys: usize) -> Span {
    if !crate::telemetry::exporting() || Span::current().is_disabled() {
        return Span::none();
    }
    tracing::info_span!(
        "covey.fetch",
        otel.kind = "client",
        keys = keys as i64,
        otel.status_code = tracing::field::Empty
    )
}
