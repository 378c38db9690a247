//! A trace of reads in which a few keys are very popular, and how well an ideal LRU cache does on it.

use std::collections::VecDeque;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::KEYS;

const SKEW: f64 = 0.99;
/// The first half only warms the cache.
pub const READS: usize = 2_000_000;
pub const READS_AT_ONCE: usize = 100;

/// Inverts the distribution's continuous form.
pub fn trace() -> Vec<usize> {
    let (mut dice, power) = (SmallRng::seed_from_u64(1), 1.0 - SKEW);
    let span = (KEYS as f64).powf(power) - 1.0;
    (0..READS).map(|_| (1.0 + span * dice.random::<f64>()).powf(1.0 / power) as usize - 1).collect()
}

/// The hit ratio in the second half.
pub fn exact_lru(trace: &[usize], capacity: usize) -> f64 {
    let (mut last_read, mut reads) = (vec![None; KEYS], VecDeque::new());
    let (mut held, mut hits) = (0, 0);
    for (time, &key) in trace.iter().enumerate() {
        match last_read[key].replace(time) {
            Some(_) => hits += usize::from(time >= READS / 2),
            None => held += 1,
        }
        reads.push_back((time, key));
        while let Some((time, key)) = reads.pop_front_if(|_| held > capacity) {
            held -= usize::from(last_read[key].take_if(|last| *last == time).is_some());
        }
    }
    hits as f64 / (READS / 2) as f64
}
