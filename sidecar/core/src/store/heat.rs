//! How much a key is being read, and the hints that tell other members so.
//!
//! An *epoch* passes each time that a share of the memory limit has been written. A key warms, and is
//! hinted, at most once in an epoch, so hints cost nothing while nothing is being pushed out.

use crate::packed::{put_bytes, take_bytes};
use crate::{Key, MAX_KEY_LEN, Space};

/// The chances left to escape eviction (2 bits), whether the disk has yet to learn of them (1 bit), and the
/// epoch of the last read (5 bits; 0 for never).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Heat(pub u8);

impl Heat {
    pub const EPOCHS: u8 = 31;
    const HOTTEST: u8 = 3;
    const UNSAVED: u8 = 4;
    const EPOCH_SHIFT: u8 = 3;

    pub fn chances(self) -> u8 {
        self.0 & Self::HOTTEST
    }

    pub fn with_chances(self, chances: u8) -> Self {
        Self(self.0 & !Self::HOTTEST | chances)
    }

    pub fn is_unsaved(self) -> bool {
        self.0 & Self::UNSAVED != 0
    }

    pub fn unsaved(self) -> Self {
        Self(self.0 | Self::UNSAVED)
    }

    pub fn saved(self) -> Self {
        Self(self.0 & !Self::UNSAVED)
    }

    /// Of a key that has earned nothing, and does not in this epoch.
    pub fn new_in(epoch: u8) -> Self {
        Self(epoch << Self::EPOCH_SHIFT)
    }

    /// The heat after a read, or `None` if the key was already read in this epoch.
    pub fn read_in(self, epoch: u8) -> Option<Self> {
        (self.0 >> Self::EPOCH_SHIFT != epoch).then(|| {
            let read = Self(epoch << Self::EPOCH_SHIFT | self.0 & (Self::UNSAVED | Self::HOTTEST));
            match self.chances() {
                Self::HOTTEST => read,
                chances => read.with_chances(chances + 1).unsaved(),
            }
        })
    }
}

/// Keys that were read here and not yet reported, packed as `space:u8 length:varint name`.
#[derive(Debug)]
pub(super) struct Hints {
    bytes: Vec<u8>,
    most_bytes: usize,
}

impl Hints {
    /// The hints of one shard.
    pub fn new(memory_limit: usize) -> Self {
        Self { bytes: Vec::new(), most_bytes: (memory_limit / 2048).clamp(4 << 10, 16 << 10) }
    }

    /// Returns false when there is no room; the key is then hinted on a later read.
    pub fn push(&mut self, key: Key) -> bool {
        let fits = self.bytes.is_empty() || self.bytes.len() + 3 + key.name.len() <= self.most_bytes;
        if fits {
            self.bytes.push(key.space.0);
            put_bytes(&mut self.bytes, key.name);
        }
        fits
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.bytes)
    }

    pub fn unpack(mut rest: &[u8]) -> impl Iterator<Item = Key<'_>> {
        std::iter::from_fn(move || {
            let space = Space(*rest.split_off_first()?);
            Some(Key { space, name: take_bytes(&mut rest, MAX_KEY_LEN)? })
        })
    }
}
