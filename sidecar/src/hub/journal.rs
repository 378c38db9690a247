//! The node's events as log lines: quiet when all is well, and one line for a lasting fault.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use covey_core::{Config, Event, Loss, State};
use tracing::{debug, info, warn};

/// Members that dial each other at once drop one of the two sessions, which is not worth a line.
const FLEETING: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Journal {
    connected_at: HashMap<String, Instant>,
}

impl Journal {
    pub fn note(&mut self, config: &Config, event: &Event) {
        let member = config.name.as_str();
        match event {
            Event::StateChanged(State::Joining) => info!(member, "joining"),
            Event::StateChanged(State::Ready) => info!(member, "ready"),
            Event::StateChanged(State::Leaving) => info!(member, "handing over"),
            Event::StateChanged(State::Left) => info!(member, "left the cluster"),
            Event::Connected { peer, address } => {
                if self.connected_at.insert(peer.clone(), Instant::now()).is_none() {
                    info!(member, peer, %address, "peer connected");
                }
            }
            Event::Disconnected { peer, loss } => match (self.connected_at.remove(peer), loss) {
                (_, Loss::Left) => info!(member, peer, "peer left"),
                (Some(since), Loss::Broken(_)) if since.elapsed() < FLEETING => {
                    debug!(member, peer, %loss, "peer lost")
                }
                _ => warn!(member, peer, %loss, "peer lost"),
            },
            Event::Unreachable { address, loss: loss @ Loss::Refused } => {
                info!(member, %address, %loss, "no member at an address")
            }
            Event::Unreachable { address, loss } => {
                warn!(member, %address, %loss, "cannot use the member at an address")
            }
            Event::RoundStarted { peer, bootstrap: true, .. } => {
                info!(member, peer, "pushing the cache to a joiner")
            }
            Event::Skew { peer, millis, tolerated: false } => warn!(
                member,
                peer,
                skew_ms = millis,
                "clock skew is beyond --max-clock-skew, so the writes of the member that is ahead are refused; correct the clocks"
            ),
            Event::Skew { peer, tolerated: true, .. } => {
                info!(member, peer, "clock skew is within bounds again")
            }
            Event::ClockReset => {
                warn!(member, "this member's clock had run ahead; its refused writes are dropped")
            }
            _ => {}
        }
    }
}
