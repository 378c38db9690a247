//! The copy on disk: one more consumer of the log, on a thread of its own.
//!
//! No request waits for the disk unless it asks to. If the disk fails, the member goes on from memory,
//! says so, and writes a fresh copy when the disk works again.

mod file;
#[cfg(test)]
mod tests;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::Receiver;
use std::thread::JoinHandle;

use covey_config::Durability;
use covey_core::Node;
use parking_lot::Mutex;

use crate::hub::{Hub, wall_time};
pub use file::{File, FileError};
use writer::Writer;

const FILE_NAME: &str = "covey.redb";

#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {cause}", path.display())]
pub struct DiskError {
    path: PathBuf,
    cause: FileError,
}

/// How the disk is doing.
#[derive(Debug, Default)]
pub struct Health {
    pub commits: AtomicU64,
    pub stored_bytes: AtomicU64,
    pub failure: Mutex<Option<String>>,
}

/// Opens the file in `directory`, and gives a node that holds what the file does.
/// A damaged file is set aside, and the node is then empty: a part of its history could hold deleted values.
pub fn load(directory: &Path, new_node: impl Fn() -> Node) -> Result<(File, Node), DiskError> {
    let path = directory.join(FILE_NAME);
    let attempt = || {
        std::fs::create_dir_all(directory)?;
        let mut node = new_node();
        let file = File::open(&path, &node.config().cluster)?.restore(&mut node)?;
        Ok((file, node))
    };
    let loaded = attempt().or_else(|error| {
        let FileError::Damaged(damage) = error else { return Err(error) };
        let aside = directory.join(format!("{FILE_NAME}.damaged-{}", wall_time().0));
        std::fs::rename(&path, &aside)?;
        tracing::error!(%damage, file = %aside.display(), "the data file is damaged and was set aside; this member refills from its peers");
        attempt()
    });
    loaded.map_err(|cause| DiskError { path, cause })
}

/// The thread that writes.
#[derive(Debug)]
pub struct Disk {
    hub: Arc<Hub>,
    stopping: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Disk {
    pub fn start(
        file: File,
        hub: Arc<Hub>,
        durability: Durability,
        syncs: Receiver<()>,
        health: Arc<Health>,
    ) -> std::io::Result<Self> {
        let stopping = Arc::new(AtomicBool::new(false));
        let (writer, stop) = (Writer::new(hub.clone(), durability, health), stopping.clone());
        let thread =
            std::thread::Builder::new().name("disk".into()).spawn(move || writer.run(file, &syncs, &stop))?;
        Ok(Self { hub, stopping, thread })
    }

    /// Blocks until everything is written.
    pub fn stop(self) {
        self.stopping.store(true, Ordering::Release);
        self.hub.wake_disk();
        if self.thread.join().is_err() {
            tracing::error!("the disk thread failed; the last writes may not be stored");
        }
    }
}
