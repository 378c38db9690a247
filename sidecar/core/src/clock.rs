//! The hybrid logical clock, on top of a *steady* time that follows the wall clock but never goes back.
//!
//! Were time to go back, expired values would return and new writes would lose to old ones.

use std::time::Duration;

use crate::{Millis, Now, Stamp};

/// While steady time is ahead of the wall clock it runs this much slower, so that the two meet again.
const SLEW: u32 = 1024;

#[derive(Debug, Default)]
pub(crate) struct Clock {
    steady: Duration,
    now: Now,
    last: Stamp,
}

impl Clock {
    /// The wall clock is `fraction` into its millisecond.
    pub fn advance(&mut self, now: Now, fraction: Duration) {
        // Threads read the clocks before they queue for the node, so readings can arrive out of order.
        let Some(elapsed) = now.uptime.checked_sub(self.now.uptime) else { return };
        self.steady =
            (self.steady + elapsed - elapsed / SLEW).max(Duration::from_millis(now.wall.0) + fraction);
        self.now = now;
    }

    pub fn time(&self) -> Millis {
        Millis(self.steady.as_millis() as u64)
    }

    pub fn wall(&self) -> Millis {
        self.now.wall
    }

    pub fn uptime(&self) -> Duration {
        self.now.uptime
    }

    /// A stamp above every stamp that was made or observed here.
    pub fn stamp(&mut self) -> Stamp {
        self.last = Stamp(self.last.0.saturating_add(1)).max(Stamp::within(self.steady));
        self.last
    }

    /// The present, in the order of stamps.
    pub fn latest(&self) -> Stamp {
        self.last.max(Stamp::within(self.steady))
    }

    /// The highest stamp that was made or observed here.
    pub fn last(&self) -> Stamp {
        self.last
    }

    pub fn observe(&mut self, stamp: Stamp) {
        self.last = self.last.max(stamp);
    }

    /// Goes on from the time that an earlier run had reached.
    pub fn resume(&mut self, time: Millis) {
        self.steady = self.steady.max(Duration::from_millis(time.0));
    }

    /// Returns to the wall clock. The caller must observe every stamp that it keeps.
    pub fn reset(&mut self) {
        self.steady = Duration::from_millis(self.now.wall.0);
        self.last = Stamp::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(wall: u64, uptime: u64) -> Now {
        Now { wall: Millis(wall), uptime: Duration::from_millis(uptime) }
    }

    #[test]
    fn time_and_stamps_go_on_when_the_wall_clock_is_set_back() {
        let mut clock = Clock::default();
        clock.advance(at(1_000_000, 0), Duration::ZERO);
        let before = clock.stamp();
        clock.advance(at(5_000, 2_048), Duration::ZERO);
        assert_eq!(clock.time(), Millis(1_002_046));
        assert!(clock.stamp() > before);
    }

    #[test]
    fn a_later_microsecond_beats_a_burst_of_stamps_in_the_same_millisecond() {
        let (mut busy, mut later) = (Clock::default(), Clock::default());
        busy.advance(at(1_000, 0), Duration::from_micros(998));
        later.advance(at(1_000, 0), Duration::from_micros(999));
        let stamp = later.stamp();
        assert!((0..60).all(|_| busy.stamp() < stamp));
        assert_eq!(stamp.time(), Millis(1_000));
    }

    #[test]
    fn a_stamp_follows_the_highest_one_observed() {
        let mut clock = Clock::default();
        clock.advance(at(1_000, 0), Duration::ZERO);
        clock.observe(Stamp::at(Millis(2_000)));
        assert_eq!(clock.stamp(), Stamp(Stamp::at(Millis(2_000)).0 + 1));
    }
}
