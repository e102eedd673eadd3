//! Makes the planner wary of scanning an index in the query's order until a LIMIT is met.
//!
//! For a caller that sees little, such a scan passes over many rows for each that it returns. PostgreSQL prices those
//! far lower than they cost beside a row that an index finds, and takes the caller's rows to be spread evenly.

use pgrx::pg_sys::IndexPath;

use super::plan_cache::planning;
use super::support::MAX_INDEXED_SHARE;
use crate::pg::planner::predicates::PredicateCall;
use crate::pg::planner::scans::Scan;
use crate::pg::sys::backend;

/// For each hidden row, in units of `cpu_operator_cost`.
const COST_OF_PASSING: f64 = 60.0;

pub(in crate::pg) fn charge_for_hidden_rows(scan: Scan) {
    let (root, rel) = (scan.root(), scan.rel());
    if root.get().tuple_fraction <= 0.0 || root.get().query_pathkeys.is_null() {
        return;
    }
    let calls = rel.baserestrictinfo().iter().filter_map(|info| PredicateCall::of(root, info.clause()));
    let shares = calls.filter(|call| !call.is_settled()).map(|call| planning::share(call.predicate));
    let Some(share) = shares.reduce(f64::min).filter(|share| *share <= MAX_INDEXED_SHARE) else { return };
    for path in scan.paths().filter_map(|path| path.cast::<IndexPath>()) {
        if !path.get().path.pathkeys.is_null() && !path.has_derived_clause() {
            let hidden = path.get().indexselectivity * rel.get().tuples * (1.0 - share);
            path.set_total_cost(path.get().path.total_cost + hidden * COST_OF_PASSING * backend::cpu_operator_cost());
        }
    }
}
