//! The data file: a redb database of two tables. This is format 1.
//!
//! `history` maps ascending numbers to pieces of one byte stream of length-delimited `Batch` messages.
//! Replaying the stream gives the cache. Appending suits a B-tree far better than writing keys in place.
//!
//! `meta` holds `format` (u32), `cluster` (UTF-8), `time` (u64), `floors` (u64 each) and `cursors`
//! (u32 log, u64 position each). Integers are little-endian.

use std::fs;
use std::path::Path;

use bytes::{Buf, BytesMut};
use covey_core::wire::{Batch, Cursor};
use covey_core::{Millis, Node, Packer, RestoreError};
use prost::Message;
use redb::{
    Builder, Database, ReadTransaction, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
};

use super::error::FileError;
use super::preview::Preview;
use super::tether::Tether;

pub const FORMAT: u32 = 1;

pub const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const HISTORY: TableDefinition<u64, &[u8]> = TableDefinition::new("history");

/// redb rounds a page up to a power of two, so a piece and its bookkeeping just fill one.
const PIECE: usize = (64 << 10) - BOOKKEEPING;
const BOOKKEEPING: usize = 64;
/// The file is read once, so a cache would only take memory.
const CACHE: usize = 1 << 20;

/// What a file holds beside entries. It may be stored only together with every change that came before it:
/// a member that had the floors but not the entries would take those entries for deleted.
#[derive(Debug)]
pub struct Marks {
    pub time: Millis,
    pub cursors: Vec<Cursor>,
    /// `None` leaves the stored ones.
    pub floors: Option<Vec<u64>>,
}

/// A file that is open for appending. After an error it is of no more use.
#[derive(Debug)]
pub struct File {
    /// First, so that it is dropped before the database.
    tether: Tether,
    database: Database,
    next_piece: u64,
    size: u64,
    /// Whole batches that wait for a commit.
    staged: Vec<u8>,
}

impl File {
    pub fn create(path: &Path, cluster: &str) -> Result<Self, FileError> {
        let (mut tether, backend) = Tether::new(fs::File::create_new(path)?)?;
        let database = builder().create_with_backend(backend)?;
        let transaction = database.begin_write()?;
        transaction.open_table(HISTORY)?;
        let mut meta = transaction.open_table(META)?;
        meta.insert("format", &FORMAT.to_le_bytes()[..])?;
        meta.insert("cluster", cluster.as_bytes())?;
        drop(meta);
        transaction.commit()?;
        tether.seal()?;
        Ok(Self { tether, database, next_piece: 0, size: 0, staged: Vec::new() })
    }

    /// Goes on with a file that [`replay`] has accepted and measured.
    pub fn open(path: &Path, size: u64) -> Result<Self, FileError> {
        let (mut tether, backend) = Tether::new(fs::File::options().read(true).write(true).open(path)?)?;
        let database = builder().create_with_backend(backend)?;
        let history = database.begin_read()?.open_table(HISTORY)?;
        let next_piece = history.last()?.map_or(0, |(number, _)| number.value() + 1);
        tether.seal()?;
        Ok(Self { tether, database, next_piece, size, staged: Vec::new() })
    }

    /// Fails unless a restart would find at `path` all that has been committed.
    pub fn check_place(&self, path: &Path) -> Result<(), FileError> {
        if self.tether.holds(path)? { Ok(()) } else { Err(FileError::Displaced) }
    }

    /// About what the committed history takes of the volume.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The bytes that the next commit will write.
    pub fn staged(&self) -> usize {
        self.staged.len()
    }

    /// What is staged, once more for the kernel's dirty pages until it is flushed, and redb's cache, which
    /// also bounds the pages that a transaction holds.
    pub fn memory(&self) -> usize {
        2 * self.staged.len() + CACHE
    }

    /// Adds what [`encode`] gave to the next commit.
    pub fn stage(&mut self, batches: &[u8]) {
        self.staged.extend_from_slice(batches);
    }

