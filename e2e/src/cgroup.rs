//! A cgroup of a test's own, below the one that the test runs in. It needs root and cgroup v1.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// It can be removed only after its processes, so declare it before them.
#[derive(Debug)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// With a limit on memory.
    pub fn new(mebibytes: u64) -> Result<Self> {
        let cgroup = Self::under("memory")?;
        fs::write(cgroup.0.join("memory.swappiness"), "0")?;
        cgroup.resize(mebibytes).map(|()| cgroup)
    }

    /// With a limit on processes and threads.
    pub fn of_tasks(most: u32) -> Result<Self> {
        let cgroup = Self::under("pids")?;
        cgroup.limit_tasks(most).map(|()| cgroup)
    }

    fn under(controller: &str) -> Result<Self> {
        let (groups, field) = (fs::read_to_string("/proc/self/cgroup")?, format!(":{controller}:"));
        let own = groups.lines().find_map(|line| line.split_once(&field)).context("no cgroup v1")?.1;
        let path = format!("/sys/fs/cgroup/{controller}{own}/covey-test-{:08x}", rand::random::<u32>());
        fs::create_dir(&path)?;
        Ok(Self(path.into()))
    }

    pub fn limit_tasks(&self, most: u32) -> Result<()> {
        Ok(fs::write(self.0.join("pids.max"), most.to_string())?)
    }

    pub fn resize(&self, mebibytes: u64) -> Result<()> {
        Ok(fs::write(self.0.join("memory.limit_in_bytes"), (mebibytes << 20).to_string())?)
    }

    /// The processes that `spawn` starts are in this cgroup from their first instruction.
    pub fn confine<T>(&self, spawn: impl FnOnce() -> Result<T>) -> Result<T> {
        // Zero stands for the calling thread.
        fs::write(self.0.join("tasks"), "0")?;
        let spawned = spawn();
        fs::write(self.0.with_file_name("tasks"), "0")?;
        spawned
    }

    /// How many processes the kernel has killed here.
    pub fn kills(&self) -> Result<u64> {
        let text = fs::read_to_string(self.0.join("memory.oom_control"))?;
        Ok(text.lines().find_map(|line| line.strip_prefix("oom_kill ")).context("no oom_kill")?.parse()?)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
