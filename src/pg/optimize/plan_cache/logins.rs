//! Logins in the middle of a statement. Its predicates go by the new caller, but its slots would keep the old one's values.
//!
//! So a statement in which a login can be foreseen gets no slots. If one comes unforeseen, and the new caller sees rows
//! that the slots leave out, the statement fails.

use std::ffi::c_int;

use pgrx::pg_sys::{self, CommonTableExpr, Oid, Query, QueryDesc, RangeTblEntry};

use super::assumptions::{Assumption, Present};
use super::slots;
use crate::model::facts::error::{Code, Result};
use crate::pg::catalog::relation::Relation;
use crate::pg::is_ambits_function;
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::session::view::View;
use crate::pg::sys::nodes;

/// Whether somebody may log in before one of the query's scans begins: the client between a cursor's start and its first
/// row, a volatile function, or a trigger.
///
/// # Safety
/// The query has been rewritten, and its tables are locked.
pub(super) unsafe fn may_happen_in(query: &Query, options: c_int) -> bool {
    // The checks of new rows are the table's own.
    let mut own = Query { withCheckOptions: std::ptr::null_mut(), ..*query };
    // SAFETY: these only read the query. Each of its CTEs holds a query, and only those at its top can write.
    unsafe {
        let mut ctes = nodes::items::<CommonTableExpr>(query.cteList).map(|cte| &*(*cte).ctequery.cast::<Query>());
        // A row's trigger fires once a row has been read, so only a further scan can begin after it.
        let scans_later = query.hasSubLinks || !query.cteList.is_null();
        options & pg_sys::CURSOR_OPT_FAST_PLAN as c_int != 0
            || pg_sys::contain_volatile_functions((&raw mut own).cast())
            || fires_early_trigger(query, scans_later)
            || ctes.any(|cte| fires_early_trigger(cte, true))
    }
}

/// Whether the query's target has a trigger, other than Ambit's, that does not wait for the statement's end.
///
/// # Safety
/// The query has been rewritten, and its tables are locked.
unsafe fn fires_early_trigger(query: &Query, counts_row_triggers: bool) -> bool {
    let event = match query.commandType {
        pg_sys::CmdType::CMD_SELECT => return false,
        pg_sys::CmdType::CMD_UPDATE => pg_sys::TRIGGER_TYPE_UPDATE,
        pg_sys::CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
        // MERGE and ON CONFLICT stand for several commands.
        _ => pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_DELETE,
    };
    let is_early = |trigger: &&pg_sys::Trigger| {
        let has = |bits| trigger.tgtype as u32 & bits != 0;
        has(event) && has(pg_sys::TRIGGER_TYPE_TIMING_MASK) && (counts_row_triggers || !has(pg_sys::TRIGGER_TYPE_ROW))
    };
    // SAFETY: a query that writes has its target in its range table. The array has the count of triggers that is stored
    // beside it, and is left before the catalogue is read, which can reload it.
    let functions: Vec<Oid> = unsafe {
        let target = nodes::items::<RangeTblEntry>(query.rtable).nth(query.resultRelation as usize - 1);
        let Some(table) = target.and_then(|entry| Relation::of_statement((*entry).relid)) else { return false };
        let Some(all) = (*table.as_ptr()).trigdesc.as_ref() else { return false };
        let triggers = std::slice::from_raw_parts(all.triggers, all.numtriggers as usize);
        triggers.iter().filter(is_early).map(|trigger| trigger.tgfoid).collect()
    };
    !functions.into_iter().all(is_ambits_function)
}

/// A later run only goes on with scans that have begun, and those keep their index conditions in any plan.
///
/// # Safety
/// The query has just run, and its snapshot is still the active one.
pub(super) unsafe fn check_first_run(query: &QueryDesc) -> Result<()> {
    // SAFETY: a query that has run has an executor's state and a plan.
    let changed = unsafe {
        slots::bound_before_a_login(&*query.estate).and_then(|bound| Some((bound, PlanNotes::of(query.plannedstmt)?)))
    };
    let Some((bound, notes)) = changed.filter(|_| View::current().logged_in().is_some()) else { return Ok(()) };
    let are_bound = |lists: Vec<Vec<String>>| {
        lists.iter().zip(bound.borrow().iter()).all(|(list, bound)| list.iter().all(|value| bound.contains(value)))
    };
    if Present::values_for(&Assumption::all_in(&notes)).is_some_and(are_bound) {
        return Ok(());
    }
    Err(Code::Forbidden
        .error("the caller changed while a statement ran that was planned for the one before")
        .hint("Log in by a statement of its own, or in a VOLATILE function that the statement calls."))
}
