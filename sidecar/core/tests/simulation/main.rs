//! The real protocol code under a simulated network, disks and clocks. docs/guarantees.md tells how to run it.
//!
//! Whatever the scenario, every change on every member is checked as it happens (`witness`), as is every
//! acknowledgement (`confirmations`), every answer to an atomic operation (`history`, `promises`), every member
//! that becomes Ready and every state of rest (`judge`).

mod chaos;
mod clients;
mod confirmations;
mod dice;
mod disk;
mod history;
mod hot;
mod judge;
mod ledger;
mod member;
mod network;
mod operations;
mod play;
mod promises;
mod scenarios;
mod script;
mod search;
mod witness;
mod world;