    /// Returns once all that was staged would survive a power cut.
    pub fn commit(&mut self, marks: Option<&Marks>) -> Result<(), FileError> {
        let transaction = self.database.begin_write()?;
        let mut history = transaction.open_table(HISTORY)?;
        for piece in std::mem::take(&mut self.staged).chunks(PIECE) {
            history.insert(self.next_piece, piece)?;
            self.next_piece += 1;
            self.size += footprint(piece);
        }
        drop(history);
        if let Some(Marks { time, cursors, floors }) = marks {
            let mut meta = transaction.open_table(META)?;
            let cursor = |at: &Cursor| at.log.to_le_bytes().into_iter().chain(at.position.to_le_bytes());
            meta.insert("time", &time.0.to_le_bytes()[..])?;
            meta.insert("cursors", &cursors.iter().flat_map(cursor).collect::<Vec<_>>()[..])?;
            if let Some(floors) = floors {
                let bytes: Vec<_> = floors.iter().flat_map(|floor| floor.to_le_bytes()).collect();
                meta.insert("floors", &bytes[..])?;
            }
        }
        transaction.commit()?;
        Ok(self.tether.seal()?)
    }
}

/// Entries as they stand in the history.
pub fn encode(packer: Packer) -> Vec<u8> {
    if packer.is_empty() { Vec::new() } else { packer.finish().encode_length_delimited_to_vec() }
}

/// Gives a node all that a file holds, without changing the file, and returns its [`File::size`].
pub fn replay(path: &Path, node: &mut Node) -> Result<u64, FileError> {
    let preview = Preview::open(path)?;
    // A file gets its name only when it is whole, and redb would take an empty one for new.
    if preview.len().is_ok_and(|len| len == 0) {
        return Err(FileError::Damaged("it is empty".into()));
    }
    let database = builder().create_with_backend(preview)?;
    let transaction = database.begin_read()?;
    let field = |name| field(&transaction, name);
    check_header(&field("format")?, &field("cluster")?, &node.config().cluster)?;

    let cursor = |mut bytes: &[u8]| Cursor { log: bytes.get_u32_le(), position: bytes.get_u64_le() };
    let time = field("time")?.as_slice().try_get_u64_le().unwrap_or(0);
    node.resume(Millis(time), field("cursors")?.chunks_exact(12).map(cursor).collect());

    let (mut stream, mut size) = (BytesMut::new(), 0);
    for piece in transaction.open_table(HISTORY)?.iter()? {
        let piece = piece?.1;
        size += footprint(piece.value());
        stream.extend_from_slice(piece.value());
        while let Some(batch) = take_batch(&mut stream)? {
            node.restore(&batch).map_err(|error| match error {
                RestoreError::Full => FileError::TooLarge,
                RestoreError::Damaged(damage) => FileError::Damaged(damage.to_string()),
            })?;
        }
    }
    if !stream.is_empty() {
        return Err(FileError::Damaged("its history ends in the middle of a batch".into()));
    }
    let floors: Vec<_> = field("floors")?.chunks_exact(8).map(|mut bytes| bytes.get_u64_le()).collect();
    node.restore_floors(&floors);
    Ok(size)
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE).set_check_integrity_on_open(true);
    builder
}

fn footprint(piece: &[u8]) -> u64 {
    (piece.len() + BOOKKEEPING).next_power_of_two() as u64
}

/// Empty if the field is not there.
fn field(transaction: &ReadTransaction, name: &str) -> Result<Vec<u8>, FileError> {
    Ok(transaction.open_table(META)?.get(name)?.map_or_else(Vec::new, |value| value.value().to_vec()))
}

fn check_header(mut format: &[u8], written_by: &[u8], cluster: &str) -> Result<(), FileError> {
    match format.try_get_u32_le() {
        Err(_) => Err(FileError::Damaged("it names no format".into())),
        Ok(format) if format > FORMAT => Err(FileError::NewerFormat(format)),
        Ok(_) if written_by != cluster.as_bytes() => {
            Err(FileError::OtherCluster(String::from_utf8_lossy(written_by).into()))
        }
        Ok(_) => Ok(()),
    }
}

fn take_batch(stream: &mut BytesMut) -> Result<Option<Batch>, FileError> {
    let mut rest = &stream[..];
    let Some(len) = prost::decode_length_delimiter(&mut rest).ok().filter(|len| *len <= rest.len()) else {
        return Ok(None);
    };
    stream.advance(stream.len() - rest.len());
    Batch::decode(stream.split_to(len).freeze())
        .map(Some)
        .map_err(|error| FileError::Damaged(error.to_string()))
}
