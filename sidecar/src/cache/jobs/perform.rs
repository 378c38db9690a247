//! Running a job's commands in a keyspace, wherever that is.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use covey_commands::{Allowance, Context, Engine, Error, Keyspace, Limits, Reply, Resource};
use covey_core::{Key, KeyBuf, Space, Store, Version};
use covey_resp::{Protocol, Replies, Requests};

use super::wire::{Done, Job, Published, Seen};
use crate::cache::messages::Broker;
use crate::hub::wall_time;

/// What a job may use under the node's lock. The steps take a few milliseconds; the time is only a backstop.
pub const UNDER_LOCK: Allowance =
    Allowance { steps: 500_000, time: Duration::from_millis(50), memory: 4 << 20 };
/// A listing passes over whole shards, so that of a larger store is not made under the lock.
const MOST_LISTED_UNDER_LOCK: u64 = 100_000;

pub trait Venue: Keyspace {
    /// The version of the key's value.
    fn version(&mut self, key: Key) -> Option<Version>;

    fn is_unchanged(&mut self, seen: &[Seen]) -> bool {
        seen.iter().all(|seen| self.version(seen.name.key()) == seen.version.map(Into::into))
    }
}

/// What every venue does alike, and what it gathers beside the reply.
#[derive(Debug)]
pub struct Common<'a> {
    pub store: &'a Store,
    pub broker: &'a Broker,
    pub is_under_lock: bool,
    pub done: Done,
    /// The job has asked for more than this venue gives, so its result is void.
    pub exceeded: Option<Resource>,
    /// The bytes that it may still gather.
    pub room: usize,
    /// The job has needed more than a hot edge holds, so its result is void. With the keys, unless it has listed.
    pub lacks: Option<Vec<KeyBuf>>,
}

impl<'a> Common<'a> {
    pub fn new(store: &'a Store, broker: &'a Broker, is_under_lock: bool, room: usize) -> Self {
        Self { store, broker, is_under_lock, done: Done::default(), exceeded: None, room, lacks: None }
    }

    pub fn take_room(&mut self, bytes: usize) -> bool {
        match self.room.checked_sub(bytes) {
            Some(room) => self.room = room,
            None => self.exceeded = Some(Resource::Memory),
        }
        self.exceeded.is_none()
    }

    /// `written` has the keys that the venue has written, and whether that left them a value.
    pub fn names<'k>(
        &mut self,
        (space, cursor, wanted): (Space, u16, usize),
        written: impl Iterator<Item = (Key<'k>, bool)>,
        f: &mut dyn FnMut(&[u8]),
    ) -> Option<u16> {
        if !self.store.holds_all_under(Key { space, name: &[] }) {
            self.lacks.get_or_insert_default();
            return None;
        }
        let sizes =
            (0..Space::DATABASES).map(|index| self.store.count(Key { space: Space(index), name: &[] }));
        if self.is_under_lock && sizes.sum::<u64>() > MOST_LISTED_UNDER_LOCK {
            self.exceeded = Some(Resource::Time);
            return None;
        }
        let written: BTreeMap<_, _> =
            written.filter(|(key, _)| key.space == space).map(|(key, is_live)| (key.name, is_live)).collect();
        let next = self.store.section(space, cursor, wanted, wall_time(), |name| {
            if !written.contains_key(name) {
                f(name);
            }
        });
        if next.is_none() {
            written.into_iter().filter(|(_, is_live)| *is_live).for_each(|(name, _)| f(name));
        }
        next
    }

    pub fn publish(&mut self, channel: &[u8], body: &[u8]) -> usize {
        if self.take_room(size_of::<Published>() + channel.len() + body.len()) {
            let [channel, body] = [channel, body].map(Bytes::copy_from_slice);
            self.done.messages.push(Published { channel, body });
        }
        self.broker.audience(channel)
    }

    /// Joins what was gathered with what [`perform`] gave.
    pub fn finish(&mut self, performed: Result<Done, Resource>) -> Result<Done, Resource> {
        let Done { reply, errors, .. } = performed?;
        self.take_room(reply.len());
        self.exceeded.map_or_else(|| Ok(Done { reply, errors, ..std::mem::take(&mut self.done) }), Err)
    }
}

/// Gives the reply. After an error the caller must undo the writes.
pub fn perform(
    job: &Job,
    venue: &mut impl Venue,
    engine: &mut Engine,
    limits: Limits,
) -> Result<Done, Resource> {
    let (mut input, mut out, mut errors) = (Requests::default(), Replies::default(), 0);
    out.protocol = if job.resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
    if venue.is_unchanged(&job.watched) {
        input.buffer().extend_from_slice(&job.commands);
        job.transaction.into_iter().for_each(|len| out.array(len as usize));
    } else {
        out.null_array();
    }
    let limits = Limits { default_ttl: job.default_ttl.map(Duration::from_millis), ..limits };
    let mut context = Context::new(venue, Space(job.database as u8), limits).with_scripts(engine);
    while let Ok(Some(request)) = input.peek(&covey_resp::Limits::NONE) {
        let command =
            covey_commands::find(&request[0]).ok_or(Error::Words("the decider does not know this command"));
        let reply = match command.and_then(|command| context.execute(command, request)) {
            Err(Error::Exceeded(resource)) => return Err(resource),
            outcome => outcome.unwrap_or_else(Reply::Error),
        };
        errors += u32::from(matches!(reply, Reply::Error(_)));
        reply.encode(&mut out);
        input.pop();
        if out.unsent().len() > limits.reply {
            return Err(Resource::Memory);
        } else if input.unread() > 0 && context.check_time().is_err() {
            return Err(Resource::Time);
        }
    }
    Ok(Done { reply: Bytes::copy_from_slice(out.unsent()), errors, ..Done::default() })
}
