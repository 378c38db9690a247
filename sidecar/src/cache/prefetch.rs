//! A hint from a front end that knows which keys come next.

use covey_core::Key;

use super::Cache;

impl Cache {
    /// Makes it quicker to read or write the first hundred or so of these keys, and has no other effect.
    pub fn prefetch<'a>(&self, keys: impl IntoIterator<Item = Key<'a>>) {
        self.0.store.prefetch(keys);
    }
}
