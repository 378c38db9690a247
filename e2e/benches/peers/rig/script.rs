//! Requests that are encoded ahead of time, so that sending them costs the load's core only system calls.

use std::ops::Range;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::connection::Protocol;

/// Stands in a template for a key of 16 bytes. Keys look like those of redis-benchmark.
pub const KEY: &str = "key:000000000000";
/// Stands in a template for a number that is drawn like a key.
pub const NUMBER: &str = "000000000000";
pub const VALUE_SIZE: usize = 100;

pub fn key(number: usize) -> String {
    format!("key:{number:012}")
}

pub fn value(size: usize) -> String {
    "v".repeat(size)
}

pub fn command<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    let words: Vec<_> = words.into_iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{}", words.len(), words.concat())
}

pub fn http(method: &str, path: &str, body: &str) -> String {
    let length = if body.is_empty() { String::new() } else { format!("Content-Length: {}\r\n", body.len()) };
    format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\n{length}\r\n{body}")
}

impl Protocol {
    pub fn get(self, key: &str) -> String {
        match self {
            Self::Http => http("GET", &format!("/v1/kv/{key}"), ""),
            Self::Redis => command(["GET", key]),
            Self::Memcached => format!("get {key}\r\n"),
        }
    }

    pub fn set(self, key: &str, value: &str) -> String {
        match self {
            Self::Http => http("PUT", &format!("/v1/kv/{key}"), value),
            Self::Redis => command(["SET", key, value]),
            Self::Memcached => format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()),
        }
    }
}

/// Requests of one length, end to end.
#[derive(Debug)]
pub struct Script {
    bytes: Vec<u8>,
    length: usize,
    next: usize,
}

impl Script {
    /// Draws each [`KEY`] evenly from the first `keys`. It names as many keys as there are before it repeats.
    pub fn random(template: &str, keys: usize) -> Self {
        let mut dice = SmallRng::seed_from_u64(keys as u64);
        let requests = keys / template.matches(KEY).count().max(1);
        Self::new(template, requests, || dice.random_range(0..keys))
    }

    /// Draws each [`KEY`] and [`NUMBER`] likewise, and is long enough to seldom write what is there already.
    pub fn changing(template: &str, keys: usize) -> Self {
        let mut dice = SmallRng::seed_from_u64(keys as u64);
        Self::new(template, 200_000, || dice.random_range(0..keys))
    }

    pub fn in_order(template: &str, mut keys: Range<usize>) -> Self {
        Self::new(template, keys.len(), || keys.next().unwrap_or_default())
    }

    fn new(template: &str, requests: usize, mut next_key: impl FnMut() -> usize) -> Self {
        let ends: Vec<_> = template.match_indices(NUMBER).map(|(start, _)| start + NUMBER.len()).collect();
        let mut bytes = template.as_bytes().repeat(requests);
        for request in bytes.chunks_mut(template.len()) {
            for end in &ends {
                let (mut number, mut at) = (next_key(), *end);
                while number > 0 {
                    at -= 1;
                    request[at] = b'0' + (number % 10) as u8;
                    number /= 10;
                }
            }
        }
        Self { bytes, length: template.len(), next: 0 }
    }

    /// The next requests. At the end the script begins again.
    pub fn take(&mut self, requests: usize) -> &[u8] {
        let size = requests * self.length;
        let start = if self.next + size > self.bytes.len() { 0 } else { self.next };
        self.next = start + size;
        &self.bytes[start..self.next]
    }
}
