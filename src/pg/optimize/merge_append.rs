//! For a caller that sees a few scopes, an index on `(scope, time)` gives the newest rows without a sort.
//!
//! One scan for each scope is in order of time, and the scans are merged.

use pgrx::pg_sys::{self, IndexClause, IndexOptInfo, IndexPath, NodeTag, PlannerInfo, RelOptInfo, RestrictInfo};

use super::plan_cache::planning;
use super::tenant_conditions::{MAX_SLOTS, Subject};
use crate::pg::planner::predicates::Called;
use crate::pg::sys::nodes;

/// # Safety
/// The planner has made its own paths for the table.
pub(in crate::pg) unsafe fn add_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: as the caller promises.
    unsafe {
        // Rechecking a locked row, and pruning, both expect one scan of each table.
        let suits = !(*root).query_pathkeys.is_null()
            && (*(*root).parse).commandType == pg_sys::CmdType::CMD_SELECT
            && (*root).rowMarks.is_null()
            && (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
            && (*rel).lateral_relids.is_null();
        let conditions =
            nodes::items::<RestrictInfo>((*rel).baserestrictinfo).filter(|info| suits && (**info).security_level == 0);
        for info in conditions {
            let Some(called) = Called::of(root, (*info).clause.cast()).filter(|called| !called.is_settled(root)) else {
                continue;
            };
            let Some(subject) = Subject::of(&called) else { continue };
            for index in nodes::items::<IndexOptInfo>((*rel).indexlist).filter(|index| leads_with(*index, &subject)) {
                for ordered in ordered_paths(root, rel, index) {
                    let Some((list, count)) = planning::slots(called.predicate, MAX_SLOTS) else { return };
                    let arms = (0..count).map(|place| {
                        let arm = path_for(root, index, &*ordered, restriction(root, subject.equals_slot(list, place)));
                        (*arm).path.rows = pg_sys::clamp_row_est((*rel).rows / count as f64);
                        arm
                    });
                    let (arms, order) = (nodes::list_of(arms), (*ordered).path.pathkeys);
                    pg_sys::add_path(
                        rel,
                        pg_sys::create_merge_append_path(root, rel, arms, order, std::ptr::null_mut()).cast(),
                    );
                }
            }
        }
    }
}

/// # Safety
/// Both are the planner's.
unsafe fn leads_with(index: *mut IndexOptInfo, subject: &Subject) -> bool {
    // SAFETY: as the caller promises; each array has an entry for each column.
    unsafe {
        ((*index).relam, *(*index).opcintype) == (pg_sys::BTREE_AM_OID, subject.type_oid)
            && (*index).nkeycolumns > 1
            && !(*index).sortopfamily.is_null()
            && pg_sys::match_index_to_operand(subject.expression, 0, index)
            && subject.suits_index(*(*index).opfamily, *(*index).indexcollations)
    }
}

/// The paths in the query's order that the planner would make if the index lacked its first column.
///
/// # Safety
/// All are the planner's, and the index is a btree of the table's with more than one column.
unsafe fn ordered_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo, index: *mut IndexOptInfo) -> Vec<*mut IndexPath> {
    fn rest<T>(array: *mut T) -> *mut T {
        if array.is_null() { array } else { array.wrapping_add(1) }
    }
    // SAFETY: as the caller promises. Only the copies are changed, and each array has an entry for each column.
    unsafe {
        let (whole, none) = (*index, std::ptr::null_mut());
        let table = nodes::allocate(RelOptInfo {
            pathlist: none,
            partial_pathlist: none,
            joininfo: none,
            has_eclass_joins: false,
            consider_parallel: false,
            ..*rel
        });
        let shortened = nodes::allocate(IndexOptInfo {
            rel: table,
            ncolumns: whole.ncolumns - 1,
            nkeycolumns: whole.nkeycolumns - 1,
            indexkeys: rest(whole.indexkeys),
            indexcollations: rest(whole.indexcollations),
            opfamily: rest(whole.opfamily),
            opcintype: rest(whole.opcintype),
            sortopfamily: rest(whole.sortopfamily),
            reverse_sort: rest(whole.reverse_sort),
            nulls_first: rest(whole.nulls_first),
            opclassoptions: rest(whole.opclassoptions),
            canreturn: rest(whole.canreturn),
            indexprs: pg_sys::list_copy_tail(whole.indexprs, (*whole.indexkeys == 0).into()),
            indextlist: pg_sys::list_copy_tail(whole.indextlist, 1),
            amhasgetbitmap: false,
            ..whole
        });
        (*table).indexlist = nodes::list_of([shortened]);
        pg_sys::create_index_paths(root, table);
        let is_ordered = |path: &*mut pg_sys::Path| {
            (**path).type_ == NodeTag::T_IndexPath && !(**path).pathkeys.is_null() && (**path).param_info.is_null()
        };
        nodes::items::<pg_sys::Path>((*table).pathlist).filter(is_ordered).map(|path| path.cast()).collect()
    }
}

/// Like `ordered`, on the whole index, and with a condition on its first column.
///
/// # Safety
/// `ordered` is one of the index's `ordered_paths`, and `first` compares that column.
unsafe fn path_for(
    root: *mut PlannerInfo,
    index: *mut IndexOptInfo,
    ordered: &IndexPath,
    first: *mut RestrictInfo,
) -> *mut IndexPath {
    // SAFETY: as the caller promises.
    unsafe {
        let first = IndexClause {
            type_: NodeTag::T_IndexClause,
            rinfo: first,
            indexquals: nodes::list_of([first]),
            ..Default::default()
        };
        let later = nodes::items::<IndexClause>(ordered.indexclauses).map(|clause| {
            // A comparison of rows lists the columns that it spans.
            let indexcols = pg_sys::list_copy((*clause).indexcols);
            for place in 0..indexcols.as_ref().map_or(0, |columns| columns.length as usize) {
                (*(*indexcols).elements.add(place)).int_value += 1;
            }
            IndexClause { indexcol: (*clause).indexcol + 1, indexcols, ..*clause }
        });
        let (clauses, none) =
            (nodes::list_of([first].into_iter().chain(later).map(nodes::allocate)), std::ptr::null_mut());
        let (order, direction) = (ordered.path.pathkeys, ordered.indexscandir);
        pg_sys::create_index_path(
            root,
            index,
            clauses,
            none,
            none,
            order,
            direction,
            false,
            std::ptr::null_mut(),
            1.0,
            false,
        )
    }
}

/// # Safety
/// The condition is over one table of the planner's query.
unsafe fn restriction(root: *mut PlannerInfo, condition: *mut pg_sys::Node) -> *mut RestrictInfo {
    let none = std::ptr::null_mut();
    // SAFETY: as the caller promises.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::make_restrictinfo(root, condition.cast(), true, false, false, 0, none, none, none);
        #[cfg(not(feature = "pg15"))]
        pg_sys::make_restrictinfo(root, condition.cast(), true, false, false, false, 0, none, none, none)
    }
}
