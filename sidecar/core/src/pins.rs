//! The keys that a hot edge holds whether or not they are read.

use bytes::Bytes;

use crate::filter::Filter;
use crate::{Key, Space, wire};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins {
    prefixes: Filter,
    spaces: Vec<Space>,
}

impl Pins {
    /// The `prefixes` hold in every database. The `spaces` are internal ones, and are pinned as a whole.
    pub fn new(prefixes: impl IntoIterator<Item = Bytes>, spaces: impl IntoIterator<Item = Space>) -> Self {
        let mut spaces: Vec<_> = spaces.into_iter().filter(|space| space.is_internal()).collect();
        spaces.sort_unstable();
        spaces.dedup();
        Self { prefixes: Filter::new(prefixes), spaces }
    }

    /// Whether this key is pinned, and so every key that starts with it.
    pub fn cover(&self, key: Key) -> bool {
        if key.space.is_internal() { self.spaces.contains(&key.space) } else { self.prefixes.admits(key) }
    }

    /// The pinned keys are those that start with one of these.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = Key<'_>> {
        let in_database = |space| self.prefixes.prefixes().iter().map(move |name| Key { space, name });
        let internal = self.spaces.iter().map(|&space| Key { space, name: &[] });
        (0..Space::DATABASES).map(Space).flat_map(in_database).chain(internal)
    }

    pub(crate) fn of(scope: &wire::Scope) -> Self {
        // Copied, so that they do not keep the frame's buffer.
        let prefixes = scope.prefixes.iter().map(|prefix| Bytes::copy_from_slice(prefix));
        Self::new(prefixes, scope.spaces.iter().copied().map(Space))
    }

    pub(crate) fn to_scope(&self, rechecks: u64) -> wire::Scope {
        let spaces = self.spaces.iter().map(|space| space.0).collect();
        wire::Scope { prefixes: self.prefixes.prefixes().to_vec(), spaces, rechecks }
    }
}
