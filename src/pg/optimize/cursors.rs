//! Keeps a scrolling cursor over one table usable for `WHERE CURRENT OF`, whoever opens it.
//!
//! The condition that Ambit derives for an index mostly leads to a bitmap scan, which cannot go backwards. PostgreSQL
//! then scrolls through a copy of the rows, and no longer knows where in the table the cursor is. A plain scan of a
//! btree is no way out: going backwards, it does not reverse the order of rows that share a key.

use pgrx::pg_sys::{self, PlannerInfo};

use super::plan_cache::planning;

/// Whether the query is a scrolling cursor's, and is what the SQL standard calls simply updatable.
///
/// # Safety
/// The planner has begun to make paths for the query's tables.
pub(super) unsafe fn scrolls_over_one_table(root: &PlannerInfo) -> bool {
    // SAFETY: the planner has a query, and by now the set of its tables.
    let (query, tables) = unsafe { (&*root.parse, pg_sys::bms_membership(root.all_baserels)) };
    let rearranges = [query.sortClause, query.groupClause, query.groupingSets, query.distinctClause];
    planning::scrolls()
        && (root.query_level, tables) == (1, pg_sys::BMS_Membership::BMS_SINGLETON)
        && rearranges.iter().all(|clause| clause.is_null())
        && !(query.hasAggs || query.hasWindowFuncs)
}
