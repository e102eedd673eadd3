//! Logins in the middle of a statement. Its predicates go by the new caller, but its slots would keep the old one's values.
//!
//! So a statement in which a login can be foreseen gets no slots. If one comes unforeseen, and the new caller sees rows
//! that the slots leave out, the statement fails.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Query, QueryDesc};

use super::{assumptions, slots};
use crate::model::facts::error::{Code, Result};
use crate::pg::catalog::relation::Relation;
use crate::pg::is_ambits_function;
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::session::view::CallerView;
use crate::pg::sys::nodes::Ptr;

/// Whether somebody may log in before one of the query's scans begins: the client between a cursor's start and its first
/// row, a volatile function, or a trigger.
pub(super) fn may_happen_in(query: Ptr<Query>, options: c_int) -> bool {
    // The checks of new rows are the table's own.
    let mut own = Query { withCheckOptions: std::ptr::null_mut(), ..query.get() };
    // A row's trigger fires once a row has been read, so only a further scan can begin after it.
    let scans_later = own.hasSubLinks || !query.cteList().is_empty();
    options & pg_sys::CURSOR_OPT_FAST_PLAN as c_int != 0
        // SAFETY: it only reads the query.
        || unsafe { pg_sys::contain_volatile_functions((&raw mut own).cast()) }
        || fires_early_trigger(query, scans_later)
        // Only the CTEs at a query's top can write.
        || query.cteList().iter().filter_map(|cte| cte.ctequery().cast()).any(|cte| fires_early_trigger(cte, true))
}

/// Whether the query's target has a trigger, other than Ambit's, that does not wait for the statement's end.
fn fires_early_trigger(query: Ptr<Query>, counts_row_triggers: bool) -> bool {
    let event = match query.get().commandType {
        pg_sys::CmdType::CMD_SELECT => return false,
        pg_sys::CmdType::CMD_UPDATE => pg_sys::TRIGGER_TYPE_UPDATE,
        pg_sys::CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
        // MERGE and ON CONFLICT stand for several commands.
        _ => pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_DELETE,
    };
    let is_early = |trigger: &pg_sys::Trigger| {
        let has = |bits| trigger.tgtype as u32 & bits != 0;
        has(event) && has(pg_sys::TRIGGER_TYPE_TIMING_MASK) && (counts_row_triggers || !has(pg_sys::TRIGGER_TYPE_ROW))
    };
    let target = query.rtable().get(query.get().resultRelation as usize - 1);
    let Some(table) = target.and_then(|entry| Relation::of_statement(entry.get().relid)) else { return false };
    // Reading the catalogue can reload the triggers.
    let functions: Vec<_> = table.triggers().filter(is_early).map(|trigger| trigger.tgfoid).collect();
    !functions.into_iter().all(is_ambits_function)
}

/// A later run only goes on with scans that have begun, and those keep their index conditions in any plan.
/// To be called while the query's snapshot is still the active one.
pub(super) fn check_first_run(query: Ptr<QueryDesc>) -> Result<()> {
    let changed =
        slots::bound_before_a_login(query).and_then(|bound| Some((bound, PlanNotes::of(query.plannedstmt())?)));
    let Some((bound, notes)) = changed.filter(|_| CallerView::current().logged_in().is_some()) else { return Ok(()) };
    let are_bound = |lists: Vec<Vec<String>>| {
        lists.iter().zip(bound.borrow().iter()).all(|(list, bound)| list.iter().all(|value| bound.contains(value)))
    };
    if assumptions::values_for(&notes).is_some_and(are_bound) {
        return Ok(());
    }
    Err(Code::Forbidden
        .error("the caller changed while a statement ran that was planned for the one before")
        .hint("Log in by a statement of its own, or in a VOLATILE function that the statement calls."))
}
