//! The command that runs under a lock, and the signals that are meant for it.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::process::ExitStatusExt;

use futures::StreamExt;
use futures::stream::{BoxStream, SelectAll, poll_fn};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::Command;
use tokio::signal::unix::{self, SignalKind};

const ENDING: [Signal; 4] = [Signal::TERM, Signal::INT, Signal::HUP, Signal::QUIT];

/// The signals that would end this process and leave the command running without its lock.
pub struct Signals(SelectAll<BoxStream<'static, Signal>>);

impl Signals {
    /// One that is ignored, as under `nohup`, stays so for this process and for the command.
    pub fn catch() -> io::Result<Self> {
        let ignored = ignored_signals().unwrap_or(0);
        let catch = |signal: Signal| {
            let mut arrivals = unix::signal(SignalKind::from_raw(signal.as_raw()))?;
            Ok(poll_fn(move |context| arrivals.poll_recv(context)).map(move |()| signal).boxed())
        };
        let heeded = ENDING.into_iter().filter(|signal| ignored >> (signal.as_raw() - 1) & 1 == 0);
        heeded.map(catch).collect::<io::Result<_>>().map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        match self.0.next().await {
            Some(signal) => signal,
            None => std::future::pending().await,
        }
    }
}

/// A mask whose lowest bit stands for signal 1.
fn ignored_signals() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?.trim(), 16).ok()
}

/// The exit code by which shells tell of a signal.
pub fn ended_by(signal: i32) -> u8 {
    (128 + signal) as u8
}

pub struct Child {
    process: tokio::process::Child,
    /// Its own process group, through which signals also reach the processes that it starts. On a terminal it
    /// has none, as only the group in the foreground may read there.
    group: Option<Pid>,
}

impl Child {
    pub fn spawn(program: &OsString, arguments: &[OsString], token: &str) -> io::Result<Self> {
        let (mut command, has_terminal) = (Command::new(program), File::open("/dev/tty").is_ok());
        command.args(arguments).env("COVEY_LOCK_TOKEN", token);
        if !has_terminal {
            command.process_group(0);
        }
        let process = command.spawn()?;
        Ok(Self { group: pid(&process).filter(|_| !has_terminal), process })
    }

    /// Gives its exit code.
    pub async fn wait(&mut self) -> u8 {
        let status = self.process.wait().await.ok();
        status
            .and_then(|status| status.code().map(|code| code as u8).or(status.signal().map(ended_by)))
            .unwrap_or(1)
    }

    /// Passes on a signal that this process got, unless the terminal has sent it to both.
    pub fn forward(&self, signal: Signal) {
        if self.group.is_some() || ![Signal::INT, Signal::QUIT].contains(&signal) {
            self.signal(signal);
        }
    }

    /// A process that has ended needs no signal, so an error means nothing.
    pub fn signal(&self, signal: Signal) {
        match (self.group, pid(&self.process)) {
            (Some(group), _) => _ = kill_process_group(group, signal),
            (None, Some(process)) => _ = kill_process(process, signal),
            (None, None) => {}
        }
    }
}

/// `None` once the process has been waited for.
fn pid(process: &tokio::process::Child) -> Option<Pid> {
    Pid::from_raw(process.id()?.cast_signed())
}
