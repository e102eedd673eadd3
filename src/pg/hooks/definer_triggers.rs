//! A trigger that runs as a table's owner, by `SECURITY DEFINER`, changes every row that it names or fails.
//!
//! The policies bind the owner, and go by the identity of whoever set the trigger off. They would pass over the rows
//! that this caller may not change, and leave a count or a copy wrong without a word. So in such a trigger's UPDATE
//! or DELETE they do not filter the scan. They test each row that the statement is about to change, and raise.

use pgrx::pg_sys::{self, CmdType, Expr, List, Oid, PlannerInfo};

use crate::pg::catalog::relation::Relation;
use crate::pg::optimize::plan_cache::planning;
use crate::pg::planner::conditions;
use crate::pg::sys::nodes;
use crate::pg::values::value::ToValue;

/// # Safety
/// `index` is the table's place in the query, and Ambit's policies are on its first security level.
pub(super) unsafe fn make_loud(root: &mut PlannerInfo, index: u32, table: Oid) {
    // SAFETY: as the caller promises.
    unsafe {
        let query = &*root.parse;
        if query.resultRelation as u32 == index
            && matches!(query.commandType, CmdType::CMD_UPDATE | CmdType::CMD_DELETE)
            && Relation::of_statement(table).is_some_and(|table| table.caller_owns() && table.is_protected())
            && !(**root.simple_rte_array.add(index as usize)).securityQuals.is_null()
            && planning::is_for_definers_trigger()
        {
            raise_instead_of_filtering(root, index);
        }
    }
}

/// # Safety
/// `index` is the query's target, whose expressions have been prepared but not yet distributed.
unsafe fn raise_instead_of_filtering(root: &mut PlannerInfo, index: u32) {
    // SAFETY: as the caller promises. Each level is a list of conditions. A junk column is computed for each row that
    // reaches the change, and is not stored.
    unsafe {
        let entry = &mut **root.simple_rte_array.add(index as usize);
        let mut levels = nodes::items::<List>(entry.securityQuals);
        let Some(policies) = levels.next().filter(|policies| !policies.is_null()) else { return };
        entry.securityQuals = nodes::list_of(levels);

        let arguments = [conditions::constant("trigger".to_value()), conditions::null_of(pg_sys::TEXTOID)];
        let refusal = conditions::call_of(c"_refuse_row", &[pg_sys::TEXTOID; 2], &arguments);
        let test =
            pg_sys::make_orclause(nodes::list_of([pg_sys::make_ands_explicit(policies), refusal.cast::<Expr>()]));
        let number = nodes::items::<pg_sys::TargetEntry>(root.processed_tlist).count() + 1;
        let column = pg_sys::makeTargetEntry(test, number as i16, std::ptr::null_mut(), true);
        root.processed_tlist = pg_sys::lappend(root.processed_tlist, column.cast());
    }
}
