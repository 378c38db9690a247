//! How far a floor may rise, if a write that a majority has confirmed must never be buried.
//!
//! The rule: a member forgets a dead entry only when it has a *gate* at its stamp. It gets one by collecting all
//! that a majority holds after each of them has *closed* the time up to there, or all that a member with a gate
//! holds. A write from closed time is late, and the word of a member that got it late does not count.
//!
//! Three voters hold two keys of one bucket. A client puts the first key, and another deletes either, with a
//! higher stamp. Clocks may differ by any amount, any member may be cut off from any other for any time, and one
//! may restart empty. Edges, leases and the decider's proposals are left out.

use stateright::{Model, Property};

use crate::{Set, assert_sound, breaks};

const VOTERS: usize = 3;
/// The key that is put.
const KEY: usize = 0;

const CONFIRMED_STAYS: &str = "a confirmed write is not buried";
const NOTHING_RETURNS: &str = "a deleted value does not come back";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    /// A member forgets whenever it is full.
    Ungated,
    /// A member confirms a write from time that it has closed.
    ConfirmsLate,
    /// The writer goes on waiting for a value that it has seen buried.
    ConfirmsWhatWasBuried,
    /// What was collected from a member counts though that one closed only afterwards.
    CollectsBeforeClosing,
    /// A stream counts though it leaves out what came from a third member.
    CountsStreamsThatDoNotRelay,
    /// A member that has restarted counts once any one other member has filled it.
    RecoversFromOne,
    /// It does not learn again what had been closed.
    ForgetsWhatWasClosed,
    NoFloor,
}

struct Floors(Option<Flaw>);

