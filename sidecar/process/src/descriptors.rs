//! How many files and sockets the process may open.

use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Those that were open before the process began its work. A parent may have left many.
static INHERITED: LazyLock<usize> = LazyLock::new(|| std::fs::read_dir("/dev/fd").map_or(0, Iterator::count));

/// Lifts the usual soft limit of 1024 to the hard one. Call it before the runtime starts.
pub fn raise_limit() {
    LazyLock::force(&INHERITED);
    let files = getrlimit(Resource::Nofile);
    // If this fails, the soft limit is what there is to divide.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}

/// The limit, less what was inherited. It is read anew each time, as `prlimit` can change it.
pub fn allowed() -> usize {
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit).ok());
    limit.unwrap_or(usize::MAX).saturating_sub(*INHERITED)
}
