//! A connection's output. A reply is written once, in the terms of RESP3, and comes out in the
//! protocol that the client chose.

use std::fmt::Display;
use std::io::Write;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Debug, Default)]
pub struct Replies {
    pub protocol: Protocol,
    buffer: Vec<u8>,
    sent: usize,
}

impl Replies {
    #[inline]
    pub fn ok(&mut self) {
        self.buffer.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, word: &str) {
        self.line(b'+', word);
    }

    /// `message` begins with an error word such as `ERR`. It may quote a client.
    pub fn error(&mut self, message: impl Display) {
        self.line(b'-', message);
    }

    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) {
        header(&mut self.buffer, b':', number);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        bulk(&mut self.buffer, bytes.as_ref());
    }

    #[inline]
    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.buffer.extend_from_slice(b"$-1\r\n"),
            Protocol::Resp3 => self.buffer.extend_from_slice(b"_\r\n"),
        }
    }

    /// The absence of a list, which RESP2 tells from that of a string.
    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.buffer.extend_from_slice(b"*-1\r\n"),
            Protocol::Resp3 => self.null(),
        }
    }

    pub fn boolean(&mut self, truth: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(u8::from(truth)),
            Protocol::Resp3 => self.buffer.extend_from_slice(if truth { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// A float that has been spelled already.
    pub fn double(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => [b",", digits, b"\r\n"].iter().for_each(|part| self.encoded(part)),
        }
    }

    /// Replies that were encoded elsewhere, in this protocol.
    pub fn encoded(&mut self, replies: &[u8]) {
        self.buffer.extend_from_slice(replies);
    }

    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Text for people to read.
    pub fn text(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        header(&mut self.buffer, b'=', "txt:".len() + text.len());
        ["txt:", text, "\r\n"].iter().for_each(|part| self.buffer.extend_from_slice(part.as_bytes()));
    }

    /// `len` replies must follow, as after [`Replies::set`] and [`Replies::push`].
    pub fn array(&mut self, len: usize) {
        header(&mut self.buffer, b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        header(&mut self.buffer, if self.protocol == Protocol::Resp3 { b'~' } else { b'*' }, len);
    }

    /// Begins a message that answers no command. In RESP2 only a subscriber can tell it from a reply.
    pub fn push(&mut self, len: usize) {
        header(&mut self.buffer, if self.protocol == Protocol::Resp3 { b'>' } else { b'*' }, len);
    }

    /// A name and a value must follow for each pair.
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(2 * pairs),
            Protocol::Resp3 => header(&mut self.buffer, b'%', pairs),
        }
    }

    /// The length of [`Replies::bulk`]'s encoding.
    pub fn bulk_len(bytes: &[u8]) -> usize {
        itoa::Buffer::new().format(bytes.len()).len() + bytes.len() + "$\r\n\r\n".len()
    }

    /// Puts `head` before what was written since `len` bytes were unsent.
    pub fn insert(&mut self, len: usize, head: &Self) {
        let at = self.sent + len;
        self.buffer.splice(at..at, head.unsent().iter().copied());
    }

    /// What can be written without taking more memory.
    #[inline]
    pub fn spare(&self) -> usize {
        self.buffer.capacity() - self.buffer.len()
    }

    /// Takes just the memory to make [`Replies::spare`] at least `len`.
    pub fn reserve(&mut self, len: usize) {
        self.buffer.reserve_exact(len);
    }

    /// Takes over replies that were gathered before their number was known.
    pub fn append(&mut self, other: &Self) {
        self.buffer.extend_from_slice(other.unsent());
    }

    #[inline]
    pub fn unsent(&self) -> &[u8] {
        &self.buffer[self.sent..]
    }

    /// Takes back what was written since `len` bytes were unsent.
    pub fn truncate(&mut self, len: usize) {
        self.buffer.truncate(self.sent + len);
    }

    /// Notes that so many more bytes were sent.
    #[inline]
    pub fn advance(&mut self, sent: usize) {
        self.sent += sent;
        // Moving the rest costs no more than sending has, so a slow reader cannot make this quadratic.
        if self.sent >= self.unsent().len() {
            self.buffer.drain(..std::mem::take(&mut self.sent));
        }
    }

    /// The memory that is held.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.buffer.capacity()
    }

    /// Gives back memory beyond `kept` bytes, unless it is in use.
    #[inline]
    pub fn trim(&mut self, kept: usize) {
        if self.buffer.len() <= kept {
            self.buffer.shrink_to(kept);
        }
    }

    /// No byte of the text can end the line.
    fn line(&mut self, marker: u8, text: impl Display) {
        self.buffer.push(marker);
        let start = self.buffer.len();
        // Writing to a vector cannot fail.
        let _ = write!(self.buffer, "{text}");
        self.buffer[start..].iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b' ');
        self.buffer.extend_from_slice(b"\r\n");
    }
}

#[inline]
pub(crate) fn header(out: &mut Vec<u8>, marker: u8, number: impl itoa::Integer) {
    out.push(marker);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(crate) fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // Otherwise the line's end could double a buffer that had just grown to fit a large value.
    out.reserve(bytes.len() + 32);
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_protocol_has_its_own_spelling() {
        for (protocol, expected) in [
            (Protocol::Resp2, "*2\r\n$1\r\nk\r\n$-1\r\n*1\r\n:-3\r\n$2\r\nhi\r\n"),
            (Protocol::Resp3, "%1\r\n$1\r\nk\r\n_\r\n~1\r\n:-3\r\n=6\r\ntxt:hi\r\n"),
        ] {
            let mut out = Replies { protocol, ..Replies::default() };
            out.map(1);
            out.bulk("k");
            out.null();
            out.set(1);
            out.integer(-3);
            out.text("hi");
            assert_eq!(out.unsent(), expected.as_bytes());
        }
    }

    #[test]
    fn quoted_text_cannot_forge_a_reply() {
        let mut out = Replies::default();
        out.error("ERR unknown command 'x\r\n+OK'");
        assert_eq!(out.unsent(), b"-ERR unknown command 'x  +OK'\r\n");
    }
}
