//! Setting up a connection, checking it and ending it.

use covey_core::Space;
use covey_resp::{Protocol, Request};

use super::client::{Identity, name};
use super::{Done, REDIS_VERSION};
use crate::resp::arguments::{Keyword, integer};
use crate::resp::refusal::{Refusal, quote};
use crate::resp::session::Session;

pub fn hello(session: &mut Session, request: Request) -> Done {
    let protocol = match request.get(1).map(integer) {
        None => session.out.protocol,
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
        session.front.gate.admit(Some(user), password)?;
        session.is_admitted = true;
    } else if !session.is_admitted {
        return Err(Refusal::Unauthenticated);
    }
    if protocol == Protocol::Resp2 && session.tracking.is_some() {
        return Err(Refusal::Words("RESP2 cannot carry invalidations; send CLIENT TRACKING OFF first"));
    }
    if let Some(name) = new_name {
        session.identity.name = name;
    }
    let out = &mut session.out;
    out.protocol = protocol;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.bulk(word));
    out.integer(protocol as u8);
    out.bulk("id");
    out.integer(session.id.0);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(())
}

pub fn auth(session: &mut Session, request: Request) -> Done {
    match request.count() {
        2 => session.front.gate.admit(None, &request[1])?,
        3 => session.front.gate.admit(Some(&request[1]), &request[2])?,
        _ => return Err(Refusal::Syntax),
    }
    session.is_admitted = true;
    session.out.ok();
    Ok(())
}

pub fn select(session: &mut Session, request: Request) -> Done {
    let index = u8::try_from(integer(&request[1])?).ok().filter(|index| *index < Space::DATABASES);
    session.space = Space(index.ok_or(Refusal::Words("DB index is out of range"))?);
    session.out.ok();
    Ok(())
}

pub fn ping(session: &mut Session, request: Request) -> Done {
    match request.count() {
        1 => session.out.status("PONG"),
        2 => session.out.bulk(&request[1]),
        _ => return Err(Refusal::Arity("ping".into())),
    }
    Ok(())
}

pub fn echo(session: &mut Session, request: Request) -> Done {
    session.out.bulk(&request[1]);
    Ok(())
}

pub fn reset(session: &mut Session, _: Request) -> Done {
    (session.transaction, session.tracking) = (None, None);
    (session.space, session.identity) = (Space::DEFAULT, Identity::default());
    session.is_admitted = session.front.gate.is_open_to(session.loopback);
    session.out.protocol = Protocol::Resp2;
    session.out.status("RESET");
    Ok(())
}

pub fn quit(session: &mut Session, _: Request) -> Done {
    session.is_closed = true;
    session.out.ok();
    Ok(())
}
