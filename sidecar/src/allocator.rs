//! The allocator, set to keep resident memory close to what is in use: a container's limit counts all of it.

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: mi_option_t = 15;
/// By default freed memory is kept for a second, in which a busy cache can write itself anew.
const PURGE_DELAY_MILLIS: std::ffi::c_long = 10;

/// Must be called before a second thread starts.
#[allow(unsafe_code)]
pub fn configure() {
    // A huge page is resident as soon as one byte of it is used, and clearing one holds up requests.
    // A kernel that refuses costs memory and nothing else.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    // SAFETY: this stores a number in a table, after checking its index. No other thread reads it yet.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MILLIS) };
}
