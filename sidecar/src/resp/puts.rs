//! Plain `SET`s that follow each other in a pipeline. They are written together, which costs one
//! lock and one reading of the clock.

use covey_core::{Key, Space};

use crate::cache::{Expiry, Put};

/// Both bound how long other writers wait for the lock.
const MOST_PUTS: usize = 64;
const MOST_BYTES: usize = 8 << 10;

#[derive(Debug, Default)]
pub struct Puts {
    /// Each key and then its value.
    bytes: Vec<u8>,
    puts: Vec<(usize, usize, Expiry)>,
}

impl Puts {
    /// False if there is no room for it.
    pub fn push(&mut self, key: &[u8], value: &[u8], expiry: Expiry) -> bool {
        let fits = self.puts.len() < MOST_PUTS && self.bytes.len() + key.len() + value.len() <= MOST_BYTES;
        if fits {
            self.bytes.extend_from_slice(key);
            self.bytes.extend_from_slice(value);
            self.puts.push((key.len(), value.len(), expiry));
        }
        fits
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.bytes.capacity() + self.puts.capacity() * size_of::<(usize, usize, Expiry)>()
    }

    pub fn is_empty(&self) -> bool {
        self.puts.is_empty()
    }

    pub fn iter(&self, space: Space) -> impl Iterator<Item = (Key<'_>, Put<'_>)> + Clone {
        let mut rest = self.bytes.as_slice();
        self.puts.iter().map(move |&(key_len, value_len, expiry)| {
            let entry;
            (entry, rest) = rest.split_at(key_len + value_len);
            let (name, value) = entry.split_at(key_len);
            (Key { space, name }, Put { value, content_type: None, expiry })
        })
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.puts.clear();
    }
}
