//! The `covey` binary, and a process that does not outlive its test.
//!
//! `COVEY_BIN` names the binary. Otherwise it is the one in this build's target directory, which Cargo
//! brings up to date whenever it builds a test of the sidecar's package: so with `cargo test --workspace`,
//! and with `--test process`, as both packages have a test of that name.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};
pub use rustix::process::Signal;
use rustix::process::{Pid, WaitId, WaitIdOptions, kill_process, waitid};

use crate::wait::until_some;

pub fn binary() -> Result<PathBuf> {
    if let Some(path) = std::env::var_os("COVEY_BIN") {
        return Ok(path.into());
    }
    let this = std::env::current_exe()?;
    let found =
        this.ancestors().skip(1).take(5).map(|directory| directory.join("covey")).find(|path| path.is_file());
    found.context("covey is not built; use `cargo test --workspace`, or set COVEY_BIN")
}

/// `covey`, shielded from the settings of whoever runs the tests.
pub fn command() -> Result<Command> {
    Ok(command_of(&binary()?))
}

/// The same for another build.
pub fn command_of(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os() {
        if ["COVEY_", "OTEL_", "KUBE"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// A program that a shell becomes once it has run `script`, which may set limits and redirect streams.
pub fn after_shell(script: &str, binary: &Path) -> Command {
    let mut command = command_of(Path::new("sh"));
    command.arg("-ec").arg(format!("{script}; exec \"$0\" \"$@\"")).arg(binary);
    command
}

/// Killed when dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Appends both output streams to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Result<Self> {
        let file = File::options().create(true).append(true).open(log)?;
        let child = command.stdout(file.try_clone()?).stderr(file).spawn();
        let child = child.with_context(|| format!("starting {}", command.get_program().display()))?;
        Ok(Self { child, log: log.into() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // The id of a process that has been waited for may already be another's.
        ensure!(self.exit()?.is_none(), "the process has ended:\n{}", self.log());
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal)?;
        if signal == Signal::STOP {
            // On a busy machine its other threads go on serving until one of them takes the signal.
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)?;
        }
        Ok(())
    }

    pub fn exit(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub async fn wait(&mut self) -> Result<ExitStatus> {
        until_some("the process to end", || std::future::ready(self.exit())).await
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
