//! Hashes.

use std::iter::once;

use covey_resp::Request;

use super::Outcome;
use super::elements::insert_all;
use super::strings::{float_sum, integer_sum};
use crate::arguments::{float, integer};
use crate::collection::Kind::Hash;
use crate::{Context, Error, Layout, Reply};

/// Shows `f` the field that word 2 names.
fn field<R>(context: &mut Context, request: Request, f: impl FnOnce(Option<&[u8]>) -> R) -> Result<R, Error> {
    context.view(&request[1], Hash, |hash| f(hash.elements.value(&request[2])))
}

fn set_field(context: &mut Context, request: Request, value: &[u8]) -> Result<usize, Error> {
    insert_all(context, &request[1], Hash, once((request.word(2), value)))
}

pub fn hget(context: &mut Context, request: Request) -> Outcome {
    field(context, request, Reply::bulk_or_null)
}

pub fn hstrlen(context: &mut Context, request: Request) -> Outcome {
    field(context, request, |value| Reply::count(value.map_or(0, <[u8]>::len)))
}

pub fn hmget(context: &mut Context, request: Request) -> Outcome {
    let mut room = context.room();
    context.view(&request[1], Hash, |hash| {
        let values = request.words(2).map(|name| Reply::bulk_or_null(hash.elements.value(name)));
        values
            .map(|value| room.take(value.size()).map(|()| value))
            .collect::<Result<_, _>>()
            .map(Reply::Array)
    })?
}

pub fn hgetall(context: &mut Context, request: Request) -> Outcome {
    context.view(&request[1], Hash, |hash| {
        Reply::strings(Layout::Map, hash.elements.iter().flat_map(|(name, value)| [name, value]))
    })
}

pub fn hvals(context: &mut Context, request: Request) -> Outcome {
    context.view(&request[1], Hash, |hash| {
        Reply::strings(Layout::Array, hash.elements.iter().map(|pair| pair.1))
    })
}

pub fn hset(context: &mut Context, request: Request) -> Outcome {
    if !request.count().is_multiple_of(2) {
        return Err(Error::arity(request));
    }
    insert_all(context, &request[1], Hash, request.words(2).zip(request.words(3)).step_by(2))
        .map(Reply::count)
}

pub fn hsetnx(context: &mut Context, request: Request) -> Outcome {
    if field(context, request, |value| value.is_some())? {
        return Ok(Reply::flag(false));
    }
    set_field(context, request, &request[3]).map(Reply::count)
}

pub fn hincrby(context: &mut Context, request: Request) -> Outcome {
    let (by, not_a_number) = (integer(&request[3])?, Error::Words("hash value is not an integer"));
    let sum = field(context, request, |held| integer_sum(held, by, not_a_number))??;
    set_field(context, request, itoa::Buffer::new().format(sum).as_bytes()).map(|_| Reply::Integer(sum))
}

pub fn hincrbyfloat(context: &mut Context, request: Request) -> Outcome {
    let (by, not_a_number) = (float(&request[3])?, Error::Words("hash value is not a float"));
    if by.is_infinite() {
        return Err(Error::Words("value is NaN or Infinity"));
    }
    let sum = field(context, request, |held| float_sum(held, by, not_a_number))??;
    set_field(context, request, sum.as_bytes()).map(|_| Reply::Bulk(sum.into()))
}
