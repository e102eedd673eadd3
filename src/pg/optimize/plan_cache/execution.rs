//! The executor's side of a plan that was made for its caller.
//!
//! As the statement starts, it gets the plan that suits its caller, and that caller's values for the slots. After its
//! first run, they must still be the caller's.
//!
//! A parallel worker cannot read what another version of the library has written into its leader's plan. It leaves all
//! rows to the leader where it can. Otherwise it runs the plan, and fails if it comes to a slot.

use std::ffi::c_int;

use pgrx::pg_sys::{QueryDesc, ScanDirection};

use super::assumptions::Assumption;
use super::{logins, slots, variants, workers};
use crate::pg::planner::plan_notes::{Library, PlanNotes};
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::optimizations::Optimization;
use crate::pg::sys::{report, rethrow};

/// # Safety
/// `start` starts the query or raises, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn start(query: Ptr<QueryDesc>, flags: c_int, start: impl FnOnce()) {
    match PlanNotes::library(query.plannedstmt()) {
        None => return start(),
        Some(Library::Another) if !workers::can_leave_to_leader(query) => return start(),
        Some(_) => {}
    }
    // SAFETY: this frame has nothing to drop. A query that is about to start holds its locks, and `bind_for_run` keeps the
    // variant for as long as the executor.
    unsafe {
        rethrow::guard(|| {
            let (variant, values) = match PlanNotes::of(query.plannedstmt()) {
                // The plan will not run, but its partitions are pruned by the slots as it starts.
                None => (None, Vec::new()),
                Some(own) if workers::is_leaders(query) => {
                    (None, workers::values_for(&own).unwrap_or_else(|error| report::raise(error)))
                }
                Some(own) if !Optimization::PlanVariants.is_on() && Assumption::all_in(&own).is_empty() => {
                    (None, Vec::new())
                }
                Some(own) => variants::choose(query, &own, flags),
            };
            if let Some(variant) = &variant {
                (*query.raw()).plannedstmt = variant.statement().raw();
            }
            slots::bind_for_run(query, values, variant, || rethrow::faithfully(start));
        });
    }
}

/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn run(
    query: Ptr<QueryDesc>,
    direction: ScanDirection::Type,
    run: impl FnOnce(ScanDirection::Type),
) {
    let library = PlanNotes::library(query.plannedstmt());
    let is_idle = library == Some(Library::Another) && workers::can_leave_to_leader(query);
    run(if is_idle { ScanDirection::NoMovementScanDirection } else { direction });
    if library == Some(Library::This) {
        // SAFETY: this frame has nothing to drop either.
        unsafe { rethrow::guard(|| logins::check_first_run(query).unwrap_or_else(|error| report::raise(error))) };
    }
}
