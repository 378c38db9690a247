//! Operations as the decider decides them, from their encoded form to the caller's outcome.

use std::time::Duration;

use covey_core::{Current, Decider, Stamp, Value, Write, WriterId};
use serde_json::json;

use super::*;

const NOW: Millis = Millis(1000);
const HELD: Version = Version { stamp: Stamp(7), writer: WriterId(1) };
const OLDER: Version = Version { stamp: Stamp(6), writer: WriterId(1) };

fn holding(text: &str, deadline: Option<u64>) -> Current<'_> {
    let value = Value { bytes: text.as_bytes(), content_type: None, deadline: deadline.map(Millis) };
    Current { version: Some(HELD), value: Some(value) }
}

fn decide_bytes(operation: &[u8], current: Current) -> (Result<Outcome, Error>, Option<Write>) {
    let decision = Referee { max_value_size: 32 }.decide(operation, Key::new(b"k"), current, NOW);
    let outcome = wire::Reply::decode(decision.reply).unwrap().into_outcome(None);
    assert_eq!(decision.write.is_some(), outcome.as_ref().is_ok_and(|outcome| outcome.applied));
    (outcome, decision.write)
}

fn decide(atomic: Atomic, current: Current) -> Result<Outcome, Error> {
    decide_bytes(&wire::Operation::new(&atomic, None).encode_to_vec(), current).0
}

fn result_of(action: Action, held: &str) -> Result<String, Error> {
    let outcome = decide(Atomic::new(action), holding(held, None))?;
    Ok(String::from_utf8(outcome.value.into()).unwrap())
}

fn patched(document: &str, patch: &str) -> String {
    String::from_utf8(merge::apply(document.as_bytes(), patch.as_bytes()).unwrap()).unwrap()
}

#[test]
fn conditions_tell_a_value_from_a_remembered_delete() {
    let (live, dead) = (holding("v", None), Current { version: Some(HELD), value: None });
    for (condition, expected) in [
        (Condition::Absent, [false, true, true]),
        (Condition::Present, [true, false, false]),
        (Condition::OneOf(vec![OLDER, HELD]), [true, false, false]),
        (Condition::OneOf(vec![OLDER]), [false, false, false]),
        (Condition::NoneOf(vec![HELD]), [false, true, true]),
        (Condition::NotAfter(HELD), [true, true, true]),
        (Condition::NotAfter(OLDER), [false, false, true]),
    ] {
        let applied = [live, dead, Current::default()].map(|current| {
            decide(Atomic::new(Action::Delete).when([condition.clone()]), current).unwrap().applied
        });
        assert_eq!(applied, expected, "{condition:?}");
    }
}

#[test]
fn the_previous_value_is_returned_even_when_a_condition_fails() {
    let atomic = Atomic::new(Action::Delete).when([Condition::Absent]).returning_previous();
    let previous = decide(atomic, holding("old", Some(5000))).unwrap().previous;
    let expected =
        Item { version: HELD, value: "old".into(), content_type: None, deadline: Some(Millis(5000)) };
    assert_eq!(previous, Some(expected));
}

#[test]
fn a_lifetime_for_new_keys_leaves_an_existing_deadline_alone() {
    let atomic = Atomic::new(Action::Increment(1)).expiring_if_new(Expiry::After(Duration::from_secs(1)));
    let deadlines = [Current::default(), holding("1", Some(5000)), holding("1", None)]
        .map(|current| decide(atomic.clone(), current).unwrap().deadline);
    assert_eq!(deadlines, [Some(Millis(2000)), Some(Millis(5000)), None]);
}

#[test]
fn expire_flags_count_no_deadline_as_the_latest() {
    let none = ExpireIf::default();
    for (rule, expected) in [
        (none, [true, true, true, true]),
        (ExpireIf { lasting: true, ..none }, [false, false, false, true]),
        (ExpireIf { expiring: true, ..none }, [true, true, true, false]),
        (ExpireIf { later: true, ..none }, [true, false, false, false]),
        (ExpireIf { sooner: true, ..none }, [false, false, true, true]),
    ] {
        let atomic = Atomic::new(Action::Expire(Expiry::At(Millis(3000)), rule));
        let applied = [Some(2000), Some(3000), Some(4000), None]
            .map(|deadline| decide(atomic.clone(), holding("v", deadline)).unwrap().applied);
        assert_eq!(applied, expected, "{rule:?}");
        assert!(!decide(atomic, Current::default()).unwrap().applied);
    }
}

#[test]
fn integers_have_one_spelling_and_do_not_wrap() {
    assert_eq!(result_of(Action::Increment(-43), "41"), Ok("-2".into()));
    assert_eq!(result_of(Action::Increment(1), &i64::MAX.to_string()), Err(Error::Overflow));
    for held in ["", " 1", "+1", "01", "-0", "1.0", "1\n", "9223372036854775808"] {
        assert_eq!(result_of(Action::Increment(1), held), Err(Error::NotAnInteger), "{held:?}");
    }
}

