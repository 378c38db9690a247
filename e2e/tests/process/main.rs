//! Tests of real `covey` processes on loopback. A name such as `d1_…` begins with its scenario.

mod access;
mod acks;
mod backup;
mod bad_input;
mod bootstrap;
mod commands;
mod discovery;
mod edges;
mod keys;
mod many_keys;
mod ops;
mod peers;
mod replication;
mod restarts;
mod tracing;
