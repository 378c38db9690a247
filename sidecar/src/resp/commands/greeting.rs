//! Setting up a connection, checking it and ending it.

use covey_core::Space;
use covey_resp::{Protocol, Request};

use super::client::{Identity, name};
use super::{Done, REDIS_VERSION};
use crate::resp::arguments::{Keyword, integer};
use crate::resp::interpreter::Interpreter;
use crate::resp::refusal::{Refusal, quote};

pub fn hello(interpreter: &mut Interpreter, request: Request) -> Done {
    let protocol = match request.get(1).map(integer) {
        None => interpreter.out.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Refusal::ProtocolVersion),
        Some(Err(_)) => return Err(Refusal::Words("Protocol version is not an integer or out of range")),
    };
    let (mut options, mut credentials, mut new_name) = (request.words(2), None, None);
    while let Some(option) = options.next() {
        match (&*Keyword::of(option), options.len()) {
            (b"auth", 2..) => credentials = options.next().zip(options.next()),
            (b"setname", 1..) => new_name = options.next().map(name).transpose()?,
            _ => return Err(Refusal::HelloOption(quote(option))),
        }
    }
    if let Some((user, password)) = credentials {
        interpreter.front.gate.admit(Some(user), password)?;
        interpreter.is_admitted = true;
    } else if !interpreter.is_admitted {
        return Err(Refusal::Unauthenticated);
    }
    if protocol == Protocol::Resp2 && interpreter.tracking.as_ref().is_some_and(|it| it.redirect.is_none()) {
        return Err(Refusal::Words("RESP2 cannot carry invalidations; send CLIENT TRACKING OFF first"));
    }
    if let Some(name) = new_name {
        interpreter.identity.name = name;
    }
    let out = &mut interpreter.out;
    out.protocol = protocol;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.bulk(word));
    out.integer(protocol as u8);
    out.bulk("id");
    out.integer(interpreter.id.0);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(())
}

pub fn auth(interpreter: &mut Interpreter, request: Request) -> Done {
    match request.count() {
        2 => interpreter.front.gate.admit(None, &request[1])?,
        3 => interpreter.front.gate.admit(Some(&request[1]), &request[2])?,
        _ => return Err(Refusal::Syntax),
    }
    interpreter.is_admitted = true;
    interpreter.out.ok();
    Ok(())
}

pub fn select(interpreter: &mut Interpreter, request: Request) -> Done {
    let index = u8::try_from(integer(&request[1])?).ok().filter(|index| *index < Space::DATABASES);
    interpreter.space = Space(index.ok_or(Refusal::Words("DB index is out of range"))?);
    interpreter.out.ok();
    Ok(())
}

pub fn ping(interpreter: &mut Interpreter, request: Request) -> Done {
    match request.count() {
        1 | 2 if interpreter.only_listens() => {
            interpreter.out.array(2);
            interpreter.out.bulk("pong");
            interpreter.out.bulk(request.get(1).unwrap_or_default());
        }
        1 => interpreter.out.status("PONG"),
        2 => interpreter.out.bulk(&request[1]),
        _ => return Err(Refusal::Arity("ping".into())),
    }
    Ok(())
}

pub fn echo(interpreter: &mut Interpreter, request: Request) -> Done {
    interpreter.out.bulk(&request[1]);
    Ok(())
}

pub fn reset(interpreter: &mut Interpreter, _: Request) -> Done {
    (interpreter.transaction, interpreter.tracking) = (None, None);
    (interpreter.subscriber, interpreter.watches) = Default::default();
    (interpreter.space, interpreter.identity) = (Space::DEFAULT, Identity::default());
    interpreter.is_admitted = interpreter.front.gate.is_open_to(interpreter.loopback);
    interpreter.out.protocol = Protocol::Resp2;
    interpreter.out.status("RESET");
    Ok(())
}

pub fn quit(interpreter: &mut Interpreter, _: Request) -> Done {
    interpreter.is_closed = true;
    interpreter.out.ok();
    Ok(())
}
