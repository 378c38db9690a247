//! What a command runs in: a keyspace, a database and limits. Every write is checked here.

use std::time::{Duration, Instant};

use bytes::Bytes;
use covey_core::{Key, MAX_KEY_LEN, Millis, Space, Value, Write};
use covey_resp::Request;

use crate::arguments::Lifetime;
use crate::collection::{Collection, Kind, Rewrite};
use crate::{Command, Engine, Error, Reply, Resource};

/// The entries that commands work on. A read shows the writes before it.
pub trait Keyspace {
    /// It stands still for as long as the keyspace is in use.
    fn now(&self) -> Millis;

    /// Calls `f` once, with the key's value unless that is missing or expired.
    fn read(&mut self, key: Key, f: &mut dyn FnMut(Option<Value>));

    fn write(&mut self, key: Key, write: Write);

    /// Gives a value another deadline, which lies ahead. This must not win over a concurrent write.
    fn renew(&mut self, key: Key, deadline: Option<Millis>);

    /// As [`covey_core::Store::section`].
    fn names(&mut self, space: Space, cursor: u16, wanted: usize, f: &mut dyn FnMut(&[u8])) -> Option<u16>;

    /// Gives the number of subscribers that are known to get the message.
    fn publish(&mut self, channel: &[u8], message: &[u8]) -> usize;
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes in a string, or in the encoding of a collection.
    pub value: usize,
    /// Bytes in a reply that can be much longer than any value.
    pub reply: usize,
    /// The lifetime of a key that is made without one.
    pub default_ttl: Option<Duration>,
}

pub struct Context<'a> {
    pub(crate) keyspace: &'a mut dyn Keyspace,
    pub(crate) space: Space,
    pub(crate) limits: Limits,
    /// Absent within a script, and where none may run.
    pub(crate) engine: Option<&'a mut Engine>,
    /// The bytes that writes have had to copy, by which a script is charged for them.
    pub(crate) copied: usize,
    until: Option<Instant>,
}

impl std::fmt::Debug for Context<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Context").field("space", &self.space).finish_non_exhaustive()
    }
}

impl<'a> Context<'a> {
    pub fn new(keyspace: &'a mut dyn Keyspace, space: Space, limits: Limits) -> Self {
        Self { keyspace, space, limits, engine: None, copied: 0, until: None }
    }

    /// The engine's allowance of time also holds for all commands from now on, taken together.
    #[must_use]
    pub fn with_scripts(self, engine: &'a mut Engine) -> Self {
        Self { until: Instant::now().checked_add(engine.allowance().time), engine: Some(engine), ..self }
    }

    /// Must come between steps that can each take as long as a pass over a value.
    pub fn check_time(&self) -> Result<(), Error> {
        if self.until.is_some_and(|until| until < Instant::now()) {
            Err(Error::Exceeded(Resource::Time))
        } else {
            Ok(())
        }
    }

    pub fn execute(&mut self, command: &Command, request: Request) -> Result<Reply, Error> {
        if command.takes(request.count()) { (command.run)(self, request) } else { Err(Error::arity(request)) }
    }

    pub(crate) fn now(&self) -> Millis {
        self.keyspace.now()
    }

    pub(crate) fn deadline(&self, lifetime: Lifetime) -> Option<Millis> {
        match lifetime {
            Lifetime::Default => self.limits.default_ttl.map(|ttl| self.now().after(ttl)),
            Lifetime::Never => None,
            Lifetime::After(ttl) => Some(self.now().after(ttl)),
            Lifetime::At(deadline) => Some(deadline),
        }
    }

