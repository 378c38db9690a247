//! A connection's input, parsed where it lies.
//!
//! Parsing resumes where it stopped, so a request costs the same however it is cut into reads. A length
//! is judged as soon as it is announced, before any of the bytes that it promises.

use crate::request::Span;
use crate::{Request, inline, integer};

const LONGEST_INLINE: usize = 64 << 10;
/// A marker, a sign, 19 digits and the line's end.
const LONGEST_HEADER: usize = 23;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Words in a request.
    pub words: usize,
    /// Bytes in a word.
    pub word: usize,
    /// Bytes in a request.
    pub request: u32,
}

impl Limits {
    pub const NONE: Self = Self { words: usize::MAX, word: usize::MAX, request: u32::MAX };
}

/// After any of these the rest of the input has no meaning. The first words are those of Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid multibulk length: a command may have {0} words; split it")]
    TooManyWords(usize),
    #[error("invalid bulk length")]
    Length,
    #[error("invalid bulk length: {len} bytes, and the limit is {limit}")]
    WordTooLong { len: u64, limit: usize },
    #[error("a command may have {0} bytes; split it")]
    RequestTooLong(u32),
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string is longer than its length says")]
    Unterminated,
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Debug, Default)]
pub struct Requests {
    buffer: Vec<u8>,
    /// Where the first request begins.
    start: usize,
    /// How much of it has been parsed.
    parsed: usize,
    /// How many of its words are still to come, once its header is read.
    missing: Option<usize>,
    /// How long it is at least.
    announced: usize,
    spans: Vec<Span>,
}

