//! Lists.

use std::iter::once;

use covey_resp::Request;

use super::Outcome;
use super::elements::{End, pop_from_any};
use crate::arguments::{Keyword, Span, at_least, count, integer, symmetric};
use crate::collection::Kind::List;
use crate::collection::{Changes, Collection, Rewrite};
use crate::{Context, Error, Layout, Reply, Strings};

const SIDES: [&str; 2] = ["left", "right"];

/// Counts from the end if the index is negative.
fn place(list: Collection, index: i64) -> Option<usize> {
    let index = if index < 0 { index + list.len() as i64 } else { index };
    usize::try_from(index).ok().filter(|index| *index < list.len())
}

/// The indexes of an element, from one end on. Only the `within` nearest elements are looked at.
fn places_of(list: Collection, element: &[u8], from: End, within: usize) -> Vec<usize> {
    let indexes = from.take(0..list.len(), 0, within);
    let elements = list.elements.range(indexes.clone()).zip(indexes);
    from.order(elements.filter(|((other, _), _)| *other == element).map(|(_, index)| index))
}

pub fn lindex(context: &mut Context, request: Request) -> Outcome {
    context.view(&request[1], List, |list| {
        let index = if list.len() == 0 { None } else { place(list, integer(&request[2])?) };
        Ok(Reply::bulk_or_null(index.and_then(|index| Some(list.elements.get(index)?.0))))
    })?
}

pub fn lrange(context: &mut Context, request: Request) -> Outcome {
    let span = Span::parse(&request[2], &request[3])?;
    context.view(&request[1], List, |list| {
        Reply::strings(Layout::Array, list.elements.range(span.of_elements(list.len())).map(|pair| pair.0))
    })
}

pub fn lpos(context: &mut Context, request: Request) -> Outcome {
    let (mut options, mut rank, mut count, mut within) = (request.words(3), 1, None, 0);
    while let Some(option) = options.next() {
        match (&*Keyword::of(option), options.next().ok_or(Error::Syntax)?) {
            (b"rank", b"0") => {
                return Err(Error::Words(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                     or use negative to start from the end of the list",
                ));
            }
            (b"rank", word) => rank = symmetric(word)?,
            (b"count", word) => count = Some(at_least(0, word, "COUNT can't be negative")?),
            (b"maxlen", word) => within = at_least(0, word, "MAXLEN can't be negative")?,
            _ => return Err(Error::Syntax),
        }
    }
    context.view(&request[1], List, |list| {
        let places = places_of(list, &request[2], starting_end(rank), all_if_zero(within));
        let mut places = places.into_iter().skip(rank.unsigned_abs() as usize - 1).map(Reply::count);
        match count {
            Some(count) => Reply::Array(places.take(all_if_zero(count)).collect()),
            None => places.next().unwrap_or(Reply::Null),
        }
    })
}

fn starting_end(signed: i64) -> End {
    if signed < 0 { End::Back } else { End::Front }
}

fn all_if_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

/// Gives the new length.
fn push_all<'a>(
    context: &mut Context,
    name: &[u8],
    end: End,
    elements: impl Iterator<Item = &'a [u8]>,
) -> Result<usize, Error> {
    context.update(name, List, |list| {
        let (mut changes, mut elements, len) = (Changes::default(), elements.collect::<Vec<_>>(), list.len());
        if end == End::Front {
            elements.reverse();
        }
        for element in &elements {
            changes.insert(if end == End::Front { 0 } else { len }, (element, &[]));
        }
        Ok((len + elements.len(), list.change(changes)))
    })
}

pub fn push(context: &mut Context, request: Request, end: End) -> Outcome {
    push_all(context, &request[1], end, request.words(2)).map(Reply::count)
}

pub fn push_if_present(context: &mut Context, request: Request, end: End) -> Outcome {
    if context.exists(&request[1]) { push(context, request, end) } else { Ok(Reply::Integer(0)) }
}