/// The greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Entry {
    Value,
    /// The value, buried.
    Grave,
    Delete,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Member {
    entries: [Option<Entry>; 2],
    /// These three are about the stamp of the delete.
    has_floor: bool,
    has_gate: bool,
    has_closed: bool,
    is_late: bool,
    has_seen_burial: bool,
    /// The members that had closed when they handed over all that they held.
    collected: Set,
    /// After a restart, the members that have filled it so far.
    filled_by: Option<Set>,
    /// It has forgotten a delete of [`KEY`]. Only the checker knows this.
    has_forgotten_the_key: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Put {
    #[default]
    Unwritten,
    /// For the members that have vouched for it, whatever they did with the entry.
    Waiting(Set),
    Confirmed,
    Unconfirmed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    members: [Member; VOTERS],
    put: Put,
    deleted: Option<usize>,
    has_restarted: bool,
    /// A floor has ended the value on some member.
    was_buried: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    /// At member 0, which stands for any.
    Put,
    Delete {
        at: usize,
        key: usize,
    },
    Close(usize),
    /// A deep round, and the barriers behind it.
    Sync {
        from: usize,
        to: usize,
    },
    Forget {
        at: usize,
        key: usize,
    },
    Restart(usize),
}

impl State {
    fn merge(&mut self, at: usize, key: usize, mut entry: Entry) {
        let member = &mut self.members[at];
        if member.entries[key] >= Some(entry) {
            return;
        }
        member.is_late |= member.has_closed && entry != Entry::Delete;
        member.has_seen_burial |= entry == Entry::Grave;
        if member.has_floor && member.entries[key] != Some(Entry::Value) {
            if entry != Entry::Value {
                return;
            }
            (entry, self.was_buried) = (Entry::Grave, true);
        }
        member.entries[key] = Some(entry);
    }
}

impl Floors {
    fn has(&self, flaw: Flaw) -> bool {
        self.0 == Some(flaw)
    }

    fn hand_over(&self, state: &mut State, from: usize, to: usize) {
        let sender = state.members[from];
        for (key, offered) in sender.entries.into_iter().enumerate() {
            match (offered, state.members[to].entries[key]) {
                (Some(Entry::Value), _) if self.has(Flaw::CountsStreamsThatDoNotRelay) && from != 0 => {}
                (Some(entry), _) => state.merge(to, key, entry),
                // The sender lacks this value and its floor covers it, so it may have forgotten a delete.
                (None, Some(Entry::Value)) if sender.has_floor => {
                    state.merge(to, key, Entry::Grave);
                    state.was_buried = true;
                }
                (None, _) => {}
            }
        }
    }

    fn sync(&self, state: &mut State, from: usize, to: usize) {
        self.hand_over(state, from, to);
        let (sender, receiver) = (state.members[from], &mut state.members[to]);
        receiver.has_floor |= sender.has_floor;
        if let Some(filled_by) = receiver.filled_by {
            let had_closed = sender.has_closed && !self.has(Flaw::ForgetsWhatWasClosed);
            (receiver.has_closed, receiver.is_late) =
                (receiver.has_closed | had_closed, receiver.is_late | had_closed);
            receiver.filled_by = Some(filled_by.with(Set::of(from)))
                .filter(|filled_by| !filled_by.is_majority_of(VOTERS) && !self.has(Flaw::RecoversFromOne));
            return;
        }
        if receiver.has_closed && (sender.has_closed || self.has(Flaw::CollectsBeforeClosing)) {
            receiver.collected = receiver.collected.with(Set::of(from));
        }
        receiver.has_gate |= sender.has_gate || receiver.collected.with(Set::of(to)).is_majority_of(VOTERS);
        receiver.has_closed |= receiver.has_gate || receiver.has_floor;
        let vouches = (!receiver.is_late || self.has(Flaw::ConfirmsLate))
            && (!sender.has_seen_burial || self.has(Flaw::ConfirmsWhatWasBuried));
        if let Put::Waiting(vouchers) = state.put
            && from == 0
            && vouches
        {
            let vouchers = vouchers.with(Set::of(to));
            state.put = if vouchers.is_majority_of(VOTERS) { Put::Confirmed } else { Put::Waiting(vouchers) };
        }
    }
}

impl Model for Floors {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for (at, member) in state.members.iter().enumerate().filter(|(_, member)| member.filled_by.is_none())
        {
            // A member that has seen the higher stamp would date the put above it.
            let is_behind = !member.has_closed && member.entries == [None; 2];
            actions.extend((at == 0 && state.put == Put::Unwritten && is_behind).then_some(Action::Put));
            actions.extend((0..2).filter(|_| state.deleted.is_none()).map(|key| Action::Delete { at, key }));
            actions.extend(state.deleted.map(|_| Action::Close(at)));
            actions.extend((0..VOTERS).filter(|to| *to != at).map(|to| Action::Sync { from: at, to }));
            actions.extend((!state.has_restarted).then_some(Action::Restart(at)));
            if member.has_gate || self.has(Flaw::Ungated) {
                let dead = (0..2).filter(|key| member.entries[*key] > Some(Entry::Value));
                actions.extend(dead.map(|key| Action::Forget { at, key }));
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut state = state.clone();
        match action {
            Action::Put => {
                (state.members[0].entries[KEY], state.put) = (Some(Entry::Value), Put::Waiting(Set::of(0)))
            }
            Action::Delete { at, key } => {
                (state.members[at].entries[key], state.deleted) = (Some(Entry::Delete), Some(key))
            }
            Action::Close(at) => state.members[at].has_closed = true,
            Action::Sync { from, to } => self.sync(&mut state, from, to),
            Action::Forget { at, key } => {
                let member = &mut state.members[at];
                member.entries[key] = None;
                member.has_forgotten_the_key |= key == KEY;
                member.has_floor |= !self.has(Flaw::NoFloor);
            }
            Action::Restart(at) => {
                state.members[at] = Member { filled_by: Some(Set::default()), ..Member::default() };
                state.has_restarted = true;
                if at == 0 && matches!(state.put, Put::Waiting(_)) {
                    state.put = Put::Unconfirmed;
                }
            }
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(CONFIRMED_STAYS, |_, state: &State| {
                !(state.put == Put::Confirmed && state.was_buried && state.deleted != Some(KEY))
            }),
            Property::always(NOTHING_RETURNS, |_, state: &State| {
                let has_it_back = |member: &Member| {
                    member.has_forgotten_the_key && member.entries[KEY] == Some(Entry::Value)
                };
                !state.members.iter().any(has_it_back)
            }),
            Property::sometimes("a floor passes a confirmed write", |_, state: &State| {
                let passes = |member: &Member| member.has_floor && member.entries[KEY] == Some(Entry::Value);
                state.put == Put::Confirmed && state.members.iter().all(passes)
            }),
            Property::sometimes("the cut-off side pays", |_, state: &State| {
                state.put != Put::Confirmed && state.was_buried && state.deleted != Some(KEY)
            }),
        ]
    }
}

#[test]
fn a_gated_floor_buries_no_confirmed_write_and_lets_nothing_return() {
    assert_sound(Floors(None));
}

#[test]
fn each_flaw_in_the_gate_buries_a_confirmed_write() {
    use Flaw::*;
    for flaw in [
        Ungated,
        ConfirmsLate,
        ConfirmsWhatWasBuried,
        CollectsBeforeClosing,
        CountsStreamsThatDoNotRelay,
        RecoversFromOne,
        ForgetsWhatWasClosed,
    ] {
        print!("{flaw:?}: ");
        assert!(breaks(Floors(Some(flaw)), CONFIRMED_STAYS));
    }
}

#[test]
fn forgetting_without_a_floor_lets_a_value_return() {
    assert!(breaks(Floors(Some(Flaw::NoFloor)), NOTHING_RETURNS));
}
