//! What tells whether the data file is still the one that the member wrote: nothing keeps a cleaner or a person
//! from removing it, moving another into its place, or copying over it.
//!
//! redb trusts what it reads, and writes to a file as it closes it. So it loses its way to one that was changed.

use std::fs;
use std::io;
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use crate::inode::leads_to;

/// Covers redb's header, which holds the number and the checksum of the latest commit.
const HEADER: usize = 512;

#[derive(Debug)]
pub struct Tether {
    file: fs::File,
    /// The length and the header, as the last commit left them.
    sealed: (u64, [u8; HEADER]),
    is_cut: Arc<AtomicBool>,
}

/// The file as redb sees it.
#[derive(Debug)]
pub struct Backend {
    file: FileBackend,
    is_cut: Arc<AtomicBool>,
}

impl Tether {
    pub fn new(file: fs::File) -> io::Result<(Self, Backend)> {
        let backend = Backend { file: FileBackend::new(file.try_clone()?), is_cut: Arc::default() };
        Ok((Self { file, sealed: (0, [0; HEADER]), is_cut: backend.is_cut.clone() }, backend))
    }

    /// Takes the file as it is now for the member's own work.
    pub fn seal(&mut self) -> io::Result<()> {
        self.sealed = self.look()?;
        Ok(())
    }

    /// Whether `path` leads to the file, and nobody has written over it since it was sealed.
    pub fn holds(&self, path: &Path) -> io::Result<bool> {
        Ok(leads_to(path, &self.file.metadata()?)? && self.is_as_sealed()?)
    }

    fn is_as_sealed(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.len() == self.sealed.0 && self.look()? == self.sealed)
    }

    fn look(&self) -> io::Result<(u64, [u8; HEADER])> {
        let mut header = [0; HEADER];
        self.file.read_exact_at(&mut header, 0)?;
        Ok((self.file.metadata()?.len(), header))
    }
}

/// It must be dropped before the database.
impl Drop for Tether {
    fn drop(&mut self) {
        self.is_cut.store(!self.is_as_sealed().unwrap_or(false), Relaxed);
    }
}

impl Backend {
    fn file(&self) -> io::Result<&FileBackend> {
        if self.is_cut.load(Relaxed) { Err(io::Error::other("the file was changed")) } else { Ok(&self.file) }
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.file()?.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file()?.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.file()?.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file()?.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file()?.write(offset, data)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.query_lock_range(start, end)
    }
}
