//! `BITFIELD`: integers of any width, anywhere in a string.

use covey_resp::Request;

use super::strings::{overwrite, rewrite};
use super::{Effect, Outcome, bits};
use crate::arguments::{Keyword, integer};
use crate::{Context, Error, Reply};

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: usize,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Step {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

impl Field {
    /// From words such as `u8` and `#2`, which counts in fields.
    fn parse(kind: &[u8], offset: &[u8]) -> Result<Self, Error> {
        let (is_signed, width) = match kind
            .split_first()
            .map(|(sign, width)| (sign, covey_resp::integer(width)))
        {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return Err(Error::Words(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => bits::offset(index)? * width,
            offset => bits::offset(offset)?,
        };
        Ok(Self { offset, width, is_signed })
    }

    fn end(self) -> usize {
        (self.offset + self.width).div_ceil(8)
    }

    fn least(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(self, number: i128) -> i128 {
        (number - self.least()).rem_euclid(1 << self.width) + self.least()
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(self.least(), self.wrap(self.least() - 1))),
            Overflow::Fail => Some(number).filter(|number| self.wrap(*number) == *number),
        }
    }

    fn get(self, bytes: &[u8]) -> i128 {
        let bit = |at: usize| bytes.get(at / 8).is_some_and(|byte| byte & bits::mask(at) != 0);
        self.wrap((self.offset..self.offset + self.width).fold(0, |sum, at| 2 * sum + i128::from(bit(at))))
    }

    fn set(self, bytes: &mut [u8], number: i128) {
        for (place, at) in (self.offset..self.offset + self.width).rev().enumerate() {
            let bit = if (number >> place) & 1 == 1 { bits::mask(at) } else { 0 };
            bytes[at / 8] = bytes[at / 8] & !bits::mask(at) | bit;
        }
    }

    fn take(self, step: Step, bytes: &mut [u8]) -> Option<i128> {
        let old = self.get(bytes);
        let new = match step {
            Step::Get => return Some(old),
            Step::Set(number, overflow) if self.is_signed => self.fit(number.into(), overflow),
            Step::Set(number, overflow) => self.fit(number.cast_unsigned().into(), overflow),
            Step::Increment(by, overflow) => self.fit(old + i128::from(by), overflow),
        }?;
        self.set(bytes, new);
        Some(if matches!(step, Step::Set(..)) { old } else { new })
    }
}

fn parse(request: Request) -> Result<Vec<(Field, Step)>, Error> {
    let (mut steps, mut overflow, mut at) = (Vec::new(), Overflow::Wrap, 2);
    while let Some(word) = request.get(at) {
        let field = || Field::parse(&request[at + 1], &request[at + 2]);
        let (step, words) = match (&*Keyword::of(word), request.count() - at) {
            (b"get", 3..) => (Some((field()?, Step::Get)), 3),
            (b"set", 4..) => (Some((field()?, Step::Set(integer(&request[at + 3])?, overflow))), 4),
            (b"incrby", 4..) => (Some((field()?, Step::Increment(integer(&request[at + 3])?, overflow))), 4),
            (b"overflow", 2..) => {
                overflow = match &*Keyword::of(&request[at + 1]) {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Error::Words("Invalid OVERFLOW type specified")),
                };
                (None, 2)
            }
            _ => return Err(Error::Syntax),
        };
        steps.extend(step);
        at += words;
    }
    Ok(steps)
}

pub fn bitfield(context: &mut Context, request: Request, most: Effect) -> Outcome {
    let steps = parse(request)?;
    let reply = |number: Option<i128>| number.map_or(Reply::Null, |number| Reply::Integer(number as i64));
    let written = steps.iter().filter(|(_, step)| !matches!(step, Step::Get)).map(|(field, _)| field);
    let Some((start, end)) =
        written.clone().map(|field| field.offset / 8).min().zip(written.map(|field| field.end()).max())
    else {
        return context.string(&request[1], |value| {
            Reply::Array(
                steps.iter().map(|(field, _)| reply(Some(field.get(value.unwrap_or_default())))).collect(),
            )
        });
    };
    if most == Effect::Reads {
        return Err(Error::Words("BITFIELD_RO only supports the GET subcommand"));
    }
    context.check_entry(&request[1], end)?;
    rewrite(context, &request[1], |held, editor| {
        let held = held.unwrap_or_default();
        let mut bytes = held.to_vec();
        bytes.resize(held.len().max(end), 0);
        let replies = steps.iter().map(|(field, step)| reply(field.take(*step, &mut bytes))).collect();
        overwrite(held, start, &bytes[start..end], editor);
        Ok(Reply::Array(replies))
    })
}
