//! Tests of real `covey` processes on loopback.
//!
//! A prefix such as `d3_` numbers a kind of failure, so that all its tests can be run, or cited, together.

mod absence;
mod access;
mod acks;
mod atomic;
mod backup;
mod bad_input;
mod bootstrap;
mod buffers;
mod clocks;
mod commands;
mod container;
mod description;
mod discovery;
mod disk;
mod edges;
mod eviction_order;
mod faults;
mod habits;
mod keys;
mod lan;
mod leases;
mod links;
mod lock;
mod manual;
mod many_keys;
mod memory;
mod monitoring;
mod ops;
mod partitions;
mod peers;
mod redis;
mod releases;
mod replication;
mod resident;
mod restarts;
mod sessions;
mod settings;
mod socket;
mod staleness;
mod system;
mod tracing;
mod watches;
