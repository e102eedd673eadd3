//! The executor's side of a steered plan.
//!
//! As the statement starts, it gets the plan that suits its caller, and that caller's values for the slots. After its
//! first run, they must still be the caller's.
//!
//! A parallel worker cannot read what another version of the library has written into its leader's plan. It leaves all
//! rows to the leader where it can. Otherwise it runs the plan, and fails if it comes to a slot.

use std::ffi::c_int;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use super::plan_notes::{Library, Steered};
use super::{logins, slots, variants, workers};
use crate::pg::sys::{report, rethrow};

static mut PREVIOUS_START: pg_sys::ExecutorStart_hook_type = None;
static mut PREVIOUS_RUN: pg_sys::ExecutorRun_hook_type = None;

// Without pgrx's wrappers, so that a statement's errors pass through untouched.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    #[cfg(not(feature = "pg18"))]
    fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64, once: bool);
    #[cfg(feature = "pg18")]
    fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64);
}

pub(in crate::pg) fn install_hooks() {
    // SAFETY: hooks are chained like this when a library loads, on the only thread.
    unsafe {
        PREVIOUS_START = (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start));
        PREVIOUS_RUN = (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run));
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the executor's, and the previous hook takes the same. This frame has nothing to drop.
    unsafe {
        let start = PREVIOUS_START.unwrap_or(standard_ExecutorStart);
        match Steered::library((*query).plannedstmt) {
            None => return start(query, flags),
            Some(Library::Another) if !workers::can_leave_to_leader(&*query) => return start(query, flags),
            Some(_) => {}
        }
        rethrow::guard(|| {
            let (variant, values) = match Steered::of((*query).plannedstmt) {
                // The plan will not run, but its partitions are pruned by the slots as it starts.
                None => (None, Vec::new()),
                Some(own) if workers::is_leaders(&*query) => {
                    (None, workers::values_for(&own).unwrap_or_else(|error| report::raise(error)))
                }
                Some(own) => variants::choose(&*query, &own, flags),
            };
            if let Some(variant) = &variant {
                (*query).plannedstmt = variant.statement;
            }
            slots::bind_for_run(query, values, variant, || rethrow::faithfully(|| start(query, flags)));
        });
    }
}

unsafe extern "C-unwind" fn run(
    query: *mut QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] once: bool,
) {
    // SAFETY: the arguments are the executor's, and the previous hook takes the same. This frame has nothing to drop.
    unsafe {
        let (run, library) = (PREVIOUS_RUN.unwrap_or(standard_ExecutorRun), Steered::library((*query).plannedstmt));
        let is_idle = library == Some(Library::Another) && workers::can_leave_to_leader(&*query);
        let direction = if is_idle { ScanDirection::NoMovementScanDirection } else { direction };
        #[cfg(not(feature = "pg18"))]
        run(query, direction, count, once);
        #[cfg(feature = "pg18")]
        run(query, direction, count);
        if library == Some(Library::This) {
            rethrow::guard(|| logins::check_first_run(&*query).unwrap_or_else(|error| report::raise(error)));
        }
    }
}
