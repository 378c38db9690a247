//! Commands as people type them: words between spaces, with the quoting of `redis-cli`.
//!
//! A word is never longer than its spelling, so it is unquoted in place.

use crate::request::Span;

/// Appends the words of a line to `spans`. `None` if its quotes are unbalanced.
pub(crate) fn split(line: &mut [u8], spans: &mut Vec<Span>) -> Option<()> {
    let mut start = 0;
    while let Some(spaces) = line[start..].iter().position(|byte| !byte.is_ascii_whitespace()) {
        start += spaces;
        let (len, spelled) = unquote(&mut line[start..])?;
        spans.push(Span::new(start, start + len));
        start += spelled;
    }
    Some(())
}

/// Moves the first word to the front, and gives its length and that of its spelling.
fn unquote(text: &mut [u8]) -> Option<(usize, usize)> {
    let (mut read, mut written, mut quote) = (0, 0, None);
    loop {
        let (byte, spelled) = match (quote, &text[read..]) {
            (None, []) => return Some((written, read)),
            (None, [byte, ..]) if byte.is_ascii_whitespace() => return Some((written, read)),
            (None, [opening @ (b'"' | b'\''), ..]) => {
                (quote, read) = (Some(*opening), read + 1);
                continue;
            }
            (Some(_), []) => return None,
            (Some(quote), [closing, rest @ ..]) if *closing == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some((written, read + 1));
            }
            (Some(b'"'), [b'\\', escaped, rest @ ..]) => unescape(*escaped, rest),
            (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, ..]) => (*byte, 1),
        };
        text[written] = byte;
        (read, written) = (read + spelled, written + 1);
    }
}

/// The byte that a backslash and what follows it stand for, and the length of that spelling.
fn unescape(escaped: u8, rest: &[u8]) -> (u8, usize) {
    let digit = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    match (escaped, digit(0).zip(digit(1))) {
        (b'x', Some((high, low))) => ((high * 16 + low) as u8, 4),
        (b'n', _) => (b'\n', 2),
        (b'r', _) => (b'\r', 2),
        (b't', _) => (b'\t', 2),
        (b'b', _) => (0x08, 2),
        (b'a', _) => (0x07, 2),
        (other, _) => (other, 2),
    }
}
