//! Which core a process runs on, and what Linux says that it has used.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Debug)]
pub enum Core {
    /// The server that is measured has this one to itself.
    Server,
    /// The benchmark, and any further members or replicas.
    Load,
}

impl Core {
    pub fn number(self) -> &'static str {
        match self {
            Self::Server => "0",
            Self::Load => "1",
        }
    }

    /// A process that `spawn` starts is on this core from its first instruction, and sizes its threads to that.
    pub fn host<T>(self, spawn: impl FnOnce() -> Result<T>) -> Result<T> {
        let this = std::process::id().to_string();
        let move_to = |core: Self| output("taskset", &["--cpu-list", "--pid", core.number(), &this]);
        move_to(self)?;
        let spawned = spawn();
        move_to(Self::Load).and(spawned)
    }
}

/// Lets the benchmark open as many files as the system allows it. Each member costs it several sockets.
pub fn allow_all_files() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    Ok(setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?)
}

/// Runs a program to its end.
pub fn output(program: &str, arguments: &[&str]) -> Result<String> {
    let ran =
        Command::new(program).args(arguments).output().with_context(|| format!("starting {program}"))?;
    ensure!(ran.status.success(), "{program} failed: {}", String::from_utf8_lossy(&ran.stderr));
    Ok(String::from_utf8(ran.stdout)?)
}

/// A thread of the benchmark, by the id that Linux gives it.
#[derive(Debug)]
pub struct Thread(String);

impl Thread {
    pub fn current() -> Result<Self> {
        let path = fs::read_link("/proc/thread-self")?;
        Ok(Self(path.file_name().context("no thread id")?.to_string_lossy().into()))
    }

    /// Lets it run only on this core, and only when nothing else wants to.
    pub fn fill_idle_time_of(&self, core: Core) -> Result<()> {
        output("chrt", &["--idle", "--pid", "0", &self.0])?;
        output("taskset", &["--cpu-list", "--pid", core.number(), &self.0]).map(drop)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pid(pub u32);

impl Pid {
    pub fn resident_bytes(self) -> Result<f64> {
        self.status_bytes("VmRSS:")
    }

    pub fn peak_resident_bytes(self) -> Result<f64> {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0))?;
        let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        Ok(kib.with_context(|| format!("no {field}"))?.parse::<f64>()? * 1024.0)
    }

    /// Makes the process give way at once to a probe on its core.
    pub fn give_way(self) -> Result<()> {
        let attempt = || output("chrt", &["--idle", "--all-tasks", "--pid", "0", &self.0.to_string()]);
        // It fails if a thread ends meanwhile.
        attempt().or_else(|_| attempt()).or_else(|_| attempt()).map(drop)
    }

    /// Nanoseconds on a CPU, in the program and in the kernel, by thread.
    fn run_times(self) -> Result<HashMap<OsString, u64>> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0))?.flatten();
        let run_time = |thread: fs::DirEntry| {
            let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            Some((thread.file_name(), figures.split(' ').next()?.parse().ok()?))
        };
        Ok(threads.filter_map(run_time).collect())
    }
}

/// A stopwatch for a process's CPU time and for wall time.
#[derive(Debug)]
pub struct Meter {
    process: Pid,
    before: HashMap<OsString, u64>,
    started: Instant,
}

impl Meter {
    pub fn start(process: Pid) -> Result<Self> {
        Ok(Self { process, before: process.run_times()?, started: Instant::now() })
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        let since = |(thread, now): (OsString, u64)| now - self.before.get(&thread).unwrap_or(&0);
        Ok(self.process.run_times()?.into_iter().map(since).sum::<u64>() as f64 / 1e9)
    }

    pub fn seconds(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// The share of a core that the process has used.
    pub fn busy(&self) -> Result<f64> {
        Ok(self.cpu_seconds()? / self.seconds())
    }
}
