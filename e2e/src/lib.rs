//! What the end-to-end tests and the benchmarks are built from.

pub mod authority;
pub mod cgroup;
pub mod checkout;
pub mod client;
pub mod events;
pub mod faketime;
mod figures;
pub mod flood;
pub mod group;
pub mod hogs;
pub mod json;
pub mod ledger;
pub mod member;
pub mod mesh;
pub mod namespace;
pub mod network;
pub mod otlp;
pub mod pipe;
pub mod port;
pub mod program;
pub mod proxy;
pub mod released;
pub mod toolchain;
pub mod volume;
pub mod wait;
pub mod workload;
