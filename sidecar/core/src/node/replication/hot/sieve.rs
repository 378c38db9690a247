//! A Bloom filter of the keys that a hot edge holds. It may claim more than that, and never less.

use crate::digest::KeyHash;

/// 128 KiB, which claim one key in twenty wrongly when they stand for 150,000.
const MOST_WORDS: usize = 1 << 14;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sieve(Vec<u64>);

impl Sieve {
    /// Of the size that suits a member with this memory limit.
    pub fn new(memory_limit: usize) -> Self {
        Self(vec![0; Self::words(memory_limit)])
    }

    pub fn words(memory_limit: usize) -> usize {
        (memory_limit >> 10).min(MOST_WORDS).next_power_of_two()
    }

    pub fn bits(&self) -> usize {
        64 * self.0.len()
    }

    /// The bits of a key in a sieve of so many.
    pub fn places(hash: KeyHash, bits: usize) -> [usize; 3] {
        [0, 20, 40].map(|shift| (hash.bits() >> shift) as usize & (bits - 1))
    }

    pub fn has(&self, places: [usize; 3]) -> bool {
        places.into_iter().all(|place| self.0[place / 64] >> (place % 64) & 1 == 1)
    }

    /// Shows `added` each bit that was not set before.
    pub fn insert(&mut self, hash: KeyHash, mut added: impl FnMut(usize)) {
        for place in Self::places(hash, self.bits()) {
            let (word, bit) = (&mut self.0[place / 64], 1 << (place % 64));
            if *word & bit == 0 {
                *word |= bit;
                added(place);
            }
        }
    }

    /// Takes over the words of a sieve of any size, or none. Shows `changed` each bit that changes, and how.
    pub fn replace(&mut self, words: &[u64], mut changed: impl FnMut(usize, bool)) {
        let len = self.0.len();
        for (index, word) in self.0.iter_mut().enumerate() {
            let folded = words.iter().skip(index % words.len().max(1)).step_by(len);
            let new = folded.fold(0, |all, word| all | word);
            let mut differing = *word ^ new;
            // A word that stays 0 is not written, so its page may stay unmapped.
            while differing != 0 {
                let bit = differing.trailing_zeros();
                changed(64 * index + bit as usize, new >> bit & 1 == 1);
                (differing, *word) = (differing & (differing - 1), new);
            }
        }
    }

    pub fn into_words(self) -> Vec<u64> {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    #[test]
    fn a_sieve_of_another_size_keeps_every_key_and_reports_each_change() {
        let hash = |number: u32| KeyHash::of(Key::new(&number.to_le_bytes()));
        for (from, to) in [(64 << 10, 1 << 20), (1 << 20, 64 << 10), (1 << 20, 1 << 20)] {
            let (mut edge, mut core, mut set) = (Sieve::new(from), Sieve::new(to), 0_i64);
            (0..100).for_each(|number| edge.insert(hash(number), |_| {}));
            (100..200).for_each(|number| core.insert(hash(number), |_| set += 1));
            core.replace(&edge.into_words(), |_, is_set| set += if is_set { 1 } else { -1 });

            let has = |number: &u32| core.has(Sieve::places(hash(*number), core.bits()));
            assert_eq!((0..100).filter(has).count(), 100);
            assert!((100..200).filter(has).count() < 3);
            assert_eq!(set, core.0.iter().map(|word| i64::from(word.count_ones())).sum());
        }
    }
}
