//! `MULTI`, `EXEC` and `WATCH`.
//!
//! A transaction is one job, and so isolated. One that cannot be a job is *replayed*: its commands run in order,
//! as if they had just arrived.

use covey_commands::Effect;
use covey_resp::{Request, Requests};

use super::{Command, Done, find};
use crate::cache::check_key;
use crate::cache::jobs::Watched;
use crate::resp::interpreter::Interpreter;
use crate::resp::refusal::Refusal;

/// More plain writes than this are a bulk load, which would hold up the decider.
const LARGEST_PLAIN: usize = 3 << 20;

#[derive(Debug)]
pub struct Transaction {
    pub queued: Requests,
    len: usize,
    /// The strongest of its commands' effects. `None` if one of them cannot be part of a job.
    effect: Option<Effect>,
    /// A command could not be queued, so none will run.
    pub failed: bool,
}

impl Default for Transaction {
    fn default() -> Self {
        Self { queued: Requests::default(), len: 0, effect: Some(Effect::Reads), failed: false }
    }
}

#[derive(Debug, Default)]
pub struct Watches {
    keys: Vec<Watched>,
    pub bytes: usize,
}

pub fn watch(interpreter: &mut Interpreter, request: Request) -> Done {
    let limit = interpreter.front.cache.max_value_size().max(1 << 20);
    let bytes = request.words(1).map(|name| 2 * size_of::<Watched>() + name.len()).sum::<usize>();
    if interpreter.transaction.is_some() {
        return Err(Refusal::Words("WATCH inside MULTI is not allowed"));
    } else if interpreter.watches.bytes + bytes > limit {
        return Err(Refusal::Words("too many keys are watched; send UNWATCH"));
    }
    interpreter.check_known(request.words(1))?;
    interpreter.watches.bytes += bytes;
    for name in request.words(1) {
        let key = interpreter.key(name);
        if check_key(key).is_ok() {
            interpreter.watches.keys.push(interpreter.front.cache.watch_key(key)?);
        }
    }
    interpreter.out.ok();
    Ok(())
}

pub fn unwatch(interpreter: &mut Interpreter, _: Request) -> Done {
    interpreter.watches = Watches::default();
    interpreter.out.ok();
    Ok(())
}

pub fn multi(interpreter: &mut Interpreter, _: Request) -> Done {
    if interpreter.transaction.is_some() {
        return Err(Refusal::Words("MULTI calls can not be nested"));
    }
    interpreter.transaction = Some(Transaction::default());
    interpreter.out.ok();
    Ok(())
}

pub fn queue(interpreter: &mut Interpreter, command: &Command, request: Request) -> Done {
    let limit = interpreter.front.limits.request;
    if let Some(transaction) = interpreter.transaction.as_mut().filter(|transaction| !transaction.failed) {
        transaction.queued.push(request);
        transaction.len += 1;
        transaction.effect = transaction
            .effect
            .zip(command.shared)
            .map(|(effect, shared)| effect.max(shared.effect_of(request)));
        if transaction.queued.unread() > limit as usize {
            *transaction = Transaction { failed: true, ..Transaction::default() };
            return Err(Refusal::TransactionTooLong(limit));
        }
    }
    interpreter.out.status("QUEUED");
    Ok(())
}

pub fn exec(interpreter: &mut Interpreter, _: Request) -> Done {
    let Transaction { mut queued, len, effect, failed } =
        interpreter.transaction.take().ok_or(Refusal::Words("EXEC without MULTI"))?;
    let (watched, cache) = (std::mem::take(&mut interpreter.watches).keys, &interpreter.front.cache);
    queued.buffer().shrink_to_fit();
    let is_replayed = |effect: &Effect| {
        let is_bulk = *effect <= Effect::Plain && queued.unread() > LARGEST_PLAIN;
        watched.is_empty() && (is_bulk || (*effect > Effect::Reads && cache.older_member().is_some()))
    };
    match effect.filter(|effect| !is_replayed(effect)) {
        _ if failed => return Err(Refusal::Aborted),
        _ if cache.has_touched(&watched) => interpreter.out.null_array(),
        Some(effect) => {
            note_reads(interpreter, &queued);
            let job =
                interpreter.front.cache.job(queued, effect, interpreter.space, interpreter.out.protocol);
            interpreter.waits.enqueue(job.into_transaction(len, watched));
        }
        None if watched.is_empty() => {
            interpreter.out.array(len);
            interpreter.replay = Some(queued);
        }
        None => return Err(Refusal::Unwatchable),
    }
    Ok(())
}

fn note_reads(interpreter: &mut Interpreter, queued: &Requests) {
    let Some(tracking) = &mut interpreter.tracking else { return };
    let mut copy = queued.preview(usize::MAX);
    while let Ok(Some(request)) = copy.peek(&covey_resp::Limits::NONE) {
        let reads = find(&request[0]).into_iter().flat_map(|command| command.reads(request));
        tracking.note_for_job(interpreter.space, reads);
        copy.pop();
    }
}

pub fn discard(interpreter: &mut Interpreter, request: Request) -> Done {
    interpreter.transaction.take().ok_or(Refusal::Words("DISCARD without MULTI"))?;
    unwatch(interpreter, request)
}
