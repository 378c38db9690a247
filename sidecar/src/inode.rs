//! A file that is open stays usable when its name is removed or given to another. Only its inode tells.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub fn leads_to(path: &Path, file: &Metadata) -> io::Result<bool> {
    match path.metadata() {
        Ok(named) => Ok((named.dev(), named.ino()) == (file.dev(), file.ino())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}
