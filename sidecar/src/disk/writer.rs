//! Follows the log into the data file, in group commits.
//!
//! The file never has a hole: it gets every change in order, or it gets no more. It is replaced by a
//! [`Draft`] when it has grown well beyond the cache, and when it cannot go on, because a write failed, the
//! log overflowed or somebody took the file away. Until the draft is whole, the old file keeps every promise
//! that was made of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use covey_config::Durability;
use covey_core::{Gap, Packer, Seq, Store};

use super::directory::Directory;
use super::draft::Draft;
use super::error::FileError;
use super::file::{File, Marks, encode};
use super::{BATCH, Health, Loaded};
use crate::budget::Share;
use crate::hub::{Hub, Log};

/// The longest that anything waits for a commit.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// How often each shard is asked for standings in one flush. Each answer reads up to a page.
const STANDING_STEPS: usize = 16;
/// A file this small is not worth replacing.
const SLACK: u64 = 4 << 20;

/// The size at which a file is replaced, given the memory that the cache takes.
fn size_limit(memory: u64) -> u64 {
    memory + memory / 2 + SLACK
}

/// The most that a file and its draft take together. Each gets the changes made during the copy, which
/// come to half of it at most.
pub fn room_needed(memory: u64) -> u64 {
    size_limit(memory) + 2 * memory + 2 * SLACK
}

/// How a step ended, which says how soon the next one is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// There is more to write.
    Behind,
    /// The writer has caught up with this many changes.
    Level(u64),
}

/// Counts that grow when the marks change in a way which the log does not show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Unlogged {
    /// Were the stored time to lag behind an expiry, a clock that is set back would undo it.
    expiries: u64,
    floors: u64,
}

/// The node at a moment when the cursor stood at the head of its log.
///
/// Only then is every change accounted for. Short of the head, a key that a later prefix delete has erased
/// is missing from the log as well as from the file.
#[derive(Debug)]
struct Level {
    marks: Marks,
    unlogged: Unlogged,
    memory: u64,
}

#[derive(Debug)]
pub struct Writer {
    hub: Arc<Hub>,
    store: Arc<Store>,
    health: Arc<Health>,
    durability: Durability,
    /// This many bytes are committed without waiting, which bounds the writer's memory.
    buffer: usize,
    share: Share,

    cursor: Seq,
    /// `None` while the file lacks changes that the log no longer has.
    file: Option<File>,
    draft: Option<Draft>,
    /// The bytes of changes in the last step. The copy must outrun them.
    inflow: usize,
    stored: Unlogged,
    flush_at: Instant,
    /// Somebody waits for the disk.
    awaited: bool,
    /// Last, so that the lock outlasts the files.
    directory: Directory,
}

impl Writer {
    pub fn new(
        loaded: Loaded,
        hub: Arc<Hub>,
        durability: Durability,
        health: Arc<Health>,
        share: Share,
    ) -> Self {
        let Loaded { directory, file, cursor } = loaded;
        health.stored_bytes.store(file.as_ref().map_or(0, File::size), Relaxed);
        Self {
            store: hub.store.clone(),
            buffer: (hub.config.max_memory / 32).clamp(1 << 20, 4 << 20),
            hub,
            health,
            durability,
            share,
            cursor,
            file,
            draft: None,
            inflow: 0,
            stored: Unlogged::default(),
            flush_at: Instant::now() + FLUSH_INTERVAL,
            awaited: false,
            directory,
        }
    }

    /// Has the changes made so far committed as soon as can be.
    pub fn hurry(&mut self) {
        self.awaited = true;
    }

    /// Does a bounded amount of work. With `stopping`, [`Pace::Level`] means that all is written.
    /// After an error the next step starts over from what memory holds.
    pub fn step(&mut self, stopping: bool) -> Result<Pace, FileError> {
        let pace = match self.advance(stopping) {
            Err(FileError::Displaced) => self.start_over(),
            pace => pace,
        };
        if let Err(cause) = &pace {
            (self.file, self.draft) = (None, None);
            self.health.fail(cause, &self.directory.file());
        }
        self.count_memory();
        pace
    }

    fn start_over(&mut self) -> Result<Pace, FileError> {
        tracing::warn!(
            file = %self.directory.file().display(),
            "the data file was removed or replaced; writing a new one from memory"
        );
        (self.file, self.draft) = (None, None);
        self.directory.reclaim()?;
        self.directory.set_aside_stranger()?;
        Ok(Pace::Behind)
    }

    fn check_place(&self) -> Result<(), FileError> {
        self.file.as_ref().map_or(Ok(()), |file| file.check_place(&self.directory.file()))
    }

    fn count_memory(&mut self) {
        let draft = self.draft.as_ref().map(|draft| &draft.file);
        self.share.hold(self.file.iter().chain(draft).map(File::memory).sum());
    }

