//! The signals that stop a process in good order, and those that would end it by mistake.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGALRM, SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// A wrapper such as `timeout` or `npm` passes on a signal that the whole process group has already had.
const ECHO: Duration = Duration::from_millis(200);

/// The requests to stop: SIGTERM, SIGINT, SIGQUIT, and the kernel's warning that the CPU time is running out.
#[derive(Debug)]
pub struct Signals {
    orders: [Signal; 3],
    out_of_cpu_time: Signal,
    first: Option<Instant>,
}

impl Signals {
    /// From now on the signals that other servers take as "reopen your log" are logged, and do no more.
    pub fn catch() -> io::Result<Self> {
        for (number, name) in [(SIGUSR1, "SIGUSR1"), (SIGUSR2, "SIGUSR2"), (SIGALRM, "SIGALRM")] {
            ignore(number, name)?;
        }
        Ok(Self {
            orders: [
                signal(SignalKind::terminate())?,
                signal(SignalKind::interrupt())?,
                signal(SignalKind::quit())?,
            ],
            out_of_cpu_time: signal(SIGXCPU.into())?,
            first: None,
        })
    }

    /// The same for SIGHUP, in a process that has nothing to reload.
    pub fn ignoring_hangups(self) -> io::Result<Self> {
        ignore(SIGHUP, "SIGHUP").map(|()| self)
    }

    /// Waits for the request to stop, and after that for somebody who insists.
    pub async fn next(&mut self) {
        let [terminate, interrupt, quit] = &mut self.orders;
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = quit.recv() => {}
                // It comes again every second.
                _ = self.out_of_cpu_time.recv(), if self.first.is_none() => {
                    tracing::warn!("the limit on CPU time is reached; lift it (ulimit -t)");
                }
            }
            if self.first.is_none_or(|first| first.elapsed() >= ECHO) {
                self.first.get_or_insert_with(Instant::now);
                return;
            }
        }
    }
}

fn ignore(number: i32, name: &'static str) -> io::Result<()> {
    let mut arrivals = signal(number.into())?;
    tokio::spawn(async move {
        while arrivals.recv().await.is_some() {
            tracing::info!(signal = name, "ignoring a signal that has no meaning here");
        }
    });
    Ok(())
}

/// With a handler for SIGXFSZ, the write that caused it returns an error.
pub(crate) fn survive_large_files() {
    // This fails only for a signal that cannot be caught.
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
}
