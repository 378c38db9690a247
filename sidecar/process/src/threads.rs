//! A runtime that takes the threads it cannot do without at its start, and keeps them.
//!
//! The limit on threads is shared with other processes, which may use it up at any time. Tokio panics if it
//! then has no thread for blocking work, but with one it only lets the work wait.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::runtime::{Builder, Runtime};

/// A century, which can still be added to a clock.
const FOREVER: Duration = Duration::from_hours(100 * 365 * 24);

#[derive(Clone, Copy, Debug)]
pub struct Threads {
    /// With none, tasks run on the thread that calls `block_on`.
    pub workers: usize,
    /// For `spawn_blocking`, which adds more while the system allows it.
    pub blocking: usize,
    /// Those that the caller is about to start.
    pub others: usize,
}

impl Threads {
    pub fn start(self) -> io::Result<Runtime> {
        check_room(self.workers + self.blocking + self.others)?;
        let mut builder = match self.workers {
            0 => Builder::new_current_thread(),
            _ => Builder::new_multi_thread(),
        };
        let runtime =
            builder.worker_threads(self.workers.max(1)).thread_keep_alive(FOREVER).enable_all().build()?;
        // No task ends before the last has begun, so each gets a thread of its own.
        let gate = Arc::new(RwLock::new(()));
        let _closed = gate.write();
        for gate in std::iter::repeat_n(gate.clone(), self.blocking) {
            runtime.spawn_blocking(move || drop(gate.read()));
        }
        Ok(runtime)
    }
}

/// Tries it, since no one figure tells: the user, each cgroup and the address space all have limits.
fn check_room(count: usize) -> io::Result<()> {
    let gate = RwLock::new(());
    let tried = std::thread::scope(|scope| {
        let closed = gate.write();
        let start = |_| std::thread::Builder::new().spawn_scoped(scope, || drop(gate.read()));
        let threads: io::Result<Vec<_>> = (0..count).map(start).collect();
        drop(closed);
        threads.map(|threads| threads.into_iter().for_each(|thread| _ = thread.join()))
    });
    tried.map_err(|error| {
        let cure = "raise the limit on processes (ulimit -u, or the cgroup's pids.max)";
        io::Error::new(error.kind(), format!("cannot start {count} more threads: {error}; {cure}"))
    })
}
