//! The allocator, set to keep resident memory close to what is in use: a container's limit counts all of it.

use std::sync::Once;

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: mi_option_t = 15;
/// By default freed memory is kept for a second, in which a busy cache can write itself anew.
const PURGE_DELAY_MILLIS: std::ffi::c_long = 10;

/// A huge page is resident as soon as one byte of it is used, which costs some megabytes in all.
/// An idle member, or one with a small limit, cannot spare them.
const HUGE_PAGES_FROM_USED: u64 = 16 << 20;
const HUGE_PAGES_FROM_LIMIT: usize = 128 << 20;

/// Runs before `main`, since Rust's own start-up allocates and would already take huge pages.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[used]
// SAFETY: the section holds pointers to C functions, and this one makes a system call and nothing else.
#[unsafe(link_section = ".init_array")]
static BEGIN_SMALL: extern "C" fn() = {
    extern "C" fn begin_small() {
        allow_huge_pages(false);
    }
    begin_small
};

/// Must be called before a second thread starts.
#[allow(unsafe_code)]
pub fn configure() {
    // SAFETY: this stores a number in a table, after checking its index. No other thread reads it yet.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MILLIS) };
}

/// Turns to huge pages once the cache is large, where they make a lone read a quarter quicker.
pub fn adapt(used: u64, limit: usize) {
    static GROWN: Once = Once::new();
    if used >= HUGE_PAGES_FROM_USED && limit >= HUGE_PAGES_FROM_LIMIT {
        GROWN.call_once(|| allow_huge_pages(true));
    }
}

/// A kernel that refuses costs memory or speed, and nothing else.
fn allow_huge_pages(_allowed: bool) {
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(!_allowed);
}
