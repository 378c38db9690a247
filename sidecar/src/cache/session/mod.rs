//! Sessions: keys that live as long as their client sends heartbeats.
//!
//! A session is three kinds of record. Its *charter* is written when it opens and deleted when it ends. Its
//! *heartbeat* is a plain write of its own, so that it needs no majority and cannot revive a session that
//! has ended. An *attachment* names one version of one key, so any later write to the key detaches it.
//! Every member judges from these records and its own clock which keys are down.

mod down;
mod reap;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use covey_core::{Body, Key, KeyBuf, Millis, Space, Value, Version};
use prost::Message;

pub(super) use down::Down;

use super::records::{ATTACHMENTS, FLAGS, HEARTBEATS, SESSIONS};
use super::{Cache, Error, Item};

const LONGEST_ID: usize = 128;
/// Exists while any session does. Listing records needs the ordered index, which slows writes, so a
/// cache without sessions must be able to tell that from one read.
const IN_USE: Key = Key { space: FLAGS, name: b"sessions" };

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(String);

#[derive(Debug, thiserror::Error)]
#[error("a session's id is 1 to {LONGEST_ID} letters, digits, dots, colons, dashes and underscores")]
pub struct BadSessionId;

impl FromStr for SessionId {
    type Err = BadSessionId;

    fn from_str(text: &str) -> Result<Self, BadSessionId> {
        let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".:-_".contains(&byte));
        (plain && (1..=LONGEST_ID).contains(&text.len())).then(|| Self(text.into())).ok_or(BadSessionId)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl SessionId {
    pub fn random() -> Self {
        Self(format!("{:032x}", rand::random::<u128>()))
    }

    fn from_bytes(name: &[u8]) -> Option<Self> {
        str::from_utf8(name).ok()?.parse().ok()
    }

    fn key(&self, space: Space) -> Key<'_> {
        Key { space, name: self.0.as_bytes() }
    }
}

/// The value of a charter and of a heartbeat.
#[derive(Clone, Message)]
struct Pulse {
    #[prost(uint64, tag = "1")]
    at: u64,
    #[prost(uint64, tag = "2")]
    ttl_millis: u64,
    #[prost(uint64, tag = "3")]
    grace_millis: u64,
    #[prost(string, tag = "4")]
    keeper: String,
}

#[derive(Clone, Debug)]
pub struct Session {
    pub id: SessionId,
    /// The member that took the last heartbeat.
    pub keeper: String,
    pub heard_at: Millis,
    /// The silence after which its keys are down, and the further silence after which they are removed.
    pub ttl: Duration,
    pub grace: Duration,
    charter: Version,
}

impl Session {
    pub fn is_down(&self, now: Millis) -> bool {
        now >= self.heard_at.after(self.ttl)
    }

    fn ends_at(&self) -> Millis {
        self.heard_at.after(self.ttl).after(self.grace)
    }

    fn pulse(&self) -> Vec<u8> {
        let [ttl_millis, grace_millis] = [self.ttl, self.grace].map(|span| Millis(0).after(span).0);
        Pulse { at: self.heard_at.0, ttl_millis, grace_millis, keeper: self.keeper.clone() }.encode_to_vec()
    }
}

/// The record `session/version`, whose value is the key's space and name.
#[derive(Debug)]
struct Attachment {
    session: SessionId,
    key: KeyBuf,
    version: Version,
    record: (KeyBuf, Version),
}

impl Attachment {
    fn read((name, item): (bytes::Bytes, Item)) -> Option<Self> {
        let (session, version) = str::from_utf8(&name).ok()?.split_once('/')?;
        let (space, key) = item.value.split_first()?;
        Some(Self {
            session: session.parse().ok()?,
            key: Key { space: Space(*space), name: key }.to_buf(),
            version: version.parse().ok()?,
            record: (Key { space: ATTACHMENTS, name: &name }.to_buf(), item.version),
        })
    }
}

impl Cache {
    /// Marks keys down and ends sessions, for as long as the member runs.
    pub async fn keep_sessions(self) {
        tokio::join!(self.mark_down_keys(), self.reap_sessions());
    }

    /// Opens a session, or takes back one that exists, with its keys and on new terms.
    pub fn open_session(&self, id: SessionId, ttl: Duration, grace: Duration) -> Result<Session, Error> {
        let keeper = self.0.hub.config.name.clone();
        let session = Session { id, keeper, heard_at: self.now(), ttl, grace, charter: Version::default() };
        let charter = self.record_in_use(session.id.key(SESSIONS), &session.pulse())?;
        Ok(Session { charter, ..session })
    }

