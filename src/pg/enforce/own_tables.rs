//! Keeps callers from listing the ids in Ambit's own tables.
//!
//! Every role can query `ambit.permissions` and Ambit's views. A range of ids could then be halved again and
//! again, by counting what an index finds in it or by reading the planner's estimate for it. So these tables
//! show the planner no statistics, and their indexes serve a range only within ids that are named whole.

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::planner::costs;
use crate::pg::sys::nodes;
use crate::pg::{is_built_in, schema};

/// For listing what the caller sees. It makes the planner prefer an index on what the query itself names.
const LISTING_COST: f64 = 100.0;
const PROHIBITIVE_COST: f64 = 1e15;

pub(in crate::pg) fn includes(table: Oid) -> bool {
    // SAFETY: it only reads the catalogue.
    !is_built_in(table) && unsafe { pg_sys::get_rel_namespace(table) } == schema()
}

/// # Safety
/// The planner has just filled in `rel`.
pub(in crate::pg) unsafe fn forbid_id_ranges(rel: &mut pg_sys::RelOptInfo) {
    // SAFETY: the list holds the table's indexes, each with a column. One with no sort order is what a hash index is.
    unsafe {
        for index in nodes::items::<pg_sys::IndexOptInfo>(rel.indexlist) {
            costs::replace_estimator(index, estimate);
            // A scan in the order of ids would count the hidden ones that come before a caller's own.
            if *(*index).opcintype == pg_sys::UUIDOID {
                (*index).sortopfamily = std::ptr::null_mut();
            }
        }
    }
}

/// A clause that is dropped from the path is tested in the scan's filter instead. The log's serial numbers
/// are no secret, so their ranges stay.
#[pg_guard]
#[expect(clippy::too_many_arguments, reason = "PostgreSQL fixes the signature")]
unsafe extern "C-unwind" fn estimate(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup_cost: *mut f64,
    total_cost: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are the planner's, and a clause's column is one of the index's.
    unsafe {
        let types = (*(*path).indexinfo).opcintype;
        let clauses: Vec<_> = nodes::items::<pg_sys::IndexClause>((*path).indexclauses).collect();
        let names_values = |clause: *mut pg_sys::IndexClause| {
            nodes::items::<pg_sys::RestrictInfo>((*clause).indexquals).all(|test| is_equality((*test).clause.cast()))
        };
        let kept = clauses.iter().copied().filter(|clause| {
            let mut naming =
                clauses.iter().filter(|other| (***other).indexcol == (**clause).indexcol && names_values(**other));
            if costs::is_derived(*clause) {
                // Listing all that the caller sees would only cost, where the query names the id itself.
                return naming.all(|other| costs::is_derived(*other));
            }
            // A range is kept only on a column that an equality also fixes. A row comparison is never kept on an id,
            // since it would range over the index's later columns.
            let is_within_named = (**clause).indexcols.is_null() && naming.next().is_some();
            is_within_named || *types.add((**clause).indexcol as usize) == pg_sys::INT8OID
        });
        (*path).indexclauses = nodes::list_of(kept);
        let own = costs::own_estimator((*path).indexinfo);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            own(root, path, loops, startup_cost, total_cost, selectivity, correlation, pages)
        });
        if nodes::items((*path).indexclauses).any(|clause| costs::is_derived(clause)) {
            *startup_cost += LISTING_COST;
            *total_cost += LISTING_COST;
        }
        // A scan of a whole index goes in its order too. It must lose even to a scan that the caller has disabled.
        if (*path).indexclauses.is_null() && *types == pg_sys::UUIDOID {
            (*startup_cost, *total_cost) = (PROHIBITIVE_COST, PROHIBITIVE_COST);
            #[cfg(feature = "pg18")]
            {
                (*path).path.disabled_nodes = i32::from(u16::MAX);
            }
        }
    }
}

/// # Safety
/// It is an expression of the planner's.
unsafe fn is_equality(test: *mut Node) -> bool {
    // SAFETY: tags are checked before each cast.
    unsafe {
        let of_one = nodes::downcast::<pg_sys::OpExpr>(test, NodeTag::T_OpExpr).map(|test| test.opno);
        let of_any =
            nodes::downcast::<pg_sys::ScalarArrayOpExpr>(test, NodeTag::T_ScalarArrayOpExpr).map(|test| test.opno);
        of_one.or(of_any).is_some_and(|operator| u32::from(pg_sys::get_oprrest(operator)) == pg_sys::F_EQSEL)
    }
}
