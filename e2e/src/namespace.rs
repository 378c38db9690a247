//! A Linux namespace that ends with its test, however the test ends. It needs root.
//!
//! It has no name. A process that reads from a pipe keeps it alive, and the pipe closes with the test.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::thread::move_into_link_name_space;

#[derive(Debug)]
pub struct Namespace {
    /// Its flag for `unshare` and `nsenter`.
    kind: &'static str,
    keeper: Child,
}

impl Namespace {
    pub fn network() -> Result<Self> {
        let namespace = Self::new("--net")?;
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    pub fn mounts() -> Result<Self> {
        Self::new("--mount")
    }

    fn new(kind: &'static str) -> Result<Self> {
        let mut command = Command::new("unshare");
        command.args([kind, "cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut namespace = Self { kind, keeper: command.spawn().context("starting unshare")? };
        // Until the keeper echoes, it may still be in the machine's own namespace.
        let Child { stdin: Some(input), stdout: Some(output), .. } = &mut namespace.keeper else {
            unreachable!("both are piped")
        };
        input.write_all(b"\n").and_then(|()| output.read_exact(&mut [0])).context("unshare needs root")?;
        Ok(namespace)
    }

    /// The id by which `ip link` knows it.
    pub fn id(&self) -> u32 {
        self.keeper.id()
    }

    /// Runs a command inside. Its words are split at spaces, and no shell sees them.
    pub fn run(&self, command: &str) -> Result<()> {
        let mut nsenter = Command::new("nsenter");
        nsenter.args([self.kind, "--target", &self.id().to_string()]).args(command.split_whitespace());
        let output = nsenter.output().context("starting nsenter")?;
        ensure!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    /// How a process outside reaches an absolute path in a namespace of mounts.
    pub fn path(&self, inside: &Path) -> PathBuf {
        format!("/proc/{}/root{}", self.id(), inside.display()).into()
    }

    /// Runs `f` in a network namespace. The sockets and processes that it makes stay there.
    pub fn within<T>(&self, f: impl FnOnce() -> T) -> Result<T> {
        let home = File::open("/proc/thread-self/ns/net")?;
        move_into_link_name_space(File::open(format!("/proc/{}/ns/net", self.id()))?.as_fd(), None)?;
        let made = f();
        move_into_link_name_space(home.as_fd(), None)?;
        Ok(made)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.keeper.kill();
        let _ = self.keeper.wait();
    }
}
