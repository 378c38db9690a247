//! The node's events as log lines: quiet when all is well, and one line for a lasting fault.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use covey_core::{Config, Event, Loss, Node, State};
use tracing::{debug, info, warn};

/// Members that dial each other at once drop one of the two connections, which is not worth a line.
const FLEETING: Duration = Duration::from_secs(1);
/// A fault that comes back sooner than this is the same fault.
const CALM: Duration = Duration::from_mins(2);
/// After this many losses in a row, a peer's comings and goings are logged no more.
const FLAPPING: u32 = 3;
/// An election that is over sooner gets one line, for its result.
const ELECTION: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Trouble {
    Lost,
    Skew,
    Overflow,
}

#[derive(Debug, Default)]
pub struct Journal {
    connected_at: HashMap<String, Instant>,
    /// How often each trouble has come without a calm in between, and when last.
    runs: HashMap<(Trouble, String), (u32, Instant)>,
    /// The decider that was last logged, and since when this member has been a Ready voter that hears none.
    decider: Option<String>,
    decider_missing_since: Option<Instant>,
}

impl Journal {
    /// Returns false for an event that only looks like a failure.
    pub fn note(&mut self, config: &Config, event: &Event) -> bool {
        let member = config.name.as_str();
        match event {
            Event::StateChanged(State::Joining) => info!(member, "joining"),
            Event::StateChanged(State::Ready) => info!(member, "ready"),
            Event::StateChanged(State::Leaving) => info!(member, "handing over"),
            Event::StateChanged(State::Left) => info!(member, "left the cluster"),
            Event::Connected { peer, address } => {
                let is_new = self.connected_at.insert(peer.clone(), Instant::now()).is_none();
                if is_new && !self.is_flapping(peer) {
                    info!(member, peer, %address, "peer connected");
                }
            }
            Event::Disconnected { peer, loss } => return self.note_loss(member, peer, loss),
            Event::Unreachable { address, loss: loss @ Loss::Refused } => {
                info!(member, %address, %loss, "no member at an address")
            }
            Event::Unreachable { address, loss } => {
                warn!(member, %address, %loss, "cannot use the member at an address")
            }
            Event::RoundStarted { peer, bootstrap: true, .. } if !self.is_flapping(peer) => {
                info!(member, peer, "pushing the cache to a joiner")
            }
            Event::Skew { peer, millis, tolerated: false } if self.recur(Trouble::Skew, peer) == 1 => warn!(
                member,
                peer,
                skew_ms = millis,
                "clock skew is beyond --max-clock-skew, so the writes of the member that is ahead are refused; correct the clocks"
            ),
            Event::Skew { peer, tolerated: true, .. } if self.run(Trouble::Skew, peer) <= 1 => {
                info!(member, peer, "clock skew is within bounds again")
            }
            Event::Overflowed { peer, changes } if self.recur(Trouble::Overflow, peer) == 1 => warn!(
                member,
                peer,
                changes,
                "a peer fell off the log and is repaired instead; if it keeps happening, raise --replication-log-size"
            ),
            Event::ClockReset => {
                warn!(member, "this member's clock had run ahead; its refused writes are dropped")
            }
            _ => {}
        }
        true
    }

    /// Logs a change of the decider.
    pub fn note_decider(&mut self, node: &Node) {
        let (member, decider) = (node.config().name.as_str(), node.decider());
        let is_missing = decider.is_none() && node.config().is_voter() && node.state() == State::Ready;
        self.decider_missing_since =
            is_missing.then(|| self.decider_missing_since.unwrap_or_else(Instant::now));
        if decider.is_some() && decider != self.decider.as_deref() {
            info!(member, decider, "atomic writes have a new decider");
            self.decider = decider.map(String::from);
        } else if self.decider_missing().is_some_and(|span| span > ELECTION) && self.decider.take().is_some()
        {
            info!(member, "this member hears no decider");
        }
    }

    pub fn decider_missing(&self) -> Option<Duration> {
        self.decider_missing_since.map(|since| since.elapsed())
    }

    fn note_loss(&mut self, member: &str, peer: &str, loss: &Loss) -> bool {
        let since = self.connected_at.remove(peer);
        if *loss == Loss::Left {
            info!(member, peer, "peer left");
            return false;
        }
        let fleeting =
            matches!(loss, Loss::Broken(_)) && since.is_some_and(|since| since.elapsed() < FLEETING);
        let run = self.recur(Trouble::Lost, peer);
        if run == FLAPPING {
            warn!(member, peer, %loss, "peer lost again and again; covey_peer_errors_total counts from here on");
        } else if run > FLAPPING || fleeting {
            debug!(member, peer, %loss, "peer lost");
        } else {
            warn!(member, peer, %loss, "peer lost");
        }
        run >= FLAPPING || !fleeting
    }

    fn is_flapping(&self, peer: &str) -> bool {
        self.run(Trouble::Lost, peer) >= FLAPPING
    }

    fn run(&self, trouble: Trouble, peer: &str) -> u32 {
        let run = self.runs.get(&(trouble, peer.to_owned()));
        run.filter(|(_, last)| last.elapsed() < CALM).map_or(0, |(count, _)| *count)
    }

    /// Notes a trouble, and gives its place in the current run.
    fn recur(&mut self, trouble: Trouble, peer: &str) -> u32 {
        let (count, now) = (self.run(trouble, peer).saturating_add(1), Instant::now());
        self.runs.retain(|_, (_, last)| now - *last < CALM);
        self.runs.insert((trouble, peer.to_owned()), (count, now));
        count
    }
}
