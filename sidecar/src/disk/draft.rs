//! A fresh data file in the making: a copy of every entry, mixed with the changes made meanwhile.
//!
//! Nothing reads a draft until it is whole. One that is dropped gives its space back.

use covey_core::{Packer, Store, Walk};
use tempfile::TempPath;

use super::BATCH;
use super::directory::Directory;
use super::error::FileError;
use super::file::{File, Marks, encode};
use crate::hub::Hub;

#[derive(Debug)]
pub struct Draft {
    pub file: File,
    path: TempPath,
    /// `None` once every entry is copied.
    walk: Option<Walk>,
}

impl Draft {
    /// The caller must stage every change from now on.
    pub fn begin(directory: &Directory, hub: &Hub) -> Result<Self, FileError> {
        let path = directory.draft()?;
        let mut file = File::create(&path, &hub.config.cluster)?;
        let mut prefixes = Packer::new(usize::MAX);
        hub.read_log(|log| log.dead_prefixes().for_each(|prefix| prefixes.push(prefix)));
        file.stage(&encode(prefixes));
        Ok(Self { file, path, walk: Some(Walk::default()) })
    }

    pub fn has_every_entry(&self) -> bool {
        self.walk.is_none()
    }

    /// Stages the next entries, about this many bytes of them, and commits whenever `buffer` is full.
    pub fn copy(&mut self, store: &Store, mut bytes: usize, buffer: usize) -> Result<(), FileError> {
        loop {
            if self.file.staged() >= buffer {
                self.file.commit(None)?;
            }
            let Some(from) = self.walk.filter(|_| bytes > 0) else { return Ok(()) };
            let mut packer = Packer::new(BATCH);
            self.walk = store.pack(from, &mut packer);
            let batch = encode(packer);
            bytes = bytes.saturating_sub(batch.len());
            self.file.stage(&batch);
        }
    }

    /// Puts the draft in place of the data file. It must have every entry, and every change up to the marks.
    pub fn finish(mut self, directory: &Directory, marks: &Marks) -> Result<File, FileError> {
        self.file.commit(Some(marks))?;
        directory.adopt(self.path)?;
        // As an ordinary failure this is retried after a pause, and not at once.
        self.file.check_place(&directory.file()).map_err(|error| FileError::Other(error.to_string()))?;
        Ok(self.file)
    }
}