/// `None` if there is no list.
fn pop_some(context: &mut Context, name: &[u8], end: End, count: usize) -> Result<Option<Strings>, Error> {
    context.update(name, List, |list| {
        let indexes = end.take(0..list.len(), 0, count);
        let popped = end.order(list.elements.range(indexes.clone())).into_iter().map(|pair| pair.0).collect();
        Ok(((list.len() > 0).then_some(popped), list.change(Changes::removing(indexes))))
    })
}

pub fn pop(context: &mut Context, request: Request, end: End) -> Outcome {
    if request.count() > 3 {
        return Err(Error::arity(request));
    }
    let count = request.get(2).map(count).transpose()?;
    Ok(match (pop_some(context, &request[1], end, count.unwrap_or(1))?, count) {
        (Some(popped), Some(_)) => Reply::Strings(Layout::Array, popped),
        (Some(popped), None) => Reply::bulk_or_null(popped.iter().next()),
        (None, Some(_)) => Reply::NullArray,
        (None, None) => Reply::Null,
    })
}

pub fn lmpop(context: &mut Context, request: Request) -> Outcome {
    pop_from_any(context, request, SIDES, |context, name, end, count| {
        Ok(pop_some(context, name, end, count)?.map(|popped| Reply::Strings(Layout::Array, popped)))
    })
}

pub fn linsert(context: &mut Context, request: Request) -> Outcome {
    let side = End::parse(&request[2], ["before", "after"])?;
    context.update(&request[1], List, |list| {
        let Some(pivot) = list.elements.iter().position(|(element, _)| *element == request[3]) else {
            return Ok((Reply::Integer(if list.len() == 0 { 0 } else { -1 }), Rewrite::Same));
        };
        let mut changes = Changes::default();
        changes.insert(pivot + usize::from(side == End::Back), (request.word(4), &[]));
        Ok((Reply::count(list.len() + 1), list.change(changes)))
    })
}

pub fn lset(context: &mut Context, request: Request) -> Outcome {
    context.update(&request[1], List, |list| {
        if list.len() == 0 {
            return Err(Error::Words("no such key"));
        }
        let index = place(list, integer(&request[2])?).ok_or(Error::Words("index out of range"))?;
        let mut changes = Changes::default();
        changes.replace(index, (request.word(3), &[]));
        Ok((Reply::OK, list.change(changes)))
    })
}

pub fn lrem(context: &mut Context, request: Request) -> Outcome {
    let count = integer(&request[2])?;
    context.update(&request[1], List, |list| {
        let mut places = places_of(list, &request[3], starting_end(count), usize::MAX);
        places.truncate(all_if_zero(count.unsigned_abs() as usize));
        Ok((Reply::count(places.len()), list.change(Changes::removing(places))))
    })
}

pub fn ltrim(context: &mut Context, request: Request) -> Outcome {
    let span = Span::parse(&request[2], &request[3])?;
    context.update(&request[1], List, |list| {
        let kept = span.of_elements(list.len());
        Ok((Reply::OK, list.change(Changes::removing((0..kept.start).chain(kept.end..list.len())))))
    })
}

pub fn lmove(context: &mut Context, request: Request) -> Outcome {
    shift(context, request, End::parse(&request[3], SIDES)?, End::parse(&request[4], SIDES)?)
}

/// Moves an element from the list in word 1 to that in word 2.
pub fn shift(context: &mut Context, request: Request, from: End, to: End) -> Outcome {
    let element = context.view(&request[1], List, |list| {
        list.elements.range(from.take(0..list.len(), 0, 1)).next().map(|(element, _)| element.to_vec())
    })?;
    // The push comes first, since it alone can fail.
    if let Some(element) = &element {
        push_all(context, &request[2], to, once(&element[..]))?;
        pop_some(context, &request[1], from, 1)?;
    }
    Ok(Reply::bulk_or_null(element.as_deref()))
}
