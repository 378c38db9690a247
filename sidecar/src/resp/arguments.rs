//! The kinds of argument that several commands take.

use std::ops::Deref;
use std::time::Duration;

use covey_core::Millis;
use covey_resp::Request;

use super::refusal::{Refusal, quote};
use crate::cache::Expiry;
use crate::hub::wall_time;

/// An option or a subcommand in lower case, to be matched. A word that is too long for one is empty.
#[derive(Debug, Default)]
pub struct Keyword {
    bytes: [u8; 16],
    len: usize,
}

impl Keyword {
    pub fn of(word: &[u8]) -> Self {
        let mut keyword = Self::default();
        if let Some(bytes) = keyword.bytes.get_mut(..word.len()) {
            bytes.copy_from_slice(word);
            keyword.bytes.make_ascii_lowercase();
            keyword.len = word.len();
        }
        keyword
    }
}

impl Deref for Keyword {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub fn integer(word: &[u8]) -> Result<i64, Refusal> {
    match covey_resp::integer(word) {
        Some(number) => Ok(number),
        None => Err(Refusal::NotInteger),
    }
}

/// The refusal of a subcommand that is unknown, or is `known` but has the wrong number of arguments.
pub fn misfit(command: &'static str, known: &[&str], request: Request) -> Refusal {
    match known.iter().find(|known| known.as_bytes().eq_ignore_ascii_case(&request[1])) {
        Some(known) => Refusal::Arity(format!("{command}|{known}")),
        None => Refusal::Subcommand(command, quote(&request[1])),
    }
}

/// The four ways to give a deadline, named after the options of `SET`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Time {
    Ex,
    Px,
    ExAt,
    PxAt,
}

impl Time {
    pub fn named(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"ex" => Some(Self::Ex),
            b"px" => Some(Self::Px),
            b"exat" => Some(Self::ExAt),
            b"pxat" => Some(Self::PxAt),
            _ => None,
        }
    }

    /// As `SET` reads it: only above zero.
    pub fn positive(self, word: &[u8], request: Request) -> Result<Expiry, Refusal> {
        let amount = integer(word)?;
        self.expiry(amount).filter(|_| amount > 0).ok_or_else(|| invalid_time(request))
    }

    /// As `EXPIRE` reads it: zero and less lie in the past.
    pub fn any(self, word: &[u8], request: Request) -> Result<Expiry, Refusal> {
        self.expiry(integer(word)?).ok_or_else(|| invalid_time(request))
    }

    /// `None` if the deadline does not fit into a reply's integer.
    fn expiry(self, amount: i64) -> Option<Expiry> {
        let millis = amount.checked_mul(if matches!(self, Self::Ex | Self::ExAt) { 1000 } else { 1 })?;
        if millis <= 0 || matches!(self, Self::ExAt | Self::PxAt) {
            return Some(Expiry::At(Millis(millis.try_into().unwrap_or(0))));
        }
        // The first test spares every sensible lifetime a reading of the clock.
        let fits = millis < i64::MAX / 2 || millis.checked_add_unsigned(wall_time().0).is_some();
        fits.then_some(Expiry::After(Duration::from_millis(millis.unsigned_abs())))
    }

    /// The inverse: a deadline in this form, rounded as Redis does.
    pub fn express(self, deadline: Millis, now: Millis) -> i64 {
        let origin = if matches!(self, Self::Ex | Self::Px) { now } else { Millis(0) };
        let millis = deadline.ahead_of(origin).max(0);
        if matches!(self, Self::Ex | Self::ExAt) { millis.saturating_add(500) / 1000 } else { millis }
    }
}

fn invalid_time(request: Request) -> Refusal {
    Refusal::ExpireTime(quote(&request[0]).to_lowercase())
}
