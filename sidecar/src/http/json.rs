//! Keys and values in JSON, without loss: text goes in `key` and `value`, and any other bytes in
//! `keyBase64` and `valueBase64`.

use std::borrow::Cow;
use std::io::Read;

use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use covey_commands::collection::{self, Kind};
use covey_core::{MAX_CONTENT_TYPE_LEN, Millis, Value, Version};
use http::header::CONTENT_TYPE;
use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::Problem;
use crate::cache;

/// The most by which encoding multiplies the size of a key or a value.
pub const EXPANSION: usize = 2;

/// The most JSON that is held at once. It fits the largest value.
pub fn largest_document(max_value_size: usize) -> usize {
    (EXPANSION * max_value_size).max(16 << 20) + (64 << 10)
}

/// The two names of a field of bytes.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    text: &'static str,
    base64: &'static str,
}

pub const KEY: Field = Field { text: "key", base64: "keyBase64" };
pub const VALUE: Field = Field { text: "value", base64: "valueBase64" };

impl Field {
    pub fn write<M: SerializeMap>(self, map: &mut M, bytes: &[u8]) -> Result<(), M::Error> {
        match as_text(bytes) {
            Some(text) => map.serialize_entry(self.text, text),
            None => map.serialize_entry(self.base64, &BASE64_STANDARD.encode(bytes)),
        }
    }

    pub fn find(self, object: &serde_json::Value) -> Result<Vec<u8>, String> {
        let given = |name: &str| object[name].as_str().map(str::to_owned);
        self.read(given(self.text), given(self.base64))
    }

    pub fn read(self, text: Option<String>, base64: Option<String>) -> Result<Vec<u8>, String> {
        match (text, base64) {
            (Some(text), None) => Ok(text.into_bytes()),
            (None, Some(encoded)) => BASE64_STANDARD
                .decode(encoded)
                .map_err(|error| format!("{} is not standard, padded base64 ({error})", self.base64)),
            _ => Err(format!("give exactly one of {} and {}", self.text, self.base64)),
        }
    }
}

/// Other control characters would take six bytes each in JSON, and are a sign of binary data.
pub fn as_text(bytes: &[u8]) -> Option<&str> {
    // No early exit, so that the compiler can use vector instructions.
    let binary = bytes
        .iter()
        .fold(false, |found, byte| found | (*byte < b' ' && !matches!(byte, b'\t' | b'\n' | b'\r')));
    if binary { None } else { str::from_utf8(bytes).ok() }
}

/// A body that may come from a file in UTF-16 or with a byte-order mark. Usually it needs no copy.
pub fn in_utf8(body: &[u8]) -> Cow<'_, [u8]> {
    if let [1..=127, 1..=255, ..] = body {
        return body.into();
    }
    let mut text = Vec::with_capacity(body.len());
    let decoded = covey_config::text::decode(body).and_then(|mut source| source.read_to_end(&mut text));
    decoded.map_or(body.into(), |_| text.into())
}

/// A content type must be fit for both a header and a JSON string.
pub fn check_content_type(text: &[u8]) -> Result<&[u8], Problem> {
    if text.len() > MAX_CONTENT_TYPE_LEN {
        return Err(cache::Error::ContentTypeTooLong(text.len()).into());
    }
    if !text.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\t')) {
        return Err(Problem::invalid("the content type must be printable ASCII, such as text/plain"));
    }
    Ok(text)
}

/// A value, or the JSON `document` that stands for it if it is a collection.
pub fn readable<'a>(value: Value<'a>, document: Option<&'a [u8]>) -> Value<'a> {
    document.map_or(value, |bytes| Value { bytes, content_type: Some(b"application/json"), ..value })
}

/// An entry as scans and batches show it.
#[derive(Debug)]
pub struct Shown<'a> {
    pub status: Option<u16>,
    pub key: Option<&'a [u8]>,
    pub version: Version,
    pub value: Option<Value<'a>>,
    pub with_bytes: bool,
    pub down: bool,
    pub now: Millis,
}

impl Serialize for Shown<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        if let Some(status) = self.status {
            map.serialize_entry("status", &status)?;
        }
        if let Some(key) = self.key {
            KEY.write(&mut map, key)?;
        }
        map.serialize_entry("version", str::from_utf8(&self.version.hex()).unwrap_or_default())?;
        if let Some(value) = self.value {
            if value.is_collection() {
                map.serialize_entry("type", Kind::of(value).name())?;
            }
            let document =
                collection::to_json(if self.with_bytes { value } else { Value { bytes: &[], ..value } });
            let value = readable(value, document.as_deref());
            if let Some(content_type) = value.content_type {
                map.serialize_entry("contentType", &String::from_utf8_lossy(content_type))?;
            }
            if let Some(deadline) = value.deadline {
                map.serialize_entry("ttlMs", &deadline.0.saturating_sub(self.now.0))?;
            }
            if self.with_bytes {
                VALUE.write(&mut map, value.bytes)?;
            }
        }
        if self.down {
            map.serialize_entry("down", &true)?;
        }
        map.end()
    }
}

/// An object with nothing but a key.
#[derive(Debug)]
pub struct KeyOnly(pub Box<[u8]>);

impl Serialize for KeyOnly {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(1))?;
        KEY.write(&mut map, &self.0)?;
        map.end()
    }
}

pub fn borrow(item: &cache::Item) -> Value<'_> {
    Value { bytes: &item.value, content_type: item.content_type.as_deref(), deadline: item.deadline }
}

pub fn append(document: &mut Vec<u8>, part: &impl Serialize) {
    serde_json::to_writer(document, part).expect("writing JSON with string keys to memory cannot fail");
}

/// Ends with a newline, for the sake of terminals.
pub fn respond_with(mut document: Vec<u8>) -> Response {
    document.push(b'\n');
    ([(CONTENT_TYPE, "application/json")], document).into_response()
}

pub fn respond(answer: &impl Serialize) -> Response {
    let mut document = Vec::with_capacity(1024);
    append(&mut document, answer);
    respond_with(document)
}
