//! Ends a confined connection whose transaction has run for too long, and tells how much time a statement has left.
//!
//! PostgreSQL has `transaction_timeout` only from version 17, and any error cancels its timer. This one ticks
//! for as long as the connection lasts, so it costs a statement nothing and needs no message to start it.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};

use pgrx::pg_sys::{self, AsPgCStr, ErrorData, TimestampTz};

use crate::model::confinement::costs::GRACE_NANOS;
use crate::pg::sys::backend::{self, GetCurrentTimestamp, GetCurrentTransactionStartTimestamp};

// Without pgrx's wrappers, since these run in a signal handler or as an error is reported.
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
    LIMIT_MS.store(limit_ms, Relaxed);
    // A parallel worker needs no timer, since it ends with its leader.
    if limit_ms > 0 && TIMER.load(Relaxed) == 0 && !backend::is_parallel_worker() {
        // SAFETY: the handler is static, and does only what a signal handler may.
        TIMER.store(unsafe { RegisterTimeout(NEW_TIMER, tick) }, Relaxed);
    }
}

/// Whether work that cannot be interrupted would end within the grace of both timeouts.
pub(super) fn has_time_for(nanos: f64) -> bool {
    if nanos <= GRACE_NANOS {
        return true;
    }
    let after = |start, limit_ms: i32| (limit_ms > 0).then(|| start + i64::from(limit_ms) * MICROS_PER_MILLI);
    // A worker has no timer, but it has its leader's start times.
    let statements = finish_time(STATEMENT_TIMER).or(after(backend::message_time(), backend::StatementTimeout()));
    let ends = [statements, after(GetCurrentTransactionStartTimestamp(), LIMIT_MS.load(Relaxed))];
    ends.into_iter().flatten().all(|end| nanos <= (end - GetCurrentTimestamp()) as f64 * 1e3 + GRACE_NANOS)
}

/// `None` unless the timer is running.
fn finish_time(timer: c_int) -> Option<TimestampTz> {
    // SAFETY: both timers of this file have ids that PostgreSQL gave them.
    unsafe { get_timeout_active(timer).then(|| get_timeout_finish_time(timer)) }
}

/// Starts `statement_timeout` for the statement that is running.
pub(super) fn time_statement() {
    if backend::StatementTimeout() > 0 {
        // SAFETY: every client's backend has registered that timer.
        unsafe { enable_timeout_after(STATEMENT_TIMER, backend::StatementTimeout()) }
    }
}

/// Starts the ticks again if an error has cancelled them.
pub(in crate::pg) fn keep_watch() {
    let (timer, limit_ms) = (TIMER.load(Relaxed), LIMIT_MS.load(Relaxed));
    if timer != 0 && finish_time(timer).is_none() && !backend::proc_exit_inprogress() {
        // Errors may come faster than ticks.
        tick();
        let period_ms = (limit_ms / 20).clamp(10, 1_000);
        let first = GetCurrentTimestamp() + i64::from(period_ms) * MICROS_PER_MILLI;
        // SAFETY: the timer is registered.
        unsafe { enable_timeout_every(timer, first, period_ms) }
    }
}

extern "C-unwind" fn tick() {
    let limit = i64::from(LIMIT_MS.load(Relaxed)) * MICROS_PER_MILLI;
    let is_overdue = backend::IsTransactionOrTransactionBlock()
        && GetCurrentTimestamp() - GetCurrentTransactionStartTimestamp() > limit;
    // An idle backend runs brief internal transactions that carry its last statement's start time, and so look
    // overdue. The connection therefore ends only if two ticks in a row find it overdue.
    if WAS_OVERDUE.swap(is_overdue, Relaxed) && is_overdue {
        HAS_EXPIRED.store(true, Relaxed);
        // SAFETY: this is what PostgreSQL's own handler of SIGTERM does.
        unsafe {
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
        // PostgreSQL frees the message, so it needs a copy in its own memory.
        error.message = "terminating connection due to transaction timeout".as_pg_cstr();
    }
    keep_watch();
}
