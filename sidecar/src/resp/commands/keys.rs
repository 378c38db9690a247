//! Finding and deleting keys. All of it is decided by this member's own copy.

use covey_commands::Reply;
use covey_core::{Key, MAX_KEY_LEN, Space};
use covey_resp::{Replies, Request, matches};

use super::Done;
use crate::cache::Error;
use crate::resp::arguments::{Keyword, misfit};
use crate::resp::interpreter::Interpreter;
use crate::resp::refusal::Refusal;

pub fn del(interpreter: &mut Interpreter, request: Request) -> Done {
    // The reply says how many existed. An edge that cannot find out deletes all the same.
    if interpreter.fetched.is_none() {
        interpreter.check_known(request.words(1))?;
    }
    let mut existed = 0_usize;
    for name in request.words(1) {
        match interpreter.front.cache.delete(interpreter.key(name)) {
            Ok(deleted) => {
                existed += usize::from(deleted.existed);
                interpreter.wrote(deleted.version);
            }
            Err(Error::EmptyKey | Error::KeyTooLong(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    interpreter.out.integer(existed);
    Ok(())
}

pub fn dbsize(interpreter: &mut Interpreter, _: Request) -> Done {
    let (cache, space) = (interpreter.front.cache.clone(), interpreter.space);
    match cache.count(interpreter.key(&[])) {
        Err(Error::NotHeld) => interpreter.waits.try_reply(async move {
            cache.size_upstream(space).await.map(|size| Reply::Integer(size as i64))
        }),
        size => interpreter.out.integer(size?),
    }
    Ok(())
}

pub fn keys(interpreter: &mut Interpreter, request: Request) -> Done {
    let Interpreter { front, out, memory, space, .. } = interpreter;
    let (start, pattern, mut len) = (out.unsent().len(), &request[1], 0);
    if pattern.len() > MAX_KEY_LEN {
        return Err(Refusal::Words("the pattern is longer than any key; shorten it"));
    }
    front.cache.section(*space, 0, usize::MAX, |name| {
        if matches(pattern, name) {
            memory.bulk(out, name);
            len += 1;
        }
    })?;
    let mut head = Replies::default();
    head.array(len);
    out.reserve(head.unsent().len());
    out.insert(start, &head);
    Ok(())
}

pub fn flushdb(interpreter: &mut Interpreter, request: Request) -> Done {
    flush(interpreter, request, interpreter.space.0..interpreter.space.0 + 1)
}

pub fn flushall(interpreter: &mut Interpreter, request: Request) -> Done {
    flush(interpreter, request, 0..Space::DATABASES)
}

fn flush(interpreter: &mut Interpreter, request: Request, spaces: impl Iterator<Item = u8>) -> Done {
    check_flush_mode(request, 1)?;
    for space in spaces.map(Space) {
        interpreter.front.cache.delete_prefix(Key { space, name: &[] })?;
    }
    interpreter.front.tracker.flush();
    interpreter.out.ok();
    Ok(())
}

/// There are no functions, so flushing them succeeds.
pub fn function(interpreter: &mut Interpreter, request: Request) -> Done {
    if !request[1].eq_ignore_ascii_case(b"flush") {
        return Err(misfit("function", &[], request));
    }
    check_flush_mode(request, 2)?;
    interpreter.out.ok();
    Ok(())
}

fn check_flush_mode(request: Request, index: usize) -> Done {
    let is_mode = |word| matches!(&*Keyword::of(word), b"sync" | b"async");
    if request.count() <= index + 1 && request.words(index).all(is_mode) {
        Ok(())
    } else {
        Err(Refusal::Syntax)
    }
}
