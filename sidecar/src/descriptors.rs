//! How the limit on open files is divided, so that no crowd on one port starves another, or the disk.
//!
//! Applications stop first, then other caches, then peers. What is left belongs to the ops port, to the
//! connections that the member dials, and to its files.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::budget::Use;

/// For listeners, runtimes, data files and certificates, and for connections while they are refused.
const FIXED: usize = 40;
/// Below this a member could not serve a handful of applications and peers.
const FEWEST: usize = 64;

/// The connections that all ports but the ops port hold.
static ACCEPTED: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, thiserror::Error)]
#[error(
    "this process may open only {0} more files, and a member needs {FEWEST}; raise the limit (ulimit -n)"
)]
pub struct TooFew(usize);

pub fn check() -> Result<(), TooFew> {
    match covey_process::descriptors::allowed() {
        allowed @ ..FEWEST => Err(TooFew(allowed)),
        _ => Ok(()),
    }
}

/// The right to keep one accepted connection.
#[derive(Debug)]
pub struct Descriptor(());

impl Descriptor {
    pub fn take(purpose: Use) -> Option<Self> {
        let most = most(purpose);
        ACCEPTED
            .fetch_update(Relaxed, Relaxed, |open| (open < most).then_some(open + 1))
            .ok()
            .map(|_| Self(()))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        ACCEPTED.fetch_sub(1, Relaxed);
    }
}

/// The ops port's own part. For any other port, how many all of them may hold before it refuses.
pub fn most(purpose: Use) -> usize {
    line(purpose, covey_process::descriptors::allowed())
}

fn line(purpose: Use, allowed: usize) -> usize {
    let sixteenth = |most: usize| (allowed / 16).clamp(1, most);
    let (ops, dialled, for_peers, for_links) =
        (sixteenth(256), sixteenth(1024), sixteenth(4096), sixteenth(256));
    let accepted = allowed.saturating_sub(FIXED + ops + dialled);
    match purpose {
        Use::Ops => ops,
        Use::Peers => accepted,
        Use::Links => accepted.saturating_sub(for_peers),
        _ => accepted.saturating_sub(for_peers + for_links),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_port_leaves_room_for_those_that_matter_more() {
        let lines =
            |allowed| [Use::Connections, Use::Links, Use::Peers, Use::Ops].map(|port| line(port, allowed));
        assert_eq!(lines(FEWEST), [8, 12, 16, 4]);
        assert_eq!(lines(1024), [728, 792, 856, 64]);
        assert_eq!(lines(65_536)[0], 59_864);
    }
}
