//! The decider's side: it runs jobs in a transaction of the core, and leaves atomic writes to the [`Referee`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use covey_commands::{Keyspace, Resource};
use covey_core::{
    Current, Decider, Decision, Editor, Key, KeyBuf, Millis, Space, Transaction, Value, Version, Write,
};

use super::Workshop;
use super::perform::{Common, UNDER_LOCK, Venue, perform};
use super::wire::{self, Change, Commit, Job, Order, Results};
use crate::cache::atomic::Referee;

#[derive(Debug)]
pub struct Foreman {
    pub referee: Referee,
    pub workshop: Arc<Workshop>,
}

impl Decider for Foreman {
    fn decide(&mut self, operation: &[u8], key: Key, current: Current, now: Millis) -> Decision {
        self.referee.decide(operation, key, current, now)
    }

    fn transact(&mut self, operation: &[u8], key: Key, transaction: &mut Transaction) -> Bytes {
        let Some(Order { jobs, commit }) = wire::decode(operation) else {
            return self.referee.transact(operation, key, transaction);
        };
        let mut venue = Deciding {
            transaction,
            common: self.workshop.under_lock(),
            written: BTreeMap::new(),
            drafted: 0,
            most_drafted: self.workshop.most_drafted,
        };
        wire::encode(&match commit {
            Some(commit) => venue.commit(commit),
            None => venue.run(&jobs, &self.workshop),
        })
    }
}

struct Deciding<'a, 't> {
    transaction: &'a mut Transaction<'t>,
    common: Common<'a>,
    /// With the lengths of their values.
    written: BTreeMap<KeyBuf, usize>,
    /// The sum of those lengths, and its limit.
    drafted: usize,
    most_drafted: usize,
}

impl Deciding<'_, '_> {
    fn run(&mut self, jobs: &[Job], workshop: &Workshop) -> Results {
        let (mut done, began, engine) = (Vec::new(), Instant::now(), &mut *workshop.engine.lock());
        for job in jobs {
            let performed = perform(job, self, engine, workshop.limits);
            let Ok(result) = self.common.finish(performed) else {
                self.transaction.roll_back();
                return Results { done: Vec::new(), too_much: done.len() as u32 };
            };
            done.push(result);
            if began.elapsed() > UNDER_LOCK.time / 5 {
                break;
            }
        }
        Results { done, too_much: 0 }
    }

    fn commit(&mut self, Commit { seen, changes }: Commit) -> Results {
        if !self.is_unchanged(&seen) {
            return Results::default();
        }
        for Change { name, bytes, content_type, deadline, renews } in changes {
            match (bytes, deadline.map(Millis)) {
                (Some(_), deadline) if renews.is_some() => self.renew(name.key(), deadline),
                (Some(bytes), deadline) => {
                    self.write(name.key(), Write::Put { bytes, content_type, deadline })
                }
                (None, _) => self.write(name.key(), Write::Delete),
            }
        }
        Results { done: vec![std::mem::take(&mut self.common.done)], too_much: 0 }
    }

    /// A write that finds no room fails the whole request, so nothing here needs to know of it.
    fn draft(&mut self, key: Key, write: Write, after: Option<Version>) {
        let len = match &write {
            Write::Put { bytes, .. } => bytes.len(),
            Write::Edit { edit, .. } => edit.result_len(),
            Write::Delete => 0,
        };
        self.drafted = self.drafted + len - self.written.insert(key.to_buf(), len).unwrap_or(0);
        if self.drafted > self.most_drafted {
            self.common.exceeded = Some(Resource::Memory);
            return;
        }
        let written = match after {
            Some(version) => self.transaction.write_after(version, key, write),
            None => self.transaction.write(key, write),
        };
        self.common.take_room(size_of::<Version>());
        self.common.done.written.extend(written.map(wire::Version::from));
    }
}

impl Keyspace for Deciding<'_, '_> {
    fn now(&self) -> Millis {
        self.transaction.now()
    }

    fn read(&mut self, key: Key, f: &mut dyn FnMut(Option<Value>)) {
        self.transaction.read(key, |current| f(current.value));
    }

    fn write(&mut self, key: Key, write: Write) {
        self.draft(key, write, None);
    }

    fn renew(&mut self, key: Key, deadline: Option<Millis>) {
        let renewal = self.transaction.read(key, |Current { version, value, .. }| {
            let (value, version) = (value?, version?);
            let (mut editor, content_type) =
                (Editor::new(value.bytes), value.content_type.map(Bytes::copy_from_slice));
            editor.push(value.bytes);
            Some((version, Write::Edit { edit: editor.finish(), content_type, deadline }))
        });
        if let Some((version, write)) = renewal {
            self.draft(key, write, Some(version));
        }
    }

    fn names(&mut self, space: Space, cursor: u16, wanted: usize, f: &mut dyn FnMut(&[u8])) -> Option<u16> {
        let is_live = |key| self.transaction.read(key, |current| current.value.is_some());
        let written = self.written.keys().map(|key| (key.as_key(), is_live(key.as_key())));
        self.common.names((space, cursor, wanted), written, f)
    }

    fn publish(&mut self, channel: &[u8], message: &[u8]) -> usize {
        self.common.publish(channel, message)
    }
}

impl Venue for Deciding<'_, '_> {
    fn version(&mut self, key: Key) -> Option<Version> {
        self.transaction.read(key, |current| current.value.and(current.version))
    }
}
