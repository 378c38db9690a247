//! The owner's side: what an operation does to a value. It is pure, and writes nothing unless it
//! understands the whole operation.

use std::time::Duration;

use bytes::Bytes;
use covey_core::{Current, Decider, Decision, Key, MAX_CONTENT_TYPE_LEN, Millis, Version, Write};
use prost::Message;

use super::wire::{Action, Content, ExpireIf, Lifetime, Operation, Previous, Reply, Test, Verdict, Versions};
use super::{merge, number};

#[derive(Debug)]
pub struct Referee {
    pub max_value_size: usize,
}

impl Decider for Referee {
    fn decide(&mut self, operation: &[u8], key: Key, current: Current, now: Millis) -> Decision {
        let mut reply = Reply { existed: current.value.is_some(), ..Reply::default() };
        // The limit is for applications' values.
        let limit = if key.space.is_internal() { usize::MAX } else { self.max_value_size };
        let write = Operation::decode(operation)
            .map_err(|_| Verdict::Unsupported)
            .and_then(|operation| judge(operation, current, now, limit, &mut reply));
        reply.set_verdict(write.as_ref().map_or_else(|refusal| *refusal, |_| Verdict::Applied));
        Decision { write: write.ok(), reply: reply.encode_to_vec().into() }
    }
}

fn judge(
    operation: Operation,
    current: Current,
    now: Millis,
    limit: usize,
    reply: &mut Reply,
) -> Result<Write, Verdict> {
    let action = operation.action.ok_or(Verdict::Unsupported)?;
    let tests: Option<Vec<_>> = operation.conditions.into_iter().map(|condition| condition.test).collect();
    let tests = tests.ok_or(Verdict::Unsupported)?;
    if operation.return_previous {
        reply.previous = current.version.zip(current.value).map(|(at, value)| Previous::copy(at, value));
    }
    if !tests.iter().all(|test| holds(test, current)) {
        return Err(Verdict::ConditionFailed);
    }

    let deadline = match (current.value.filter(|_| operation.keep_deadline), operation.lifetime) {
        (Some(value), _) => value.deadline,
        (None, None) => None,
        (None, Some(Lifetime::Millis(ttl))) => Some(now.after(Duration::from_millis(ttl))),
        (None, Some(Lifetime::Until(deadline))) => Some(Millis(deadline)),
    };
    reply.caller_knows_value = matches!(action, Action::MergePatch(_))
        && operation.base.is_some_and(|base| Some(base.into()) == live_version(current));
    let returns_value = !reply.caller_knows_value
        && matches!(action, Action::Increment(_) | Action::IncrementFloat(_) | Action::MergePatch(_));

    let Some(Content { bytes, content_type }) = perform(action, current, deadline, now)? else {
        return Ok(Write::Delete);
    };
    reply.len = bytes.len() as u64;
    if bytes.len() > limit {
        reply.limit = limit as u64;
        return Err(Verdict::TooLarge);
    } else if content_type.as_ref().is_some_and(|text| text.len() > MAX_CONTENT_TYPE_LEN) {
        return Err(Verdict::Unsupported);
    }
    reply.deadline = deadline.map(|deadline| deadline.0);
    if returns_value {
        reply.value = bytes.clone();
    }
    Ok(Write::Put { bytes, content_type, deadline })
}

/// What the key holds afterwards.
fn perform(
    action: Action,
    current: Current,
    deadline: Option<Millis>,
    now: Millis,
) -> Result<Option<Content>, Verdict> {
    let held = current.value.map(|value| value.bytes);
    let mut content_type = current.value.and_then(|value| value.content_type).map(Bytes::copy_from_slice);
    let bytes = match action {
        Action::Put(content) => return Ok(Some(content)),
        Action::Delete(()) => return Ok(None),
        Action::Increment(by) => number::add_integer(held.unwrap_or(b"0"), by)?.into_bytes(),
        Action::IncrementFloat(by) => number::add_float(held.unwrap_or(b"0"), by)?.into_bytes(),
        Action::Append(tail) => [held.unwrap_or_default(), &tail].concat(),
        Action::MergePatch(patch) => {
            if held.is_none() {
                content_type = Some(Bytes::from_static(b"application/json"));
            }
            merge::apply(held, &patch).map_err(|_| Verdict::NotJson)?
        }
        Action::Expire(rule) => {
            let value = current.value.filter(|value| allows(rule, value.deadline, deadline));
            let value = value.ok_or(Verdict::ConditionFailed)?;
            if deadline.is_some_and(|deadline| deadline <= now) {
                return Ok(None);
            }
            value.bytes.to_vec()
        }
    };
    Ok(Some(Content { bytes: bytes.into(), content_type }))
}

fn live_version(current: Current) -> Option<Version> {
    current.value.and(current.version)
}

fn holds(test: &Test, current: Current) -> bool {
    let lists = |list: &Versions| {
        list.versions.iter().any(|version| Some((*version).into()) == live_version(current))
    };
    match test {
        Test::Exists(wanted) => current.value.is_some() == *wanted,
        Test::OneOf(list) => lists(list),
        Test::NoneOf(list) => !lists(list),
        Test::NotAfter(limit) => current.version <= Some((*limit).into()),
    }
}

fn allows(rule: ExpireIf, old: Option<Millis>, new: Option<Millis>) -> bool {
    let end = |deadline: Option<Millis>| (deadline.is_none(), deadline);
    (!rule.lasting || old.is_none())
        && (!rule.expiring || old.is_some())
        && (!rule.later || end(new) > end(old))
        && (!rule.sooner || end(new) < end(old))
}
