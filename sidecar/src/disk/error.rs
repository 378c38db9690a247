//! Why the disk cannot be used. A refusal names its cure.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use super::file::FORMAT;

#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {cause}", path.display())]
pub struct DiskError {
    pub(super) path: PathBuf,
    pub(super) cause: FileError,
}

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
    #[error("the data file was removed or replaced")]
    Displaced,
    #[error("{}: {}", what_is_full(.0), .0)]
    Full(io::Error),
    #[error("{0}; make --data-dir a directory that this user may write")]
    Forbidden(io::Error),
    #[error("{0}")]
    Other(String),
}

fn what_is_full(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::FileTooLarge => "the limit on the size of files (ulimit -f) is reached",
        _ => "the volume is full",
    }
}

impl<E: Into<redb::Error>> From<E> for FileError {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            redb::Error::Corrupted(damage) => Self::Damaged(damage),
            redb::Error::Io(error) => match error.kind() {
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Self::Damaged(error.to_string()),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                    Self::Full(error)
                }
                ErrorKind::PermissionDenied
                | ErrorKind::ReadOnlyFilesystem
                | ErrorKind::NotADirectory
                | ErrorKind::AlreadyExists => Self::Forbidden(error),
                _ => Self::Other(error.to_string()),
            },
            error => Self::Other(error.to_string()),
        }
    }
}

/// The member has stopped, and its last commit failed.
#[derive(Debug, thiserror::Error)]
#[error("the disk lacks the latest writes: {0}")]
pub struct Unwritten(pub(super) String);
