//! Memory that is taken and never touched, so that it can be handed back when an allocation fails.
//!
//! It takes no RAM. But it counts against whatever makes `malloc` fail: `RLIMIT_DATA`, `RLIMIT_AS`, and the commit limit
//! of `vm.overcommit_memory = 2`.

use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::Relaxed};

/// The reserve's size is a multiple of this, and so of every page size.
const STEP: usize = 256 << 10;

static START: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
static IS_MAPPED: AtomicBool = AtomicBool::new(false);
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
    let has_grown = take(bytes.next_multiple_of(STEP));
    if !has_grown && before > 0 {
        take(before);
    }
    has_grown
}

/// Nothing may be held. A mapping stays out of `malloc`'s way, but a heap that was once full may be all the room there is.
fn take(bytes: usize) -> bool {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE);
    // SAFETY: both only give memory that nothing else uses.
    let start = unsafe {
        let mapped = libc::mmap(std::ptr::null_mut(), bytes, access, kind, -1, 0);
        IS_MAPPED.store(mapped != libc::MAP_FAILED, Relaxed);
        if mapped != libc::MAP_FAILED { mapped } else { libc::malloc(bytes) }
    };
    START.store(start, Relaxed);
    HELD.store(if start.is_null() { 0 } else { bytes }, Relaxed);
    !start.is_null()
}

/// Hands back at least that much, or all that there is. False if there was nothing.
pub(in crate::pg) fn release(bytes: usize) -> bool {
    let is_mapped = IS_MAPPED.load(Relaxed);
    let released = if is_mapped { bytes.min(held()).next_multiple_of(STEP) } else { held() };
    if released > 0 {
        HELD.store(held() - released, Relaxed);
        // SAFETY: this is the end of the reserve's own mapping, or its whole block, and nothing else points there.
        unsafe {
            if is_mapped {
                libc::munmap(START.load(Relaxed).byte_add(held()), released);
            } else {
                libc::free(START.load(Relaxed));
            }
        }
    }
    released > 0
}