#[test]
fn floats_add_as_decimals() {
    for (held, by, sum) in [
        ("0.1", 0.2, "0.3"),
        ("10.50", 0.1, "10.6"),
        ("5.0e3", 200.0, "5200"),
        ("-0.25", 0.25, "0"),
        ("0", -0.5, "-0.5"),
        ("9007199254740993", 1.0, "9007199254740994"),
        ("1e25", 1e25, "20000000000000000000000000"),
    ] {
        assert_eq!(result_of(Action::IncrementFloat(by), held), Ok(sum.into()));
    }
    assert_eq!(result_of(Action::IncrementFloat(f64::INFINITY), "1"), Err(Error::Overflow));
    assert_eq!(result_of(Action::IncrementFloat(1.0), "nan"), Err(Error::NotAFloat));
}

#[test]
fn a_value_cannot_grow_past_the_limit() {
    assert_eq!(decide(Atomic::new(Action::Append(&[b'x'; 30])), holding("ab", None)).unwrap().len, 32);
    let refusal = result_of(Action::Append(&[b'x'; 31]), "ab");
    assert_eq!(refusal, Err(Error::ValueTooLarge { len: 33, limit: 32 }));
}

#[test]
fn an_action_or_a_condition_of_a_later_release_is_refused() {
    let (unknown_action, unknown_condition) = (b"\x78\x01".as_slice(), b"\x12\x00\x82\x01\x02\x78\x01");
    for operation in [unknown_action, unknown_condition, b"\xff"] {
        assert_eq!(decide_bytes(operation, holding("v", None)).0, Err(Error::Unsupported));
    }
}

#[test]
fn the_encoding_stays_as_released() {
    let atomic = Atomic::new(Action::Increment(-1)).when([Condition::Present]);
    let operation =
        wire::Operation::new(&atomic.expiring_if_new(Expiry::At(Millis(9))), None).encode_to_vec();
    assert_eq!(operation, b"\x18\x01\x82\x01\x02\x08\x01\x90\x01\x09\x98\x01\x01");
    let decision = Referee { max_value_size: 32 }.decide(&operation, Key::new(b"k"), holding("8", None), NOW);
    assert_eq!(decision.reply, b"\x08\x01\x10\x01\x22\x017\x30\x01".as_slice());
}

#[test]
fn a_patch_leaves_the_rest_of_the_text_as_it_was() {
    let document = "\u{feff}{\n  \"z\": 1.10,\n  \"\\u0061\": {\"x\": 1, \"y\": 2},\n  \"big\": 1e999\n}\r\n";
    let expected = "\u{feff}{\n  \"\\u0061\": {\"x\": 1, \"y\": [null]},\n  \"big\": 1e999,\"n\":{}\n}\r\n";
    assert_eq!(patched(document, r#"{"z":null,"a":{"y":[null]},"n":{"gone":null}}"#), expected);
}

#[test]
fn a_name_that_a_document_repeats_is_patched_once() {
    let document = r#"{"a":{"x":1},"b":1,"a":{"y":2},"b":2}"#;
    assert_eq!(patched(document, r#"{"a":{"z":3}}"#), r#"{"b":1,"a":{"y":2,"z":3},"b":2}"#);
    assert_eq!(patched(document, r#"{"a":null,"b":null}"#), "{}");
    let crowded = format!(r#"{{{}"a":0}}"#, r#""a":0,"#.repeat(1000));
    assert_eq!(patched(&crowded, r#"{"a":"long"}"#), r#"{"a":"long"}"#);
}

#[test]
fn a_bad_patch_is_told_from_a_value_that_is_not_json() {
    assert_eq!(result_of(Action::MergePatch(b"{}"), "plain"), Err(Error::NotJson));
    let deep = format!("{}1{}", r#"{"a":"#.repeat(10_000), "}".repeat(10_000));
    for patch in ["", "{", "{} {}", &deep] {
        assert!(matches!(merge::check(patch.as_bytes()), Err(Error::BadPatch(_))));
    }
}

#[test]
fn patches_agree_with_another_implementation() {
    use rand::prelude::*;

    fn document(random: &mut StdRng, depth: u32) -> serde_json::Value {
        match random.random_range(0..if depth == 0 { 3 } else { 8 }) {
            0 => json!(null),
            1 => json!(random.random_range(0..9)),
            2 => json!(["}", null, {"a": null}]),
            _ => (0..random.random_range(0..4))
                .map(|_| (["a", "b", "\"", "é"][random.random_range(0..4)], document(random, depth - 1)))
                .collect(),
        }
    }

    let mut random = StdRng::seed_from_u64(7386);
    for _ in 0..3000 {
        let (mut target, patch) = (document(&mut random, 3), document(&mut random, 3));
        let result = patched(&format!("{target:#}"), &patch.to_string());
        json_patch::merge(&mut target, &patch);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&result).unwrap(), target, "{patch}");
    }
}
