//! What Covey's member and operator share as processes: logs, OTLP, signals and the system's limits.
//!
//! Nothing that watches a process may hold it up. A log that is not read and a collector that is down cost
//! lines, spans and readings, and never a request.

pub mod crypto;
pub mod descriptors;
mod fault;
pub mod otlp;
mod panics;
mod signals;
pub mod stderr;
mod telemetry;
pub mod threads;

pub use fault::Fault;
pub use signals::Signals;
pub use telemetry::{Service, Telemetry};

/// The first thing that `main` calls. From then on a panic ends the process, and a write past the limit on
/// the size of files fails instead of ending it.
pub fn prepare() {
    panics::make_fatal();
    signals::survive_large_files();
}
