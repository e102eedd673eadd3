//! Allocates for Ambit's Rust code, and counts it, so that what a backend keeps can be bounded without estimates.
//!
//! Rust aborts when an allocation fails, and PostgreSQL then restarts every backend. An allocator may not unwind, so it
//! cannot raise an error either. This one therefore does not fail:
//!
//! 1. Where Rust takes in a value or a row, [`require_room`] grows the `reserve` to what that can lead to, or raises
//!    "out of memory". Any error can come from those places, so every caller is ready for this one.
//! 2. When the system refuses a block, the allocator hands back some of the reserve, and asks again.
//! 3. If all of it is not enough, the connection ends with FATAL. That neither returns nor unwinds. Callbacks that run
//!    as a backend exits must allow for a `RefCell` that is still borrowed.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{report, reserve};

/// What the system's allocator adds to each block.
const OVERHEAD: usize = 16;

/// Between transactions. With the plans that are kept, and what the allocator wastes, this stays under 32 MB.
pub(in crate::pg) const MAX_KEPT_BYTES: usize = 26 << 20;

const HUGE_PAGE: usize = 2 << 20;
const BYTES_WORTH_TRIMMING: usize = 3 << 20;
/// For whatever is allocated between two calls of `require_room`, whatever the input.
const LEAST_RESERVE: usize = 4 << 20;
/// To serve a small block, `malloc` and a memory context may each ask the system for this much.
const LEAST_REQUEST: usize = 1 << 20;

static IN_USE: AtomicUsize = AtomicUsize::new(0);
/// The most that has been in use since the last trim.
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// There is one thread, so this need not be a single atomic step.
#[inline]
fn count(taken: usize, returned: usize) {
    IN_USE.store(in_use().wrapping_add(taken).wrapping_sub(returned), Relaxed);
    PEAK.store(PEAK.load(Relaxed).max(in_use()), Relaxed);
}

/// How many of a block's bytes go in huge pages. A scan probes a large table at random, and would otherwise spend as
/// long on translating addresses as on reading them.
#[inline]
fn in_huge_pages(size: usize) -> usize {
    (size + HUGE_PAGE / 2) / HUGE_PAGE * HUGE_PAGE
}

/// What the system is asked for.
#[inline]
fn padded(layout: Layout) -> Layout {
    match in_huge_pages(layout.size()) {
        0 => layout,
        huge => Layout::from_size_align(layout.size().max(huge), layout.align().max(HUGE_PAGE)).unwrap_or(layout),
    }
}

// SAFETY: each call goes to the system's allocator, with a layout that is at least as large and depends only on the
// caller's. None unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (huge, layout) = (in_huge_pages(layout.size()), padded(layout));
        count(layout.size() + OVERHEAD, 0);
        // SAFETY: padding cannot make the size zero. The advice changes no byte, and the system may ignore it.
        unsafe {
            let mut block = System.alloc(layout);
            while block.is_null() {
                draw_on_reserve(layout);
                block = System.alloc(layout);
            }
            #[cfg(target_os = "linux")]
            if huge > 0 {
                libc::madvise(block.cast(), huge, libc::MADV_HUGEPAGE);
            }
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let layout = padded(layout);
        count(0, layout.size() + OVERHEAD);
        // SAFETY: `alloc` got the block from the system, with this same padded layout.
        unsafe { System.dealloc(block, layout) }
    }
}

#[cold]
fn draw_on_reserve(layout: Layout) {
    if !reserve::release(layout.size() + layout.align()) {
        report::end_connection_for_memory();
    }
}

/// A collection that grows asks for twice its size.
#[inline]
fn usual_reserve() -> usize {
    LEAST_RESERVE + 2 * in_use()
}

/// As `require_room`, without raising.
#[inline]
pub(in crate::pg) fn has_room(bytes: usize) -> bool {
    let needed = usual_reserve() + bytes;
    // The extra lets a scan grow for a while before it asks the system again.
    needed <= reserve::held() || reserve::grow_to(needed + LEAST_REQUEST)
}

/// Raises unless Rust can allocate that many bytes, and any of its collections can grow.
#[inline]
pub(in crate::pg) fn require_room(bytes: usize) {
    if !has_room(bytes) {
        report::raise_out_of_memory();
    }
}

/// Whether an error that Rust holds can be copied to PostgreSQL, if need be in the place of the reserve.
pub(super) fn make_room_for_error() -> bool {
    reserve::release(usize::MAX);
    reserve::grow_to(2 * LEAST_REQUEST + in_use()) && reserve::release(usize::MAX)
}

/// In bytes.
#[inline]
pub(in crate::pg) fn in_use() -> usize {
    IN_USE.load(Relaxed)
}

/// Once much has been freed, hands it back to the system. glibc would otherwise keep it.
pub(in crate::pg) fn trim() {
    if reserve::held() > usual_reserve() + LEAST_RESERVE {
        reserve::release(reserve::held() - usual_reserve() - LEAST_REQUEST);
    }
    if PEAK.load(Relaxed).saturating_sub(in_use()) <= BYTES_WORTH_TRIMMING {
        return;
    }
    PEAK.store(in_use(), Relaxed);
    // SAFETY: it touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
