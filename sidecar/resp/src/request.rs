//! One command, as a view of the bytes in which it arrived.

use std::ops::Index;

/// Where a word lies, counted from the start of its request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// [`crate::Limits::request`] keeps both within 32 bits.
    pub fn new(start: usize, end: usize) -> Self {
        Self { start: start as u32, end: end as u32 }
    }
}

/// A command's name and its arguments. Word 0, the name, is always there.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) spans: &'a [Span],
}

impl<'a> Request<'a> {
    /// The number of words, with the name.
    #[inline]
    pub fn count(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| self.at(*span))
    }

    /// As indexing, but the word outlives this view.
    #[inline]
    pub fn word(self, index: usize) -> &'a [u8] {
        self.at(self.spans[index])
    }

    /// The words from `first` on.
    #[inline]
    pub fn words(self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans.get(first..).unwrap_or_default().iter().map(move |span| self.at(*span))
    }

    #[inline]
    fn at(self, span: Span) -> &'a [u8] {
        &self.bytes[span.start as usize..span.end as usize]
    }
}

impl Index<usize> for Request<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.word(index)
    }
}

/// An integer as Redis reads it: no plus sign, no leading zero and no space.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" => return Some(0),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        [b'1'..=b'9', ..] => (1, text),
        _ => return None,
    };
    digits.iter().try_fold(0_i64, |sum, byte| {
        let digit = byte.is_ascii_digit().then(|| i64::from(byte - b'0'))?;
        sum.checked_mul(10)?.checked_add(sign * digit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integer_has_one_spelling() {
        for number in [0, 7, -10, i64::MAX, i64::MIN] {
            assert_eq!(integer(number.to_string().as_bytes()), Some(number));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(integer(text.as_bytes()), None, "{text}");
        }
    }
}
