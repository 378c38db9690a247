//! What an administrator can do to a feed or a link. An order to one core member reaches all of them.

use covey_config::SyncScope;
use covey_core::link::{Control, Order};
use covey_core::{Ack, MAX_KEY_LEN};

use super::Links;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Feed,
    Link,
}

#[derive(Debug)]
pub enum Verb {
    Suspend(bool),
    /// What is left out returns to the settings.
    Limit {
        workers: Option<usize>,
        bandwidth: Option<u64>,
    },
    /// For links only.
    Sync {
        backfill: bool,
        prefix: Vec<u8>,
        over: SyncScope,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this member has no {kind} {name:?}; ask a core member, and see GET /v1/links for the names")]
    Unknown { kind: &'static str, name: String },
    #[error("{0}")]
    Invalid(String),
    #[error("too many syncs and backfills are waiting; let some finish first")]
    Busy,
    #[error("this member is not Ready; ask another")]
    NotReady,
}

impl Links {
    /// Returns once the connected members have the order, or have had their time. Gives the id of a sync
    /// or a backfill.
    pub async fn order(&self, subject: Subject, name: &str, verb: Verb) -> Result<Option<u64>, Refusal> {
        if !self.hub.is_ready() {
            return Err(Refusal::NotReady);
        }
        // The change must be laid over the latest control.
        self.exchange();
        let id = self.change(subject, name, verb)?;
        self.exchange();
        // A member that is slow to confirm gets the order all the same.
        let _ = self.hub.acknowledge(Ack::All, None).await;
        Ok(id)
    }

    fn change(&self, subject: Subject, name: &str, verb: Verb) -> Result<Option<u64>, Refusal> {
        let (now, board) = (self.now(), &mut self.state.lock().board);
        let unknown = |kind| Refusal::Unknown { kind, name: name.into() };
        let control = match subject {
            Subject::Feed => &mut board.feeds.get_mut(name).ok_or_else(|| unknown("feed"))?.control,
            Subject::Link => &mut board.links.get_mut(name).ok_or_else(|| unknown("link"))?.control,
        };
        match verb {
            Verb::Suspend(suspended) => {
                Control::change(control, now, |control| control.suspended = suspended)
            }
            Verb::Limit { workers, bandwidth } => {
                covey_config::check_limits(workers, bandwidth).map_err(Refusal::Invalid)?;
                let workers = workers.map(|workers| workers as u32);
                Control::change(control, now, |control| {
                    (control.workers, control.bandwidth) = (workers, bandwidth)
                });
            }
            Verb::Sync { prefix, .. } if prefix.len() > MAX_KEY_LEN => {
                return Err(Refusal::Invalid(format!("a prefix has at most {MAX_KEY_LEN} bytes")));
            }
            Verb::Sync { backfill, prefix, over } => {
                let (since, until) = match over {
                    SyncScope::Auto => {
                        return Err(Refusal::Invalid("over: auto is for the schedule; write all".into()));
                    }
                    SyncScope::All => (0, 0),
                    SyncScope::Last(span) => (now.before(span).0, 0),
                    SyncScope::Range(since, until) => (since, until),
                };
                let order = Order { backfill, prefix: prefix.into(), since, until, done: 0 };
                if !board.links.get_mut(name).is_some_and(|link| link.order(order, now)) {
                    return Err(Refusal::Busy);
                }
                return Ok(board.links[name].orders.keys().next_back().copied());
            }
        }
        Ok(None)
    }
}
