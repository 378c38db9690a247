//! The export format, version 1: JSON Lines with a header, one line for each entry, and an end line.
//!
//! The end line is what tells a whole file from one that was cut short. Where a key appears twice,
//! the later line is the newer.

use std::io::{self, BufRead, BufReader, Read};

use covey_commands::collection::{self, Kind};
use covey_core::{Key, Millis, Space, Value};
use serde::ser::{SerializeMap, Serializer};
use serde::{Deserialize, Serialize};

use super::Problem;
use super::json::{self, KEY, VALUE};
use crate::cache;

const FORMAT: &str = "covey-export";
const VERSION: u32 = 1;
const LONGEST_HEADER: usize = 64 << 10;

/// Unknown fields are let through here, so that any later version is recognised as one.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Header {
    format: String,
    version: u32,
    cluster: Option<String>,
    exported_at: Option<u64>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "an object with a key and a value")]
struct Line {
    key: Option<String>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    content_type: Option<String>,
    r#type: Option<String>,
    expires_at: Option<u64>,
    db: Option<u8>,
    #[serde(default)]
    end: bool,
    entries: Option<u64>,
}

pub fn write_header(out: &mut Vec<u8>, cluster: String, now: Millis) {
    let (cluster, exported_at) = (Some(cluster), Some(now.0));
    write_line(out, &Header { format: FORMAT.into(), version: VERSION, cluster, exported_at });
}

pub fn write_entry(out: &mut Vec<u8>, key: Key, value: Value) {
    struct Fields<'a>(Key<'a>, Value<'a>);

    impl Serialize for Fields<'_> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let (Self(key, value), mut map) = (self, serializer.serialize_map(None)?);
            KEY.write(&mut map, key.name)?;
            VALUE.write(&mut map, value.bytes)?;
            if value.is_collection() {
                map.serialize_entry("type", Kind::of(*value).name())?;
            } else if let Some(content_type) = value.content_type {
                map.serialize_entry("contentType", &String::from_utf8_lossy(content_type))?;
            }
            if let Some(deadline) = value.deadline {
                map.serialize_entry("expiresAt", &deadline.0)?;
            }
            if key.space.0 != Space::DEFAULT.0 {
                map.serialize_entry("db", &key.space.0)?;
            }
            map.end()
        }
    }

    write_line(out, &Fields(key, value));
}

pub fn write_end(out: &mut Vec<u8>, entries: u64) {
    write_line(out, &serde_json::json!({ "end": true, "entries": entries }));
}

fn write_line(out: &mut Vec<u8>, line: &impl Serialize) {
    json::append(out, line);
    out.push(b'\n');
}

#[derive(Debug)]
pub struct Entry {
    pub space: Space,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub content_type: Option<String>,
    pub deadline: Option<Millis>,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Damage {
    line: u64,
    cause: String,
}

/// Reads an export one entry at a time, holding one line in memory.
#[derive(Debug)]
pub struct Reader<R> {
    source: BufReader<R>,
    longest_line: usize,
    text: Vec<u8>,
    line: u64,
    entries: u64,
}

/// Starts reading at the header.
pub fn open(source: impl Read, max_value_size: usize) -> Result<Reader<impl Read>, Damage> {
    let source =
        covey_config::text::decode(source).map_err(|error| Damage { line: 1, cause: error.to_string() })?;
    let source = BufReader::with_capacity(64 << 10, source);
    let mut reader = Reader { source, longest_line: LONGEST_HEADER, text: Vec::new(), line: 0, entries: 0 };
    reader.read_header().map_err(|cause| reader.damage(cause))?;
    reader.longest_line = json::largest_document(max_value_size);
    Ok(reader)
}

impl<R: Read> Reader<R> {
    /// Gives `None` only when the file was whole.
    pub fn next_entry(&mut self) -> Result<Option<Entry>, Damage> {
        self.read_entry().map_err(|cause| self.damage(cause))
    }

    /// The number of the line that was read last.
    pub fn line(&self) -> u64 {
        self.line
    }

    fn damage(&self, cause: String) -> Damage {
        Damage { line: self.line, cause }
    }

    fn read_header(&mut self) -> Result<(), String> {
        if !self.advance()? {
            return Err("the file is empty; make one with `covey export`".into());
        }
        if self.text.starts_with(&[0x1f, 0x8b]) {
            return Err("the file is compressed; unpack it with gunzip".into());
        }
        match serde_json::from_slice::<Header>(&self.text).ok().filter(|header| header.format == FORMAT) {
            Some(Header { version: VERSION, .. }) => Ok(()),
            Some(Header { version, .. }) => Err(format!(
                "the format has version {version} and this release reads {VERSION}; upgrade Covey"
            )),
            None => Err(format!(
                r#"this is no export; one begins with {{"format":"{FORMAT}","version":{VERSION}}}"#
            )),
        }
    }

