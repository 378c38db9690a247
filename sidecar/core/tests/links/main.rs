//! Several caches of real nodes, and links between them, in simulated time. One seed gives one run.
//!
//! Faults within one cache are the subject of the test `simulation`.

mod cache;
mod chaos;
#[path = "../simulation/dice.rs"]
#[allow(dead_code, reason = "shared with another test")]
mod dice;
mod forgetting;
mod link;
mod world;
