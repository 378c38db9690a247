//! The kinds of argument that several commands take.

use std::ops::{Deref, Range};
use std::time::Duration;

use covey_core::{MAX_KEY_LEN, Millis};
use covey_resp::Request;

use crate::Error;
use crate::number::parse_float;

/// How much of a client's word an error repeats.
const LONGEST_QUOTE: usize = 128;

/// A client's word, fit to be shown in an error.
pub fn quote(word: &[u8]) -> String {
    word[..word.len().min(LONGEST_QUOTE)].escape_ascii().to_string()
}

/// A name or an option in lower case, to be matched. A word that is too long for one is empty.
#[derive(Debug, Default)]
pub struct Keyword {
    bytes: [u8; 16],
    len: usize,
}

impl Keyword {
    #[inline]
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

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Finds things by their name, in any case.
#[derive(Debug)]
pub struct Names<T>(Vec<((u128, usize), T)>);

impl<T> Names<T> {
    pub fn new(things: impl IntoIterator<Item = (&'static str, T)>) -> Self {
        let mut things: Vec<_> =
            things.into_iter().map(|(name, thing)| (Self::code(name.as_bytes()), thing)).collect();
        things.sort_by_key(|(code, _)| *code);
        Self(things)
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&T> {
        let index = self.0.binary_search_by_key(&Self::code(name), |(code, _)| *code).ok()?;
        Some(&self.0[index].1)
    }

    #[inline]
    fn code(name: &[u8]) -> (u128, usize) {
        (u128::from_le_bytes(Keyword::of(name).bytes), name.len())
    }
}

#[inline]
pub fn integer(word: &[u8]) -> Result<i64, Error> {
    match covey_resp::integer(word) {
        Some(number) => Ok(number),
        None => Err(Error::NotInteger),
    }
}

pub fn float(word: &[u8]) -> Result<f64, Error> {
    parse_float(word).ok_or(Error::NotFloat)
}

/// Channels are matched against patterns in a time that is the product of their lengths.
pub fn check_channel(name: &[u8]) -> Result<(), Error> {
    if name.len() > MAX_KEY_LEN {
        Err(Error::Words("a channel or a pattern may have 4096 bytes; shorten it"))
    } else {
        Ok(())
    }
}

/// An integer of at least `least`. Anything else gets the complaint.
pub(crate) fn at_least(least: usize, word: &[u8], complaint: &'static str) -> Result<usize, Error> {
    let number = covey_resp::integer(word).and_then(|number| usize::try_from(number).ok());
    number.filter(|number| *number >= least).ok_or(Error::Words(complaint))
}

/// The count of a command that pops.
pub(crate) fn count(word: &[u8]) -> Result<usize, Error> {
    at_least(0, word, "value is out of range, must be positive")
}

/// An integer that can be negated.
pub(crate) fn symmetric(word: &[u8]) -> Result<i64, Error> {
    Some(integer(word)?).filter(|number| *number != i64::MIN).ok_or(Error::Words(
        "value is out of range, value must between -9223372036854775807 and 9223372036854775807",
    ))
}

/// A first and a last position, which count from the end if they are negative.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span(pub i64, pub i64);

impl Span {
    pub fn parse(first: &[u8], last: &[u8]) -> Result<Self, Error> {
        Ok(Self(integer(first)?, integer(last)?))
    }

    pub fn of_elements(self, len: usize) -> Range<usize> {
        let place = |index: i64| if index < 0 { index + len as i64 } else { index };
        let clamp = |index: i64| index.clamp(0, len as i64) as usize;
        let start = clamp(place(self.0));
        start..clamp(place(self.1).saturating_add(1)).max(start)
    }

    /// In a string, a last position before the start stands for the first byte.
    pub fn of_string(self, len: usize) -> Range<usize> {
        Self(self.0, self.1.max(-(len as i64))).of_elements(len)
    }

    pub fn is_backward_from_end(self) -> bool {
        self.1 < self.0 && self.0 < 0
    }
}

/// When a value ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// The cache's default lifetime, if it has one.
    Default,
    Never,
    After(Duration),
    At(Millis),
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
    fn named(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"ex" => Some(Self::Ex),
            b"px" => Some(Self::Px),
            b"exat" => Some(Self::ExAt),
            b"pxat" => Some(Self::PxAt),
            _ => None,
        }
    }

    /// As `SET` reads it: only above zero. The clock is read only for a lifetime of millions of years.
    pub fn positive(
        self,
        word: &[u8],
        request: Request,
        now: impl Fn() -> Millis,
    ) -> Result<Lifetime, Error> {
        let amount = integer(word)?;
        self.lifetime(amount, now).filter(|_| amount > 0).ok_or_else(|| invalid_time(request))
    }

    /// As `EXPIRE` reads it: zero and less lie in the past.
    pub fn any(self, word: &[u8], request: Request, now: impl Fn() -> Millis) -> Result<Lifetime, Error> {
        self.lifetime(integer(word)?, now).ok_or_else(|| invalid_time(request))
    }

