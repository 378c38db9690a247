//! The decider's side: what an operation does to a value. It is pure, and writes nothing unless it
//! understands the whole operation.

use std::time::Duration;

use bytes::Bytes;
use covey_commands::number::{self, BadSum};
use covey_core::{
    Current, Decider, Decision, Editor, Key, MAX_CONTENT_TYPE_LEN, Millis, Transaction, Version, Write,
};
use prost::Message;

use super::merge;
use super::wire::{Action, Content, ExpireIf, Lifetime, Operation, Previous, Reply, Test, Verdict, Versions};
use crate::cache::records::LEASES;

#[derive(Debug)]
pub struct Referee {
    pub max_value_size: usize,
}

impl Decider for Referee {
    fn decide(&mut self, operation: &[u8], key: Key, current: Current, now: Millis) -> Decision {
        self.rule(decode(operation), key, current, now)
    }

    fn transact(&mut self, operation: &[u8], key: Key, transaction: &mut Transaction) -> Bytes {
        let (mut operation, now) = (decode(operation), transaction.now());
        for test in operation.conditions.iter_mut().flat_map(|condition| &mut condition.test) {
            // A delete since then may have been forgotten.
            if matches!(test, Test::NotAfter(lease) if !transaction.is_open((*lease).into())) {
                *test = Test::OneOf(Versions::default());
            }
        }
        let decision = transaction.read(key, |current| self.rule(operation, key, current, now));
        let lease_ends = match decision.write {
            Some(Write::Put { deadline, .. }) if key.space == LEASES => deadline,
            _ => None,
        };
        let (reply, version) = transaction.carry_out(key, decision);
        if let Some((lease, deadline)) = version.zip(lease_ends) {
            transaction.keep_open(lease, deadline);
        }
        reply
    }
}

/// What cannot be decoded has no action, and is refused for that.
fn decode(operation: &[u8]) -> Operation {
    Operation::decode(operation).unwrap_or_default()
}

impl Referee {
    fn rule(&self, operation: Operation, key: Key, current: Current, now: Millis) -> Decision {
        let mut reply = Reply { existed: current.value.is_some(), ..Reply::default() };
        // The limit is for applications' values.
        let limit = if key.space.is_internal() { usize::MAX } else { self.max_value_size };
        let after = operation.after.and_then(|after| current.version.max(Some(after.into())));
        let everywhere = operation.everywhere;
        let write = judge(operation, current, now, limit, &mut reply);
        reply.set_verdict(write.as_ref().map_or_else(|refusal| *refusal, |_| Verdict::Applied));
        Decision { write: write.ok(), reply: reply.encode_to_vec().into(), after, everywhere }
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
    let reads_value = operation.return_previous
        || !matches!(action, Action::Put(_) | Action::Delete(()) | Action::Expire(_));
    if reads_value && current.value.is_some_and(|value| value.is_collection()) {
        return Err(Verdict::WrongType);
    } else if operation.return_previous {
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

    let write = perform(action, current, deadline, now)?;
    let (len, content_type) = match &write {
        Write::Delete => return Ok(write),
        Write::Put { bytes, content_type, .. } => (bytes.len(), content_type),
        Write::Edit { edit, content_type, .. } => (edit.result_len(), content_type),
    };
    reply.len = len as u64;
    if len > limit {
        reply.limit = limit as u64;
        return Err(Verdict::TooLarge);
    } else if content_type.as_ref().is_some_and(|text| text.len() > MAX_CONTENT_TYPE_LEN) {
        return Err(Verdict::Unsupported);
    }
    reply.deadline = deadline.map(|deadline| deadline.0);
    reply.value = match (&write, current.value) {
        (Write::Put { bytes, .. }, _) if returns_value => bytes.clone(),
        (Write::Edit { edit, .. }, Some(held)) if returns_value => {
            edit.apply(held.bytes).unwrap_or_default().into()
        }
        _ => Bytes::new(),
    };
    Ok(write)
}

fn perform(
    action: Action,
    current: Current,
    deadline: Option<Millis>,
    now: Millis,
) -> Result<Write, Verdict> {
    let held = current.value.map(|value| value.bytes);
    let content_type = || current.value.and_then(|value| value.content_type).map(Bytes::copy_from_slice);
    let put = |bytes: Bytes| Write::Put { bytes, content_type: content_type(), deadline };
    let edited = |edit| Write::Edit { edit, content_type: content_type(), deadline };
    let extended = |held: &[u8], tail: &[u8]| {
        let mut editor = Editor::new(held);
        editor.push(held);
        editor.push(tail);
        edited(editor.finish())
    };
    Ok(match (action, current.value) {
        (Action::Put(Content { bytes, content_type }), _) => Write::Put { bytes, content_type, deadline },
        (Action::Delete(()), _) => Write::Delete,
        (Action::Increment(by), _) => {
            let sum = number::add_integer(held.unwrap_or(b"0"), by);
            put(sum.map_err(|bad| refusal(bad, Verdict::NotAnInteger))?.to_string().into())
        }
        (Action::IncrementFloat(by), _) => {
            let sum = number::add_float(held.unwrap_or(b"0"), by);
            put(sum.map_err(|bad| refusal(bad, Verdict::NotAFloat))?.into())
        }
        (Action::Append(tail), None) => put(tail),
        (Action::Append(tail), Some(held)) => extended(held.bytes, &tail),
        (Action::MergePatch(patch), None) => Write::Put {
            bytes: merge::apply(merge::EMPTY, &patch).map_err(|_| Verdict::NotJson)?.into(),
            content_type: Some(Bytes::from_static(b"application/json")),
            deadline,
        },
        (Action::MergePatch(patch), Some(held)) => {
            edited(merge::edit(held.bytes, &patch).map_err(|_| Verdict::NotJson)?)
        }
        (Action::Expire(rule), Some(held)) if allows(rule, held.deadline, deadline) => {
            if deadline.is_some_and(|deadline| deadline <= now) {
                Write::Delete
            } else {
                extended(held.bytes, &[])
            }
        }
        (Action::Expire(_), _) => return Err(Verdict::ConditionFailed),
    })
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

fn refusal(bad: BadSum, not_a_number: Verdict) -> Verdict {
    if bad == BadSum::Overflow { Verdict::Overflow } else { not_a_number }
}

fn allows(
    ExpireIf { lasting, expiring, later, sooner }: ExpireIf,
    old: Option<Millis>,
    new: Option<Millis>,
) -> bool {
    super::ExpireIf { lasting, expiring, later, sooner }.allows(old, new)
}
