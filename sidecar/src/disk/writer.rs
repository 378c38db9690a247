//! Follows the log into the file, in group commits.
//!
//! When the history has grown well beyond the cache, a *checkpoint* appends a copy of every entry, between
//! the changes that keep coming, and then discards what came before it. A crash at any point leaves a
//! history that replays to a state which the member has been in, or a later one.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use covey_config::Durability;
use covey_core::{Node, Packer, Seq, Store, Walk};
use prost::Message;

use super::Health;
use super::file::{Commit, File, FileError};
use crate::hub::Hub;

/// How often the log is read: often enough that a busy one does not overflow meanwhile.
const PACE: Duration = Duration::from_millis(20);
const IDLE_PACE: Duration = Duration::from_millis(100);
const ASYNC_COMMITS: Duration = Duration::from_secs(1);
/// Floors are large, and the dead entries that they stand for stay in the history until a checkpoint.
const FLOOR_COMMITS: Duration = Duration::from_secs(10);
const RETRIES: Duration = Duration::from_secs(2);
/// More than this is committed without waiting.
const BUFFER: usize = 4 << 20;
/// A history this small is not worth a checkpoint.
const SLACK: u64 = 4 << 20;
const BATCH: usize = 1000;

#[derive(Debug)]
struct Checkpoint {
    /// Its first piece.
    start: u64,
    /// `None` once every entry is copied.
    walk: Option<Walk>,
    /// Changes were missed before it, so nothing is durable until it is complete.
    mends_gap: bool,
}

#[derive(Debug)]
pub struct Writer {
    hub: Arc<Hub>,
    store: Arc<Store>,
    durability: Durability,
    health: Arc<Health>,
    cursor: Seq,
    buffer: Vec<u8>,
    discard: Range<u64>,
    checkpoint: Option<Checkpoint>,
    committed_at: Instant,
    /// The node's count of expired entries at the last commit. The stored time must not fall behind them.
    expired: u64,
    floor_changes: u64,
    floors_due: Instant,
}

impl Writer {
    pub fn new(hub: Arc<Hub>, durability: Durability, health: Arc<Health>) -> Self {
        Self {
            store: hub.with(|node| node.store()),
            cursor: hub.with(|node| node.head()),
            hub,
            durability,
            health,
            buffer: Vec::new(),
            discard: 0..0,
            checkpoint: None,
            committed_at: Instant::now(),
            expired: 0,
            floor_changes: 0,
            floors_due: Instant::now(),
        }
    }

    pub fn run(mut self, file: File, syncs: &Receiver<()>, stopping: &AtomicBool) {
        let (path, mut file) = (file.path().to_owned(), Ok(file));
        loop {
            let Err(error) = file.and_then(|file| self.follow(file, syncs, stopping)) else { return };
            if self.health.failure.lock().replace(error.to_string()).is_none() {
                tracing::error!(%error, file = %path.display(), "cannot write to the disk; going on from memory until it works again");
            }
            let retry_at = Instant::now() + RETRIES;
            while Instant::now() < retry_at && !stopping.load(Acquire) {
                let _ = syncs.recv_timeout(RETRIES);
            }
            let last_chance = stopping.load(Acquire);
            file = File::open(&path, &self.hub.config.cluster).map(|mut file| {
                file.bytes = self.health.stored_bytes.load(Relaxed);
                self.mend_gap(&file);
                file
            });
            if last_chance {
                if let Err(error) = file.and_then(|file| self.follow(file, syncs, stopping)) {
                    tracing::error!(%error, "the disk lacks the latest writes");
                }
                return;
            }
        }
    }

    /// Returns when the member stops and all is written.
    fn follow(
        &mut self,
        mut file: File,
        syncs: &Receiver<()>,
        stopping: &AtomicBool,
    ) -> Result<(), FileError> {
        self.health.stored_bytes.store(file.bytes, Relaxed);
        let mut pause = Duration::ZERO;
        loop {
            let (asked, before) = (syncs.recv_timeout(pause).is_ok(), self.cursor);
            let last = stopping.load(Acquire);
            self.step(&mut file, asked, last)?;
            pause = match &self.checkpoint {
                Some(_) => Duration::ZERO,
                None if last => return Ok(()),
                None if self.cursor.0 - before.0 > 10 * BATCH as u64 => Duration::ZERO,
                None if self.cursor == before => IDLE_PACE,
                None => PACE,
            };
        }
    }

