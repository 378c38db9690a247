//! Which occasions get a span. Each kind has a pace of its own, so what is frequent can neither flood the
//! collector nor crowd out what is rare. Bootstraps and repairs have no limit.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use covey_process::otlp::variable;

use super::propagation::exporting;

const MICROS: u64 = 1_000_000;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
/// Whoever names a sampler has chosen how many requests are traced.
static OWN_SAMPLER: LazyLock<bool> = LazyLock::new(|| variable("OTEL_TRACES_SAMPLER").is_some());

static REQUESTS: Pace = Pace::per_second(100);
/// Redis commands, which belong to no caller's trace.
static COMMANDS: Pace = Pace::per_second(2);
/// Batches that carry no traced write.
pub static BATCHES: Pace = Pace::per_second(2);
/// Rounds that found the members in agreement.
pub static IDLE_ROUNDS: Pace = Pace::per_second(2);
/// A peer with a wrong clock can have thousands of batches refused in a second, all for the same reason.
pub static REFUSALS: Pace = Pace::per_second(10);

/// Admits a second's worth at once, and then its rate.
#[derive(Debug)]
pub struct Pace {
    gap: u64,
    booked_until: AtomicU64,
}

impl Pace {
    const fn per_second(rate: u64) -> Self {
        Self { gap: MICROS / rate, booked_until: AtomicU64::new(0) }
    }

    pub fn admits(&self) -> bool {
        exporting() && self.admits_at(START.elapsed().as_micros() as u64)
    }

    fn admits_at(&self, now: u64) -> bool {
        let book = |until: u64| Some(until.max(now) + self.gap).filter(|until| *until <= now + MICROS);
        self.booked_until.fetch_update(Relaxed, Relaxed, book).is_ok()
    }
}

/// Whether a request with this `traceparent` may get a span. It is cheap enough for every request.
pub fn may_trace(traceparent: &[u8]) -> bool {
    exporting() && (*OWN_SAMPLER || is_sampled(traceparent))
}

/// Whether it does get one.
pub fn sample_request(traceparent: &[u8]) -> bool {
    may_trace(traceparent) && (*OWN_SAMPLER || REQUESTS.admits())
}

/// Whether the Redis commands that have just arrived get a span.
#[inline]
pub fn sample_commands() -> bool {
    exporting() && (*OWN_SAMPLER || COMMANDS.admits())
}

/// The flag is the lowest bit of the fourth field.
fn is_sampled(traceparent: &[u8]) -> bool {
    traceparent.get(54).and_then(|digit| char::from(*digit).to_digit(16)).is_some_and(|flags| flags & 1 == 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pace_admits_a_burst_and_then_its_rate() {
        let pace = Pace::per_second(10);
        assert_eq!((0..100).filter(|_| pace.admits_at(0)).count(), 10);
        assert_eq!((1..=3000).filter(|millis| pace.admits_at(millis * 1000)).count(), 30);
    }

    #[test]
    fn only_the_sampled_flag_counts() {
        let with = |flags| format!("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-{flags}");
        assert_eq!(
            ["01", "03", "00", "02", ""].map(|flags| is_sampled(with(flags).as_bytes())),
            [true, true, false, false, false]
        );
    }
}
