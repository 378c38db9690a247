//! The shortcuts for values and counters. A write that depends on what the key holds goes to the decider.

use covey_commands::arguments::{ExpireIf, Lifetime, SetOptions, float, getex_lifetime};
use covey_resp::Request;

use super::{Done, Planned, Write};
use crate::cache::atomic::{Action, Atomic, Condition};
use crate::cache::{Error, Expiry, Put};
use crate::hub::wall_time;
use crate::resp::arguments::{Time, integer};
use crate::resp::interpreter::Interpreter;
use crate::resp::refusal::Refusal;
use crate::resp::waits::{Operation, Proposal, Shape};

/// Replies with a key's string, or with null. False if the key holds a collection.
#[inline]
fn send_value(interpreter: &mut Interpreter, name: &[u8]) -> Result<bool, Refusal> {
    let sent = interpreter.front.cache.read(interpreter.key(name), |_, value| {
        (!value.is_collection()).then(|| interpreter.memory.bulk(&mut interpreter.out, value.bytes))
    });
    let is_collection = match sent {
        Ok(Some(Some(()))) => return Ok(true),
        Ok(Some(None)) => true,
        // A key that could not be stored is simply not there.
        Ok(None) | Err(Error::EmptyKey | Error::KeyTooLong(_)) => false,
        Err(error) => return Err(error.into()),
    };
    interpreter.out.null();
    Ok(!is_collection)
}

pub fn get(interpreter: &mut Interpreter, request: Request) -> Done {
    if send_value(interpreter, &request[1])? { Ok(()) } else { Err(covey_commands::Error::WrongType.into()) }
}

pub fn mget(interpreter: &mut Interpreter, request: Request) -> Done {
    interpreter.front.cache.prefetch(request.words(1).map(|name| interpreter.key(name)));
    interpreter.check_known(request.words(1))?;
    interpreter.out.array(request.count() - 1);
    request.words(1).try_for_each(|name| send_value(interpreter, name).map(drop))
}

pub fn mset(interpreter: &mut Interpreter, request: Request) -> Done {
    if request.count().is_multiple_of(2) {
        return Err(Refusal::Arity("mset".into()));
    }
    let puts = (1..request.count()).step_by(2).map(|index| {
        let put = Put { value: request.word(index + 1), content_type: None, expiry: Expiry::Default };
        (interpreter.key(request.word(index)), put)
    });
    let (cache, mut versions, mut failure) = (&interpreter.front.cache, Vec::new(), None);
    puts.clone().try_for_each(|(key, put)| cache.check_entry(key, &put))?;
    cache.put_each(puts, |written| match written {
        Ok(version) => versions.extend(interpreter.tracking.is_some().then_some(version)),
        Err(error) => failure = Some(error),
    });
    versions.into_iter().for_each(|version| interpreter.wrote(version));
    interpreter.has_written = true;
    failure.map_or(Ok(()), Err)?;
    interpreter.out.ok();
    Ok(())
}

pub fn set(request: Request) -> Planned {
    let value = request.word(2);
    if request.count() == 3 {
        return Ok(Write::Plain(value, Expiry::Default));
    }
    let options = SetOptions::parse(request, wall_time)?;
    if let Some(lifetime) = options.plain() {
        return Ok(Write::Plain(value, lifetime.into()));
    }
    let only = options.exists.map(|exists| if exists { Condition::Present } else { Condition::Absent });
    let shape = if options.returns_previous { Shape::Previous } else { Shape::OkOrNull };
    let operation = Operation::Set { expiry: options.lifetime.map(Expiry::from), only };
    Ok(Write::Owned(Proposal { operation, value, shape }))
}

pub fn set_expiring(request: Request, time: Time) -> Planned {
    Ok(Write::Plain(request.word(3), time.positive(&request[2], request, wall_time)?.into()))
}

pub fn setnx(request: Request) -> Planned {
    let operation = Operation::Set { expiry: Some(Expiry::Default), only: Some(Condition::Absent) };
    Ok(Write::Owned(Proposal { operation, value: request.word(2), shape: Shape::OneOrZero }))
}

pub fn getset(request: Request) -> Planned {
    let operation = Operation::Set { expiry: Some(Expiry::Default), only: None };
    Ok(Write::Owned(Proposal { operation, value: request.word(2), shape: Shape::Previous }))
}

pub fn append(request: Request) -> Planned {
    Ok(Write::Owned(Proposal { operation: Operation::Append, value: request.word(2), shape: Shape::Length }))
}

pub(super) fn valueless(atomic: Atomic<'static>, shape: Shape) -> Planned<'static> {
    Ok(Write::Owned(Proposal { operation: Operation::Valueless(atomic), value: &[], shape }))
}

pub fn getdel(_: Request) -> Planned {
    valueless(Atomic::new(Action::Delete).when([Condition::Present]), Shape::Previous)
}

pub fn getex(request: Request) -> Planned {
    let Some(lifetime) = getex_lifetime(request, wall_time)? else { return Ok(Write::Nothing) };
    let rule = ExpireIf { expiring: lifetime == Lifetime::Never, ..ExpireIf::default() };
    valueless(Atomic::new(Action::Expire(lifetime.into(), rule)), Shape::Previous)
}

pub fn increment(by: i64) -> Planned<'static> {
    valueless(Atomic::new(Action::Increment(by)), Shape::Integer)
}

pub fn incrby(request: Request) -> Planned {
    increment(integer(&request[2])?)
}

pub fn decrby(request: Request) -> Planned {
    increment(integer(&request[2])?.checked_neg().ok_or(Refusal::Words("decrement would overflow"))?)
}

pub fn incrbyfloat(request: Request) -> Planned {
    valueless(Atomic::new(Action::IncrementFloat(float(&request[2])?)), Shape::Float)
}