    /// Also makes this member the session's keeper.
    pub fn heartbeat(&self, id: &SessionId) -> Result<Session, Error> {
        let keeper = self.0.hub.config.name.clone();
        let session = Session { keeper, heard_at: self.now(), ..self.session(id)? };
        if self.version(IN_USE).is_none() {
            self.record(IN_USE, &[], None)?;
        }
        // It outlasts the session's end by enough for any member to end it by the true time.
        let deadline = session.ends_at().after(Duration::from_hours(1));
        self.record(id.key(HEARTBEATS), &session.pulse(), Some(deadline))?;
        Ok(session)
    }

    /// Ends a session and removes its keys. There need not be one.
    pub fn close_session(&self, id: &SessionId) -> Result<(), Error> {
        self.check_writable()?;
        self.check_ready()?;
        if let Some(charter) = self.version(id.key(SESSIONS)) {
            self.retract(id.key(SESSIONS), charter)?;
        }
        self.release(id)
    }

    pub fn session(&self, id: &SessionId) -> Result<Session, Error> {
        self.check_ready()?;
        let read = |space| {
            self.peek(id.key(space), |version, value| Some((version, Pulse::decode(value.bytes).ok()?)))?
        };
        let (charter, opening) = read(SESSIONS).ok_or(Error::NoSession)?;
        let latest = read(HEARTBEATS).filter(|(version, _)| *version > charter);
        let Pulse { at, keeper, .. } = latest.map_or_else(|| opening.clone(), |(_, pulse)| pulse);
        let [ttl, grace] = [opening.ttl_millis, opening.grace_millis].map(Duration::from_millis);
        Ok(Session { id: id.clone(), keeper, heard_at: Millis(at), ttl, grace, charter })
    }

    /// In the order of their ids.
    pub fn sessions(&self) -> Result<Vec<Session>, Error> {
        self.check_ready()?;
        let charters = self.version(IN_USE).map(|_| self.records(Key { space: SESSIONS, name: &[] }));
        let ids = charters.iter().flatten().filter_map(|(name, _)| SessionId::from_bytes(name));
        Ok(ids.filter_map(|id| self.session(&id).ok()).collect())
    }

    /// Ties a value that was just written to a session. If that fails, the value is taken back.
    pub fn attach(&self, id: &SessionId, key: Key, version: Version) -> Result<(), Error> {
        let name = format!("{id}/{version}");
        let record = Key { space: ATTACHMENTS, name: name.as_bytes() };
        let attached = self.record_in_use(record, &[&[key.space.0], key.name].concat());
        attached.map(drop).or_else(|error| self.retract(key, version).and(Err(error)))
    }

    /// Writes a record that somebody must clear away one day. [`IN_USE`] is written anew after it, and so wins
    /// over the removal by any audit that has not seen the record, here or on another member.
    fn record_in_use(&self, key: Key, bytes: &[u8]) -> Result<Version, Error> {
        let body = |bytes| Body::Live(Value { bytes, ..Value::default() });
        self.change(|entries| {
            let version = entries.write(key, body(bytes))?;
            entries.write(IN_USE, body(&[])).and(Some(version))
        })
    }

    /// Must precede [`Cache::session_keys`] and [`Cache::close_session`], which pass over keys that are not held.
    pub async fn fetch_attached(&self, id: &SessionId) -> Result<(), Error> {
        if !self.is_hot() {
            return Ok(());
        }
        let keys: Vec<_> = self.attachments(Some(id)).map(|attachment| attachment.key).collect();
        self.fetch(keys.iter().map(KeyBuf::as_key)).await
    }

    /// The keys that a session holds, in order.
    pub fn session_keys(&self, id: &SessionId) -> Vec<KeyBuf> {
        let held = self.attachments(Some(id)).filter(|attachment| self.holds(attachment));
        let mut keys: Vec<_> = held.map(|attachment| attachment.key).collect();
        keys.sort_unstable();
        keys
    }

    fn attachments(&self, of: Option<&SessionId>) -> impl Iterator<Item = Attachment> + use<> {
        let prefix = of.map(|id| format!("{id}/")).unwrap_or_default();
        self.records(Key { space: ATTACHMENTS, name: prefix.as_bytes() })
            .into_iter()
            .filter_map(Attachment::read)
    }

    /// Reads both the record and the key, which keeps them from eviction.
    fn holds(&self, attachment: &Attachment) -> bool {
        self.version(attachment.record.0.as_key()).is_some()
            && self.version(attachment.key.as_key()) == Some(attachment.version)
    }

    /// Removes what a session that has ended leaves behind.
    fn release(&self, id: &SessionId) -> Result<(), Error> {
        // A hot edge leaves the keys that it does not hold to the core members' audit.
        let attachments = self.attachments(Some(id)).filter(|attachment| self.knows(attachment.key.as_key()));
        for Attachment { key, version, record, .. } in attachments {
            self.retract(key.as_key(), version)?;
            self.retract(record.0.as_key(), record.1)?;
        }
        let heartbeat = id.key(HEARTBEATS);
        self.version(heartbeat).map_or(Ok(()), |version| self.retract(heartbeat, version))
    }
}
