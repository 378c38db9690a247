//! A pipe for a process's standard error, as a collector of logs leaves it when it has stalled.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{CWD, Mode, OFlags, mkfifoat, open};

use crate::wait::until_some;

#[derive(Debug)]
pub struct FullPipe {
    ends: File,
    path: PathBuf,
}

impl FullPipe {
    pub fn new(directory: &Path) -> Result<Self> {
        let path = directory.join("pipe");
        mkfifoat(CWD, &path, Mode::RUSR | Mode::WUSR)?;
        let ends = open(&path, OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?.into();
        let pipe = Self { ends, path };
        pipe.fill().map(|()| pipe)
    }

    /// The shell's command that sends standard error here.
    pub fn redirection(&self) -> String {
        format!("exec 2>'{}'", self.path.display())
    }

    /// Adds empty lines until not one more fits.
    pub fn fill(&self) -> Result<()> {
        loop {
            match (&self.ends).write(b"\n") {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                written => _ = written?,
            }
        }
    }

    pub async fn read_until(&self, text: &str) -> Result<String> {
        let mut bytes = Vec::new();
        until_some(text, || {
            // It ends with an error when the pipe is empty, and keeps what it has read.
            let _ = (&self.ends).read_to_end(&mut bytes);
            let read = String::from_utf8_lossy(&bytes).into_owned();
            std::future::ready(Ok(read.contains(text).then_some(read)))
        })
        .await
    }
}
