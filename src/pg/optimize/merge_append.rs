//! For a caller that sees a few scopes, an index on `(scope, time)` gives the newest rows without a sort.
//!
//! One scan for each scope is in order of time, and the scans are merged.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexClause, IndexOptInfo, IndexPath, NodeTag, RelOptInfo};

use super::plan_cache::planning;
use super::tenant_conditions::{MAX_SLOTS, Subject};
use crate::pg::planner::predicates::PredicateCall;
use crate::pg::planner::scans::Scan;
use crate::pg::sys::nodes::{self, Ptr};

/// # Safety
/// No `Ptr` to the scan's paths is in use, since a new path may free them.
pub(in crate::pg) unsafe fn add_paths(scan: Scan) {
    let (root, rel) = (scan.root(), scan.rel());
    // Rechecking a locked row, and pruning, both expect one scan of each table.
    let suits = !root.get().query_pathkeys.is_null()
        && scan.query().get().commandType == pg_sys::CmdType::CMD_SELECT
        && root.get().rowMarks.is_null()
        && rel.get().reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
        && rel.get().lateral_relids.is_null();
    let conditions = rel.baserestrictinfo().iter().filter(|info| suits && info.get().security_level == 0);
    for call in conditions.filter_map(|info| PredicateCall::of(root, info.clause())).filter(|call| !call.is_settled()) {
        let Some(subject) = Subject::of(call) else { continue };
        let has_later_order = |index: IndexOptInfo| index.nkeycolumns > 1 && !index.sortopfamily.is_null();
        for index in rel.indexlist().iter().filter(|index| has_later_order(index.get()) && subject.leads(*index)) {
            // SAFETY: the index is a btree of the table's with more than one column, and the subject is its first. Each
            // arm is in the order of the later ones, and no row matches two slots.
            unsafe {
                for ordered in ordered_paths(scan, index) {
                    let Some((list, count)) = planning::slots(call.predicate, MAX_SLOTS) else { return };
                    let arms = nodes::list_of((0..count).map(|place| {
                        let arm = path_for(scan, index, ordered, subject.equals_slot(list, place));
                        (*arm).path.rows = pg_sys::clamp_row_est(rel.get().rows / count as f64);
                        arm
                    }));
                    let order = ordered.get().path.pathkeys;
                    let merged = pg_sys::create_merge_append_path(root.raw(), rel.raw(), arms, order, null_mut());
                    pg_sys::add_path(rel.raw(), merged.cast());
                }
            }
        }
    }
}

/// The paths in the query's order that the planner would make if the index lacked its first column.
///
/// # Safety
/// The index is a btree of the table's with more than one column.
unsafe fn ordered_paths<'a>(scan: Scan<'a>, index: Ptr<'a, IndexOptInfo>) -> Vec<Ptr<'a, IndexPath>> {
    fn rest<T>(array: *mut T) -> *mut T {
        if array.is_null() { array } else { array.wrapping_add(1) }
    }
    let (whole, none) = (index.get(), null_mut());
    // SAFETY: only the copies are changed, and each array has an entry for each column.
    let table = unsafe {
        let table = nodes::allocate(RelOptInfo {
            pathlist: none,
            partial_pathlist: none,
            joininfo: none,
            has_eclass_joins: false,
            consider_parallel: false,
            ..scan.rel().get()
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
        pg_sys::create_index_paths(scan.root().raw(), table);
        Ptr::new(table)
    };
    let paths =
        table.pathlist().iter().filter(|path| !path.get().pathkeys.is_null() && path.get().param_info.is_null());
    paths.filter_map(Ptr::cast).collect()
}

/// Like `ordered`, on the whole index, and with a condition on its first column.
///
/// # Safety
/// `ordered` is one of the index's `ordered_paths`, and `first` compares that column.
unsafe fn path_for(scan: Scan, index: Ptr<IndexOptInfo>, ordered: Ptr<IndexPath>, first: Ptr) -> *mut IndexPath {
    let (root, first, no_set, no_list) = (scan.root().raw(), first.raw().cast(), null_mut(), null_mut());
    // SAFETY: each clause is on the column of the whole index that it names.
    unsafe {
        #[cfg(feature = "pg15")]
        let rinfo = pg_sys::make_restrictinfo(root, first, true, false, false, 0, no_set, no_set, no_set);
        #[cfg(not(feature = "pg15"))]
        let rinfo = pg_sys::make_restrictinfo(root, first, true, false, false, false, 0, no_set, no_set, no_set);
        let (type_, indexquals) = (NodeTag::T_IndexClause, nodes::list_of([rinfo]));
        let first = IndexClause { type_, rinfo, indexquals, ..Default::default() };
        let later = ordered.indexclauses().iter().map(Ptr::get).map(|clause| {
            // A comparison of rows lists the columns that it spans.
            let indexcols = pg_sys::list_copy(clause.indexcols);
            for place in 0..indexcols.as_ref().map_or(0, |columns| columns.length as usize) {
                (*(*indexcols).elements.add(place)).int_value += 1;
            }
            IndexClause { indexcol: clause.indexcol + 1, indexcols, ..clause }
        });
        let clauses = nodes::list_of([first].into_iter().chain(later).map(nodes::allocate));
        let (index, order, direction) = (index.raw(), ordered.get().path.pathkeys, ordered.get().indexscandir);
        pg_sys::create_index_path(root, index, clauses, no_list, no_list, order, direction, false, no_set, 1.0, false)
    }
}
