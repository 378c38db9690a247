//! Plain GETs and PUTs of one key, answered from a connection's bytes. Only a wait for `ack` allocates.
//!
//! This path decides what the cache costs. It takes only requests that it fully understands and that pass
//! every check. It declines all others before they have any effect, and hyper and `key` answer them. So a
//! new header, parameter or check needs no change here.

use std::mem::MaybeUninit;
use std::sync::LazyLock;

use covey_core::{Ack, Key, KeyBuf, MAX_CONTENT_TYPE_LEN, Value, Version};
use http::StatusCode;

use super::guard::{Claims, Guard};
use super::key::{self, ROUTE, UNTYPED};
use super::output::Output;
use super::server::{Caller, Direct};
use super::{Problem, json, query};
use crate::cache::{Cache, Error, Expiry, Put};
use crate::telemetry;

const MOST_HEADERS: usize = 16;
const LARGEST_BODY: usize = 24 << 10;
/// Room for the status line and the headers of a hit.
const LONGEST_HEAD: usize = 256 + MAX_CONTENT_TYPE_LEN;
/// What common clients add, and no handler reads.
const IGNORED_HEADERS: [&str; 7] =
    ["user-agent", "accept", "accept-encoding", "accept-language", "sec-fetch-mode", "tracestate", "baggage"];

static MISS: LazyLock<String> = LazyLock::new(|| key::missing().to_http(""));

/// A request with nothing in it but these parts.
#[derive(Debug, Default)]
struct Plain<'a> {
    writes: bool,
    key: &'a str,
    ttl: Option<&'a str>,
    ack: Option<&'a str>,
    claims: Claims<'a>,
    content_type: Option<&'a [u8]>,
    body_length: usize,
}

/// A guess at the key of the first request in `input`, which serves only as a hint.
pub fn upcoming(input: &[u8]) -> Option<Key<'_>> {
    let target = input.strip_prefix(b"GET ").or_else(|| input.strip_prefix(b"PUT "))?;
    target.strip_prefix(ROUTE.as_bytes())?.split(|byte| matches!(byte, b' ' | b'?')).next().map(Key::new)
}

/// Appends the answer to the first request in `input`.
pub fn answer(cache: &Cache, guard: &Guard, caller: Caller, input: &[u8], output: &mut Output) -> Direct {
    let mut headers = [const { MaybeUninit::uninit() }; MOST_HEADERS];
    let mut head = httparse::Request::new(&mut []);
    let head_length = match head.parse_with_uninit_headers(input, &mut headers) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return Direct::Incomplete,
        Err(_) => return Direct::Declined,
    };
    let Some(request) = Plain::recognise(&head).filter(|request| guard.admit(request.claims, caller).is_ok())
    else {
        return Direct::Declined;
    };
    let length = head_length + request.body_length;
    let Some(body) = input.get(head_length..length) else { return Direct::Incomplete };
    let Ok(name) = query::unescape(request.key) else { return Direct::Declined };
    let done = match request.writes {
        true => request.put(cache, Key::new(&name), body, length, &mut output.bytes),
        false => get(cache, Key::new(&name), length, output),
    };
    done.unwrap_or(Direct::Declined)
}

impl<'a> Plain<'a> {
    fn recognise(head: &httparse::Request<'_, 'a>) -> Option<Self> {
        let target = head.path?.strip_prefix(ROUTE)?;
        let (key, query) = target.split_once('?').map_or((target, None), |(key, query)| (key, Some(query)));
        let writes = match (head.version?, head.method?, query) {
            (1, "GET", None) => false,
            (1, "PUT", _) => true,
            _ => return None,
        };
        // The characters that every URL parser takes at face value.
        let ordinary =
            |byte| matches!(byte, b'!' | b'$'..=b';' | b'=' | b'@'..=b'Z' | b'_' | b'a'..=b'z' | b'~');
        if !key.bytes().all(ordinary) {
            return None;
        }

        let (mut request, mut length) = (Self { writes, key, ..Self::default() }, None);
        for parameter in query.into_iter().flat_map(|query| query.split('&')) {
            let (field, value) = match parameter.split_once('=')? {
                ("ttl", value) => (&mut request.ttl, value),
                ("ack", value) => (&mut request.ack, value),
                _ => return None,
            };
            if field.replace(value).is_some() || !value.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
                return None;
            }
        }
        for &httparse::Header { name, value } in head.headers.iter() {
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            let field = match () {
                () if is("host") => &mut request.claims.host,
                () if is("content-length") => &mut length,
                () if is("content-type") => &mut request.content_type,
                () if is("authorization") => &mut request.claims.authorization,
                () if is("connection") && value.eq_ignore_ascii_case(b"keep-alive") => continue,
                () if is("traceparent") && !telemetry::sampling::may_trace(value) => continue,
                () if IGNORED_HEADERS.into_iter().any(is) => continue,
                () => return None,
            };
            if field.replace(value).is_some() {
                return None;
            }
        }
        if let Some(digits) = length {
            let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
            request.body_length = digits.parse().ok().filter(|length| *length <= LARGEST_BODY)?;
        }
        Some(request)
    }

    fn put(
        &self,
        cache: &Cache,
        key: Key,
        body: &[u8],
        length: usize,
        output: &mut Vec<u8>,
    ) -> Option<Direct> {
        let expiry = self.ttl.map_or(Ok(Expiry::Default), query::expiry).ok()?;
        let ack = self.ack.map_or(Ok(Ack::Local), str::parse).ok()?;
        let content_type = key::type_to_store(self.content_type).ok()?;
        cache.check_ack(ack).ok()?;
        let written = match cache.put(key, Put { value: body, content_type, expiry }) {
            Ok(version) if ack != Ack::Local => {
                return Some(Direct::Awaited {
                    length,
                    answer: Box::pin(confirm(cache.clone(), version, ack)),
                });
            }
            Err(refusal) if cache.will_have_room(&refusal) => return None,
            // This refusal has been counted, and would be counted again if hyper repeated the write.
            written @ (Ok(_) | Err(Error::Full)) => written,
            Err(_) => return None,
        };
        Some(Direct::Answered { length, status: write_outcome(written, output) })
    }
}

