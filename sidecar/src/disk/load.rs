//! From a data directory to a node that holds what it does.
//!
//! A file that is refused stays as it is. A damaged one is set aside and none of it is used, since a part of
//! a history can hold values that the rest deletes. A full volume does not keep a member from starting.

use std::path::Path;

use covey_config::format_size;
use covey_core::{Config, Node, Seq};

use super::directory::{Directory, FILE_NAME};
use super::error::{DiskError, FileError};
use super::file::{self, File};
use super::writer::room_needed;

/// A directory that has been read, and waits to be written.
#[derive(Debug)]
pub struct Loaded {
    pub(super) directory: Directory,
    /// `None` if the volume is too full to open it.
    pub(super) file: Option<File>,
    /// The log's head before the load, which may itself have evicted.
    pub(super) cursor: Seq,
}

pub fn load(directory: &Path, new_node: impl Fn() -> Node) -> Result<(Loaded, Node), DiskError> {
    let loaded = Directory::lock(directory).and_then(|directory| read(directory, new_node));
    loaded.map_err(|cause| DiskError { path: directory.join(FILE_NAME), cause })
}

fn read(directory: Directory, new_node: impl Fn() -> Node) -> Result<(Loaded, Node), FileError> {
    let (path, mut node) = (directory.file(), new_node());
    let cursor = node.head();
    let file = match path.try_exists()?.then(|| file::replay(&path, &mut node)) {
        None => create(&directory, node.config()),
        Some(Ok(size)) => {
            directory.clear_draft()?;
            File::open(&path, size)
        }
        Some(Err(FileError::Damaged(damage))) => {
            let aside = directory.set_aside("damaged")?;
            tracing::error!(
                %damage,
                file = %aside.display(),
                "the data file is damaged and was set aside; this member starts empty, and refills from its peers"
            );
            node = new_node();
            create(&directory, node.config())
        }
        Some(Err(refusal)) => return Err(refusal),
    };
    let file = match file {
        Err(FileError::Full(_)) => None,
        file => Some(file?),
    };
    check_capacity(&directory, node.config());
    Ok((Loaded { directory, file, cursor }, node))
}

fn create(directory: &Directory, config: &Config) -> Result<File, FileError> {
    let draft = directory.draft()?;
    let file = File::create(&draft, &config.cluster)?;
    directory.adopt(draft)?;
    Ok(file)
}

fn check_capacity(directory: &Directory, config: &Config) {
    let needed = room_needed(config.max_memory as u64);
    if let Some(capacity) = directory.capacity().filter(|capacity| *capacity < needed) {
        let mebibytes = |bytes: u64| format_size(bytes.next_multiple_of(1 << 20));
        tracing::warn!(
            volume = mebibytes(capacity),
            needed = mebibytes(needed),
            "the volume is too small for a full cache; grow it, or lower --max-memory"
        );
    }
}
