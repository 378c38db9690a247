//! The keys of the latest changes. The log has only their hashes, which do not tell who holds a key.

use super::Origin;
use crate::digest::KeyHash;
use crate::{Key, Seq, Space};

/// Its reader empties it after every call into the node, so it stays as small as one batch.
#[derive(Debug, Default)]
pub(crate) struct Tap {
    names: Vec<u8>,
    changes: Vec<(Space, usize, Option<KeyHash>, Seq, Origin)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Change<'a> {
    pub key: Key<'a>,
    /// `None` for a prefix delete.
    pub hash: Option<KeyHash>,
    pub seq: Seq,
    pub origin: Origin,
}

impl Tap {
    pub(super) fn push(&mut self, key: Key, hash: Option<KeyHash>, seq: Seq, origin: Origin) {
        self.names.extend_from_slice(key.name);
        self.changes.push((key.space, key.name.len(), hash, seq, origin));
    }

    pub fn drain(&mut self, mut f: impl FnMut(Change)) {
        let mut names = &self.names[..];
        for (space, len, hash, seq, origin) in self.changes.drain(..) {
            let (name, rest) = names.split_at(len);
            f(Change { key: Key { space, name }, hash, seq, origin });
            names = rest;
        }
        self.names.clear();
    }
}
