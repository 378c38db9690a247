//! Numbers as text, spelled as Redis spells them.

/// The fractions of counters are kept to this many places.
const PLACES: usize = 17;
const ONE: u128 = 10u128.pow(PLACES as u32);
/// Room for any finite float written out in full.
const LONGEST_FLOAT: usize = 5120;

/// Reads a float, which may be infinite but not NaN.
pub fn parse_float(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8((text.len() <= LONGEST_FLOAT).then_some(text)?).ok()?;
    text.parse().ok().filter(|number: &f64| !number.is_nan())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadSum {
    NotANumber,
    Overflow,
}

pub fn add_integer(held: &[u8], by: i64) -> Result<i64, BadSum> {
    covey_resp::integer(held).ok_or(BadSum::NotANumber)?.checked_add(by).ok_or(BadSum::Overflow)
}

/// Adds in decimal while the numbers fit, so that 0.1 and 0.2 make 0.3.
pub fn add_float(held: &[u8], by: f64) -> Result<String, BadSum> {
    let number = parse_float(held).ok_or(BadSum::NotANumber)?;
    let exact = str::from_utf8(held).ok().and_then(to_fixed).or_else(|| to_fixed(&number.to_string()));
    match exact.zip(to_fixed(&by.to_string())).and_then(|(held, by)| held.checked_add(by)) {
        Some(sum) => Ok(from_fixed(sum)),
        None if (number + by).is_finite() => Ok((number + by).to_string()),
        None => Err(BadSum::Overflow),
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

/// A float with all the digits that tell it from its neighbours.
pub(crate) fn spell(number: f64) -> String {
    spell_with(number, 17)
}

/// As C's `%.*g`.
pub(crate) fn spell_with(number: f64, digits: usize) -> String {
    if number.fract() == 0.0 && number.abs() < 1e14 {
        return itoa::Buffer::new().format(number as i64).into();
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific.to_lowercase() };
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    match exponent.parse::<isize>().unwrap_or(0) {
        exponent if exponent < -4 || exponent >= digits as isize => {
            format!("{}e{exponent:+03}", trim(mantissa))
        }
        exponent => trim(&format!("{number:.*}", (digits - 1).saturating_add_signed(-exponent))),
    }
}