    fn step(&mut self, file: &mut File, asked: bool, last: bool) -> Result<(), FileError> {
        self.copy_entries();
        let completes = self.checkpoint.as_ref().is_some_and(|checkpoint| checkpoint.walk.is_none());
        let whole = completes || self.checkpoint.as_ref().is_none_or(|checkpoint| !checkpoint.mends_gap);
        let floors_due = completes || (whole && (last || Instant::now() >= self.floors_due));
        // The floors are taken together with the head, so that they are stored with all that they rest on.
        let (until, floors, memory, expired) = self.hub.with(|node| {
            let changes = node.floor_changes();
            let floors = (floors_due && (completes || changes != self.floor_changes))
                .then(|| (changes, node.floors()));
            (node.head(), floors, node.gauges().memory_bytes, node.counters().expired)
        });
        while self.cursor < until {
            let mut packer = Packer::new(BATCH);
            if self.hub.with(|node| node.read_changes(&mut self.cursor, until, &mut packer)).is_err() {
                self.mend_gap(file);
                return Ok(());
            }
            self.append(packer);
            if self.buffer.len() >= 2 * BUFFER {
                self.commit(file, None)?;
            }
        }

        let overdue = self.committed_at.elapsed() >= ASYNC_COMMITS;
        let eager = asked || overdue || self.durability == Durability::Sync || self.buffer.len() >= BUFFER;
        if last
            || floors.is_some()
            || (eager && !self.buffer.is_empty())
            || (overdue && expired != self.expired)
        {
            if let Some(done) = self.checkpoint.take_if(|_| completes) {
                self.discard = 0..done.start;
            }
            self.commit(file, floors.as_ref().map(|(_, floors)| &floors[..]))?;
            self.expired = expired;
            if let Some((changes, _)) = floors {
                (self.floor_changes, self.floors_due) = (changes, Instant::now() + FLOOR_COMMITS);
            }
            if whole && self.health.failure.lock().take().is_some() {
                tracing::info!("the disk works again, and holds the whole cache");
            }
        }
        if self.buffer.is_empty() {
            if whole {
                self.hub.with(|node| node.mark_durable(until));
            }
            if self.checkpoint.is_none() && !last && file.bytes > memory + memory / 2 + SLACK {
                self.begin_checkpoint(file, false);
            }
        }
        Ok(())
    }

    fn append(&mut self, packer: Packer) {
        if !packer.is_empty() {
            self.buffer.extend(packer.finish().encode_length_delimited_to_vec());
        }
    }

    fn commit(&mut self, file: &mut File, floors: Option<&[u64]>) -> Result<(), FileError> {
        let (time, cursors) = self.hub.with(|node| (node.time(), node.cursors()));
        file.commit(Commit {
            history: &self.buffer,
            discard: self.discard.clone(),
            time,
            cursors: &cursors,
            floors,
        })?;
        (self.buffer, self.discard, self.committed_at) = (Vec::new(), 0..0, Instant::now());
        self.health.commits.fetch_add(1, Relaxed);
        self.health.stored_bytes.store(file.bytes, Relaxed);
        Ok(())
    }

    /// Starts over from what memory holds.
    fn mend_gap(&mut self, file: &File) {
        // Nothing was acknowledged from an unfinished attempt, so attempts need not pile up.
        let unfinished = self.checkpoint.take().filter(|checkpoint| checkpoint.mends_gap);
        let pending = Some(self.discard.start).filter(|_| unfinished.is_some() && !self.discard.is_empty());
        self.discard = unfinished.map_or(0..0, |unfinished| pending.unwrap_or(unfinished.start)..file.end);
        self.buffer.clear();
        self.cursor = self.hub.with(|node| node.head());
        self.begin_checkpoint(file, true);
    }

    fn begin_checkpoint(&mut self, file: &File, mends_gap: bool) {
        self.checkpoint = Some(Checkpoint { start: file.end, walk: Some(Walk::default()), mends_gap });
        let mut packer = Packer::new(usize::MAX);
        self.hub.with(|node: &mut Node| node.dead_prefixes().for_each(|prefix| packer.push(prefix)));
        self.append(packer);
    }

    /// Takes a checkpoint a little further.
    fn copy_entries(&mut self) {
        let enough = self.buffer.len() + BUFFER / 4;
        while self.buffer.len() < enough
            && let Some(Checkpoint { walk: walk @ Some(_), .. }) = &mut self.checkpoint
        {
            let mut packer = Packer::new(BATCH);
            *walk = walk.and_then(|from| {
                self.store.walk(from, |entry| {
                    if packer.is_full() {
                        ControlFlow::Break(())
                    } else {
                        packer.push(entry);
                        ControlFlow::Continue(())
                    }
                })
            });
            self.append(packer);
        }
    }
}
