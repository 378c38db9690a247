//! Keys of any kind: their lifetimes, their names and their databases.

use bytes::Bytes;
use covey_core::{Key, MAX_KEY_LEN, Space, Write};
use covey_resp::{Request, matches};
use rand::seq::IteratorRandom;

use super::Outcome;
use super::elements::ScanOptions;
use crate::arguments::{ExpireIf, Keyword, Lifetime, Time, integer};
use crate::collection::Kind;
use crate::{Context, Error, Layout, Reply, Strings};

/// What looking at a key is charged, in bytes copied.
const LOOK: usize = 512;
const SAME_OBJECT: Error = Error::Words("source and destination objects are the same");

pub fn del(context: &mut Context, request: Request) -> Outcome {
    Ok(Reply::count(request.words(1).filter(|name| context.delete(name)).count()))
}

pub fn exists(context: &mut Context, request: Request) -> Outcome {
    Ok(Reply::count(request.words(1).filter(|name| context.exists(name)).count()))
}

fn kind_name(context: &mut Context, name: &[u8]) -> Option<&'static str> {
    context.read(name, |value| value.map(|value| Kind::of(value).name()))
}

pub fn kind(context: &mut Context, request: Request) -> Outcome {
    Ok(Reply::Status(kind_name(context, &request[1]).unwrap_or("none").into()))
}

/// False if there is no value, or the rule does not hold.
pub(super) fn set_deadline(context: &mut Context, name: &[u8], lifetime: Lifetime, rule: ExpireIf) -> bool {
    let deadline = context.deadline(lifetime);
    if !context.read(name, |value| value.is_some_and(|value| rule.allows(value.deadline, deadline))) {
        return false;
    } else if deadline.is_some_and(|deadline| deadline <= context.now()) {
        return context.delete(name);
    }
    context.keyspace.renew(context.key(name), deadline);
    true
}

pub fn expire(context: &mut Context, request: Request, time: Time) -> Outcome {
    let (rule, lifetime) = (ExpireIf::parse(request)?, time.any(&request[2], request, || context.now())?);
    Ok(Reply::flag(set_deadline(context, &request[1], lifetime, rule)))
}

pub fn persist(context: &mut Context, request: Request) -> Outcome {
    let rule = ExpireIf { expiring: true, ..ExpireIf::default() };
    Ok(Reply::flag(set_deadline(context, &request[1], Lifetime::Never, rule)))
}

pub fn ttl(context: &mut Context, request: Request, time: Time) -> Outcome {
    Ok(Reply::Integer(match context.read(&request[1], |value| value.map(|value| value.deadline)) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => time.express(deadline, context.now()),
    }))
}

/// Copies a value with its type and its deadline. False if there is none, or if `to` has one that must stay.
fn duplicate(context: &mut Context, from: &[u8], to: Key, replaces: bool) -> Result<bool, Error> {
    if !replaces && context.read_key(to, |value| value.is_some()) {
        return Ok(false);
    }
    let copy = context.read(from, |value| {
        value.map(|value| Write::Put {
            bytes: Bytes::copy_from_slice(value.bytes),
            content_type: value.content_type.map(Bytes::copy_from_slice),
            deadline: value.deadline,
        })
    });
    let Some(copy) = copy else { return Ok(false) };
    let home = std::mem::replace(&mut context.space, to.space);
    let written = context.write(to.name, copy);
    context.space = home;
    written.map(|()| true)
}

fn rename_if(context: &mut Context, request: Request, replaces: bool) -> Result<bool, Error> {
    let (from, to) = (request.word(1), context.key(request.word(2)));
    if !context.exists(from) {
        return Err(Error::Words("no such key"));
    }
    Ok(from != to.name && duplicate(context, from, to, replaces)? && context.delete(from))
}

pub fn rename(context: &mut Context, request: Request) -> Outcome {
    rename_if(context, request, true).map(|_| Reply::OK)
}

pub fn renamenx(context: &mut Context, request: Request) -> Outcome {
    rename_if(context, request, false).map(Reply::flag)
}

fn database(word: &[u8]) -> Result<Space, Error> {
    let index = u8::try_from(integer(word)?).ok().filter(|index| *index < Space::DATABASES);
    index.map(Space).ok_or(Error::Words("DB index is out of range"))
}

pub fn select(context: &mut Context, request: Request) -> Outcome {
    context.space = database(&request[1])?;
    Ok(Reply::OK)
}

pub fn copy(context: &mut Context, request: Request) -> Outcome {
    let (mut options, mut to, mut replaces) = (request.words(3), context.key(request.word(2)), false);
    while let Some(option) = options.next() {
        match &*Keyword::of(option) {
            b"replace" => replaces = true,
            b"db" => to.space = database(options.next().ok_or(Error::Syntax)?)?,
            _ => return Err(Error::Syntax),
        }
    }
    if to == context.key(&request[1]) {
        return Err(SAME_OBJECT);
    }
    duplicate(context, &request[1], to, replaces).map(Reply::flag)
}

pub fn move_to(context: &mut Context, request: Request) -> Outcome {
    let to = Key { space: database(&request[2])?, name: request.word(1) };
    if to.space == context.space {
        return Err(SAME_OBJECT);
    }
    Ok(Reply::flag(duplicate(context, to.name, to, false)? && context.delete(to.name)))
}

/// The names from a cursor on that fit a pattern, and the next cursor.
fn list(context: &mut Context, cursor: u16, wanted: usize, pattern: &[u8]) -> Result<(Strings, u16), Error> {
    if pattern.len() > MAX_KEY_LEN {
        return Err(Error::Words("the pattern is longer than any key; shorten it"));
    }
    let (mut names, mut room, mut fits) = (Strings::default(), context.room(), Ok(()));
    let next = context.keyspace.names(context.space, cursor, wanted, &mut |name| {
        context.copied += LOOK;
        if fits.is_ok() && matches(pattern, name) {
            fits = room.take(name.len());
            names.push(name);
        }
    });
    fits.map(|()| (names, next.unwrap_or(0)))
}

pub fn keys(context: &mut Context, request: Request) -> Outcome {
    Ok(Reply::Strings(Layout::Array, list(context, 0, usize::MAX, &request[1])?.0))
}

pub fn scan(context: &mut Context, request: Request) -> Outcome {
    // A cursor that no member gave lies beyond the end.
    let cursor = ScanOptions::cursor(&request[1])?.try_into().unwrap_or(u16::MAX);
    let ScanOptions { count, pattern, kind } = ScanOptions::parse(request, 2)?;
    let (mut names, next) = list(context, cursor, count, pattern)?;
    if let Some(kind) = kind {
        let fits = |name: &&[u8]| {
            kind_name(context, name).is_some_and(|it| kind.eq_ignore_ascii_case(it.as_bytes()))
        };
        names = names.iter().filter(fits).collect();
    }
    Ok(Reply::Array(vec![Reply::Bulk(next.to_string().into()), Reply::Strings(Layout::Array, names)]))
}

pub fn randomkey(context: &mut Context, _: Request) -> Outcome {
    let (mut cursor, mut has_wrapped) = (rand::random(), false);
    loop {
        let (names, next) = list(context, cursor, 1, b"*")?;
        if names.count() > 0 || (next == 0 && has_wrapped) {
            return Ok(Reply::bulk_or_null(names.iter().choose(&mut rand::rng())));
        }
        (cursor, has_wrapped) = (next, has_wrapped || next == 0);
    }
}
