//! Whether the answers to atomic operations fit one order that respects real time. It sees what clients see.
//!
//! All operations work on one counter, its twin and one lock. Each that changes anything takes the next *turn*,
//! and each answer tells the turn that it found and who took that. So the order need not be searched for.

use std::collections::BTreeMap;

use covey_core::Version;

/// Numbers the operations, from 1 on.
pub type Operation = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Increment,
    /// Takes the lock if it is free.
    Acquire,
    /// Frees the lock if it is held.
    Release,
    Read,
}

/// What an operation found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seen {
    pub turn: u64,
    pub taken_by: Operation,
    /// The turn by the twin, and whether the lock was held. A read sees the counter alone.
    pub others: Option<(u64, bool)>,
}

impl Kind {
    /// Whether the lock is held after this takes a turn. `None` if it takes none.
    pub fn outcome(self, is_held: bool) -> Option<bool> {
        match self {
            Self::Increment => Some(is_held),
            Self::Acquire => (!is_held).then_some(true),
            Self::Release => is_held.then_some(false),
            Self::Read => None,
        }
    }
}

#[derive(Debug)]
struct Record {
    kind: Kind,
    /// The latest turn that any answer had shown when it began.
    known: u64,
    /// The operations that had ended as undecided by then.
    follows: Vec<Operation>,
    /// The latest turn that it can have taken, once that is known. 0 is none.
    at_most: Option<u64>,
    turn: Option<u64>,
}

#[derive(Debug, Default)]
pub struct History {
    operations: Vec<Record>,
    /// The turn from which on it is judged. `None` while the promise does not hold.
    start: Option<u64>,
    known: u64,
    takers: BTreeMap<u64, Operation>,
    is_held: BTreeMap<u64, bool>,
    /// The version of each grant of the lock.
    tokens: BTreeMap<u64, Version>,
    undecided: Vec<Operation>,
}

impl History {
    /// Judges what follows this turn, and nothing before it.
    pub fn start_at(&mut self, turn: u64) {
        if self.start.is_none() {
            let operations = std::mem::take(&mut self.operations);
            *self = Self { operations, start: Some(turn), known: turn, ..Self::default() };
        }
    }

    pub fn suspend(&mut self) {
        self.start = None;
    }

    pub fn begin(&mut self, kind: Kind) -> Operation {
        let follows = self.undecided.clone();
        self.operations.push(Record { kind, known: self.known, follows, at_most: None, turn: None });
        self.operations.len() as Operation
    }

    fn record(&mut self, operation: Operation) -> &mut Record {
        &mut self.operations[operation as usize - 1]
    }

    /// The client was told that nothing was written.
    pub fn refuse(&mut self, operation: Operation) {
        self.limit(operation, 0);
    }

    /// The client waited for the whole timeout. Whatever is answered after that shows what became of it.
    pub fn give_up(&mut self, operation: Operation) {
        self.undecided.push(operation);
    }

    fn limit(&mut self, operation: Operation, turn: u64) {
        let (is_judged, record) = (self.start.is_some(), self.record(operation));
        record.at_most = Some(record.at_most.map_or(turn, |earlier| earlier.min(turn)));
        if let Some(taken) = record.turn.filter(|taken| is_judged && *taken > turn) {
            panic!("promise 1: operation {operation} took turn {taken}, though clients were told otherwise");
        }
    }

    pub fn answer(&mut self, operation: Operation, seen: Seen, version: Option<Version>) {
        let Some(start) = self.start else { return };
        let Record { kind, known, .. } = *self.record(operation);
        assert!(seen.turn >= known, "promise 1: {kind:?} {operation} found turn {} after {known}", seen.turn);
        if seen.turn > start {
            self.note_turn(seen.turn, seen.taken_by);
        }
        self.known = self.known.max(seen.turn);
        for earlier in std::mem::take(&mut self.record(operation).follows) {
            self.undecided.retain(|other| *other != earlier);
            self.limit(earlier, seen.turn);
        }
        let Some((twin, is_held)) = seen.others else { return };
        assert!(twin == seen.turn || seen.turn == start, "promise 2: turn {} has the twin {twin}", seen.turn);
        self.note_lock(seen.turn, is_held);
        let Some(is_held) = kind.outcome(is_held) else { return self.refuse(operation) };
        let turn = seen.turn + 1;
        self.note_turn(turn, operation);
        self.note_lock(turn, is_held);
        self.known = self.known.max(turn);
        if kind == Kind::Acquire {
            self.tokens.insert(turn, version.expect("a grant has a version"));
            assert!(self.tokens.values().is_sorted_by(|a, b| a < b), "promise 3: {:?}", self.tokens);
        }
    }

    /// What a member holds once all is at rest.
    pub fn end_at(&mut self, seen: Seen) {
        let read = self.begin(Kind::Read);
        // No decider need have been asked, so an undecided operation may yet take effect.
        self.record(read).follows.clear();
        self.answer(read, seen, None);
    }

    fn note_turn(&mut self, turn: u64, operation: Operation) {
        let taker = *self.takers.entry(turn).or_insert(operation);
        assert!(taker == operation, "promise 1: operations {taker} and {operation} both took turn {turn}");
        let record = self.record(operation);
        let taken = *record.turn.get_or_insert(turn);
        assert!(taken == turn, "promise 1: operation {operation} took turns {taken} and {turn}");
        assert!(turn > record.known, "promise 1: operation {operation} took turn {turn} before it began");
        if let Some(at_most) = record.at_most {
            self.limit(operation, at_most);
        }
    }

    fn note_lock(&mut self, turn: u64, is_held: bool) {
        let before = *self.is_held.entry(turn).or_insert(is_held);
        assert!(before == is_held, "promise 1: after turn {turn} the lock was both held and free");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged() -> History {
        let mut history = History::default();
        history.start_at(0);
        history
    }

    fn seen(turn: u64, taken_by: Operation) -> Seen {
        Seen { turn, taken_by, others: Some((turn, false)) }
    }

    #[test]
    #[should_panic(expected = "found turn 0 after 1")]
    fn a_read_may_not_miss_what_was_answered_before_it_began() {
        let mut history = judged();
        let increment = history.begin(Kind::Increment);
        history.answer(increment, seen(0, 0), None);
        let read = history.begin(Kind::Read);
        history.answer(read, seen(0, 0), None);
    }

    #[test]
    #[should_panic(expected = "were told otherwise")]
    fn an_undecided_write_may_not_surface_after_a_read_that_missed_it() {
        let mut history = judged();
        let increment = history.begin(Kind::Increment);
        history.give_up(increment);
        for found in [seen(0, 0), seen(1, increment)] {
            let read = history.begin(Kind::Read);
            history.answer(read, found, None);
        }
    }

    #[test]
    #[should_panic(expected = "promise 2")]
    fn a_decision_may_not_take_effect_in_part() {
        let mut history = judged();
        let (first, second) = (history.begin(Kind::Increment), history.begin(Kind::Increment));
        history.answer(second, Seen { others: Some((0, false)), ..seen(1, first) }, None);
    }
}
