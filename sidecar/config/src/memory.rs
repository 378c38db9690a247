//! The memory that a member needs: the program, the store and the buffers.

use crate::settings::{AllSettings, CopyKind};

const MIB: u64 = 1 << 20;
/// What an idle member takes, with room for its threads, certificates and telemetry.
pub const PROGRAM_MEMORY: u64 = 16 * MIB;

impl AllSettings {
    /// The most that the store keeps resident: `max_memory`, and the gaps between its entries.
    pub fn store_memory(&self) -> u64 {
        self.max_memory.saturating_add((self.max_memory / 10).max(4 * MIB))
    }

    /// The size of the budget for all buffers. By default one client can have a quarter of `max_memory`, as far as
    /// the container has room.
    pub fn buffer_memory(&self) -> u64 {
        self.max_buffer_memory.unwrap_or(self.assured_buffer_memory().max(self.max_memory / 100 * 39))
    }

    /// What a container is sized for. By default the part that clients cannot take holds the largest value about
    /// four times: twice on its way to the disk, and on its way from one peer and to another. A hot edge has no
    /// disk and one peer, and there may be thousands of them, so it gets little more than the least.
    pub fn assured_buffer_memory(&self) -> u64 {
        self.max_buffer_memory.unwrap_or(match self.copy {
            CopyKind::Full => self.max_memory / 20 * 3 + 8 * self.largest_value().max(8 * MIB),
            CopyKind::Hot => (self.max_memory / 8).max(4 * MIB) + 5 * self.largest_value().max(2 * MIB),
        })
    }

    /// A conditional write holds its value three times, and clients may use 65% of the budget.
    pub(crate) fn least_buffer_memory(&self) -> u64 {
        5 * self.largest_value() + 4 * MIB
    }

    /// What a container must allow for a full cache with full buffers, in whole MiB.
    pub fn memory_needed(&self) -> u64 {
        let sum =
            PROGRAM_MEMORY.saturating_add(self.store_memory()).saturating_add(self.assured_buffer_memory());
        sum.div_ceil(MIB).saturating_mul(MIB)
    }

    /// A hot edge passes on values that it has no room to keep.
    fn largest_value(&self) -> u64 {
        match self.copy {
            CopyKind::Full => self.max_value_size.min(self.max_memory),
            CopyKind::Hot => self.max_value_size,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    #[test]
    fn by_default_a_container_is_a_quarter_and_80_mib_larger_than_its_cache() {
        for (max_memory, needed) in [(64, 160), (256, 400), (1024, 1360), (16_384, 20_560)] {
            let settings =
                AllSettings::from(Settings { max_memory: max_memory * MIB, ..Settings::default() });
            assert_eq!(settings.memory_needed(), needed * MIB);
        }
    }

    #[test]
    fn a_hot_edge_is_sized_by_its_own_limit_and_by_the_largest_value_that_passes_through() {
        for (max_memory, largest, needed) in
            [(32, 8, 96), (32, 1, 66), (1, 8, 65), (256, 8, 370), (32, 64, 376)]
        {
            let (max_memory, max_value_size) = (max_memory * MIB, largest * MIB);
            let mut settings =
                AllSettings::from(Settings { max_memory, max_value_size, ..Settings::default() });
            settings.copy = CopyKind::Hot;
            assert_eq!(settings.memory_needed(), needed * MIB);
            assert!(settings.assured_buffer_memory() >= settings.least_buffer_memory());
        }
    }

    #[test]
    fn by_default_clients_may_take_a_quarter_of_the_cache_size() {
        for max_memory in [64 * MIB, 256 * MIB, 1024 * MIB, 16_384 * MIB] {
            let settings = AllSettings::from(Settings { max_memory, ..Settings::default() });
            assert!(settings.buffer_memory() / 100 * 65 > max_memory / 4 + MIB / 2, "{max_memory}");
        }
    }

    #[test]
    fn the_default_budget_is_valid_for_any_size_of_value_and_a_small_one_is_named() {
        for max_value_size in [1, 8 * MIB, 100 * MIB, crate::LARGEST_VALUE] {
            let settings = Settings { max_value_size, ..Settings::default() };
            assert_eq!(settings.validate(), Ok(()));
            let settings = Settings { max_buffer_memory: Some(4 * MIB), ..settings };
            assert_eq!(settings.validate().unwrap_err().flag, "max-buffer-memory");
        }
    }
}
