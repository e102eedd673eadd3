//! Ends a confined connection whose transaction has run for too long, and tells how much time a statement has left.
//!
//! PostgreSQL has `transaction_timeout` only from version 17, and any error cancels its timer. This one ticks
//! for as long as the connection lasts, so it costs a statement nothing and needs no message to start it.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};

use pgrx::pg_sys::{self, ErrorData, TimestampTz};

use crate::model::confinement::costs::GRACE_NANOS;
use crate::pg::sys::backend::{
    self, GetCurrentTimestamp, GetCurrentTransactionStartTimestamp, IsTransactionOrTransactionBlock,
};

// These run in a signal handler, where pgrx's wrappers must not.
unsafe extern "C-unwind" {
    fn RegisterTimeout(id: c_int, handler: unsafe extern "C-unwind" fn()) -> c_int;
    fn enable_timeout_every(id: c_int, first: TimestampTz, period_ms: c_int);
    fn enable_timeout_after(id: c_int, delay_ms: c_int);
    fn get_timeout_active(id: c_int) -> bool;
    fn get_timeout_finish_time(id: c_int) -> TimestampTz;
    fn SetLatch(latch: *mut pg_sys::Latch);
}

/// Any id past PostgreSQL's own asks for a new one.
const NEW_TIMER: c_int = 1_000;
/// PostgreSQL's id for the timer of `statement_timeout`.
const STATEMENT_TIMER: c_int = 3;
const MICROS_PER_MILLI: i64 = 1_000;
/// 25P04, `transaction_timeout`.
const SQLSTATE: c_int = 2 + (5 << 6) + (((b'P' - b'0') as c_int) << 12) + (4 << 24);

/// Zero until it is registered, which it never is in a parallel worker.
static TIMER: AtomicI32 = AtomicI32::new(0);
static LIMIT_MS: AtomicI32 = AtomicI32::new(0);
static WAS_OVERDUE: AtomicBool = AtomicBool::new(false);
static HAS_EXPIRED: AtomicBool = AtomicBool::new(false);

pub(super) fn start(limit_ms: i32) {
    if limit_ms > 0 && LIMIT_MS.load(Relaxed) == 0 {
        // SAFETY: the handler is static.
        TIMER.store(unsafe { RegisterTimeout(NEW_TIMER, tick) }, Relaxed);
        LIMIT_MS.store(limit_ms, Relaxed);
    }
}

/// For a parallel worker. It needs no timer, since it ends with its leader.
pub(super) fn follow_leader(limit_ms: i32) {
    LIMIT_MS.store(limit_ms, Relaxed);
}

/// Whether work that cannot be interrupted would end within the grace of both timeouts.
pub(super) fn has_time_for(nanos: f64) -> bool {
    if nanos <= GRACE_NANOS {
        return true;
    }
    let after = |start, limit_ms: i32| (limit_ms > 0).then(|| start + i64::from(limit_ms) * MICROS_PER_MILLI);
    // SAFETY: these only read the backend's state. A worker has its leader's start times.
    unsafe {
        let statements = if get_timeout_active(STATEMENT_TIMER) {
            Some(get_timeout_finish_time(STATEMENT_TIMER))
        } else {
            after(backend::message_time(), pg_sys::StatementTimeout)
        };
        let ends = [statements, after(GetCurrentTransactionStartTimestamp(), LIMIT_MS.load(Relaxed))];
        ends.into_iter().flatten().all(|end| nanos <= (end - GetCurrentTimestamp()) as f64 * 1e3 + GRACE_NANOS)
    }
}

/// Starts `statement_timeout` for the statement that is running.
pub(super) fn time_statement(limit_ms: i32) {
    // SAFETY: every client's backend has registered that timer.
    unsafe { enable_timeout_after(STATEMENT_TIMER, limit_ms) }
}

/// Starts the ticks again if an error has cancelled them.
pub(in crate::pg) fn keep_watch() {
    let (timer, limit_ms) = (TIMER.load(Relaxed), LIMIT_MS.load(Relaxed));
    // SAFETY: the timer is used only once it is registered.
    unsafe {
        if timer != 0 && !get_timeout_active(timer) && !pg_sys::proc_exit_inprogress {
            // Errors may come faster than ticks.
            tick();
            let period_ms = (limit_ms / 20).clamp(10, 1_000);
            enable_timeout_every(timer, GetCurrentTimestamp() + i64::from(period_ms) * MICROS_PER_MILLI, period_ms);
        }
    }
}

unsafe extern "C-unwind" fn tick() {
    // SAFETY: this reads and sets only what PostgreSQL's own signal handlers do.
    unsafe {
        let limit = i64::from(LIMIT_MS.load(Relaxed)) * MICROS_PER_MILLI;
        let is_overdue =
            IsTransactionOrTransactionBlock() && GetCurrentTimestamp() - GetCurrentTransactionStartTimestamp() > limit;
        // An idle backend runs brief internal transactions that carry its last statement's start time, and so look
        // overdue. The connection therefore ends only if two ticks in a row find it overdue.
        if WAS_OVERDUE.swap(is_overdue, Relaxed) && is_overdue {
            HAS_EXPIRED.store(true, Relaxed);
            (&raw mut pg_sys::ProcDiePending).write_volatile(1);
            (&raw mut pg_sys::InterruptPending).write_volatile(1);
            SetLatch(pg_sys::MyLatch);
        }
    }
}

/// PostgreSQL cancels all timers just before it reports an error, so this starts the ticks again. It also rewords this
/// timeout's own error, which would say that an administrator ended the connection.
pub(in crate::pg) fn see_error(error: &mut ErrorData) {
    if error.elevel == pg_sys::FATAL as c_int && HAS_EXPIRED.load(Relaxed) {
        error.sqlerrcode = SQLSTATE;
        // SAFETY: it copies a C string. PostgreSQL frees the message.
        error.message = unsafe { pg_sys::pstrdup(c"terminating connection due to transaction timeout".as_ptr()) };
    }
    keep_watch();
}
