//! Values and counters.

use bytes::Bytes;
use covey_core::{Editor, Write};
use covey_resp::Request;

use super::Outcome;
use super::keys::set_deadline;
use crate::arguments::{ExpireIf, Lifetime, SetOptions, Span, Time, float, getex_lifetime, integer};
use crate::context::string_of;
use crate::number::{BadSum, add_float, add_integer};
use crate::{Context, Error, Reply};

pub fn get(context: &mut Context, request: Request) -> Outcome {
    context.string(&request[1], Reply::bulk_or_null)
}

pub fn mget(context: &mut Context, request: Request) -> Outcome {
    let mut room = context.room();
    let values = request.words(1).map(|name| {
        let value = context.string(name, Reply::bulk_or_null).unwrap_or(Reply::Null);
        room.take(value.size()).map(|()| value)
    });
    values.collect::<Result<_, _>>().map(Reply::Array)
}

pub fn strlen(context: &mut Context, request: Request) -> Outcome {
    context.string(&request[1], |value| Reply::count(value.map_or(0, <[u8]>::len)))
}

pub fn getrange(context: &mut Context, request: Request) -> Outcome {
    let span = Span::parse(&request[2], &request[3])?;
    context.string(&request[1], |value| {
        let value = value.filter(|_| !span.is_backward_from_end()).unwrap_or_default();
        Reply::Bulk(value[span.of_string(value.len())].into())
    })
}

pub fn set(context: &mut Context, request: Request) -> Outcome {
    let options = SetOptions::parse(request, || context.now())?;
    let previous = options.returns_previous.then(|| get(context, request)).transpose()?;
    let held = context.read(&request[1], |value| value.map(|value| value.deadline));
    if options.exists.is_some_and(|exists| exists != held.is_some()) {
        return Ok(previous.unwrap_or(Reply::Null));
    }
    let deadline = match (options.lifetime, held) {
        (None, Some(deadline)) => deadline,
        (lifetime, _) => context.deadline(lifetime.unwrap_or(Lifetime::Default)),
    };
    context.put(&request[1], &request[2], deadline)?;
    Ok(previous.unwrap_or(Reply::OK))
}

pub fn set_expiring(context: &mut Context, request: Request, time: Time) -> Outcome {
    let deadline = context.deadline(time.positive(&request[2], request, || context.now())?);
    context.put(&request[1], &request[3], deadline).map(|()| Reply::OK)
}

pub fn mset(context: &mut Context, request: Request) -> Outcome {
    if request.count().is_multiple_of(2) {
        return Err(Error::arity(request));
    }
    let mut pairs = request.words(1).zip(request.words(2)).step_by(2);
    pairs.clone().try_for_each(|(name, value)| context.check_entry(name, value.len()))?;
    let deadline = context.deadline(Lifetime::Default);
    pairs.try_for_each(|(name, value)| context.put(name, value, deadline)).map(|()| Reply::OK)
}

pub fn msetnx(context: &mut Context, request: Request) -> Outcome {
    if !request.count().is_multiple_of(2) && request.words(1).step_by(2).any(|name| context.exists(name)) {
        return Ok(Reply::flag(false));
    }
    mset(context, request).map(|_| Reply::flag(true))
}

pub fn getset(context: &mut Context, request: Request) -> Outcome {
    let previous = get(context, request)?;
    mset(context, request).map(|_| previous)
}

pub fn getdel(context: &mut Context, request: Request) -> Outcome {
    let previous = get(context, request)?;
    if previous != Reply::Null {
        context.delete(&request[1]);
    }
    Ok(previous)
}

pub fn getex(context: &mut Context, request: Request) -> Outcome {
    let lifetime = getex_lifetime(request, || context.now())?;
    let value = get(context, request)?;
    if let Some(lifetime) = lifetime {
        let rule = ExpireIf { expiring: lifetime == Lifetime::Never, ..ExpireIf::default() };
        set_deadline(context, &request[1], lifetime, rule);
    }
    Ok(value)
}

