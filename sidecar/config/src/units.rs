//! Durations and sizes as people write them. What the `format_*` functions write parses back exactly.

use std::time::Duration;

/// Text that does not fit its setting. The message says what would.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {complaint}")]
pub struct ParseError {
    text: String,
    complaint: String,
}

impl ParseError {
    pub(crate) fn new(text: &str, complaint: impl Into<String>) -> Self {
        Self { text: text.chars().take(80).collect(), complaint: complaint.into() }
    }
}

const SECOND: u128 = 1_000_000_000;
const DAY: u128 = 86_400 * SECOND;

/// Short enough that adding it to any clock cannot overflow.
const LONGEST: u128 = 36_500 * DAY;

const TIME_UNITS: [(&str, u128); 7] = [
    ("d", DAY),
    ("h", 3600 * SECOND),
    ("m", 60 * SECOND),
    ("s", SECOND),
    ("ms", 1_000_000),
    ("us", 1000),
    ("ns", 1),
];

const SIZE_UNITS: [(&str, u64); 9] = [
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("Ki", 1 << 10),
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1000),
    ("", 1),
];

/// Reads `250ms`, `30s`, `1.5h`, `1h30m` or `7d`. Only zero needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, ParseError> {
    let malformed = || {
        ParseError::new(text, "is not a duration; write a number and a unit, such as 250ms, 30s, 1h30m or 7d")
    };
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut nanos = 0u128;
    loop {
        let (number, after) = split_while(rest, is_numeric);
        let (unit, after) = split_while(after.trim_start(), char::is_alphabetic);
        let (_, scale) = TIME_UNITS.iter().find(|(name, _)| *name == unit).ok_or_else(malformed)?;
        nanos = nanos.saturating_add(scaled(number, *scale).ok_or_else(malformed)?);
        rest = after.trim_start();
        if rest.is_empty() {
            break;
        }
    }
    if nanos > LONGEST {
        return Err(ParseError::new(text, "is too long; the longest duration is 36500d"));
    }
    Ok(Duration::from_nanos(nanos as u64))
}

/// Reads `256Mi`, `1.5GiB`, `1G`, `512MB` or a number of bytes. `Mi` counts in 1024s and `M` in 1000s.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    let malformed =
        || ParseError::new(text, "is not a size; write bytes or a unit, such as 256Mi, 1G or 512MB");
    let (number, unit) = split_while(text.trim(), is_numeric);
    let unit = unit.trim_start();
    if unit == "m" {
        return Err(ParseError::new(text, "means thousandths of a byte to Kubernetes; write Mi or M"));
    }
    let unit = unit.strip_suffix(['B', 'b']).unwrap_or(unit);
    let (_, scale) =
        SIZE_UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit)).ok_or_else(malformed)?;
    let bytes = scaled(number, u128::from(*scale)).ok_or_else(malformed)?;
    if bytes > 1 << 50 {
        return Err(ParseError::new(text, "is too large; the largest size is 1024Ti"));
    }
    Ok(bytes as u64)
}

/// Writes a duration such as `1h30m`.
pub fn format_duration(duration: Duration) -> String {
    let mut rest = duration.as_nanos();
    let mut text = String::new();
    for (unit, scale) in TIME_UNITS {
        if rest >= scale {
            text += &format!("{}{unit}", rest / scale);
            rest %= scale;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

/// Writes a size in a unit that divides it, such as `256Mi`.
pub fn format_size(bytes: u64) -> String {
    match SIZE_UNITS.iter().find(|(_, scale)| bytes > 0 && bytes.is_multiple_of(*scale)) {
        Some((unit, scale)) => format!("{}{unit}", bytes / scale),
        None => "0".into(),
    }
}

fn is_numeric(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

fn split_while(text: &str, keep: fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}

/// A decimal number times `scale`, rounded down and saturating.
fn scaled(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if whole.is_empty() || fraction.contains('.') {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(18)];
    let part = fraction.parse::<u128>().ok()? * scale / 10u128.pow(fraction.len() as u32);
    Some(whole.parse().unwrap_or(u128::MAX).saturating_mul(scale).saturating_add(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_written_and_round_trip() {
        let cases = [("0", 0), ("250ms", 250), ("1.5s", 1500), (" 1h 30m ", 5_400_000), ("7d", 604_800_000)];
        for (text, millis) in cases {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(text), Ok(duration));
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
    }

    #[test]
    fn sizes_read_as_written_and_round_trip() {
        let cases =
            [("256Mi", 256 << 20), ("1G", 1_000_000_000), ("512MB", 512_000_000), ("1.5 GiB", 3 << 29)];
        for (text, bytes) in cases.into_iter().chain([("0", 0), ("1001", 1001)]) {
            assert_eq!(parse_size(text), Ok(bytes));
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
    }

    #[test]
    fn doubtful_quantities_are_refused() {
        let huge = "9".repeat(60);
        for text in ["", "30", "-5s", "s", "1.s", "1.2.3s", "5M", "1h30", "1,5s", "५s", &format!("{huge}d")]
        {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for text in ["", "256m", "-1", "Mi", "1e9", "1,5Gi", "12 apples", &huge] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
