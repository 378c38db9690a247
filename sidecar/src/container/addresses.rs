//! A limit on the address space or on the data segment, as the limit on memory that it amounts to.
//!
//! Addresses are taken in large pieces and not always given back. So the member sets some aside for the ends of
//! those pieces, and plans to fill only half of the rest.

use covey_config::format_size;

use super::cgroup::Level;

const MIB: usize = 1 << 20;
/// For the unused end of each row of the store, of the allocator's arena, and for later threads' stacks.
const SLACK: usize = 320 * MIB;
const LEAST_MEMORY: usize = 32 * MIB;

#[derive(Debug, thiserror::Error)]
#[error(
    "the address space is limited to {limit}, and a member needs {needed}; raise the limit (ulimit -v and -d)"
)]
pub struct TooFewAddresses {
    limit: String,
    needed: String,
}

#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    memory: usize,
}

impl Addresses {
    /// `None` without a limit.
    pub fn find() -> Result<Option<Self>, TooFewAddresses> {
        let Some(limit) = crate::allocator::address_limit() else { return Ok(None) };
        let taken = status("VmSize:").unwrap_or(0) + SLACK;
        match limit.saturating_sub(taken) / 2 {
            ..LEAST_MEMORY => {
                let show = |bytes: usize| format_size(bytes.next_multiple_of(MIB) as u64);
                Err(TooFewAddresses { limit: show(limit), needed: show(taken + 2 * LEAST_MEMORY) })
            }
            memory => Ok(Some(Self { memory: memory / MIB * MIB })),
        }
    }

    pub fn level(self) -> Option<Level> {
        Some(Level { limit: self.memory, lasting: status("RssAnon:")?, passing: 0 })
    }
}

fn status(field: &str) -> Option<usize> {
    let text = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = text.lines().find_map(|line| line.strip_prefix(field))?.trim().strip_suffix(" kB")?;
    Some(kibibytes.parse::<usize>().ok()? << 10)
}