    fn read_entry(&mut self) -> Result<Option<Entry>, String> {
        if !self.advance()? {
            return Err(
                r#"the end line is missing, so the file was cut short; export again, or append {"end":true}"#
                    .into(),
            );
        }
        let line: Line = serde_json::from_slice(&self.text).map_err(|error| {
            let cause = error.to_string().replace(" at line 1 column ", " at column ");
            format!("{cause}; each line must be one JSON object in UTF-8. Correct or remove it")
        })?;
        if !line.end {
            self.entries += 1;
            return line.into_entry().map(Some);
        }
        if let Some(stated) = line.entries.filter(|stated| *stated != self.entries) {
            return Err(format!(
                r#"the end line counts {stated} entries but the file has {}; if that is intended, make it {{"end":true}}"#,
                self.entries
            ));
        }
        if self.advance()? {
            return Err("there is more after the end line; import one export at a time".into());
        }
        Ok(None)
    }

    /// Moves to the next line that is not blank, if there is one.
    fn advance(&mut self) -> Result<bool, String> {
        loop {
            self.line += 1;
            self.text.clear();
            self.text.shrink_to(LONGEST_HEADER);
            let mut bounded = self.source.by_ref().take(self.longest_line as u64 + 1);
            match bounded.read_until(b'\n', &mut self.text).map_err(|error: io::Error| error.to_string())? {
                0 => return Ok(false),
                read if read > self.longest_line => {
                    return Err("the line is too long; check that this is an export, and the member's --max-value-size".into());
                }
                _ => self.text.truncate(self.text.trim_ascii_end().len()),
            }
            if !self.text.is_empty() {
                return Ok(true);
            }
        }
    }
}

/// The content type of a collection.
fn marker(name: &str, value: &[u8]) -> Result<String, String> {
    let kind = Kind::named(name).ok_or("type must be hash, set, list or zset")?;
    let marker = kind.marker().filter(|_| collection::is_sound(kind, value));
    Ok(String::from_utf8_lossy(&marker.ok_or(format!("the value is not a {name} as export writes it"))?)
        .into())
}

impl Line {
    fn into_entry(self) -> Result<Entry, String> {
        let key = KEY.read(self.key, self.key_base64)?;
        cache::check_key(Key::new(&key)).map_err(|error| error.to_string())?;
        let value = VALUE.read(self.value, self.value_base64)?;
        let content_type = self.content_type.filter(|text| !text.is_empty());
        json::check_content_type(content_type.as_deref().unwrap_or_default().as_bytes())
            .map_err(Problem::into_detail)?;
        let content_type = self.r#type.map_or(Ok(content_type), |name| marker(&name, &value).map(Some))?;
        if self.db.is_some_and(|db| db >= Space::DATABASES) {
            return Err(format!("db must be below {}", Space::DATABASES));
        }
        let space = self.db.map_or(Space::DEFAULT, Space);
        Ok(Entry { space, key, value, content_type, deadline: self.expires_at.map(Millis) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &str = r#"{"format":"covey-export","version":1,"cluster":"shop","exportedAt":1000}
{"key":"a","value":"é\n"}
{"keyBase64":"/w==","valueBase64":"AA==","contentType":"x/y","expiresAt":2000,"db":3}
{"end":true,"entries":2}
"#;

    fn read(file: &[u8]) -> Result<Vec<Entry>, Damage> {
        let mut reader = open(file, 1024)?;
        std::iter::from_fn(|| reader.next_entry().transpose()).collect()
    }

    #[test]
    fn version_1_is_read_and_written_byte_for_byte() {
        let mut out = Vec::new();
        write_header(&mut out, "shop".into(), Millis(1000));
        for Entry { space, key, value, content_type, deadline } in read(GOLDEN.as_bytes()).unwrap() {
            let content_type = content_type.as_deref().map(str::as_bytes);
            write_entry(&mut out, Key { space, name: &key }, Value { bytes: &value, content_type, deadline });
        }
        write_end(&mut out, 2);
        assert_eq!(String::from_utf8(out).unwrap(), GOLDEN);
    }

    #[test]
    fn a_file_cut_anywhere_is_refused() {
        for length in 0..GOLDEN.trim_end().len() {
            assert!(read(&GOLDEN.as_bytes()[..length]).is_err(), "cut at {length}");
        }
    }

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let text = format!("\u{feff}{}\r\n", GOLDEN.replace('\n', "\r\n"));
        for file in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
            assert_eq!(read(&file).unwrap()[0].value, "é\n".as_bytes());
        }
    }

    #[test]
    fn damage_is_named_by_its_line() {
        for (good, bad, complaint) in [
            (r#""version":1"#, r#""version":2"#, "line 1: the format has version 2"),
            (r#""value":"#, r#""valeu":"#, "line 2: unknown field `valeu`"),
            ("/w==", "/w", "line 3: keyBase64 is not"),
            (r#""db":3"#, r#""db":16"#, "line 3: db must be below 16"),
            (r#""entries":2"#, r#""entries":3"#, "line 4: the end line counts 3"),
        ] {
            let error = read(GOLDEN.replace(good, bad).as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with(complaint), "{error}");
        }
    }
}
