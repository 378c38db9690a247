//! The versions that a full sync compares, as people write it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::Timestamp;

use crate::units::{ParseError, format_duration, parse_duration};
use crate::value::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncScope {
    /// What changed since the last sync, or all if that one found differences.
    Auto,
    All,
    Last(Duration),
    /// Milliseconds since the Unix epoch. Zero leaves an end open.
    Range(u64, u64),
}

impl FromStr for SyncScope {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let malformed = || {
            let complaint = "is no span of time; write auto, all, a duration such as 1h, \
                             or a range such as 2026-01-01T00:00:00Z..2026-02-01T00:00:00Z";
            ParseError::new(text, complaint)
        };
        let end = |end: &str| match end.trim() {
            "" => Some(0),
            end => u64::try_from(end.parse::<Timestamp>().ok()?.as_millisecond()).ok().map(|end| end.max(1)),
        };
        match (text.trim(), text.split_once("..")) {
            ("auto", _) => Ok(Self::Auto),
            ("all", _) => Ok(Self::All),
            (_, None) => {
                parse_duration(text).ok().filter(|span| !span.is_zero()).map(Self::Last).ok_or_else(malformed)
            }
            (_, Some((since, until))) => match end(since).zip(end(until)).ok_or_else(malformed)? {
                (since, until) if until == 0 || since < until => Ok(Self::Range(since, until)),
                _ => Err(ParseError::new(text, "is empty; write the earlier time first")),
            },
        }
    }
}

impl fmt::Display for SyncScope {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let end = |millis: u64| if millis == 0 { String::new() } else { format_time(millis) };
        match *self {
            Self::Auto => f.write_str("auto"),
            Self::All => f.write_str("all"),
            Self::Last(span) => f.write_str(&format_duration(span)),
            Self::Range(since, until) => write!(f, "{}..{}", end(since), end(until)),
        }
    }
}

/// Writes milliseconds since the Unix epoch as in RFC 3339.
pub fn format_time(millis: u64) -> String {
    Timestamp::from_millisecond(millis.try_into().unwrap_or(i64::MAX)).unwrap_or(Timestamp::MAX).to_string()
}

impl Value for SyncScope {
    const PLACEHOLDER: &str = "auto, all, a duration or FROM..TO";

    fn parse(text: &str) -> Result<Self, ParseError> {
        text.parse()
    }

    fn text(&self) -> String {
        self.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scopes_read_as_written_and_round_trip() {
        let cases = [
            ("auto", SyncScope::Auto),
            ("1d", SyncScope::Last(Duration::from_hours(24))),
            ("1970-01-01T01:00:01+01:00..1970-01-01T00:00:02.5Z", SyncScope::Range(1000, 2500)),
            ("..1970-01-01T00:00:02Z", SyncScope::Range(0, 2000)),
        ];
        for (text, scope) in cases {
            assert_eq!(text.parse(), Ok(scope));
            assert_eq!(scope.to_string().parse(), Ok(scope));
        }
    }

    #[test]
    fn empty_and_ambiguous_spans_are_refused() {
        for text in ["", "0", "hour", "2026-01-01T00:00:00..", "2026-02-01T00:00:00Z..2026-01-01T00:00:00Z"] {
            assert!(text.parse::<SyncScope>().is_err(), "{text}");
        }
    }
}
