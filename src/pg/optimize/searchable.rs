//! Lets conditions on `searchable` columns use their indexes, though their operators are not leakproof.
//!
//! The index answers such a condition from its own entries. Where it needs the row to be sure, `index_scans` puts that
//! test behind the table's policies. So no hidden row reaches the condition's operator or functions.

use std::cell::Cell;

use pgrx::pg_sys::{self, IndexOptInfo, Node, NodeTag, Oid, Path, PlannerInfo, RelOptInfo, RestrictInfo};

use super::statistics::Statistics;
use crate::pg::catalog::index_keys;
use crate::pg::catalog::relation::Relation;
use crate::pg::enforce::index_scans;
use crate::pg::is_built_in;
use crate::pg::sys::nodes;

/// They have no estimate but from the column's common values, and raise no error for any.
const JSONB_TESTS: [u32; 4] =
    [pg_sys::F_JSONB_CONTAINS, pg_sys::F_JSONB_EXISTS, pg_sys::F_JSONB_EXISTS_ANY, pg_sys::F_JSONB_EXISTS_ALL];

thread_local! {
    static SHOWS_STATISTICS: Cell<bool> = const { Cell::new(false) };
}

/// # Safety
/// The planner has made its own paths for the table.
pub(in crate::pg) unsafe fn add_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo, table: Oid) {
    // SAFETY: as the caller promises. What is changed here is put back before anything else reads it.
    unsafe {
        let columns = searchable_columns(table);
        let mut searches = Vec::new();
        if !columns.is_null() {
            let conditions = nodes::items((*rel).baserestrictinfo).chain(nodes::items((*rel).joininfo));
            conditions.for_each(|condition| find_searches(condition, rel, columns, &mut searches));
        }
        if searches.is_empty() {
            return;
        }
        estimate_again(root, rel, &searches);

        // Without a bitmap, an index that needs a row, or a lock that finds a newer one, tests it before the filter.
        let only_reads = (*(*root).parse).commandType == pg_sys::CmdType::CMD_SELECT && (*root).rowMarks.is_null();
        // GiST compiles a pattern only once an entry has matched the keys before it.
        let has_late_pattern = searches.iter().any(|search| index_scans::has_late_pattern((**search).clause.cast()));
        let is_fit = |index: &IndexOptInfo| {
            index_keys::is_fit(index.relam, std::slice::from_raw_parts(index.opcintype, index.nkeycolumns as usize))
                && !(has_late_pattern && index.relam == pg_sys::GIST_AM_OID)
        };
        let fit = nodes::items::<IndexOptInfo>((*rel).indexlist).filter(|index| is_fit(&**index)).map(|index| {
            let amhasgettuple = (*index).amhasgettuple && (*index).relam == pg_sys::BTREE_AM_OID && only_reads;
            nodes::allocate(IndexOptInfo { amhasgettuple, ..*index })
        });
        let all = std::mem::replace(&mut (*rel).indexlist, nodes::list_of(fit.collect::<Vec<_>>()));
        searches.iter().for_each(|search| (**search).leakproof = true);
        pg_sys::create_index_paths(root, rel);
        searches.iter().for_each(|search| (**search).leakproof = false);
        (*rel).indexlist = all;
    }
}

/// As a set of column numbers, offset past the system columns.
fn searchable_columns(table: Oid) -> *mut pg_sys::Bitmapset {
    let table = Relation::of_statement(table);
    let columns = table.iter().filter_map(|table| Some((table, table.protected()?))).flat_map(|(table, protected)| {
        protected.protection.searchable.iter().filter_map(|name| table.column(name)).collect::<Vec<_>>()
    });
    // SAFETY: null is the empty set.
    columns.fold(std::ptr::null_mut(), |set, column| unsafe {
        pg_sys::bms_add_member(set, i32::from(column.number) - pg_sys::FirstLowInvalidHeapAttributeNumber)
    })
}

/// Finds the conditions, and the arms of an OR, that are kept from the indexes and name only searchable columns.
///
/// # Safety
/// The node is a restriction of the table's, or a part of one's `orclause`.
unsafe fn find_searches(
    node: *mut Node,
    rel: *mut RelOptInfo,
    columns: *mut pg_sys::Bitmapset,
    found: &mut Vec<*mut RestrictInfo>,
) {
    // SAFETY: as the caller promises; tags are checked before each cast. The planner has walked the same depth before.
    unsafe {
        if let Some(joined) = nodes::downcast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr) {
            nodes::items(joined.args).for_each(|part| find_searches(part, rel, columns, found));
        } else if let Some(info) = nodes::downcast::<RestrictInfo>(node, NodeTag::T_RestrictInfo)
            && !pg_sys::restriction_is_securely_promotable(info, rel)
        {
            find_searches(info.orclause.cast(), rel, columns, found);
            let mut named = std::ptr::null_mut();
            pg_sys::pull_varattnos(info.clause.cast(), (*rel).relid, &mut named);
            if !named.is_null() && pg_sys::bms_is_subset(named, columns) {
                found.push(info);
            }
        }
    }
}

/// PostgreSQL keeps a protected table's statistics from operators that are not leakproof, and guesses 1% for jsonb.
///
/// # Safety
/// As for `add_paths`.
unsafe fn estimate_again(root: *mut PlannerInfo, rel: *mut RelOptInfo, searches: &[*mut RestrictInfo]) {
    struct Showing;
    impl Drop for Showing {
        fn drop(&mut self) {
            SHOWS_STATISTICS.set(false);
        }
    }

    // SAFETY: as the caller promises. An estimate of a column against a constant runs no other code.
    unsafe {
        let is_jsonb_test = |info: &*mut RestrictInfo| {
            nodes::downcast::<pg_sys::OpExpr>((**info).clause.cast(), NodeTag::T_OpExpr).is_some_and(|test| {
                // A caller's own operator could have the same function, and an estimator that calls its negator.
                is_built_in(test.opno)
                    && JSONB_TESTS.contains(&pg_sys::get_opcode(test.opno).into())
                    && nodes::items::<Node>(test.args).map(|side| (*side).type_).eq([NodeTag::T_Var, NodeTag::T_Const])
            })
        };
        for info in searches.iter().copied().filter(is_jsonb_test) {
            let _showing = Showing;
            SHOWS_STATISTICS.set(true);
            (*info).norm_selec = -1.0;
            pg_sys::clause_selectivity(root, info.cast(), 0, pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
        }
        let before = (*rel).rows;
        pg_sys::set_baserel_size_estimates(root, rel);
        for path in nodes::items::<Path>((*rel).pathlist).chain(nodes::items((*rel).partial_pathlist)) {
            (*path).rows = pg_sys::clamp_row_est((*path).rows * (*rel).rows / before);
        }
    }
}

/// Fills in a column's statistics, if `estimate_again` is asking. True if it is.
pub(in crate::pg) fn show_statistics(
    entry: &pg_sys::RangeTblEntry,
    column: i16,
    found: &mut pg_sys::VariableStatData,
) -> bool {
    /// The row goes with the planner's memory.
    unsafe extern "C-unwind" fn leave(_: pg_sys::HeapTuple) {}

    let statistics = SHOWS_STATISTICS.get().then(|| Statistics::of(entry.relid, column, entry.inh)).flatten();
    let Some(statistics) = statistics else { return false };
    (found.statsTuple, found.acl_ok) = (statistics.row(), true);
    found.freefunc = Some(leave);
    true
}
