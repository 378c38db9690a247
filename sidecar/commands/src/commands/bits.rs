//! Strings as rows of bits. Bit 0 is the highest of the first byte.

use std::ops::Range;

use covey_resp::Request;

use super::Outcome;
use super::strings::{overwrite, rewrite};
use crate::arguments::{Keyword, Lifetime, Span, at_least, integer};
use crate::{Context, Error, Reply};

pub(super) fn offset(word: &[u8]) -> Result<usize, Error> {
    const COMPLAINT: &str = "bit offset is not an integer or out of range";
    Some(at_least(0, word, COMPLAINT)?).filter(|offset| *offset < 1 << 32).ok_or(Error::Words(COMPLAINT))
}

pub(super) fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

pub fn getbit(context: &mut Context, request: Request) -> Outcome {
    let offset = offset(&request[2])?;
    context.string(&request[1], |value| {
        Reply::flag(
            value.and_then(|value| value.get(offset / 8)).is_some_and(|byte| byte & mask(offset) != 0),
        )
    })
}

pub fn setbit(context: &mut Context, request: Request) -> Outcome {
    let offset = offset(&request[2])?;
    let bit = match &request[3] {
        b"0" => 0,
        b"1" => mask(offset),
        _ => return Err(Error::Words("bit is not an integer or out of range")),
    };
    context.check_entry(&request[1], offset / 8 + 1)?;
    rewrite(context, &request[1], |held, editor| {
        let held = held.unwrap_or_default();
        let old = held.get(offset / 8).copied().unwrap_or(0);
        overwrite(held, offset / 8, &[old & !mask(offset) | bit], editor);
        Ok(Reply::flag(old & mask(offset) != 0))
    })
}

/// The range that follows word `first`, and whether it counts bits.
fn window(request: Request, first: usize) -> Result<(Span, bool), Error> {
    if request.count() > first + 3 {
        return Err(Error::Syntax);
    }
    let span = Span::parse(request.get(first).unwrap_or(b"0"), request.get(first + 1).unwrap_or(b"-1"))?;
    match &*Keyword::of(request.get(first + 2).unwrap_or(b"byte")) {
        b"byte" => Ok((span, false)),
        b"bit" => Ok((span, true)),
        _ => Err(Error::Syntax),
    }
}

fn bits_of((span, in_bits): (Span, bool), len: usize) -> Range<usize> {
    let bytes = span.of_string(len);
    if in_bits { span.of_string(8 * len) } else { 8 * bytes.start..8 * bytes.end }
}

/// The bytes that hold `bits`, with their indexes: flipped by `flip`, and cleared outside the range.
fn masked(value: &[u8], bits: Range<usize>, flip: u8) -> impl Iterator<Item = (usize, u8)> {
    (bits.start / 8..bits.end.div_ceil(8)).map(move |index| {
        let (before, after) =
            (bits.start.saturating_sub(8 * index), (8 * index + 8).saturating_sub(bits.end));
        (index, (value[index] ^ flip) & (0xff >> before) & (0xff << after))
    })
}

pub fn bitcount(context: &mut Context, request: Request) -> Outcome {
    context.string(&request[1], |value| {
        let Some(value) = value else { return Ok(Reply::Integer(0)) };
        match request.count() {
            3 => return Err(Error::Syntax),
            4 | 5 if Span::parse(&request[2], &request[3])?.is_backward_from_end() => {
                return Ok(Reply::Integer(0));
            }
            _ => {}
        }
        let bits = bits_of(window(request, 2)?, value.len());
        Ok(Reply::count(masked(value, bits, 0).map(|(_, byte)| byte.count_ones() as usize).sum()))
    })?
}

pub fn bitpos(context: &mut Context, request: Request) -> Outcome {
    let seeks_zero = match integer(&request[2])? {
        bit @ (0 | 1) => bit == 0,
        _ => return Err(Error::Words("The bit argument must be 1 or 0.")),
    };
    context.string(&request[1], |value| {
        let Some(value) = value else { return Ok(Reply::Integer(if seeks_zero { 0 } else { -1 })) };
        let bits = bits_of(window(request, 3)?, value.len());
        let found =
            masked(value, bits.clone(), if seeks_zero { 0xff } else { 0 }).find(|(_, byte)| *byte != 0);
        Ok(match found {
            Some((index, byte)) => Reply::count(8 * index + byte.leading_zeros() as usize),
            // Without a last position, zeros follow the value.
            None if seeks_zero && request.count() < 5 && !bits.is_empty() => Reply::count(bits.end),
            None => Reply::Integer(-1),
        })
    })?
}

pub fn bitop(context: &mut Context, request: Request) -> Outcome {
    let (mut result, mut is_first) = (Vec::new(), true);
    let (combine, flip): (fn(u8, u8) -> u8, u8) = match (&*Keyword::of(&request[1]), request.count()) {
        (b"and", _) => (|a, b| a & b, 0),
        (b"or", _) => (|a, b| a | b, 0),
        (b"xor", _) => (|a, b| a ^ b, 0),
        (b"not", 4) => (|a, _| a, 0xff),
        (b"not", _) => return Err(Error::Words("BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::Syntax),
    };
    for name in request.words(3) {
        context.check_time()?;
        context.string(name, |value| {
            let value = value.unwrap_or_default();
            result.resize(result.len().max(value.len()), 0);
            for (byte, other) in result.iter_mut().zip(value.iter().chain(std::iter::repeat(&0))) {
                *byte = if is_first { other ^ flip } else { combine(*byte, *other) };
            }
        })?;
        is_first = false;
    }
    if result.is_empty() {
        context.delete(&request[2]);
    } else {
        context.put(&request[2], &result, context.deadline(Lifetime::Default))?;
    }
    Ok(Reply::count(result.len()))
}
