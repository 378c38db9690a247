//! Counters, which are stored as decimal text and spelled as Redis spells them.

use super::wire::Verdict;

/// Fractions are kept to this many places.
const PLACES: usize = 17;
const ONE: u128 = 10u128.pow(PLACES as u32);
/// Room for any finite float written out in full.
const LONGEST_FLOAT: usize = 5120;

/// Reads a 64-bit integer in its one plain spelling: no `+`, no spaces, no leading zeros.
fn parse_integer(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text.get(..21).unwrap_or(text)).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(number).as_bytes() == text).then_some(number)
}

/// Reads a float, which may be infinite but not NaN.
pub fn parse_float(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8((text.len() <= LONGEST_FLOAT).then_some(text)?).ok()?;
    text.parse().ok().filter(|number: &f64| !number.is_nan())
}

pub fn add_integer(held: &[u8], by: i64) -> Result<String, Verdict> {
    let sum = parse_integer(held).ok_or(Verdict::NotAnInteger)?.checked_add(by);
    Ok(sum.ok_or(Verdict::Overflow)?.to_string())
}

/// Adds in decimal while the numbers fit, so that 0.1 and 0.2 make 0.3.
pub fn add_float(held: &[u8], by: f64) -> Result<String, Verdict> {
    let number = parse_float(held).ok_or(Verdict::NotAFloat)?;
    let exact = str::from_utf8(held).ok().and_then(to_fixed).or_else(|| to_fixed(&number.to_string()));
    match exact.zip(to_fixed(&by.to_string())).and_then(|(held, by)| held.checked_add(by)) {
        Some(sum) => Ok(from_fixed(sum)),
        None if (number + by).is_finite() => Ok((number + by).to_string()),
        None => Err(Verdict::Overflow),
    }
}

fn to_fixed(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_plain = fraction.bytes().all(|byte| byte.is_ascii_digit());
    is_plain.then(|| format!("{whole}{fraction:0<PLACES$.PLACES$}").parse().ok())?
}

fn from_fixed(number: i128) -> String {
    let (sign, size) = (if number < 0 { "-" } else { "" }, number.unsigned_abs());
    format!("{sign}{}.{:0PLACES$}", size / ONE, size % ONE).trim_end_matches('0').trim_end_matches('.').into()
}
