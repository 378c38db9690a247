//! The atomic operations that simulated clients send, as bytes, and what the decider does with each.

use std::time::Duration;

use bytes::{Buf, Bytes};
use covey_core::{Current, Decider, Decision, Editor, Key, Millis, Node, Transaction, Value, Write};

use crate::history::{Kind, Operation, Seen};

pub const COUNTER: &str = "counter";
const TWIN: &str = "twin";
pub const LOCK: &str = "lock";

pub const CREATE: &[u8] = b"create";
pub const PATCH: &[u8] = b"patch";
pub const RENEW: &[u8] = b"renew";
const RENEWAL: Duration = Duration::from_hours(1);

const KINDS: [Kind; 3] = [Kind::Increment, Kind::Acquire, Kind::Release];

#[derive(Debug)]
pub struct Operations;

pub fn encode(kind: Kind, operation: Operation) -> Bytes {
    numbers(&[KINDS.iter().position(|other| *other == kind).expect("a read is not sent") as u64, operation])
}

pub fn decode(mut reply: Bytes) -> Seen {
    let [turn, taken_by, twin, is_held] = std::array::from_fn(|_| reply.get_u64());
    Seen { turn, taken_by, others: Some((twin, is_held == 1)) }
}

/// What a member's own copy shows of the counter, and if `all` of the twin and the lock too.
pub fn read(node: &Node, all: bool) -> Seen {
    let value = |key: &str| node.with_entry(name(key), |entry| entry?.body.value().map(turn_of));
    let (turn, taken_by) = value(COUNTER).unwrap_or_default();
    Seen { turn, taken_by, others: all.then(|| (value(TWIN).unwrap_or_default().0, value(LOCK).is_some())) }
}

fn name(key: &str) -> Key<'_> {
    Key::new(key.as_bytes())
}

fn numbers(numbers: &[u64]) -> Bytes {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

fn turn_of(Value { mut bytes, .. }: Value) -> (u64, Operation) {
    (bytes.get_u64(), bytes.get_u64())
}

fn put(bytes: Bytes) -> Write {
    Write::Put { bytes, content_type: None, deadline: None }
}

impl Decider for Operations {
    fn decide(&mut self, operation: &[u8], _: Key, current: Current, now: Millis) -> Decision {
        let write = match (operation, current.value) {
            (CREATE, None) => put(numbers(&[now.0, 0])),
            (PATCH | RENEW, Some(value)) => edit(operation, value, now),
            _ => return Decision::default(),
        };
        let after = current.version.filter(|_| operation == RENEW);
        Decision { write: Some(write), reply: Bytes::from_static(b"done"), after, everywhere: false }
    }

    fn transact(&mut self, mut operation: &[u8], key: Key, transaction: &mut Transaction) -> Bytes {
        if [CREATE, PATCH, RENEW].contains(&operation) {
            return transaction.decide_with(self, operation, key);
        }
        let (kind, operation) = (KINDS[operation.get_u64() as usize], operation.get_u64());
        let value = |key| transaction.read(name(key), |current| current.value.map(turn_of));
        let (turn, taken_by) = value(COUNTER).unwrap_or_default();
        let (twin, is_held) = (value(TWIN).unwrap_or_default().0, value(LOCK).is_some());
        if let Some(will_be_held) = kind.outcome(is_held) {
            let next = numbers(&[turn + 1, operation]);
            transaction.write(name(COUNTER), put(next.clone()));
            if will_be_held != is_held {
                transaction.write(name(LOCK), if will_be_held { put(next.clone()) } else { Write::Delete });
            }
            transaction.write(name(TWIN), put(next));
        }
        numbers(&[turn, taken_by, twin, is_held.into()])
    }
}

fn edit(operation: &[u8], Value { bytes, mut deadline, .. }: Value, now: Millis) -> Write {
    let mut editor = Editor::new(bytes);
    if operation == PATCH {
        let (head, tail) = bytes.split_at(now.0 as usize % bytes.len());
        for part in [head, &now.0.to_le_bytes(), &tail[tail.len().min(7)..]] {
            editor.push(part);
        }
    } else {
        editor.push(bytes);
        deadline = Some(now.after(RENEWAL));
    }
    Write::Edit { edit: editor.finish(), content_type: None, deadline }
}
