//! Lets conditions on `searchable` columns use their indexes, though their operators are not leakproof.
//!
//! The index answers such a condition from its own entries. Where it needs the row to be sure, `index_scans` puts that
//! test behind the table's policies. So no hidden row reaches the condition's operator or functions.

use std::cell::RefCell;

use pgrx::pg_sys::{self, BoolExpr, IndexOptInfo, NodeTag, OpExpr, RangeTblEntry, RestrictInfo};

use super::statistics;
use crate::pg::catalog::index_keys;
use crate::pg::enforce::index_scans;
use crate::pg::is_built_in;
use crate::pg::planner::functions::restriction_is_securely_promotable;
use crate::pg::planner::scans::Scan;
use crate::pg::planner::with_value;
use crate::pg::sys::lsyscache;
use crate::pg::sys::nodes::{self, Ptr};

/// They have no estimate but from the column's common values, and raise no error for any.
const JSONB_TESTS: [u32; 4] =
    [pg_sys::F_JSONB_CONTAINS, pg_sys::F_JSONB_EXISTS, pg_sys::F_JSONB_EXISTS_ANY, pg_sys::F_JSONB_EXISTS_ALL];

thread_local! {
    static SHOWS_STATISTICS: RefCell<bool> = const { RefCell::new(false) };
}

/// # Safety
/// No `Ptr` to the scan's paths is in use, since a new path may free them.
pub(in crate::pg) unsafe fn add_paths(scan: Scan) {
    let (root, rel, columns) = (scan.root(), scan.rel(), searchable_columns(scan).unwrap_or_default());
    let conditions = rel.baserestrictinfo().iter().chain(rel.joininfo().iter()).filter(|_| !columns.is_empty());
    let mut searches = Vec::new();
    conditions.for_each(|condition| find_searches(scan, condition.node(), &columns, &mut searches));
    if searches.is_empty() {
        return;
    }
    estimate_again(scan, &searches);

    // Without a bitmap, an index that needs a row, or a lock that finds a newer one, tests it before the filter.
    let only_reads = scan.query().get().commandType == pg_sys::CmdType::CMD_SELECT && root.get().rowMarks.is_null();
    // GiST compiles a pattern only once an entry has matched the keys before it.
    let has_late_pattern = searches.iter().any(|search| index_scans::has_late_pattern(search.clause()));
    let is_fit = |index: &Ptr<IndexOptInfo>| {
        let method = index.get().relam;
        index_keys::is_fit(method, &index.key_types()) && !(has_late_pattern && method == pg_sys::GIST_AM_OID)
    };
    let fit = rel.indexlist().iter().filter(is_fit).map(Ptr::get).map(|index| {
        let amhasgettuple = index.amhasgettuple && index.relam == pg_sys::BTREE_AM_OID && only_reads;
        nodes::allocate(IndexOptInfo { amhasgettuple, ..index })
    });
    // SAFETY: the copies are of the table's own indexes. What is changed here is put back before anything else reads it.
    unsafe {
        let all = (&raw mut (*rel.raw()).indexlist).replace(nodes::list_of(fit));
        searches.iter().for_each(|search| (*search.raw()).leakproof = true);
        pg_sys::create_index_paths(root.raw(), rel.raw());
        searches.iter().for_each(|search| (*search.raw()).leakproof = false);
        (*rel.raw()).indexlist = all;
    }
}

fn searchable_columns(scan: Scan) -> Option<Vec<i16>> {
    let table = scan.table()?;
    Some(table.protected()?.protection.searchable.iter().filter_map(|name| Some(table.column(name)?.number)).collect())
}

/// Finds the conditions, and the arms of an OR, that are kept from the indexes and name only searchable columns.
fn find_searches<'a>(scan: Scan, node: Ptr<'a>, columns: &[i16], found: &mut Vec<Ptr<'a, RestrictInfo>>) {
    if let Some(joined) = node.cast::<BoolExpr>() {
        joined.args().iter().for_each(|part| find_searches(scan, part, columns, found));
    } else if let Some(info) =
        node.cast::<RestrictInfo>().filter(|info| !restriction_is_securely_promotable(*info, scan.rel()))
    {
        info.orclause().into_iter().for_each(|arms| find_searches(scan, arms, columns, found));
        let named = info.clause().columns_of(scan.index());
        if !named.is_empty() && named.iter().all(|column| columns.contains(column)) {
            found.push(info);
        }
    }
}

/// PostgreSQL keeps a protected table's statistics from operators that are not leakproof, and guesses 1% for jsonb.
fn estimate_again(scan: Scan, searches: &[Ptr<RestrictInfo>]) {
    let is_jsonb_test = |test: Ptr<OpExpr>| {
        // A caller's own operator could have the same function, and an estimator that calls its negator.
        is_built_in(test.get().opno)
            && JSONB_TESTS.contains(&lsyscache::get_opcode(test.get().opno).into())
            && test.args().iter().map(Ptr::tag).eq([NodeTag::T_Var, NodeTag::T_Const])
    };
    let (root, rel, before) = (scan.root().raw(), scan.rel().raw(), scan.rel().get().rows);
    // SAFETY: the restrictions are that query's, and only estimates change. One of a column against a constant runs no
    // other code.
    unsafe {
        for info in searches.iter().filter(|info| info.clause().cast().is_some_and(is_jsonb_test)) {
            (*info.raw()).norm_selec = -1.0;
            let (info, inner, no_join) = (info.raw().cast(), pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
            with_value(&SHOWS_STATISTICS, true, || pg_sys::clause_selectivity(root, info, 0, inner, no_join));
        }
        pg_sys::set_baserel_size_estimates(root, rel);
        scan.paths()
            .for_each(|path| (*path.raw()).rows = pg_sys::clamp_row_est(path.get().rows * (*rel).rows / before));
    }
}

/// Fills in a column's statistics, if `estimate_again` is asking. True if it is.
pub(in crate::pg) fn show_statistics(entry: &RangeTblEntry, column: i16, found: &mut pg_sys::VariableStatData) -> bool {
    /// The row goes with the planner's memory.
    unsafe extern "C-unwind" fn leave(_: pg_sys::HeapTuple) {}

    let is_asking = SHOWS_STATISTICS.with_borrow(|shows| *shows);
    let Some(row) = is_asking.then(|| statistics::row_of(entry.relid, column, entry.inh)).flatten() else {
        return false;
    };
    (found.statsTuple, found.acl_ok) = (row, true);
    found.freefunc = Some(leave);
    true
}
