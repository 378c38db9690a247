//! Values filed under prefixes. Finding those over a key costs the key's length at most, however many
//! other prefixes there are.

#[derive(Debug)]
pub struct Trie<T> {
    /// The bytes between the parent and this node.
    label: Vec<u8>,
    values: Vec<T>,
    /// Sorted by the first bytes of their labels, which differ.
    children: Vec<(u8, Self)>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { label: Vec::new(), values: Vec::new(), children: Vec::new() }
    }
}

impl<T> Trie<T> {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty() && self.children.is_empty()
    }

    fn position(&self, first: u8) -> Result<usize, usize> {
        self.children.binary_search_by_key(&first, |(byte, _)| *byte)
    }

    pub fn insert(&mut self, mut prefix: &[u8], value: T) {
        let mut node = self;
        while let Some(&first) = prefix.first() {
            let at = node.position(first).unwrap_or_else(|at| {
                node.children.insert(at, (first, Self { label: prefix.into(), ..Self::default() }));
                at
            });
            node = &mut node.children[at].1;
            let shared = node.label.iter().zip(prefix).take_while(|(ours, theirs)| ours == theirs).count();
            if shared < node.label.len() {
                let label = node.label.split_off(shared);
                let (values, children) =
                    (std::mem::take(&mut node.values), std::mem::take(&mut node.children));
                node.children.push((label[0], Self { label, values, children }));
            }
            prefix = &prefix[shared..];
        }
        node.values.push(value);
    }

    pub fn remove(&mut self, mut prefix: &[u8], unwanted: impl Fn(&T) -> bool) {
        // The nodes on the way are taken out and put back, as recursion could go as deep as a key is long.
        let (mut node, mut above) = (std::mem::take(self), Vec::new());
        while let Some(at) = prefix.first().and_then(|first| node.position(*first).ok())
            && let Some(rest) = prefix.strip_prefix(node.children[at].1.label.as_slice())
        {
            let (_, child) = node.children.remove(at);
            above.push((std::mem::replace(&mut node, child), at));
            prefix = rest;
        }
        node.values.retain(|value| !unwanted(value));
        for (mut parent, at) in above.into_iter().rev() {
            if node.values.is_empty() && node.children.len() == 1 {
                let (_, only) = node.children.remove(0);
                node = Self { label: [node.label, only.label].concat(), ..only };
            }
            if !node.is_empty() {
                parent.children.insert(at, (node.label[0], node));
            }
            node = parent;
        }
        *self = node;
    }

    /// Shows `f` each value under a prefix of `key`, and whether that prefix is the whole key.
    pub fn over(&self, mut key: &[u8], mut f: impl FnMut(&T, bool)) {
        let mut node = self;
        while let Some(rest) = key.strip_prefix(node.label.as_slice()) {
            node.values.iter().for_each(|value| f(value, rest.is_empty()));
            let Some(at) = rest.first().and_then(|first| node.position(*first).ok()) else { return };
            (node, key) = (&node.children[at].1, rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn it_finds_what_a_search_of_every_prefix_finds_and_empties_without_a_trace() {
        let mut random = StdRng::seed_from_u64(1);
        let word = |random: &mut StdRng| -> Vec<u8> {
            (0..random.random_range(0..6)).map(|_| random.random_range(b'a'..b'd')).collect()
        };
        let (mut trie, mut filed) = (Trie::default(), Vec::new());
        for id in 0..3000 {
            filed.push((word(&mut random), id));
            trie.insert(&filed[filed.len() - 1].0, id);
            if filed.len() > 30 {
                let (prefix, id) = filed.remove(random.random_range(0..filed.len()));
                trie.remove(&prefix, |value| *value == id);
            }
            let (key, mut found) = (word(&mut random), Vec::new());
            trie.over(&key, |id, whole| found.push((*id, whole)));
            found.sort_unstable();
            let over = filed.iter().filter(|(prefix, _)| key.starts_with(prefix));
            assert_eq!(found, over.map(|(prefix, id)| (*id, *prefix == key)).collect::<Vec<_>>());
        }
        filed.iter().for_each(|(prefix, id)| trie.remove(prefix, |value| value == id));
        assert!(trie.is_empty());
    }
}
