//! The Unix socket's file: it replaces one that a dead member left behind, and nothing else. It is made again
//! if somebody removes it, as cleaners of `/tmp` do.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Interval, MissedTickBehavior, interval};

use crate::inode::leads_to;
use crate::telemetry::Fault;

const LOOK: Duration = Duration::from_secs(2);

/// Removes its file when dropped.
#[derive(Debug)]
pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    file: Metadata,
    looks: Interval,
    fault: Fault,
}

impl Socket {
    pub fn bind(path: &Path) -> io::Result<Self> {
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        let connect = || std::os::unix::net::UnixStream::connect(path);
        if is_socket && connect().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
        let (listener, mut looks) = (UnixListener::bind(path)?, interval(LOOK));
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ok(Self { listener, path: path.into(), file: path.metadata()?, looks, fault: Fault::default() })
    }

    pub fn poll_accept(&mut self, context: &mut Context) -> Poll<io::Result<UnixStream>> {
        while self.looks.poll_tick(context).is_ready() {
            if leads_to(&self.path, &self.file).is_ok_and(|is_ours| !is_ours) {
                self.bind_again();
            }
        }
        self.listener.poll_accept(context).map_ok(|(stream, _)| stream)
    }

    fn bind_again(&mut self) {
        match Self::bind(&self.path) {
            Ok(socket) => {
                tracing::warn!(path = %self.path.display(), "the Unix socket was removed, and is made again");
                *self = socket;
            }
            Err(error) if self.fault.begins() => {
                tracing::error!(path = %self.path.display(), %error, "the Unix socket is gone, and cannot be made again");
            }
            Err(_) => {}
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if leads_to(&self.path, &self.file).unwrap_or(false) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