/// Makes a string's next value from its parts. The key keeps its deadline and its content type.
pub(super) fn rewrite<R>(
    context: &mut Context,
    name: &[u8],
    f: impl FnOnce(Option<&[u8]>, &mut Editor) -> Result<R, Error>,
) -> Result<R, Error> {
    let default = context.deadline(Lifetime::Default);
    let (result, write) = context.read(name, |value| {
        let held = string_of(value)?;
        let mut editor = Editor::new(held.unwrap_or_default());
        let (result, edit) = (f(held, &mut editor)?, editor.finish());
        let write = match value {
            Some(value) => {
                let content_type = value.content_type.map(Bytes::copy_from_slice);
                Write::Edit { edit, content_type, deadline: value.deadline }
            }
            None => {
                let bytes = edit.apply(&[]).unwrap_or_default().into();
                Write::Put { bytes, content_type: None, deadline: default }
            }
        };
        Ok::<_, Error>((result, write))
    })?;
    context.write(name, write).map(|()| result)
}

/// Puts `part` at `offset`, after zeros if the value is shorter. Gives the new length.
pub(super) fn overwrite(held: &[u8], offset: usize, part: &[u8], editor: &mut Editor) -> usize {
    editor.push(&held[..offset.min(held.len())]);
    editor.push(&vec![0; offset.saturating_sub(held.len())]);
    editor.push(part);
    editor.push(held.get(offset + part.len()..).unwrap_or_default());
    held.len().max(offset + part.len())
}

pub fn append(context: &mut Context, request: Request) -> Outcome {
    rewrite(context, &request[1], |held, editor| {
        let held = held.unwrap_or_default();
        Ok(Reply::count(overwrite(held, held.len(), &request[2], editor)))
    })
}

pub fn setrange(context: &mut Context, request: Request) -> Outcome {
    let offset =
        usize::try_from(integer(&request[2])?).map_err(|_| Error::Words("offset is out of range"))?;
    if request[3].is_empty() {
        return strlen(context, request);
    }
    context.check_entry(&request[1], offset + request[3].len())?;
    rewrite(context, &request[1], |held, editor| {
        Ok(Reply::count(overwrite(held.unwrap_or_default(), offset, &request[3], editor)))
    })
}

pub(super) fn integer_sum(held: Option<&[u8]>, by: i64, not_a_number: Error) -> Result<i64, Error> {
    add_integer(held.unwrap_or(b"0"), by).map_err(|bad| match bad {
        BadSum::NotANumber => not_a_number,
        BadSum::Overflow => Error::Words("increment or decrement would overflow"),
    })
}

pub(super) fn float_sum(held: Option<&[u8]>, by: f64, not_a_number: Error) -> Result<String, Error> {
    add_float(held.unwrap_or(b"0"), by).map_err(|bad| match bad {
        BadSum::NotANumber => not_a_number,
        BadSum::Overflow => Error::Words("increment would produce NaN or Infinity"),
    })
}

pub fn increment(context: &mut Context, request: Request, by: i64) -> Outcome {
    rewrite(context, &request[1], |held, editor| {
        let sum = integer_sum(held, by, Error::NotInteger)?;
        editor.push(itoa::Buffer::new().format(sum).as_bytes());
        Ok(Reply::Integer(sum))
    })
}

pub fn decrby(context: &mut Context, request: Request) -> Outcome {
    let by = integer(&request[2])?.checked_neg().ok_or(Error::Words("decrement would overflow"))?;
    increment(context, request, by)
}

pub fn incrbyfloat(context: &mut Context, request: Request) -> Outcome {
    rewrite(context, &request[1], |held, editor| {
        let sum = float_sum(held, float(&request[2])?, Error::NotFloat)?;
        editor.push(sum.as_bytes());
        Ok(Reply::Bulk(sum.into()))
    })
}
