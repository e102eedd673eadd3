//! Makes the planner wary of scanning an index in the query's order until a LIMIT is met.
//!
//! For a caller that sees little, such a scan passes over many rows for each that it returns. PostgreSQL prices those
//! far lower than they cost beside a row that an index finds, and takes the caller's rows to be spread evenly.

use pgrx::pg_sys::{self, IndexPath, NodeTag, PlannerInfo, RelOptInfo, RestrictInfo};

use super::plan_cache::planning;
use super::support::MAX_INDEXED_SHARE;
use crate::pg::planner::costs;
use crate::pg::planner::predicates::Called;
use crate::pg::sys::nodes;

/// For each hidden row, in units of `cpu_operator_cost`.
const COST_OF_PASSING: f64 = 60.0;

/// # Safety
/// The planner has made its own paths for the table.
pub(in crate::pg) unsafe fn charge_for_hidden_rows(root: *mut PlannerInfo, rel: &RelOptInfo) {
    // SAFETY: as the caller promises; tags are checked before each cast.
    unsafe {
        if (*root).tuple_fraction <= 0.0 || (*root).query_pathkeys.is_null() {
            return;
        }
        let predicates = nodes::items::<RestrictInfo>(rel.baserestrictinfo)
            .filter_map(|info| Called::of(root, (*info).clause.cast()));
        let shares =
            predicates.filter(|called| !called.is_settled(root)).map(|called| planning::share(called.predicate));
        let Some(share) = shares.reduce(f64::min).filter(|share| *share <= MAX_INDEXED_SHARE) else { return };
        let paths = nodes::items(rel.pathlist).chain(nodes::items(rel.partial_pathlist));
        for scan in paths.filter_map(|path| nodes::downcast::<IndexPath>(path, NodeTag::T_IndexPath)) {
            if !scan.path.pathkeys.is_null() && !nodes::items(scan.indexclauses).any(|clause| costs::is_derived(clause))
            {
                let hidden = scan.indexselectivity * rel.tuples * (1.0 - share);
                scan.path.total_cost += hidden * COST_OF_PASSING * pg_sys::cpu_operator_cost;
            }
        }
    }
}