impl Requests {
    /// The first request, if all of it has arrived. It stays the first until [`Requests::pop`].
    #[inline]
    pub fn peek(&mut self, limits: &Limits) -> Result<Option<Request<'_>>, ProtocolError> {
        while self.parse(limits)? {
            if !self.spans.is_empty() {
                return Ok(Some(Request { bytes: &self.buffer[self.start..], spans: &self.spans }));
            }
            self.pop();
        }
        Ok(None)
    }

    /// Drops the request that [`Requests::peek`] gave.
    #[inline]
    pub fn pop(&mut self) {
        self.start += self.parsed;
        (self.parsed, self.missing, self.announced) = (0, None, 0);
        self.spans.clear();
    }

    /// The first argument of each request that has arrived, as far as they are short and well-formed.
    /// It is usually a key. No limit is checked, so it serves only as a hint.
    #[inline]
    pub fn upcoming(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.buffer[self.start..];
        std::iter::from_fn(move || {
            let [b'*', count @ b'2'..=b'9', b'\r', b'\n'] = *rest.split_off(..4)? else { return None };
            let mut word = || {
                let (len, header) = bulk_header(rest, &Limits::NONE).ok()??;
                rest.split_off(..len.checked_add(header + 2)?)?.get(header..header + len)
            };
            let (_name, argument) = (word()?, word()?);
            (b'2'..count).try_for_each(|_| word().map(drop)).map(|()| argument)
        })
        .fuse()
    }

    /// A copy of the first `most` bytes that have not been popped, to look ahead in.
    #[must_use]
    pub fn preview(&self, most: usize) -> Self {
        let (mut copy, rest) = (Self::default(), &self.buffer[self.start..]);
        copy.buffer.extend_from_slice(&rest[..rest.len().min(most)]);
        copy
    }

    /// Appends a copy of a request.
    pub fn push(&mut self, request: Request) {
        self.push_words(request.words(0));
    }

    /// Appends a request of these words.
    pub fn push_words(&mut self, words: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) {
        crate::replies::header(&mut self.buffer, b'*', words.len());
        words.for_each(|word| crate::replies::bulk(&mut self.buffer, word.as_ref()));
    }

    /// Where new input is to be appended. Requests that were popped are no longer in it.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        &mut self.buffer
    }

    /// The bytes that have arrived and have not been popped.
    #[inline]
    pub fn unread(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// The length that the first request is known to reach.
    #[inline]
    pub fn announced(&self) -> usize {
        self.announced
    }

    /// The memory that is held.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.buffer.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    /// Gives back memory beyond `kept` bytes, unless it is in use.
    #[inline]
    pub fn trim(&mut self, kept: usize) {
        if self.footprint() > kept && self.unread().max(self.announced) < kept {
            self.buffer().shrink_to(kept);
            self.spans.shrink_to(kept / 64);
        }
    }

    /// Whether the first request is whole. It may have no words.
    #[inline]
    fn parse(&mut self, limits: &Limits) -> Result<bool, ProtocolError> {
        let input = &self.buffer[self.start..];
        let missing = match (&mut self.missing, input.first()) {
            (Some(missing), _) => missing,
            (None, None) => return Ok(false),
            (None, Some(b'*')) => {
                let Some((count, end)) = header(input, ProtocolError::Count)? else { return Ok(false) };
                let count = usize::try_from(count).unwrap_or(0);
                if count > limits.words {
                    return Err(ProtocolError::TooManyWords(limits.words));
                }
                self.parsed = end;
                self.missing.insert(count)
            }
            (None, Some(_)) => return self.parse_inline(),
        };
        while *missing > 0 {
            let rest = &input[self.parsed..];
            let Some((len, header)) = bulk_header(rest, limits)? else { return Ok(false) };
            let end = (self.parsed + header).saturating_add(len);
            self.announced = end.saturating_add(2);
            if self.announced > limits.request as usize {
                return Err(ProtocolError::RequestTooLong(limits.request));
            }
            match input.get(end..self.announced) {
                Some(b"\r\n") => self.spans.push(Span::new(end - len, end)),
                Some(_) => return Err(ProtocolError::Unterminated),
                None => return Ok(false),
            }
            self.parsed = self.announced;
            *missing -= 1;
        }
        Ok(true)
    }

    #[cold]
    fn parse_inline(&mut self) -> Result<bool, ProtocolError> {
        let input = &mut self.buffer[self.start..];
        let searched = input.len().min(LONGEST_INLINE);
        let Some(found) = input[self.parsed..searched].iter().position(|byte| *byte == b'\n') else {
            self.parsed = searched;
            return if searched < LONGEST_INLINE { Ok(false) } else { Err(ProtocolError::InlineTooLong) };
        };
        let end = self.parsed + found;
        if inline::split(&mut input[..end], &mut self.spans).is_none() {
            // Half unquoted, the line might pass at the next look.
            input[..end].fill(b' ');
            input[0] = b'"';
            return Err(ProtocolError::Quotes);
        }
        (self.parsed, self.missing) = (end + 1, Some(0));
        Ok(true)
    }
}

/// A word's length, and that of the line which announces it.
#[inline]
fn bulk_header(input: &[u8], limits: &Limits) -> Result<Option<(usize, usize)>, ProtocolError> {
    if let Some(marker) = input.first().filter(|marker| **marker != b'$') {
        return Err(ProtocolError::NotBulk(*marker));
    }
    let Some((len, end)) = header(input, ProtocolError::Length)? else { return Ok(None) };
    let len = u64::try_from(len).map_err(|_| ProtocolError::Length)?;
    let fitting = usize::try_from(len).ok().filter(|len| *len <= limits.word);
    Ok(Some((fitting.ok_or(ProtocolError::WordTooLong { len, limit: limits.word })?, end)))
}

/// The number after a marker, and the length of its line.
#[inline]
fn header(input: &[u8], invalid: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    // Nearly every header has one or two digits.
    match input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => return Ok(Some((digit(ones), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((digit(tens) * 10 + digit(ones), 5)));
        }
        _ => {}
    }
    let Some(end) = input.iter().take(LONGEST_HEADER).position(|byte| *byte == b'\n') else {
        return if input.len() < LONGEST_HEADER { Ok(None) } else { Err(invalid) };
    };
    let number = input[1..end].strip_suffix(b"\r").and_then(integer).ok_or(invalid)?;
    Ok(Some((number, end + 1)))
}
