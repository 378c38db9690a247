//! Text files as people save them: UTF-8 or UTF-16, with or without a byte-order mark.
//!
//! Every file that a user writes is read through here. Line ends are left alone, as `str::lines` and
//! the YAML and JSON parsers all take CRLF.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Far more than any settings, token or certificate file needs.
const LARGEST_FILE: u64 = 4 << 20;

/// Turns a stream into UTF-8 without a byte-order mark. Bytes that are not UTF-16 pass unchanged, so
/// that the caller can name the line where they are invalid.
pub fn decode(mut source: impl Read) -> io::Result<impl Read> {
    let mut start = Vec::with_capacity(2);
    source.by_ref().take(2).read_to_end(&mut start)?;
    // All of our formats begin with an ASCII character, which gives unmarked UTF-16 away.
    let unmarked = match start[..] {
        [1..=127, 0] => Some(UTF_16LE),
        [0, 1..=127] => Some(UTF_16BE),
        _ => None,
    };
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(Cursor::new(start).chain(source)))
}

/// Reads a small text file whole.
pub fn read(path: &Path) -> io::Result<String> {
    let invalid = |message: String| io::Error::new(io::ErrorKind::InvalidData, message);
    let mut bytes = Vec::new();
    decode(File::open(path)?)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(invalid("it is larger than 4Mi; check that this is the right file".into()));
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = valid.split(|byte| *byte == b'\n').count();
        invalid(format!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8"))
    })
}
