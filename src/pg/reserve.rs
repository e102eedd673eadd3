//! Memory that is mapped and never touched, so that it can be handed back when an allocation fails.
//!
//! It takes no RAM. But it counts against whatever makes `malloc` fail: `RLIMIT_DATA`, `RLIMIT_AS`, and the commit limit
//! of `vm.overcommit_memory = 2`.

use std::ffi::c_void;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

/// The reserve's size is a multiple of this, and so of every page size.
const STEP: usize = 256 << 10;

static START: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
static HELD: AtomicUsize = AtomicUsize::new(0);

/// In bytes.
#[inline]
pub(super) fn held() -> usize {
    HELD.load(Relaxed)
}

/// False if the system refuses. The reserve then keeps its size.
#[cold]
pub(super) fn grow_to(bytes: usize) -> bool {
    let before = held();
    release(before);
    let has_grown = map(bytes.next_multiple_of(STEP));
    if !has_grown && before > 0 {
        map(before);
    }
    has_grown
}

/// Nothing may be held.
fn map(bytes: usize) -> bool {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE);
    // SAFETY: the system chooses an address that nothing else uses.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes, access, kind, -1, 0) };
    if start != libc::MAP_FAILED {
        START.store(start, Relaxed);
        HELD.store(bytes, Relaxed);
    }
    start != libc::MAP_FAILED
}

/// Hands back that much, or all that there is. False if there was nothing.
pub(super) fn release(bytes: usize) -> bool {
    let released = bytes.min(held()).next_multiple_of(STEP);
    if released > 0 {
        HELD.store(held() - released, Relaxed);
        // SAFETY: this is the end of the reserve's own mapping, to which nothing else points.
        unsafe { libc::munmap(START.load(Relaxed).byte_add(held()), released) };
    }
    released > 0
}
