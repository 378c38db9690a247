//! Runs generated scenarios. `SIM_SEEDS=FROM..TO` picks the seeds, and `SIM_TRACE=1` prints every frame.
//!
//! Each run prints its fingerprint, by which a change can be shown to leave the protocol's behaviour alone.

use crate::chaos::generate;
use crate::dice::seeds;
use crate::play::play;

const MOST_FAILURES: usize = 20;

fn search(seeds: impl Iterator<Item = u64>) {
    let failures = seeds.filter_map(|seed| {
        let (family, scenario) = generate(seed);
        play(&scenario, seed)
            .inspect(|world| println!("seed {seed} has the fingerprint {:016x}", world.fingerprint()))
            .err()
            .map(|failure| format!("seed {seed} ({family:?}), {failure}\n    {:?}", scenario.cluster))
    });
    let failures: Vec<_> = failures.take(MOST_FAILURES).collect();
    assert!(failures.is_empty(), "replay one with SIM_SEEDS=SEED SIM_TRACE=1:\n{}", failures.join("\n"));
}

#[test]
fn the_guarantees_hold_under_random_faults() {
    search(seeds("SIM_SEEDS", 0..300));
}

#[test]
fn a_seed_gives_the_same_run_every_time() {
    for seed in 0..8 {
        let run = || play(&generate(seed).1, seed).map(|world| world.fingerprint());
        assert_eq!(run(), run(), "seed {seed}");
    }
}
