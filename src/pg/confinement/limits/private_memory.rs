//! Limits a process's private memory with `RLIMIT_DATA`, so that `palloc` fails long before the kernel kills a backend.
//!
//! On Linux that counts the heap and private writable mappings. It counts neither shared memory nor the stack, so the
//! stack can always grow to `max_stack_depth`.

use std::cell::Cell;

use pgrx::pg_sys::{self, SubXactEvent, XactEvent};

use crate::pg::sys::{backend, memory, report, reserve};

/// What a connection may have beyond its limit after an error, so that it can still roll back and deallocate.
const AFTER_ERROR: libc::rlim_t = 16 << 20;
/// An error after the commit record is a PANIC. So a commit gets room that the client has had no way to fill.
const FOR_COMMIT: libc::rlim_t = 2 * AFTER_ERROR;

thread_local! {
    /// In bytes, with the limits that the process was started under.
    static LIMIT: Cell<Option<(libc::rlim_t, libc::rlimit)>> = const { Cell::new(None) };
    static EXTRA: Cell<Option<libc::rlim_t>> = const { Cell::new(None) };
}

/// Zero is no limit.
pub(super) fn limit(kilobytes: i32) {
    let mut inherited = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the struct is ours to fill.
    if kilobytes > 0 && unsafe { libc::getrlimit(libc::RLIMIT_DATA, &mut inherited) } == 0 {
        LIMIT.set(Some(((kilobytes as libc::rlim_t).saturating_mul(1024), inherited)));
    }
    allow(0);
}

/// Raises if the connection has filled its extra room, where handing back the reserve would free nothing.
pub(super) fn begin_query() {
    if EXTRA.get().is_some_and(|extra| extra > 0) {
        allow(0);
        reserve::release(usize::MAX);
    }
    if memory::has_room(0) {
        return;
    }
    // A heap that was once full may be unable to shrink, and its holes too small for the reserve.
    allow(free_in_heap().min(AFTER_ERROR / 2));
    if !memory::has_room(0) {
        allow(AFTER_ERROR);
        report::raise_out_of_memory();
    }
}

fn free_in_heap() -> libc::rlim_t {
    // SAFETY: it only reads the allocator's state.
    #[cfg(target_env = "gnu")]
    return (unsafe { libc::mallinfo() }.fordblks as u32).into();
    #[cfg(not(target_env = "gnu"))]
    0
}

/// A transaction that reads and succeeds makes no system call.
fn allow(extra: libc::rlim_t) {
    if let Some((limit, inherited)) = LIMIT.get()
        && EXTRA.replace(Some(extra)) != Some(extra)
    {
        let limits = libc::rlimit { rlim_cur: limit.saturating_add(extra).min(inherited.rlim_cur), ..inherited };
        // SAFETY: it only reads the struct.
        unsafe { libc::setrlimit(libc::RLIMIT_DATA, &limits) };
    }
}

pub(in crate::pg) fn see_transaction(event: XactEvent::Type) {
    let has_written = || backend::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId;
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT if has_written() => allow(FOR_COMMIT),
        XactEvent::XACT_EVENT_ABORT => allow(AFTER_ERROR.max(EXTRA.get().unwrap_or(0))),
        _ => {}
    }
}

pub(in crate::pg) fn see_subtransaction(event: SubXactEvent::Type) {
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        allow(AFTER_ERROR);
    }
}
