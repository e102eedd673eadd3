//! Keeps callers from listing the ids in Ambit's own tables.
//!
//! Every role can query `ambit.permissions` and Ambit's views. A range of ids could then be halved again and
//! again, by counting what an index finds in it or by reading the planner's estimate for it. So these tables
//! show the planner no statistics, and their indexes serve a range only within ids that are named whole.

use pgrx::pg_sys::{self, IndexClause, IndexPath, Oid};

use crate::pg::fmgr::call::export;
use crate::pg::planner::conditions::{self, UUID_EQUALS};
use crate::pg::planner::indexes::Estimator;
use crate::pg::planner::predicates::{Function, is_equality};
use crate::pg::planner::scans::{Root, Scan};
use crate::pg::planner::support_request::{IndexQuestion, Reply, Request};
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{List, Ptr};
use crate::pg::{is_built_in, schema};

/// For listing what the caller sees. It makes the planner prefer an index on what the query itself names.
const LISTING_COST: f64 = 100.0;

pub(in crate::pg) fn includes(table: Oid) -> bool {
    !is_built_in(table) && lsyscache::get_rel_namespace(table) == schema()
}

pub(in crate::pg) fn forbid_id_ranges(scan: Scan) {
    for index in scan.rel().indexlist().iter() {
        index.estimate_by::<NoIdRanges>();
        // A scan in the order of ids would count the hidden ones that come before a caller's own.
        if index.key_types()[0] == pg_sys::UUIDOID {
            // SAFETY: an index with no sort order is what a hash index is.
            unsafe { (*index.raw()).sortopfamily = std::ptr::null_mut() };
        }
    }
}

struct NoIdRanges;

impl Estimator for NoIdRanges {
    fn adjust<'a>(_: Root<'a>, path: Ptr<'a, IndexPath>) -> (List<'a, IndexClause>, Option<f64>) {
        let (types, clauses) = (path.indexinfo().key_types(), path.indexclauses());
        let is_kept = |clause: &Ptr<IndexClause>| {
            let IndexClause { indexcol, indexcols, .. } = clause.get();
            let mut naming = clauses.iter().filter(|other| {
                other.get().indexcol == indexcol && other.indexquals().iter().all(|test| is_equality(test.clause()))
            });
            if clause.is_derived() {
                // Listing all that the caller sees would only cost, where the query names the id itself.
                return naming.all(|other| other.is_derived());
            }
            // A range is kept only on a column that an equality also fixes, or on the log's serial numbers, which are no
            // secret. A row comparison is never kept on an id, since it would range over the index's later columns.
            (indexcols.is_null() && naming.next().is_some()) || types[indexcol as usize] == pg_sys::INT8OID
        };
        let kept: List<_> = clauses.iter().filter(is_kept).collect();
        let cost = if kept.iter().any(|clause| clause.is_derived()) { LISTING_COST } else { 0.0 };
        // A scan of a whole index goes in its order too.
        (kept, (!kept.is_empty() || types[0] != pg_sys::UUIDOID).then_some(cost))
    }
}

export!(listing_support);

/// For the predicates of Ambit's own relations: the index is asked for the ids that the caller may see. So a
/// query meets no hidden agent, and no row of another context.
fn listing_support(request: Request) -> Reply {
    Ok(request.index_condition(|IndexQuestion { root, call, position, index }| {
        let is_own_btree = index.get().relam == pg_sys::BTREE_AM_OID
            && includes(lsyscache::IndexGetRelation(index.get().indexoid, false));
        let id = call.args().get(0).filter(|_| is_own_btree && position == 0)?;
        let list = match Function::called_by(call) {
            Some(Function::SeesAgent) => c"_visible_agents",
            Some(Function::Manages) => c"_managed_scopes",
            _ => c"_own_ids",
        };
        let ids = root.builder().call(conditions::function(list, &[]), &[]);
        Some(root.builder().is_any_of(id, UUID_EQUALS, Oid::INVALID, ids))
    }))
}
