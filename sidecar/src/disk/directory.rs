//! The data directory, which one process holds at a time, and the names of the files in it.
//!
//! The data file is only ever replaced by a rename, so a crash leaves the old one or the new one, whole.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::error::FileError;
use crate::hub::wall_time;
use crate::inode::leads_to;

pub const FILE_NAME: &str = "covey.redb";
pub const DRAFT_NAME: &str = "covey.redb.draft";

#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    /// Holds the lock. redb's own lock would lapse whenever the file is closed or replaced.
    handle: fs::File,
    /// The most that the data file may take, when that was last asked.
    allowance: u64,
}

impl Directory {
    pub fn lock(path: &Path) -> Result<Self, FileError> {
        fs::create_dir_all(path)?;
        let handle = fs::File::open(path)?;
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => Err(FileError::InUse),
            // Some network file systems cannot lock a directory, which leaves redb's lock on the file.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { path: path.to_owned(), handle, allowance: 0 }),
        }
    }

    /// Takes the directory anew if it has been removed or replaced.
    pub fn reclaim(&mut self) -> Result<(), FileError> {
        if !leads_to(&self.path, &self.handle.metadata()?)? {
            *self = Self::lock(&self.path)?;
            self.set_aside_stranger()?;
        }
        Ok(())
    }

    /// Keeps what somebody has put in the data file's place, which the next draft would replace.
    pub fn set_aside_stranger(&self) -> io::Result<()> {
        if self.file().metadata().is_ok_and(|file| file.len() > 0) {
            let aside = self.set_aside("replaced")?;
            tracing::warn!(
                file = %aside.display(),
                "set aside the file that took the data file's place; to start from it, stop the member first"
            );
        }
        Ok(())
    }

    pub fn file(&self) -> PathBuf {
        self.path.join(FILE_NAME)
    }

    /// The size of the volume, if it has one.
    pub fn capacity(&self) -> Option<u64> {
        let volume = rustix::fs::fstatvfs(&self.handle).ok()?;
        volume.f_blocks.checked_mul(volume.f_frsize).filter(|bytes| *bytes > 0)
    }

    /// Keeps the data file from taking the last eighth of the volume. Without that room no draft could
    /// replace it, however much of the cache was deleted.
    pub fn admit(&mut self, size: u64) -> Result<(), FileError> {
        if size > self.allowance {
            // A volume can grow while it is in use.
            self.allowance = self.capacity().map_or(u64::MAX, |capacity| capacity - capacity / 8);
        }
        if size > self.allowance {
            return Err(FileError::Full(io::Error::other("the data file has taken seven eighths of it")));
        }
        Ok(())
    }

    /// Gives the data file a name that nothing reads or deletes.
    pub fn set_aside(&self, reason: &str) -> io::Result<PathBuf> {
        let aside = self.path.join(format!("{FILE_NAME}.{reason}-{}", wall_time().0));
        fs::rename(self.file(), &aside)?;
        Ok(aside)
    }

    /// Removes the draft that a crash may have left.
    pub fn clear_draft(&self) -> io::Result<()> {
        match fs::remove_file(self.path.join(DRAFT_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// A free path for the next data file. Dropping it removes what was written there.
    pub fn draft(&self) -> io::Result<TempPath> {
        self.clear_draft()?;
        TempPath::try_from_path(self.path.join(DRAFT_NAME))
    }

    /// Makes a draft the data file, for good.
    pub fn adopt(&self, draft: TempPath) -> io::Result<()> {
        draft.persist(self.file())?;
        self.handle.sync_all()
    }
}
