//! The data file: a redb database of two tables. This is format 1.
//!
//! `history` maps ascending numbers to pieces of one byte stream of length-delimited `Batch` messages.
//! Replaying the stream gives the cache. Appending suits a B-tree far better than writing keys in place.
//!
//! `meta` holds `format` (u32), `cluster` (UTF-8), `time` (u64), `floors` (u64 each) and `cursors`
//! (u32 log, u64 position each). Integers are little-endian.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::{Buf, BytesMut};
use covey_core::wire::{Batch, Cursor};
use covey_core::{Millis, Node, RestoreError};
use prost::Message;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

pub const FORMAT: u32 = 1;

pub(super) const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const HISTORY: TableDefinition<u64, &[u8]> = TableDefinition::new("history");

/// redb rounds a page up to a power of two, so a piece and its bookkeeping just fill one.
const PIECE: usize = (64 << 10) - 64;
/// The file is read once, so a cache would only take memory.
const CACHE: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("another process has it open; give each member its own --data-dir")]
    InUse,
    #[error(
        "it has format {0}, and this release reads format {FORMAT}; run a newer release, or use another --data-dir"
    )]
    NewerFormat(u32),
    #[error("it belongs to the cluster {0:?}; set that --cluster, or use another --data-dir")]
    OtherCluster(String),
    #[error("it holds more than --max-memory allows; raise the limit, or set --when-full evict")]
    TooLarge,
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Other(String),
}

impl<E: Into<redb::Error>> From<E> for FileError {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            redb::Error::Corrupted(damage) => Self::Damaged(damage),
            redb::Error::Io(error)
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                Self::Damaged(error.to_string())
            }
            redb::Error::Io(error) => Self::Other(error.to_string()),
            error => Self::Other(error.to_string()),
        }
    }
}

/// One transaction.
#[derive(Debug, Default)]
pub struct Commit<'a> {
    /// Whole messages, to go at the end of the history.
    pub history: &'a [u8],
    /// Pieces that are no longer needed.
    pub discard: Range<u64>,
    pub time: Millis,
    pub cursors: &'a [Cursor],
    pub floors: Option<&'a [u64]>,
}

#[derive(Debug)]
pub struct File {
    database: Database,
    path: PathBuf,
    /// The number of the next piece.
    pub end: u64,
    /// The size of the history.
    pub bytes: u64,
}

impl File {
    pub fn open(path: &Path, cluster: &str) -> Result<Self, FileError> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE).set_check_integrity_on_open(true);
        // Opening to write changes the file, so one that must be refused is found out without that.
        // After a crash it cannot be read before it is repaired.
        let unchecked = match builder.open_read_only(path) {
            Ok(database) => check_owner(&database, cluster).map(|_| false)?,
            Err(_) => true,
        };
        let database = builder.set_check_integrity_on_open(unchecked).create(path)?;
        if !check_owner(&database, cluster)? {
            let transaction = database.begin_write()?;
            transaction.open_table(HISTORY)?;
            let mut meta = transaction.open_table(META)?;
            meta.insert("format", &FORMAT.to_le_bytes()[..])?;
            meta.insert("cluster", cluster.as_bytes())?;
            drop(meta);
            transaction.commit()?;
            sync_directory_of(path)?;
        }
        let end =
            database.begin_read()?.open_table(HISTORY)?.last()?.map_or(0, |(number, _)| number.value() + 1);
        Ok(Self { database, path: path.to_owned(), end, bytes: 0 })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives a node all that the file holds.
    pub fn restore(mut self, node: &mut Node) -> Result<Self, FileError> {
        let transaction = self.database.begin_read()?;
        let meta = transaction.open_table(META)?;
        let field =
            |name| Ok::<_, FileError>(meta.get(name)?.map_or_else(Vec::new, |value| value.value().to_vec()));
        let cursor = |mut bytes: &[u8]| Cursor { log: bytes.get_u32_le(), position: bytes.get_u64_le() };
        let time = field("time")?.as_slice().try_get_u64_le().unwrap_or(0);
        node.resume(Millis(time), field("cursors")?.chunks_exact(12).map(cursor).collect());

        let mut stream = BytesMut::new();
        for piece in transaction.open_table(HISTORY)?.iter()? {
            let piece = piece?.1;
            self.bytes += piece.value().len() as u64;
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
        Ok(self)
    }

    /// Returns once the transaction would survive a power cut.
    pub fn commit(&mut self, commit: Commit) -> Result<(), FileError> {
        let transaction = self.database.begin_write()?;
        let (mut history, mut meta) = (transaction.open_table(HISTORY)?, transaction.open_table(META)?);
        let (mut end, mut bytes) = (self.end, self.bytes + commit.history.len() as u64);
        let first = history.first()?.map_or(0, |(first, _)| first.value());
        for number in commit.discard.start.max(first)..commit.discard.end {
            bytes =
                bytes.saturating_sub(history.remove(number)?.map_or(0, |piece| piece.value().len() as u64));
        }
        for piece in commit.history.chunks(PIECE) {
            history.insert(end, piece)?;
            end += 1;
        }
        let cursors = commit
            .cursors
            .iter()
            .flat_map(|at| at.log.to_le_bytes().into_iter().chain(at.position.to_le_bytes()));
        meta.insert("time", &commit.time.0.to_le_bytes()[..])?;
        meta.insert("cursors", &cursors.collect::<Vec<_>>()[..])?;
        if let Some(floors) = commit.floors {
            meta.insert(
                "floors",
                &floors.iter().flat_map(|floor| floor.to_le_bytes()).collect::<Vec<_>>()[..],
            )?;
        }
        drop((history, meta));
        transaction.commit()?;
        (self.end, self.bytes) = (end, bytes);
        Ok(())
    }
}

/// False if the database is new.
fn check_owner(database: &impl ReadableDatabase, cluster: &str) -> Result<bool, FileError> {
    let transaction = database.begin_read()?;
    if transaction.list_tables()?.next().is_none() {
        return Ok(false);
    }
    let meta = transaction.open_table(META)?;
    let format = meta.get("format")?.and_then(|format| format.value().try_get_u32_le().ok());
    let owner = meta.get("cluster")?.map(|owner| String::from_utf8_lossy(owner.value()).into_owned());
    match (format, owner) {
        (Some(format), _) if format > FORMAT => Err(FileError::NewerFormat(format)),
        (Some(_), Some(owner)) if owner == cluster => Ok(true),
        (Some(_), Some(owner)) => Err(FileError::OtherCluster(owner)),
        _ => Err(FileError::Damaged("it names no format or cluster".into())),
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

/// A new file's name is durable only once its directory is.
fn sync_directory_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |directory| std::fs::File::open(directory)?.sync_all())
}
