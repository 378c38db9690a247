//! Every write that a test has attempted, what was promised of it, and whether the promises were kept.
//!
//! A write without an answer may have been made or not, and at any later time. An acknowledged write is
//! *promised* until a fault comes that its `ack` does not cover.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ack {
    Local,
    Disk,
    Quorum,
    All,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub member: String,
    pub key: String,
    /// `None` for a delete. No two writes have the same value.
    pub value: Option<String>,
    pub ack: Ack,
}

#[derive(Debug)]
struct Row {
    write: Write,
    /// From the answer. Versions sort as their text does.
    version: Option<String>,
    excused: bool,
}

impl Row {
    fn promised(&self) -> Option<&str> {
        self.version.as_deref().filter(|_| !self.excused)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Ticket(usize);

/// Keys with their versions and values.
pub type State = BTreeMap<String, (String, String)>;

#[derive(Debug, Default)]
pub struct Ledger {
    rows: Vec<Row>,
}

impl Ledger {
    /// Call it before the request is sent.
    pub fn attempt(&mut self, write: Write) -> Ticket {
        self.rows.push(Row { write, version: None, excused: false });
        Ticket(self.rows.len() - 1)
    }

    pub fn acknowledged(&mut self, ticket: Ticket, version: String) {
        self.rows[ticket.0].version = Some(version);
    }

    /// One member was killed, and has kept its disk.
    pub fn crashed(&mut self, member: &str) {
        // `all` means the connected members, and there may have been none.
        self.excuse(|write| write.member == member && matches!(write.ack, Ack::Local | Ack::All));
    }

    /// All members were killed at once, and have kept their disks.
    pub fn all_crashed(&mut self) {
        self.excuse(|write| write.ack != Ack::Disk);
    }

    fn excuse(&mut self, may_be_lost: impl Fn(&Write) -> bool) {
        self.rows.iter_mut().for_each(|row| row.excused |= may_be_lost(&row.write));
    }

    /// How many writes through a member are promised.
    pub fn promises(&self, member: &str) -> usize {
        self.rows.iter().filter(|row| row.write.member == member && row.promised().is_some()).count()
    }

    /// One line for each key whose final state breaks a promise.
    pub fn check(&self, state: &State) -> Vec<String> {
        let mut stories: BTreeMap<&str, Vec<&Row>> = state.keys().map(|key| (&**key, Vec::new())).collect();
        self.rows.iter().for_each(|row| stories.entry(&row.write.key).or_default().push(row));
        let judge = |(key, story): (&str, Vec<&Row>)| {
            let found = state.get(key);
            Some(format!("{key} {}: it is {found:?} after {story:?}", breach(&story, found)?))
        };
        stories.into_iter().filter_map(judge).collect()
    }
}

fn breach(story: &[&Row], found: Option<&(String, String)>) -> Option<&'static str> {
    let promised = story.iter().filter_map(|row| row.promised()).max();
    let Some((version, value)) = found else {
        let may_have_deleted = |row: &&Row| {
            row.write.value.is_none() && (row.version.is_none() || row.version.as_deref() >= promised)
        };
        return (promised.is_some() && !story.iter().any(may_have_deleted)).then_some("is lost");
    };
    match story.iter().find(|row| row.write.value.as_ref() == Some(value)) {
        None => Some("has a value that nobody wrote"),
        Some(row) if row.version.as_ref().is_some_and(|answered| answered != version) => {
            Some("has changed its version")
        }
        Some(_) => (Some(&**version) < promised).then_some("has gone back"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A value or a delete, its ack, and the version if it was answered.
    type Step = (Option<&'static str>, Ack, Option<&'static str>);

    const OLD: Step = (Some("old"), Ack::Disk, Some("1"));
    const NEW: Step = (Some("new"), Ack::Quorum, Some("2"));

    fn ledger(story: &[Step]) -> Ledger {
        let mut ledger = Ledger::default();
        for (value, ack, version) in story {
            let write =
                Write { member: "a".into(), key: "k".into(), value: value.map(Into::into), ack: *ack };
            let ticket = ledger.attempt(write);
            version.iter().for_each(|version| ledger.acknowledged(ticket, version.to_string()));
        }
        ledger
    }

    fn verdict(ledger: &Ledger, found: Option<(&str, &str)>) -> String {
        let state = found.map(|(version, value)| ("k".into(), (version.into(), value.into())));
        let breaches = ledger.check(&state.into_iter().collect());
        breaches.first().map_or("kept", |line| line.split(':').next().unwrap()).into()
    }

    #[test]
    fn each_kind_of_broken_promise_is_caught() {
        let deleted = |version| (None, Ack::Disk, Some(version));
        for (story, found, expected) in [
            (&[OLD, NEW][..], Some(("2", "new")), "kept"),
            (&[OLD, deleted("2")], None, "kept"),
            (&[OLD, NEW], None, "k is lost"),
            (&[deleted("1"), NEW], None, "k is lost"),
            (&[OLD, NEW], Some(("1", "old")), "k has gone back"),
            (&[OLD, deleted("2")], Some(("1", "old")), "k has gone back"),
            (&[OLD, NEW], Some(("3", "old")), "k has changed its version"),
            (&[OLD], Some(("1", "other")), "k has a value that nobody wrote"),
            (&[], Some(("1", "old")), "k has a value that nobody wrote"),
        ] {
            assert_eq!(verdict(&ledger(story), found), expected, "{story:?}");
        }
    }

    #[test]
    fn a_write_without_an_answer_may_have_been_made_or_not() {
        let ledger = ledger(&[OLD, (Some("new"), Ack::Disk, None), (None, Ack::Disk, None)]);
        for found in [Some(("1", "old")), Some(("2", "new")), None] {
            assert_eq!(verdict(&ledger, found), "kept");
        }
    }

    #[test]
    fn a_crash_excuses_only_what_it_may_lose() {
        let mut ledger = ledger(&[OLD, NEW, (Some("newest"), Ack::Local, Some("3"))]);
        ledger.crashed("b");
        assert_eq!(verdict(&ledger, Some(("2", "new"))), "k has gone back");
        ledger.crashed("a");
        assert_eq!(verdict(&ledger, Some(("2", "new"))), "kept");
        assert_eq!(verdict(&ledger, Some(("1", "old"))), "k has gone back");
        ledger.all_crashed();
        assert_eq!(verdict(&ledger, Some(("1", "old"))), "kept");
        assert_eq!(verdict(&ledger, None), "k is lost");
    }
}
