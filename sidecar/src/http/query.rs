//! Keys and parameters from a URL. Both are bytes, not text, and nothing unknown is let through,
//! so that `?tll=5s` cannot store a key for ever.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use covey_config::format_duration;
use covey_core::{Ack, Version};
use http::Uri;
use percent_encoding::percent_decode_str;

use super::Problem;
use crate::cache::Expiry;

/// One parameter that a route takes, given or not.
#[derive(Clone, Copy, Debug)]
pub struct Parameter<'a> {
    name: &'static str,
    encoded: Option<&'a str>,
}

/// The parameters with these names, in this order.
pub fn parameters<'a, const N: usize>(
    uri: &'a Uri,
    names: [&'static str; N],
) -> Result<[Parameter<'a>; N], Problem> {
    parameters_and_lists(uri, names, &[])
}

/// Like [`parameters`], where those in `lists` may be given several times. [`every`] gives their values.
pub fn parameters_and_lists<'a, const N: usize>(
    uri: &'a Uri,
    names: [&'static str; N],
    lists: &[&str],
) -> Result<[Parameter<'a>; N], Problem> {
    let mut known = names.map(|name| Parameter { name, encoded: None });
    let Some(query) = uri.query() else { return Ok(known) };
    for (name, value) in pairs(query) {
        let Some(parameter) = known.iter_mut().find(|parameter| parameter.name == name) else {
            let taken = if N == 0 { "none".into() } else { names.join(", ") };
            return Err(Problem::invalid(format!(
                "unknown query parameter {name:?}; this request takes {taken}. Within a key, write ? as %3F"
            )));
        };
        if parameter.encoded.replace(value).is_some() && !lists.contains(&name) {
            return Err(Problem::invalid(format!("{name} is given twice; give it once")));
        }
    }
    Ok(known)
}

/// Each value of a parameter that may be given several times.
pub fn every<'a>(uri: &'a Uri, name: &'static str) -> Result<Vec<Cow<'a, [u8]>>, Problem> {
    let given = pairs(uri.query().unwrap_or_default()).filter(|(other, _)| *other == name);
    given.filter_map(|(_, value)| Parameter { name, encoded: Some(value) }.bytes().transpose()).collect()
}

fn pairs(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// Undoes percent-encoding. A stray `%` is refused: it would give one key two spellings.
pub fn unescape(encoded: &str) -> Result<Cow<'_, [u8]>, Problem> {
    if !encoded.contains('%') {
        return Ok(encoded.as_bytes().into());
    }
    let is_escape =
        |rest: &str| rest.as_bytes().get(..2).is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit));
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Problem::invalid("the URL has a % without two hex digits after it; write % as %25"));
    }
    Ok(percent_decode_str(encoded).into())
}

impl<'a> Parameter<'a> {
    pub fn bytes(self) -> Result<Option<Cow<'a, [u8]>>, Problem> {
        // HTTP libraries write a space in a query as a plus.
        let decode = |encoded: &'a str| match encoded.contains('+') {
            true => unescape(&encoded.replace('+', " ")).map(|bytes| bytes.into_owned().into()),
            false => unescape(encoded),
        };
        self.encoded.map(decode).transpose()
    }

    pub fn parse<T, E: Display>(
        self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        let parsed = self.bytes()?.map(|bytes| parse(&String::from_utf8_lossy(&bytes))).transpose();
        parsed.map_err(|error| Problem::invalid(format!("{}: {error}", self.name)))
    }

    pub fn flag(self) -> Result<bool, Problem> {
        let parse = |text: &str| text.parse().map_err(|_| format!("{text:?} is neither true nor false"));
        Ok(self.parse(parse)?.unwrap_or(false))
    }

    pub fn duration(self, allowed: RangeInclusive<Duration>) -> Result<Option<Duration>, Problem> {
        self.parse(|text| match covey_config::parse_duration(text).map_err(|error| error.to_string())? {
            span if allowed.contains(&span) => Ok(span),
            _ => {
                let [least, most] = [allowed.start(), allowed.end()].map(|span| format_duration(*span));
                Err(format!("{text:?} is out of range; write from {least} to {most}"))
            }
        })
    }

    /// With or without the quotes of the ETag that it was copied from.
    pub fn version(self) -> Result<Option<Version>, Problem> {
        self.parse(|text| text.trim_matches('"').parse())
    }

    pub fn max_stale(self) -> Result<Option<Duration>, Problem> {
        self.parse(covey_config::parse_duration)
    }

    pub fn ack(self) -> Result<Ack, Problem> {
        Ok(self.parse(str::parse)?.unwrap_or_default())
    }
}

/// Reads a `ttl`. Zero is refused, as it means "at once" to some caches and "never" to others.
pub fn expiry(text: &str) -> Result<Expiry, String> {
    if text == "never" {
        return Ok(Expiry::Never);
    }
    match covey_config::parse_duration(text).map_err(|error| error.to_string())? {
        ttl if ttl >= Duration::from_millis(1) => Ok(Expiry::After(ttl)),
        _ => Err(format!("{text:?} is too short; write at least 1ms, or never")),
    }
}
