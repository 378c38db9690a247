//! What the end-to-end tests and the benchmarks are built from.

pub mod otlp;
pub mod wait;
