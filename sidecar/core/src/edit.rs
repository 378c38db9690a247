//! A new value told as its difference from an old one. It knows nothing of what the bytes mean.
//!
//! An edit goes through its base once, from front to back, so its result is never longer than the base and
//! the edit together.

use std::ops::Range;

use crate::wire::Splice;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Edit(pub(crate) Vec<Splice>);

impl Edit {
    pub fn result_len(&self) -> usize {
        self.0.iter().map(|splice| splice.keep as usize + splice.insert.len()).sum()
    }

    /// `None` if the edit was made for a longer base.
    pub fn apply(&self, base: &[u8]) -> Option<Vec<u8>> {
        splice(base, &self.0)
    }
}

pub(crate) fn splice(mut base: &[u8], splices: &[Splice]) -> Option<Vec<u8>> {
    let mut result =
        Vec::with_capacity(base.len() + splices.iter().map(|part| part.insert.len()).sum::<usize>());
    for Splice { skip, keep, insert } in splices {
        base.split_off(..usize::try_from(*skip).ok()?)?;
        result.extend_from_slice(base.split_off(..usize::try_from(*keep).ok()?)?);
        result.extend_from_slice(insert);
    }
    Some(result)
}

/// Makes an [`Edit`] from the parts of a new value, given in order.
#[derive(Debug)]
pub struct Editor<'a> {
    base: &'a [u8],
    done: Vec<Splice>,
    /// How far the finished splices have come in the base.
    passed: usize,
    kept: Range<usize>,
    inserted: Vec<u8>,
}

impl<'a> Editor<'a> {
    pub fn new(base: &'a [u8]) -> Self {
        Self { base, done: Vec::new(), passed: 0, kept: 0..0, inserted: Vec::new() }
    }

    /// Adds a part. A slice of the base that lies after those given so far is not copied, but referred to.
    pub fn push(&mut self, part: &[u8]) {
        match part.first().and_then(|first| self.base.element_offset(first)) {
            Some(start) if start >= self.kept.end && start + part.len() <= self.base.len() => {
                if start > self.kept.end || !self.inserted.is_empty() {
                    self.end_splice();
                    self.kept.start = start;
                }
                self.kept.end = start + part.len();
            }
            _ => self.inserted.extend_from_slice(part),
        }
    }

    fn end_splice(&mut self) {
        let (skip, keep) = ((self.kept.start - self.passed) as u64, self.kept.len() as u64);
        self.done.push(Splice { skip, keep, insert: std::mem::take(&mut self.inserted).into() });
        self.passed = self.kept.end;
    }

    pub fn finish(mut self) -> Edit {
        self.end_splice();
        Edit(self.done)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn an_edit_gives_the_parts_that_it_was_made_from() {
        let mut random = StdRng::seed_from_u64(1);
        let (base, other) = (b"0123456789abcdef", b"ghijklmnopqrstuv");
        for _ in 0..2000 {
            let (mut editor, mut expected) = (Editor::new(base), Vec::new());
            for _ in 0..random.random_range(0..6) {
                let (source, start) =
                    (if random.random() { base } else { other }, random.random_range(0..=16));
                let part = &source[start..random.random_range(start..=16.min(start + 4))];
                editor.push(part);
                expected.extend(part);
            }
            assert_eq!(editor.finish().apply(base), Some(expected));
        }
    }

    #[test]
    fn what_is_kept_is_not_carried() {
        let base = b"one two three";
        let mut editor = Editor::new(base);
        [&base[..2], &base[2..4], b"2", &base[7..]].into_iter().for_each(|part| editor.push(part));
        let edit = editor.finish();
        let splice = |skip, keep, insert: &'static str| Splice { skip, keep, insert: insert.into() };
        assert_eq!(edit.0, [splice(0, 4, "2"), splice(3, 6, "")]);
        assert_eq!(edit.apply(b"too short"), None);
    }
}
