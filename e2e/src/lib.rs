//! What the end-to-end tests and the benchmarks are built from.

pub mod authority;
pub mod client;
pub mod group;
pub mod member;
pub mod otlp;
pub mod port;
pub mod program;
pub mod proxy;
pub mod wait;
