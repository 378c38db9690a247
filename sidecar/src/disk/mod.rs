//! The copy on disk: one more consumer of the log, on a thread of its own.
//!
//! No request waits for the disk unless it asks to. If the disk fails, the member goes on from memory,
//! says so, and writes a fresh copy when the disk works again.

mod directory;
mod draft;
mod error;
mod file;
mod health;
mod load;
mod preview;
#[cfg(test)]
mod tests;
mod tether;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use covey_config::Durability;

use crate::budget::Share;
use crate::hub::Hub;
use error::FileError;
pub use error::{DiskError, Unwritten};
pub use health::Health;
pub use load::{Loaded, load};
use writer::{Pace, Writer};

/// Entries that are packed under one hold of a lock.
const BATCH: usize = 1000;
/// How often the log is read: often enough that a busy one does not overflow meanwhile.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const IDLE_PAUSE: Duration = Duration::from_millis(100);
/// After this many changes in one step there is no pause.
const FLOOD: u64 = 10_000;
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(30);

/// The thread that writes.
#[derive(Debug)]
pub struct Disk {
    hub: Arc<Hub>,
    stopping: Arc<AtomicBool>,
    thread: JoinHandle<Result<(), FileError>>,
}

impl Disk {
    pub fn start(
        loaded: Loaded,
        hub: Arc<Hub>,
        durability: Durability,
        syncs: Receiver<()>,
        health: Arc<Health>,
        share: Share,
    ) -> std::io::Result<Self> {
        let stopping = Arc::new(AtomicBool::new(false));
        let (writer, stop) = (Writer::new(loaded, hub.clone(), durability, health, share), stopping.clone());
        let thread =
            std::thread::Builder::new().name("disk".into()).spawn(move || run(writer, &syncs, &stop))?;
        Ok(Self { hub, stopping, thread })
    }

    /// Blocks until everything is written, or cannot be.
    pub fn stop(self) -> Result<(), Unwritten> {
        self.stopping.store(true, Ordering::Release);
        self.hub.wake_disk();
        let finished = self.thread.join().map_err(|_| Unwritten("its thread has failed".into()))?;
        finished.map_err(|error| Unwritten(error.to_string()))
    }
}

/// Gives the writer its steps until the member stops.
fn run(mut writer: Writer, syncs: &Receiver<()>, stopping: &AtomicBool) -> Result<(), FileError> {
    let (mut next_step, mut behind_since, mut resting) = (Instant::now(), Instant::now(), false);
    while !stopping.load(Ordering::Acquire) {
        if syncs.recv_timeout(next_step.saturating_duration_since(Instant::now())).is_ok() {
            writer.hurry();
        }
        if resting && Instant::now() < next_step {
            continue;
        }
        let step = writer.step(false);
        let pause = match step {
            Ok(Pace::Behind | Pace::Level(FLOOD..)) => Duration::ZERO,
            Ok(Pace::Level(0)) => IDLE_PAUSE,
            Ok(Pace::Level(_)) => BUSY_PAUSE,
            // A copy that fails near its end must not keep the volume busy all the time.
            Err(_) => (10 * behind_since.elapsed()).clamp(SHORTEST_REST, LONGEST_REST),
        };
        (next_step, resting) = (Instant::now() + pause, step.is_err());
        if !matches!(step, Ok(Pace::Behind)) {
            behind_since = next_step;
        }
    }
    // A fresh file may fit where the old one could not grow.
    finish(&mut writer).or_else(|_| finish(&mut writer))
}

fn finish(writer: &mut Writer) -> Result<(), FileError> {
    while writer.step(true)? == Pace::Behind {}
    Ok(())
}
