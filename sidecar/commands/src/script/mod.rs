//! Lua 5.1 scripts, as Redis runs them.
//!
//! A script's text is an entry in [`SCRIPTS`], so whoever has the keyspace has the scripts. A script sees nothing
//! but its keyspace, leaves nothing behind in the engine, and is stopped once it has used up its [`Allowance`].

mod bit;
mod engine;
mod json;
mod meter;
mod msgpack;
mod packing;
mod patterns;
mod redis;

use bytes::Bytes;
use covey_core::{Key, Space, Write};
use covey_resp::Request;

use crate::arguments::{Keyword, integer, quote};
use crate::commands::Outcome;
use crate::{Context, Effect, Error, Reply};
pub use engine::Engine;
pub use meter::{Allowance, Resource};

/// The texts of scripts, by their SHA-1 in hexadecimal. The number is part of the wire and disk formats.
pub const SCRIPTS: Space = Space(Space::INTERNAL.0 + 16);

fn sha1(text: &[u8]) -> String {
    sha1_smol::Sha1::from(text).digest().to_string()
}

fn key(sha: &str) -> Key<'_> {
    Key { space: SCRIPTS, name: sha.as_bytes() }
}

fn is_stored(context: &mut Context, sha: &str) -> bool {
    context.read_key(key(sha), |text| text.is_some())
}

fn store(context: &mut Context, sha: &str, text: &[u8]) {
    let write = Write::Put { bytes: Bytes::copy_from_slice(text), content_type: None, deadline: None };
    context.keyspace.write(key(sha), write);
}

/// Lends `f` the engine, which the commands of a script then cannot reach.
fn with_engine(context: &mut Context, f: impl FnOnce(&mut Context, &mut Engine) -> Outcome) -> Outcome {
    let engine =
        context.engine.take().ok_or(Error::Words("This Redis command is not allowed from script"))?;
    let outcome = f(context, engine);
    context.engine = Some(engine);
    outcome
}

fn count_keys(request: Request) -> Result<usize, Error> {
    match usize::try_from(integer(&request[2])?) {
        Ok(keys) if keys <= request.count() - 3 => Ok(keys),
        Ok(_) => Err(Error::Words("Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::Words("Number of keys can't be negative")),
    }
}

pub(crate) fn eval(context: &mut Context, request: Request, most: Effect) -> Outcome {
    let (keys, sha) = (count_keys(request)?, sha1(&request[1]));
    with_engine(context, |context, engine| {
        engine.compile(&sha, || Ok(request[1].into()))?;
        if !is_stored(context, &sha) {
            store(context, &sha, &request[1]);
        }
        engine.run(&sha, context, request, keys, most)
    })
}

pub(crate) fn evalsha(context: &mut Context, request: Request, most: Effect) -> Outcome {
    let missing = || Error::Whole("NOSCRIPT No matching script. Please use EVAL.".into());
    let sha =
        Some(quote(&request[1]).to_ascii_lowercase()).filter(|sha| sha.len() == 40).ok_or_else(missing)?;
    let keys = count_keys(request)?;
    with_engine(context, |context, engine| {
        if !is_stored(context, &sha) {
            return Err(missing());
        }
        engine.compile(&sha, || {
            context.read_key(key(&sha), |text| Ok(text.ok_or_else(missing)?.bytes.into()))
        })?;
        engine.run(&sha, context, request, keys, most)
    })
}

pub(crate) fn script(context: &mut Context, request: Request) -> Outcome {
    with_engine(context, |context, engine| match (&*Keyword::of(&request[1]), request.count()) {
        (b"load", 3) => {
            let sha = sha1(&request[2]);
            engine.compile(&sha, || Ok(request[2].into()))?;
            store(context, &sha, &request[2]);
            Ok(Reply::Bulk(sha.into()))
        }
        (b"exists", 3..) => {
            let found = request.words(2).map(|sha| is_stored(context, &quote(sha).to_ascii_lowercase()));
            Ok(Reply::Array(found.map(Reply::flag).collect()))
        }
        (b"flush", 2 | 3) => {
            if !matches!(&*Keyword::of(request.get(2).unwrap_or(b"sync")), b"sync" | b"async") {
                return Err(Error::Words("SCRIPT FLUSH only support SYNC|ASYNC option"));
            }
            let mut names = crate::Strings::default();
            context.keyspace.names(SCRIPTS, 0, usize::MAX, &mut |name| names.push(name));
            names.iter().for_each(|name| context.keyspace.write(Key { space: SCRIPTS, name }, Write::Delete));
            Ok(Reply::OK)
        }
        // No script holds up the others, and each ends by itself.
        (b"kill", 2) => Err(Error::Whole("NOTBUSY No scripts in execution right now.".into())),
        (known @ (b"load" | b"exists" | b"flush" | b"kill"), _) => {
            Err(Error::Arity(format!("script|{}", quote(known))))
        }
        _ => Err(Error::Whole(format!("ERR unknown subcommand '{}'. Try SCRIPT HELP.", quote(&request[1])))),
    })
}
