//! Versions: a hybrid logical clock's stamp, then the writer, which breaks ties.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::Millis;

/// A position in one run's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(pub u64);

/// A reading of the hybrid logical clock: 48 bits of milliseconds, then a 16-bit counter that begins at
/// the fraction of the millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    pub(crate) const MAX: Self = Self(u64::MAX);
    const COUNTER_BITS: u32 = 16;

    /// The first stamp of a millisecond.
    pub fn at(time: Millis) -> Self {
        Self(time.0.min(u64::MAX >> Self::COUNTER_BITS) << Self::COUNTER_BITS)
    }

    /// The stamp of a moment, counted from the Unix epoch.
    pub(crate) fn within(time: Duration) -> Self {
        let fraction = (u64::from(time.subsec_nanos() % 1_000_000) << Self::COUNTER_BITS) / 1_000_000;
        Self(Self::at(Millis(time.as_millis() as u64)).0 | fraction)
    }

    pub fn time(self) -> Millis {
        Millis(self.0 >> Self::COUNTER_BITS)
    }
}

/// Names one run of one member, and so its writes and its log. It is drawn at random at each start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriterId(pub u32);

/// Orders the writes to a key. The higher version wins on every member.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    pub stamp: Stamp,
    pub writer: WriterId,
}

impl Version {
    /// A version that is `distance` higher, and so still of the same instant.
    pub(crate) fn plus(self, distance: u32) -> Self {
        let (writer, carry) = self.writer.0.overflowing_add(distance);
        Self { stamp: Stamp(self.stamp.0.saturating_add(carry.into())), writer: WriterId(writer) }
    }

    /// The text form, which sorts as the versions do.
    pub fn hex(self) -> [u8; 24] {
        let bits = u128::from(self.stamp.0) << 32 | u128::from(self.writer.0);
        std::array::from_fn(|digit| b"0123456789abcdef"[(bits >> (92 - 4 * digit)) as usize & 15])
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}{:08x}", self.stamp.0, self.writer.0)
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a version is 24 hexadecimal digits, as in the ETag of a write")]
pub struct BadVersion;

impl FromStr for Version {
    type Err = BadVersion;

    fn from_str(text: &str) -> Result<Self, BadVersion> {
        if text.len() != 24 || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(BadVersion);
        }
        let bits = u128::from_str_radix(text, 16).map_err(|_| BadVersion)?;
        Ok(Self { stamp: Stamp((bits >> 32) as u64), writer: WriterId(bits as u32) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_form_reads_back() {
        let version = Version { stamp: Stamp(0x019b_0000_0001_0002), writer: WriterId(0xab) };
        assert_eq!(version.to_string(), "019b000000010002000000ab");
        assert_eq!(version.hex(), version.to_string().as_bytes());
        assert_eq!(version.to_string().parse(), Ok(version));
    }

    #[test]
    fn anything_but_24_digits_is_refused() {
        for text in ["", "19b000000010002000000ab", "+19b000000010002000000ab", "019b000000010002000000ag"] {
            assert_eq!(text.parse::<Version>(), Err(BadVersion), "{text}");
        }
    }
}
