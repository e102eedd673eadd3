//! A trigger that runs as a table's owner, by `SECURITY DEFINER`, changes every row that it names or fails.
//!
//! The policies bind the owner, and go by the identity of whoever set the trigger off. They would pass over the rows
//! that this caller may not change, and leave a count or a copy wrong without a word. So in such a trigger's UPDATE
//! or DELETE they do not filter the scan. They test each row that the statement is about to change, and raise.
//!
//! A function's statement keeps its plan, and may be reached both from a trigger and from outside. So the plan notes
//! which place it was made for, and in the other the query is planned again.

use std::cell::RefCell;

use pgrx::pg_sys::{self, CmdType, QueryDesc};

use super::owners;
use crate::pg::planner::functions::{make_ands_explicit, make_orclause};
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::planner::scans::Scan;
use crate::pg::planner::{conditions, with_value};
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::sys::{backend, rethrow};

thread_local! {
    /// Whether the plan that is being made is for a definer's trigger, once that has shaped it.
    static FOR_TRIGGER: RefCell<Option<bool>> = const { RefCell::new(None) };
}

/// Whether a trigger is running with a role of its own, in another role's statement.
fn is_definers_trigger() -> bool {
    backend::is_in_trigger() && backend::GetUserId() != backend::GetOuterUserId()
}

/// Makes a plan, and tells whether that was in a definer's trigger, if the plan depends on it.
pub(in crate::pg) fn noting_trigger<T>(plan: impl FnOnce() -> T) -> (T, Option<bool>) {
    with_value(&FOR_TRIGGER, None, || (plan(), FOR_TRIGGER.take()))
}

pub(in crate::pg) fn is_valid_here(notes: &PlanNotes) -> bool {
    notes.for_trigger.is_none_or(|for_trigger| for_trigger == is_definers_trigger())
}

/// # Safety
/// The query is about to start, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn replan_unless_valid_here(query: Ptr<QueryDesc>) {
    if owners::writes(query)
        && let Some(notes) = PlanNotes::of(query.plannedstmt()).filter(|notes| !is_valid_here(notes))
    {
        // SAFETY: the query holds its locks. The executor's memory will be below the current context, so the new plan
        // outlasts it.
        unsafe {
            (*query.raw()).plannedstmt = rethrow::guard(|| notes.plan_again(query.get().sourceText, notes.options).0);
        }
    }
}

/// To be called once Ambit's policies are on the first security level, and before the planner distributes them.
pub(in crate::pg) fn raise_instead_of_filtering(scan: Scan) {
    if scan.is_target()
        && matches!(scan.query().get().commandType, CmdType::CMD_UPDATE | CmdType::CMD_DELETE)
        && scan.table().is_some_and(|table| table.caller_owns() && table.is_protected())
        && let [policies, ref others @ ..] = scan.security_quals()[..]
    {
        FOR_TRIGGER.set(Some(is_definers_trigger()));
        if is_definers_trigger() && !policies.is_empty() {
            let (build, function) =
                (scan.root().builder(), conditions::function(c"_refuse_row", &[pg_sys::TEXTOID; 2]));
            let refusal = build.call(function, &[build.constant(&"trigger"), build.null(pg_sys::TEXTOID)]);
            scan.set_security_quals(others.iter().copied());
            scan.add_junk_column(make_orclause(List::from_iter([make_ands_explicit(policies), refusal])));
        }
    }
}
