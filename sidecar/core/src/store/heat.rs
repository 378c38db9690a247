//! How much a key is being read, and the hints that tell other members so.
//!
//! An *epoch* passes each time that a share of the memory limit has been written. A key warms, and is
//! hinted, at most once in an epoch, so hints cost nothing while nothing is being pushed out.

use crate::packed::{put_bytes, take_bytes};
use crate::{Key, MAX_KEY_LEN, Space};

/// The chances left to escape eviction (2 bits), and the epoch of the last read (6 bits; 0 for never).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Heat(pub u8);

impl Heat {
    pub const EPOCHS: u8 = 63;
    const HOTTEST: u8 = 3;

    pub fn chances(self) -> u8 {
        self.0 & Self::HOTTEST
    }

    /// The heat after a read, or `None` if the key was already read in this epoch.
    pub fn read_in(self, epoch: u8) -> Option<Self> {
        (self.0 >> 2 != epoch).then(|| Self(epoch << 2 | (self.chances() + 1).min(Self::HOTTEST)))
    }

    pub fn cooled(self) -> Self {
        Self(self.0 - self.chances().min(1))
    }

    pub fn with_a_chance(self) -> Self {
        Self(self.0 | u8::from(self.chances() == 0))
    }
}

/// Keys that were read here and not yet reported, packed as `space:u8 length:varint name`.
#[derive(Debug, Default)]
pub(super) struct Hints(pub Vec<u8>);

impl Hints {
    const MOST_BYTES: usize = 16 << 10;

    /// Returns false when there is no room; the key is then hinted on a later read.
    pub fn push(&mut self, key: Key) -> bool {
        let fits = self.0.len() < Self::MOST_BYTES;
        if fits {
            self.0.push(key.space.0);
            put_bytes(&mut self.0, key.name);
        }
        fits
    }

    pub fn unpack(mut rest: &[u8]) -> impl Iterator<Item = Key<'_>> {
        std::iter::from_fn(move || {
            let space = Space(*rest.split_off_first()?);
            Some(Key { space, name: take_bytes(&mut rest, MAX_KEY_LEN)? })
        })
    }
}
