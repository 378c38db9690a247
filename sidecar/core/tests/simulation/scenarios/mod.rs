//! Faults that users meet, each written out and played with several seeds.

mod clocks;
mod decisions;
mod edits;
mod floors;
mod forgetting;
mod hot_edges;
mod joining;
mod large_values;
mod memory;
mod namesakes;
mod partitions;

use covey_core::Ack;

use crate::dice::seeds;
use crate::play::play;
use crate::script::Outcome::*;
use crate::script::Role::*;
use crate::script::Step::*;
use crate::script::*;

const MIXED: Load = Load::Mixed { keys: 60, pause: 10 };

fn three() -> Cluster {
    Cluster::of(&[Core; 3])
}

fn with_disks() -> Cluster {
    Cluster { disks: true, ..three() }
}

fn fill(on: Id, keys: usize) -> Step {
    Fill { on, prefix: "fill/", keys, bytes: 8, ttl: None }
}

#[track_caller]
fn check(cluster: Cluster, steps: &[Step]) {
    let scenario = Scenario { cluster, steps: steps.to_vec() };
    for seed in seeds("SIM_SEEDS", 0..4) {
        if let Err(failure) = play(&scenario, seed) {
            panic!("seed {seed}, {failure}");
        }
    }
}
