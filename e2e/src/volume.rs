//! A small volume that a test can fill up. It needs root, and is mounted in a namespace of its own.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::Result;
use tempfile::TempDir;

use crate::namespace::Namespace;

#[derive(Debug)]
pub struct Volume {
    namespace: Namespace,
    mount_point: TempDir,
}

impl Volume {
    pub fn new(mebibytes: u32) -> Result<Self> {
        let (namespace, mount_point) = (Namespace::mounts()?, TempDir::with_prefix("covey-volume-")?);
        namespace
            .run(&format!("mount -t tmpfs -o size={mebibytes}m tmpfs {}", mount_point.path().display()))?;
        Ok(Self { namespace, mount_point })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.namespace.path(&self.mount_point.path().join(name))
    }

    pub fn data_dir(&self) -> PathBuf {
        self.path("data")
    }

    /// Takes all the space that is free.
    pub fn fill(&self) -> Result<()> {
        let mut ballast = File::options().create(true).append(true).open(self.path("ballast"))?;
        loop {
            match ballast.write_all(&[0; 64 << 10]) {
                Err(error) if error.kind() == ErrorKind::StorageFull => return Ok(()),
                written => written?,
            }
        }
    }

    /// Gives back what [`Volume::fill`] took.
    pub fn free(&self) -> Result<()> {
        Ok(fs::remove_file(self.path("ballast"))?)
    }
}
