//! How the disk is doing, for the status, the metrics and the log. A lasting fault is logged once.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::error::FileError;

#[derive(Debug, Default)]
pub struct Health {
    pub commits: AtomicU64,
    pub rewrites: AtomicU64,
    /// Times that the log moved on before the writer had read it.
    pub overflows: AtomicU64,
    pub stored_bytes: AtomicU64,
    /// Set from a failed write until a fresh file holds the whole cache.
    pub failure: Mutex<Option<String>>,
}

impl Health {
    pub(super) fn committed(&self, size: u64) {
        self.commits.fetch_add(1, Relaxed);
        self.stored_bytes.store(size, Relaxed);
    }

    pub(super) fn replaced(&self, size: u64) {
        self.committed(size);
        self.rewrites.fetch_add(1, Relaxed);
        if self.failure.lock().take().is_some() {
            tracing::info!("the disk works again, and holds the whole cache");
        }
    }

    pub(super) fn fail(&self, error: &FileError, file: &Path) {
        if self.failure.lock().replace(error.to_string()).is_none() {
            tracing::error!(
                %error,
                file = %file.display(),
                "cannot write to the disk; going on from memory until it works again"
            );
        }
    }
}
