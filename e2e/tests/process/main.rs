//! Tests of real `covey` processes on loopback. A name such as `d1_…` begins with its scenario.

mod absence;
mod access;
mod acks;
mod backup;
mod bad_input;
mod bootstrap;
mod clocks;
mod commands;
mod discovery;
mod disk;
mod edges;
mod faults;
mod keys;
mod many_keys;
mod memory;
mod ops;
mod partitions;
mod peers;
mod replication;
mod restarts;
mod tracing;