    pub(crate) fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key { space: self.space, name }
    }

    pub(crate) fn read_key<R>(&mut self, key: Key, f: impl FnOnce(Option<Value>) -> R) -> R {
        if check_key(key.name).is_err() {
            return f(None);
        }
        let (mut f, mut result) = (Some(f), None);
        self.keyspace.read(key, &mut |value| result = f.take().map(|f| f(value)));
        result.expect("a keyspace calls its reader once")
    }

    pub(crate) fn read<R>(&mut self, name: &[u8], f: impl FnOnce(Option<Value>) -> R) -> R {
        self.read_key(self.key(name), f)
    }

    pub(crate) fn exists(&mut self, name: &[u8]) -> bool {
        self.read(name, |value| value.is_some())
    }

    pub(crate) fn string<R>(&mut self, name: &[u8], f: impl FnOnce(Option<&[u8]>) -> R) -> Result<R, Error> {
        self.read(name, |value| Ok(f(string_of(value)?)))
    }

    /// A missing key is an empty collection.
    pub(crate) fn view<R>(
        &mut self,
        name: &[u8],
        kind: Kind,
        f: impl FnOnce(Collection) -> R,
    ) -> Result<R, Error> {
        self.read(name, |value| Collection::open(value, kind).map(f))
    }

    /// Changes a collection. One that is left empty is deleted.
    pub(crate) fn update<R>(
        &mut self,
        name: &[u8],
        kind: Kind,
        f: impl FnOnce(Collection) -> Result<(R, Rewrite), Error>,
    ) -> Result<R, Error> {
        let (held, (result, rewrite)) = self.read(name, |value| {
            Ok::<_, Error>((value.map(|value| value.deadline), f(Collection::open(value, kind)?)?))
        })?;
        match (rewrite, held) {
            (Rewrite::Same, _) | (Rewrite::Empty, None) => {}
            (Rewrite::Edited(edit), Some(deadline)) => {
                self.write(name, Write::Edit { edit, content_type: kind.marker(), deadline })?
            }
            (rewrite, _) => self.store(name, kind, rewrite)?,
        }
        Ok(result)
    }

    /// Replaces whatever a key holds by what has been made of an empty collection.
    pub(crate) fn store(&mut self, name: &[u8], kind: Kind, made: Rewrite) -> Result<(), Error> {
        let Some(bytes) = made.into_bytes() else {
            self.delete(name);
            return Ok(());
        };
        let deadline = self.deadline(Lifetime::Default);
        self.write(name, Write::Put { bytes: bytes.into(), content_type: kind.marker(), deadline })
    }

    pub(crate) fn put(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>) -> Result<(), Error> {
        self.write(name, Write::Put { bytes: Bytes::copy_from_slice(value), content_type: None, deadline })
    }

    pub(crate) fn write(&mut self, name: &[u8], write: Write) -> Result<(), Error> {
        let len = match &write {
            Write::Put { bytes, .. } => bytes.len(),
            Write::Edit { edit, .. } => edit.result_len(),
            Write::Delete => 0,
        };
        self.check_entry(name, len)?;
        self.copied += len;
        self.keyspace.write(self.key(name), write);
        Ok(())
    }

    /// True if there was a value.
    pub(crate) fn delete(&mut self, name: &[u8]) -> bool {
        let existed = self.exists(name);
        // A value that is still on its way here must go too.
        if check_key(name).is_ok() {
            self.keyspace.write(self.key(name), Write::Delete);
        }
        existed
    }

    pub(crate) fn check_entry(&self, name: &[u8], len: usize) -> Result<(), Error> {
        check_key(name)?;
        if len > self.limits.value { Err(Error::TooLarge { len, limit: self.limits.value }) } else { Ok(()) }
    }

    pub(crate) fn room(&self) -> Room {
        Room { left: self.limits.reply, limit: self.limits.reply }
    }
}

/// What is left for a reply that repeats or joins values.
pub(crate) struct Room {
    left: usize,
    limit: usize,
}

impl Room {
    pub fn take(&mut self, bytes: usize) -> Result<(), Error> {
        let needed = bytes.saturating_add(crate::reply::FRAMING);
        self.left = self.left.checked_sub(needed).ok_or(Error::ReplyTooLong(self.limit))?;
        Ok(())
    }
}

pub(crate) fn string_of(value: Option<Value<'_>>) -> Result<Option<&[u8]>, Error> {
    match value {
        Some(value) if Kind::of(value) != Kind::String => Err(Error::WrongType),
        value => Ok(value.map(|value| value.bytes)),
    }
}

fn check_key(name: &[u8]) -> Result<(), Error> {
    match name.len() {
        0 => Err(Error::EmptyKey),
        1..=MAX_KEY_LEN => Ok(()),
        len => Err(Error::KeyTooLong(len)),
    }
}
