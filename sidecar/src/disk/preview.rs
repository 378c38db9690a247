//! A way for redb to open a file without changing it.
//!
//! redb must repair a file after a crash before it can read it. Here its few writes stay in memory, so a
//! file that is then refused or set aside is untouched, and one on a full volume can still be loaded.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub struct Preview {
    file: File,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// How much of the real file shows through. Beyond it are zeros.
    kept: u64,
    /// Offsets and bytes, oldest first.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Preview {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        Ok(Self { file, changes: Mutex::new(Changes { len, kept: len, writes: Vec::new() }) })
    }
}

impl StorageBackend for Preview {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.lock().len)
    }

    fn read(&self, start: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (changes, end) = (self.changes.lock(), start.saturating_add(out.len() as u64));
        if end > changes.len {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        let (real, zeros) = out.split_at_mut((changes.kept.clamp(start, end) - start) as usize);
        self.file.read_exact_at(real, start)?;
        zeros.fill(0);
        for (offset, bytes) in &changes.writes {
            let (from, to) = (start.max(*offset), end.min(offset + bytes.len() as u64));
            let overlap = |origin: u64| (from - origin) as usize..(to - origin) as usize;
            if from < to {
                out[overlap(start)].copy_from_slice(&bytes[overlap(*offset)]);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut changes = self.changes.lock();
        (changes.len, changes.kept) = (len, changes.kept.min(len));
        for (offset, bytes) in &mut changes.writes {
            bytes.truncate(len.saturating_sub(*offset) as usize);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.changes.lock().writes.push((offset, bytes.to_vec()));
        Ok(())
    }
}