/// Declines a stale read, a collection, and a value for which the budget has no room, since only hyper's path can wait for it.
fn get(cache: &Cache, key: Key, length: usize, output: &mut Output) -> Option<Direct> {
    if cache.staleness().is_some() {
        return None;
    }
    let hit = cache.read(key, |version, value| {
        let fits = !value.is_collection() && output.fits(LONGEST_HEAD + value.bytes.len());
        fits.then(|| write_hit(cache, key, version, value, &mut output.bytes))
    });
    let status = match hit {
        Ok(Some(written)) => written.map(|()| StatusCode::OK)?,
        Ok(None) => {
            output.bytes.extend_from_slice(MISS.as_bytes());
            StatusCode::NOT_FOUND
        }
        Err(Error::NotHeld) => return Some(fetch(cache.clone(), key.to_buf(), length)),
        Err(_) => return None,
    };
    Some(Direct::Answered { length, status })
}

#[cold]
fn fetch(cache: Cache, key: KeyBuf, length: usize) -> Direct {
    let refusal = async move {
        let problem = Problem::from(cache.hold(key.as_key()).await.err()?);
        Some((problem.status(), problem.to_http("").into_bytes()))
    };
    Direct::Again { length, refusal: Box::pin(refusal) }
}

async fn confirm(cache: Cache, version: Version, ack: Ack) -> (StatusCode, Vec<u8>) {
    let (confirmed, mut output) =
        (cache.acknowledge_since(ack, Some(version.stamp)).await.map(|()| version), Vec::new());
    (write_outcome(confirmed, &mut output), output)
}

fn write_outcome(written: Result<Version, Error>, output: &mut Vec<u8>) -> StatusCode {
    match written.map_err(Problem::from) {
        Ok(version) => {
            write(output, [b"HTTP/1.1 204 No Content\r\netag: \"", &version.hex(), b"\"\r\n\r\n"]);
            StatusCode::NO_CONTENT
        }
        Err(problem) => {
            output.extend_from_slice(problem.to_http("").as_bytes());
            problem.status()
        }
    }
}

fn write_hit(cache: &Cache, key: Key, version: Version, value: Value, output: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    write(output, [b"HTTP/1.1 200 OK\r\netag: \"", &version.hex(), b"\"\r\ncontent-type: "]);
    // Checked again because it may have come from a peer, and must not be able to end the header.
    match value.content_type.filter(|text| json::check_content_type(text).is_ok()) {
        Some(content_type) => write(output, [content_type, b"\r\ncontent-security-policy: sandbox"]),
        None => write(output, [UNTYPED.as_bytes()]),
    }
    if cache.is_down(key, version) {
        write(output, [b"\r\ncovey-down: true"]);
    }
    if let Some(deadline) = value.deadline {
        write(
            output,
            [b"\r\ncovey-ttl: ", digits.format(deadline.0.saturating_sub(cache.now().0)).as_bytes()],
        );
    }
    write(
        output,
        [b"\r\ncontent-length: ", digits.format(value.bytes.len()).as_bytes(), b"\r\n\r\n", value.bytes],
    );
}

#[inline]
fn write<const N: usize>(output: &mut Vec<u8>, parts: [&[u8]; N]) {
    for part in parts {
        output.extend_from_slice(part);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_plain(line: &str, headers: &str) -> bool {
        let text = format!("{line}\r\n{headers}\r\n");
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        assert!(head.parse(text.as_bytes()).unwrap().is_complete());
        Plain::recognise(&head).is_some()
    }

    #[test]
    fn what_common_clients_send_is_plain() {
        let headers = "Host: localhost:7070\r\nUser-Agent: x\r\nAccept-Encoding: gzip\r\nAccept: */*\r\nConnection: keep-alive\r\n";
        assert!(is_plain("GET /v1/kv/user:42/a%20b HTTP/1.1", headers));
        assert!(is_plain("PUT /v1/kv/k?ack=all&ttl=1s HTTP/1.1", ""));
        assert!(is_plain("PUT /v1/kv/k?ttl=1h30m HTTP/1.1", "Content-Length: 100\r\nContent-Type: a/b\r\n"));
    }

    #[test]
    fn anything_that_could_change_the_meaning_is_left_to_hyper() {
        for line in [
            "GET /v1/kv/k HTTP/1.0",
            "GET /v1/kv/k#part HTTP/1.1",
            "GET /v1/kv/k?ttl=1s HTTP/1.1",
            "PUT /v1/kv/k?ttl=1s&session=s HTTP/1.1",
            "PUT /v1/kv/k?ttl=1s&ttl=2s HTTP/1.1",
            "PUT /v1/kv/k?ack=%61ll HTTP/1.1",
            "HEAD /v1/kv/k HTTP/1.1",
        ] {
            assert!(!is_plain(line, ""), "{line}");
        }
        for header in [
            "Transfer-Encoding: chunked",
            "Content-Length: 1\r\nContent-Length: 2",
            "Content-Length: +1",
            "Content-Length: 99999",
            "Connection: close",
            "Expect: 100-continue",
            "If-Match: *",
            "Origin: null",
        ] {
            assert!(!is_plain("PUT /v1/kv/k HTTP/1.1", &format!("{header}\r\n")), "{header}");
        }
    }
}
