//! The allocator, set to keep resident memory close to what is in use: a container's limit counts all of it.
//!
//! It serves buffers and bookkeeping only, as the store maps its own memory. A huge page is resident as soon as
//! one byte of it is used, so the store may ask for them and the allocator gets none.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;
use rustix::process::{Resource, getrlimit};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator { buffers: AtomicUsize::new(0), most_unclassed: AtomicUsize::new(0) };

/// mimalloc keeps freed blocks for each size class and each thread. For buffers of these sizes that comes to
/// megabytes. Anything larger has no class, and any thread may use its memory again for any size.
const BUFFERS: Range<usize> = 32 << 10..513 << 10;
/// Many buffers fill their classes well.
const FEW_BUFFERS: usize = 64;
/// From this memory limit on, those megabytes are a small part of what the store leaves of its tenth.
const ROOMY: u64 = 256 << 20;
const FRUGAL_PURGE_DELAY_MILLIS: std::ffi::c_long = 2;

/// mimalloc, which can be told to make a few buffers too large for any class. What is not touched of them is
/// not resident.
struct Allocator {
    /// How many allocations of the size of [`BUFFERS`] there are.
    buffers: AtomicUsize,
    most_unclassed: AtomicUsize,
}

impl Allocator {
    /// Counts an allocation, and gives the size to ask for.
    #[inline]
    fn begin(&self, size: usize) -> usize {
        let is_unclassed =
            BUFFERS.contains(&size) && self.buffers.fetch_add(1, Relaxed) < self.most_unclassed.load(Relaxed);
        if is_unclassed { BUFFERS.end } else { size }
    }

    #[inline]
    fn end(&self, size: usize) {
        if BUFFERS.contains(&size) {
            self.buffers.fetch_sub(1, Relaxed);
        }
    }
}

// SAFETY: every call goes to mimalloc with the caller's alignment and at least the caller's size. mimalloc
// knows the size of a block by itself, so it may be freed under the size that the caller asked for.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe {
            MiMalloc.alloc(Layout::from_size_align_unchecked(self.begin(layout.size()), layout.align()))
        }
    }

    /// Zeroing touches all of it.
    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.begin(layout.size());
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if !BUFFERS.contains(&layout.size()) && !BUFFERS.contains(&size) {
            return unsafe { MiMalloc.realloc(block, layout, size) };
        }
        // mimalloc would copy all of an enlarged block, and so touch it.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.end(layout.size());
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

/// `mi_option_purge_delay` in mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: mi_option_t = 15;
/// `mi_option_arena_reserve`, in KiB. The default of a gibibyte would leave the store little of a limited
/// address space.
const ARENA_RESERVE: mi_option_t = 23;
const SMALL_ARENA: std::ffi::c_long = 64 << 10;
/// By default freed memory is kept for a second, in which a busy cache can write itself anew.
const PURGE_DELAY_MILLIS: std::ffi::c_long = 10;

/// Runs before `main`, since Rust's own start-up allocates and would already take huge pages and an arena.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[used]
// SAFETY: the section holds pointers to C functions, and this one neither allocates nor unwinds.
#[unsafe(link_section = ".init_array")]
static BEGIN_SMALL: extern "C" fn() = {
    extern "C" fn begin_small() {
        let _ = rustix::thread::disable_transparent_huge_pages(true);
        if address_limit().is_some() {
            // SAFETY: as in `configure`.
            unsafe { mi_option_set(ARENA_RESERVE, SMALL_ARENA) };
            // SAFETY: this too stores a number. Without it glibc reserves 64 MiB for each thread.
            #[cfg(target_env = "gnu")]
            unsafe {
                libc::mallopt(libc::M_ARENA_MAX, 1)
            };
        }
    }
    begin_small
};

/// The lower of the limits on the address space and on the data segment, which counts private mappings too.
pub fn address_limit() -> Option<usize> {
    let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    limits.into_iter().flatten().min()?.try_into().ok()
}

/// Must be called before a second thread starts.
#[allow(unsafe_code)]
pub fn configure() {
    // SAFETY: this stores a number in a table, after checking its index. No other thread reads it yet.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MILLIS) };
    // Small arenas are soon followed by others, which only a ban on the whole process covers.
    #[cfg(target_os = "linux")]
    if address_limit().is_none() {
        // A kernel that refuses costs speed, and nothing else.
        let _ = leave_huge_pages_to_the_store();
    }
}

/// Under a small memory limit, spends some speed on keeping less. Must be called before a second thread starts.
#[allow(unsafe_code)]
pub fn suit(memory_limit: u64) {
    if memory_limit < ROOMY {
        ALLOCATOR.most_unclassed.store(FEW_BUFFERS, Relaxed);
        // SAFETY: as in `configure`.
        unsafe { mi_option_set(PURGE_DELAY, FRUGAL_PURGE_DELAY_MILLIS) };
    }
}

/// Gives freed pages to the kernel. The allocator does that only in the course of later work, which may not come.
#[allow(unsafe_code)]
pub fn give_back() {
    // SAFETY: any thread may call this at any time, and it touches no memory that is in use.
    unsafe { mi_collect(true) };
}

/// Narrows the ban on huge pages from the whole process to what it has mapped so far. That includes the
/// allocator's arena, a gibibyte of addresses which it reserves at the start.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn leave_huge_pages_to_the_store() -> Option<()> {
    use rustix::mm::{Advice, madvise};

    for line in std::fs::read_to_string("/proc/self/maps").ok()?.lines() {
        let (range, rest) = line.split_once(' ')?;
        let (start, end) = range.split_once('-')?;
        let (start, end) = (usize::from_str_radix(start, 16).ok()?, usize::from_str_radix(end, 16).ok()?);
        if rest.starts_with("rw") {
            // SAFETY: this advice changes neither the contents of the memory nor who may use it.
            unsafe { madvise(std::ptr::without_provenance_mut(start), end - start, Advice::LinuxNoHugepage) }
                .ok()?;
        }
    }
    rustix::thread::disable_transparent_huge_pages(false).ok()
}