    /// `None` if the deadline does not fit into a reply's integer.
    fn lifetime(self, amount: i64, now: impl Fn() -> Millis) -> Option<Lifetime> {
        let millis = amount.checked_mul(if matches!(self, Self::Ex | Self::ExAt) { 1000 } else { 1 })?;
        if millis <= 0 || matches!(self, Self::ExAt | Self::PxAt) {
            return Some(Lifetime::At(Millis(millis.try_into().unwrap_or(0))));
        }
        let fits = millis < i64::MAX / 2 || millis.checked_add_unsigned(now().0).is_some();
        fits.then_some(Lifetime::After(Duration::from_millis(millis.unsigned_abs())))
    }

    /// The inverse: a deadline in this form, rounded as Redis does.
    pub(crate) fn express(self, deadline: Millis, now: Millis) -> i64 {
        let origin = if matches!(self, Self::Ex | Self::Px) { now } else { Millis(0) };
        let millis = deadline.ahead_of(origin).max(0);
        if matches!(self, Self::Ex | Self::ExAt) { millis.saturating_add(500) / 1000 } else { millis }
    }
}

fn invalid_time(request: Request) -> Error {
    Error::of_command("invalid expire time in", request)
}

/// What `SET` or `GETEX` is told about the lifetime.
#[derive(Clone, Copy)]
enum Told<'a> {
    Given(Time, &'a [u8]),
    /// `KEEPTTL` or `PERSIST`.
    Flag,
}

/// Reads an option about the lifetime. It may be repeated, but not contradicted.
fn told<'a>(
    option: &[u8],
    flag: &[u8],
    rest: &mut impl Iterator<Item = &'a [u8]>,
    earlier: Option<Told>,
) -> Result<Option<Told<'a>>, Error> {
    match (Time::named(option), earlier) {
        (None, None | Some(Told::Flag)) if option == flag => Ok(Some(Told::Flag)),
        (Some(time), Some(Told::Given(other, _))) if time != other => Err(Error::Syntax),
        (Some(time), None | Some(Told::Given(..))) => match rest.next() {
            Some(amount) => Ok(Some(Told::Given(time, amount))),
            None => Err(Error::Syntax),
        },
        _ => Err(Error::Syntax),
    }
}

/// The options of `SET`.
#[derive(Clone, Copy, Debug)]
pub struct SetOptions {
    /// `None` keeps the key's own.
    pub lifetime: Option<Lifetime>,
    /// Whether the key must exist, or must not.
    pub exists: Option<bool>,
    pub returns_previous: bool,
}

impl SetOptions {
    pub fn parse(request: Request, now: impl Fn() -> Millis) -> Result<Self, Error> {
        let (mut options, mut exists, mut returns_previous, mut life) = (request.words(3), None, false, None);
        while let Some(option) = options.next() {
            match (&*Keyword::of(option), exists) {
                (b"nx", None | Some(false)) => exists = Some(false),
                (b"xx", None | Some(true)) => exists = Some(true),
                (b"get", _) => returns_previous = true,
                (option, _) => life = told(option, b"keepttl", &mut options, life)?,
            }
        }
        let lifetime = match life {
            None => Some(Lifetime::Default),
            Some(Told::Given(time, amount)) => Some(time.positive(amount, request, now)?),
            Some(Told::Flag) => None,
        };
        Ok(Self { lifetime, exists, returns_previous })
    }

    /// The lifetime, if nothing depends on what the key holds.
    pub fn plain(self) -> Option<Lifetime> {
        self.lifetime.filter(|_| self.exists.is_none() && !self.returns_previous)
    }
}

/// The new lifetime that `GETEX` gives, if any.
pub fn getex_lifetime(request: Request, now: impl Fn() -> Millis) -> Result<Option<Lifetime>, Error> {
    let (mut options, mut life) = (request.words(2), None);
    while let Some(option) = options.next() {
        life = told(&Keyword::of(option), b"persist", &mut options, life)?;
    }
    match life {
        Some(Told::Given(time, amount)) => time.positive(amount, request, now).map(Some),
        Some(Told::Flag) => Ok(Some(Lifetime::Never)),
        None => Ok(None),
    }
}

/// When a lifetime may be changed. Every flag that is set must hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExpireIf {
    pub lasting: bool,
    pub expiring: bool,
    pub later: bool,
    pub sooner: bool,
}

impl ExpireIf {
    /// The options of `EXPIRE`.
    pub fn parse(request: Request) -> Result<Self, Error> {
        let mut rule = Self::default();
        for option in request.words(3) {
            match &*Keyword::of(option) {
                b"nx" => rule.lasting = true,
                b"xx" => rule.expiring = true,
                b"gt" => rule.later = true,
                b"lt" => rule.sooner = true,
                _ => return Err(Error::Whole(format!("ERR Unsupported option {}", quote(option)))),
            }
        }
        if rule.lasting && (rule.expiring || rule.later || rule.sooner) {
            return Err(Error::Words("NX and XX, GT or LT options at the same time are not compatible"));
        } else if rule.later && rule.sooner {
            return Err(Error::Words("GT and LT options at the same time are not compatible"));
        }
        Ok(rule)
    }

    /// A value without a deadline counts as expiring last.
    pub fn allows(self, old: Option<Millis>, new: Option<Millis>) -> bool {
        let end = |deadline: Option<Millis>| (deadline.is_none(), deadline);
        (!self.lasting || old.is_none())
            && (!self.expiring || old.is_some())
            && (!self.later || end(new) > end(old))
            && (!self.sooner || end(new) < end(old))
    }
}
