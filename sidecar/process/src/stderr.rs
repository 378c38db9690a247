//! Standard error, written by a thread of its own, so that a reader who has stopped blocks nobody else.
//!
//! Lines leave whole and in order. Those that find the queue full, or that cannot be written, are counted.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

/// About a thousand lines.
const MOST_QUEUED: usize = 256 << 10;
/// How long the last lines may delay the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
const NONBLOCKING_RETRY: Duration = Duration::from_millis(50);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0 });
static CHANGED: Condvar = Condvar::new();
static HAS_THREAD: OnceLock<bool> = OnceLock::new();
static DROPPED: LazyLock<Counter> = LazyLock::new(Counter::default);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Includes the line that is being written.
    bytes: usize,
}

/// Takes one whole line in each write, and never fails.
#[derive(Debug)]
pub(crate) struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if HAS_THREAD.get() == Some(&true) {
            enqueue(line);
        } else {
            let _ = io::stderr().write_all(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A process that cannot start this thread cannot start its runtime either, and is about to say so.
pub(crate) fn start() {
    HAS_THREAD.get_or_init(|| std::thread::Builder::new().name("log".into()).spawn(drain).is_ok());
}

pub fn register(registry: &mut Registry) {
    registry.register("log_lines_dropped", "Log lines that standard error did not take", DROPPED.clone());
}

/// Writes why the process ends, after all that it has logged. A process that logs does not wait long for that.
pub fn last_words(text: &str) {
    let _ = Lines.write_all(format!("{text}\n").as_bytes());
    flush();
}

pub(crate) fn flush() {
    CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| queue.bytes > 0, FLUSH_TIMEOUT);
}

fn enqueue(line: &[u8]) {
    let mut queue = QUEUE.lock();
    if queue.bytes >= MOST_QUEUED {
        DROPPED.inc();
    } else {
        queue.bytes += line.len();
        queue.lines.push_back(line.to_vec());
        CHANGED.notify_all();
    }
}

fn drain() {
    let (mut is_mid_line, mut reported) = (false, 0);
    loop {
        let (line, is_last) = next_line();
        // A full volume may have taken only the start of the line before.
        let is_written = (!is_mid_line || write(b"\n", &mut is_mid_line)) && write(&line, &mut is_mid_line);
        if !is_written {
            DROPPED.inc();
        } else if is_last && DROPPED.get() > reported {
            let lines = DROPPED.get() - reported;
            reported += lines;
            tracing::warn!(lines, "dropped log lines while standard error took none");
        }
        QUEUE.lock().bytes -= line.len();
        CHANGED.notify_all();
    }
}

/// Waits for a line, and says whether it was the only one.
fn next_line() -> (Vec<u8>, bool) {
    let mut queue = QUEUE.lock();
    loop {
        match queue.lines.pop_front() {
            Some(line) => return (line, queue.lines.is_empty()),
            None => CHANGED.wait(&mut queue),
        }
    }
}

/// Whether all of it was written.
fn write(mut rest: &[u8], is_mid_line: &mut bool) -> bool {
    while !rest.is_empty() {
        match io::stderr().write(rest) {
            Ok(len @ 1..) => (*is_mid_line, rest) = (len < rest.len(), &rest[len..]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // A parent may have made the pipe non-blocking.
            Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::sleep(NONBLOCKING_RETRY),
            Ok(0) | Err(_) => return false,
        }
    }
    true
}
