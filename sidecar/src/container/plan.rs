//! How a container's memory is divided between the store and the buffers. It reads no file and no clock.
//!
//! What is cheapest to lose goes first. Buffers give way before the store, since a refused request can be
//! sent again, while an eviction takes a key from every member.

use covey_config::{AllSettings, CopyKind, PROGRAM_MEMORY};

use super::cgroup::Level;
use crate::budget::Held;

/// What the buffers have at the least, so that small requests are always answered.
const LEAST_BUFFERS: usize = 4 << 20;
/// The lowest `max_memory`.
const LEAST_STORE: usize = 1 << 20;

/// The most that the store and the buffers may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub store: usize,
    pub buffers: usize,
    /// The container is within its margin of the limit.
    pub pressed: bool,
}

#[derive(Debug)]
pub struct Planner {
    max_memory: usize,
    /// What the store leaves free in a container that is large enough.
    reserve: usize,
}

impl Planner {
    pub fn new(settings: &AllSettings) -> Self {
        // It serves the largest value, and does not grow with the cache.
        let most = match settings.copy {
            CopyKind::Full => settings.buffer_memory(),
            CopyKind::Hot => settings.assured_buffer_memory() / 10 * 9,
        };
        let reserve = most.min(6 * settings.max_value_size.max(8 << 20));
        Self { max_memory: settings.max_memory as usize, reserve: reserve as usize }
    }

    /// The plan that keeps within every limit. `is_stuck` says that the container has been pressed for so long
    /// that clients have given up all the buffers that they will.
    pub fn plan(&self, levels: &[Level], store: usize, buffers: Held, is_stuck: bool) -> Plan {
        let free = Plan { store: self.max_memory, buffers: usize::MAX, pressed: false };
        levels.iter().map(|level| self.within(level, store, buffers, is_stuck)).fold(free, |all, one| Plan {
            store: all.store.min(one.store),
            buffers: all.buffers.min(one.buffers),
            pressed: all.pressed || one.pressed,
        })
    }

    fn within(&self, level: &Level, store: usize, buffers: Held, is_stuck: bool) -> Plan {
        let reserve = self.reserve.min(level.limit / 4);
        // For what grows between two looks, and for the pages of the program's code.
        let margin = reserve / 3;
        let mark = level.limit - margin;

        let others = level.lasting.saturating_sub(store + buffers.total);
        let mut fits = mark.saturating_sub(others + (reserve - margin).max(buffers.own));
        if is_stuck && level.used() > level.limit - margin / 2 {
            fits = fits.min(store.saturating_sub(level.used() - mark));
        }
        // If other processes take more than this, the cache is better off losing one member than its keys.
        let alone = (level.limit - reserve).saturating_sub(PROGRAM_MEMORY as usize).min(self.max_memory);
        Plan {
            store: fits.max(alone / 2).max(LEAST_STORE),
            buffers: (buffers.total + mark).saturating_sub(level.used()).max(LEAST_BUFFERS),
            pressed: level.used() > mark,
        }
    }
}

#[cfg(test)]
mod tests {
    use covey_config::Settings;

    use super::*;

    const MIB: usize = 1 << 20;

    /// For the default settings, all in MiB. `others` is what neither the store nor the buffers count.
    fn plan(
        limit: usize,
        [store, buffers, others, passing]: [usize; 4],
        is_stuck: bool,
    ) -> (usize, usize, bool) {
        let level =
            Level { limit: limit * MIB, lasting: (store + buffers + others) * MIB, passing: passing * MIB };
        let held = Held { total: buffers * MIB, own: 0 };
        let plan = Planner::new(&Settings::default().into()).plan(&[level], store * MIB, held, is_stuck);
        (plan.store / MIB, plan.buffers / MIB, plan.pressed)
    }

    #[test]
    fn a_container_of_the_size_that_the_settings_need_never_costs_a_key() {
        let sizes = [1, 16, 32, 64, 256, 1024, 65_536];
        let members = [(CopyKind::Full, 8 << 20), (CopyKind::Hot, 8 << 20), (CopyKind::Hot, 1 << 10)];
        for (mebibytes, (copy, max_value_size)) in
            sizes.into_iter().flat_map(|size| members.map(|member| (size, member)))
        {
            let mut settings = AllSettings::from(Settings {
                max_memory: mebibytes << 20,
                max_value_size,
                ..Settings::default()
            });
            settings.copy = copy;
            let buffers = Held { total: settings.assured_buffer_memory() as usize / 10 * 7, own: 0 };
            let lasting = (PROGRAM_MEMORY + settings.store_memory()) as usize + buffers.total;
            let level = Level { limit: settings.memory_needed() as usize, lasting, passing: 0 };
            let plan = Planner::new(&settings).plan(&[level], settings.max_memory as usize, buffers, true);
            assert_eq!(plan.store as u64, settings.max_memory);
        }
    }

    #[test]
    fn beside_a_full_store_the_buffers_get_no_more_than_the_container_is_sized_for() {
        let settings = AllSettings::from(Settings { max_memory: 1 << 30, ..Settings::default() });
        let lasting = (PROGRAM_MEMORY + settings.store_memory()) as usize;
        let level = Level { limit: settings.memory_needed() as usize, lasting, passing: 0 };
        let plan = Planner::new(&settings).plan(&[level], 1 << 30, Held { total: 0, own: 0 }, false);
        assert!(settings.assured_buffer_memory() < settings.buffer_memory());
        assert!(plan.store == 1 << 30 && plan.buffers as u64 <= settings.assured_buffer_memory(), "{plan:?}");
    }

    #[test]
    fn in_a_small_container_the_store_stops_at_what_fits_however_full_it_is_now() {
        assert_eq!(plan(200, [0, 0, 10, 0], false), (142, 174, false));
        assert_eq!(plan(200, [142, 0, 10, 0], false), (142, 32, false));
    }

    #[test]
    fn sockets_cost_buffers_first_and_keys_only_when_that_does_not_help() {
        assert_eq!(plan(384, [256, 60, 20, 42], false), (256, 50, true));
        assert_eq!(plan(384, [256, 0, 20, 96], true), (256, 4, true));
        assert_eq!(plan(384, [256, 0, 20, 102], true), (246, 4, true));
    }

    #[test]
    fn other_processes_can_take_half_of_the_cache_and_no_more() {
        assert_eq!(plan(1024, [256, 0, 760, 0], false).0, 216);
        assert_eq!(plan(1024, [128, 0, 890, 0], true).0, 128);
    }
}