    fn advance(&mut self, stopping: bool) -> Result<Pace, FileError> {
        if self.file.is_none() && self.draft.is_none() {
            self.directory.reclaim()?;
            self.cursor = self.hub.read_log(|log| log.head());
            self.draft = Some(Draft::begin(&self.directory, &self.hub)?);
        } else if self.file.is_some() && stopping {
            self.draft = None;
        }
        if let Some(draft) = &mut self.draft {
            draft.copy(&self.store, (2 * self.inflow).max(self.buffer / 4), self.buffer)?;
        }

        let (from, flush) = (self.cursor, stopping || Instant::now() >= self.flush_at);
        match self.stage_changes(flush) {
            Ok(Some(level)) => {
                let has_more = flush && self.stage_standings();
                self.finish_step(&level, flush, stopping)?;
                let is_behind = self.draft.is_some() || (stopping && has_more);
                Ok(if is_behind { Pace::Behind } else { Pace::Level(self.cursor.0 - from.0) })
            }
            Ok(None) => self.commit(None).map(|()| Pace::Behind),
            Err(Gap) => {
                self.health.overflows.fetch_add(1, Relaxed);
                // What is staged came before the gap, and the next file may be a while.
                self.commit(None)?;
                (self.file, self.draft) = (None, None);
                Ok(Pace::Behind)
            }
        }
    }

    /// Reads the log into the file and the draft, up to its head or until the buffer is full.
    fn stage_changes(&mut self, flush: bool) -> Result<Option<Level>, Gap> {
        self.inflow = 0;
        while self.inflow < self.buffer {
            let (mut cursor, mut packer) = (self.cursor, Packer::new(BATCH));
            let level = self.hub.read_log(|log| {
                log.read(&mut cursor, &mut packer)?;
                Ok((cursor == log.head()).then(|| self.level(log, flush)))
            })?;
            let batch = encode(packer);
            (self.cursor, self.inflow) = (cursor, self.inflow + batch.len());
            self.stage(&batch);
            if level.is_some() {
                return Ok(level);
            }
        }
        Ok(None)
    }

    /// Stages what reads have lately earned against eviction, which the log does not show. True if there is more.
    fn stage_standings(&mut self) -> bool {
        let mut packer = Packer::new(BATCH);
        let has_more =
            (0..STANDING_STEPS).all(|_| !packer.is_full() && self.store.pack_standings(&mut packer));
        let has_more = has_more || packer.is_full();
        self.stage(&encode(packer));
        has_more
    }

    fn stage(&mut self, batch: &[u8]) {
        let draft = self.draft.as_mut().map(|draft| &mut draft.file);
        self.file.iter_mut().chain(draft).for_each(|file| file.stage(batch));
        self.count_memory();
    }

    fn level(&self, log: &Log, flush: bool) -> Level {
        let unlogged = Unlogged { expiries: log.expiries(), floors: log.floor_changes() };
        // Floors are large, so they are left out of the commits between flushes.
        let with_floors = (flush && unlogged.floors != self.stored.floors)
            || self.draft.as_ref().is_some_and(Draft::has_every_entry);
        let marks =
            Marks { time: log.time(), cursors: log.cursors(), floors: with_floors.then(|| log.floors()) };
        Level { marks, unlogged, memory: log.memory_bytes() }
    }

    /// With every change staged: commits if that is due, tells those who wait, and sees to the next file.
    fn finish_step(&mut self, level: &Level, flush: bool, stopping: bool) -> Result<(), FileError> {
        if flush || self.awaited || self.draft.is_some() {
            self.check_place()?;
        }
        if let Some(draft) = self.draft.take_if(|draft| draft.has_every_entry()) {
            let file = draft.finish(&self.directory, &level.marks)?;
            self.health.replaced(file.size());
            (self.file, self.stored) = (Some(file), level.unlogged);
        }
        let Some((staged, size)) = self.file.as_ref().map(|file| (file.staged(), file.size())) else {
            return Ok(());
        };

        let eager = flush || self.awaited || self.durability == Durability::Sync || staged >= self.buffer;
        if stopping || (eager && staged > 0) || (flush && level.unlogged != self.stored) {
            self.commit(Some(&level.marks))?;
        }
        if flush {
            (self.stored, self.flush_at) = (level.unlogged, Instant::now() + FLUSH_INTERVAL);
        }
        if eager || staged == 0 {
            self.awaited = false;
            self.hub.mark_durable(self.cursor);
        }
        if size > size_limit(level.memory) && self.draft.is_none() && !stopping {
            self.draft = Some(Draft::begin(&self.directory, &self.hub)?);
        }
        Ok(())
    }

    fn commit(&mut self, marks: Option<&Marks>) -> Result<(), FileError> {
        self.check_place()?;
        if let Some(file) = &mut self.file {
            self.directory.admit(file.size() + file.staged() as u64)?;
            file.commit(marks)?;
            self.health.committed(file.size());
        }
        self.check_place()
    }
}
