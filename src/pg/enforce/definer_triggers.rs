//! A trigger that runs as a table's owner, by `SECURITY DEFINER`, changes every row that it names or fails.
//!
//! The policies bind the owner, and go by the identity of whoever set the trigger off. They would pass over the rows
//! that this caller may not change, and leave a count or a copy wrong without a word. So in such a trigger's UPDATE
//! or DELETE they do not filter the scan. They test each row that the statement is about to change, and raise.
//!
//! A function's statement keeps its plan, and may be reached both from a trigger and from outside. So the plan notes
//! which place it was made for, and in the other the query is planned again.

use std::cell::Cell;

use pgrx::pg_sys::{self, CmdType, Expr, List, Oid, PlannerInfo, QueryDesc};

use crate::pg::catalog::relation::Relation;
use crate::pg::planner::conditions;
use crate::pg::planner::plan_notes::PlanNotes;
use crate::pg::sys::{backend, nodes, rethrow};

thread_local! {
    /// Whether the plan that is being made is for a definer's trigger, once that has shaped it.
    static FOR_TRIGGER: Cell<Option<bool>> = const { Cell::new(None) };
}

/// Whether a trigger is running with a role of its own, in another role's statement.
fn is_definers_trigger() -> bool {
    backend::is_in_trigger() && backend::GetUserId() != backend::GetOuterUserId()
}

/// Makes a plan, and gives what its notes must say of its place.
pub(in crate::pg) fn noting_place<T>(plan: impl FnOnce() -> T) -> (T, Option<bool>) {
    struct Restore(Option<bool>);
    impl Drop for Restore {
        fn drop(&mut self) {
            FOR_TRIGGER.set(self.0);
        }
    }

    let _outer = Restore(FOR_TRIGGER.take());
    (plan(), FOR_TRIGGER.get())
}

pub(in crate::pg) fn fits_place(notes: &PlanNotes) -> bool {
    notes.for_trigger.is_none_or(|for_trigger| for_trigger == is_definers_trigger())
}

/// # Safety
/// The query is about to start, and no Rust frame between this and PostgreSQL has anything to drop.
pub(in crate::pg) unsafe fn fit_plan_to_place(query: &mut QueryDesc) {
    // SAFETY: the query has a plan and holds its locks. The executor's memory will be below the current context, so the
    // new plan outlasts it.
    unsafe {
        if (query.operation != CmdType::CMD_SELECT || (*query.plannedstmt).hasModifyingCTE)
            && let Some(notes) = PlanNotes::of(query.plannedstmt).filter(|notes| !fits_place(notes))
        {
            query.plannedstmt = rethrow::guard(|| notes.plan_again(query.sourceText, notes.options).0);
        }
    }
}

/// # Safety
/// `index` is the table's place in the query, and Ambit's policies are on its first security level.
pub(in crate::pg) unsafe fn make_loud(root: &mut PlannerInfo, index: u32, table: Oid) {
    // SAFETY: the planner has a query, and an entry for each place in it.
    unsafe {
        let query = &*root.parse;
        if query.resultRelation as u32 == index
            && matches!(query.commandType, CmdType::CMD_UPDATE | CmdType::CMD_DELETE)
            && Relation::of_statement(table).is_some_and(|table| table.caller_owns() && table.is_protected())
            && !(**root.simple_rte_array.add(index as usize)).securityQuals.is_null()
        {
            FOR_TRIGGER.set(Some(is_definers_trigger()));
            if is_definers_trigger() {
                raise_instead_of_filtering(root, index);
            }
        }
    }
}

/// # Safety
/// `index` is the query's target, whose expressions have been prepared but not yet distributed.
unsafe fn raise_instead_of_filtering(root: &mut PlannerInfo, index: u32) {
    // SAFETY: each level is a list of conditions. A junk column is computed for each row that
    // reaches the change, and is not stored.
    unsafe {
        let entry = &mut **root.simple_rte_array.add(index as usize);
        let mut levels = nodes::items::<List>(entry.securityQuals);
        let Some(policies) = levels.next().filter(|policies| !policies.is_null()) else { return };
        entry.securityQuals = nodes::list_of(levels);

        let arguments = [conditions::constant(&"trigger"), conditions::null_of(pg_sys::TEXTOID)];
        let refusal = conditions::call_of(c"_refuse_row", &[pg_sys::TEXTOID; 2], &arguments);
        let test =
            pg_sys::make_orclause(nodes::list_of([pg_sys::make_ands_explicit(policies), refusal.cast::<Expr>()]));
        let number = nodes::items::<pg_sys::TargetEntry>(root.processed_tlist).count() + 1;
        let column = pg_sys::makeTargetEntry(test, number as i16, std::ptr::null_mut(), true);
        root.processed_tlist = pg_sys::lappend(root.processed_tlist, column.cast());
    }
}
