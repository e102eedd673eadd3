//! What the planner is told about Ambit's predicates, and what it must not do with a caller's conditions.
//!
//! The hooks are in place in time, also for a connection's first statement: the planner simplifies a policy
//! before it gets to any of them, and that calls a support function, which loads the library. Only `steering` misses
//! that statement, which then gets no slots.

use pgrx::pg_sys::{self, Oid, PlannerInfo, RangeTblEntry, RelOptInfo, UpperRelationKind};

use super::definer_triggers;
use crate::pg::enforce::{commutators, index_scans, own_tables, qual_order, row_locks, upsert};
use crate::pg::optimize::plan_cache::{execution, one_off, planning};
use crate::pg::optimize::{fusing, limit_costs, merge_append, plain_index_scans, searchable, tenant_conditions};
use crate::pg::session::cascades;
use crate::pg::sys::rethrow;

pub(super) fn install_hooks() {
    // SAFETY: hooks are chained like this when a library loads, on the only thread.
    unsafe {
        PREVIOUS_TABLE_HOOK = (&raw mut pg_sys::get_relation_info_hook).replace(Some(meet_table));
        PREVIOUS_SCANS_HOOK = (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(finish_scans));
        PREVIOUS_QUERY_HOOK = (&raw mut pg_sys::create_upper_paths_hook).replace(Some(finish_query));
        PREVIOUS_STATISTICS_HOOK = (&raw mut pg_sys::get_relation_stats_hook).replace(Some(find_statistics));
    }
    one_off::install_hook();
    planning::install_hook();
    execution::install_hooks();
}

static mut PREVIOUS_TABLE_HOOK: pg_sys::get_relation_info_hook_type = None;
static mut PREVIOUS_SCANS_HOOK: pg_sys::set_rel_pathlist_hook_type = None;
static mut PREVIOUS_QUERY_HOOK: pg_sys::create_upper_paths_hook_type = None;
static mut PREVIOUS_STATISTICS_HOOK: pg_sys::get_relation_stats_hook_type = None;

unsafe extern "C-unwind" fn meet_table(root: *mut PlannerInfo, table: Oid, is_parent: bool, rel: *mut RelOptInfo) {
    // SAFETY: the arguments are the planner's, and the previous hook takes the same.
    unsafe {
        rethrow::guard(|| {
            if let Some(hook) = PREVIOUS_TABLE_HOOK {
                pg_sys::ffi::pg_guard_ffi_boundary(|| hook(root, table, is_parent, rel));
            }
            if own_tables::includes(table) {
                own_tables::forbid_id_ranges(&mut *rel);
            }
            qual_order::put_policies_first(&mut *root, (*rel).relid);
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            upsert::guard_merge_actions(&*root, (*rel).relid);
            definer_triggers::make_loud(&mut *root, (*rel).relid, table);
            row_locks::guard_scan(&mut *root, (*rel).relid);
            tenant_conditions::add_condition(root, rel);
        })
    }
}

unsafe extern "C-unwind" fn finish_scans(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: u32,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: as above.
    unsafe {
        rethrow::guard(|| {
            if let Some(hook) = PREVIOUS_SCANS_HOOK {
                pg_sys::ffi::pg_guard_ffi_boundary(|| hook(root, rel, index, entry));
            }
            commutators::refuse_leaking(&*root, &*rel);
            let is_table = (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION;
            let takes_index_scans = !(*entry).inh && (*entry).tablesample.is_null() && !pg_sys::is_dummy_rel(rel);
            let may_hide_rows = (*root).qual_security_level > 0 || own_tables::includes((*entry).relid);
            let hides_rows = may_hide_rows && is_table && qual_order::hides_rows(root, &*rel, (*entry).relid);
            if hides_rows && takes_index_scans {
                index_scans::avoid_plain_rechecks(root, rel);
            }
            if (*root).qual_security_level > 0 && is_table && takes_index_scans {
                limit_costs::charge_for_hidden_rows(root, &*rel);
                plain_index_scans::add_paths(rel);
                merge_append::add_paths(root, rel);
                searchable::add_paths(root, rel, (*entry).relid);
            }
            if hides_rows {
                index_scans::secure_bitmaps(root, rel);
                fusing::fuse_predicates(&*rel);
                qual_order::test_policies_first(root, &*rel);
            }
        })
    }
}

unsafe extern "C-unwind" fn finish_query(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: as above. By the final stage all of the query's expressions have been prepared.
    unsafe {
        rethrow::guard(|| {
            if let Some(hook) = PREVIOUS_QUERY_HOOK {
                pg_sys::ffi::pg_guard_ffi_boundary(|| hook(root, stage, input, output, extra));
            }
            if stage == UpperRelationKind::UPPERREL_FINAL {
                row_locks::guard_upsert(&mut *root);
                upsert::guard_condition(&*(*root).parse);
                cascades::keep_plan_unprinted();
            }
        })
    }
}

/// True with nothing filled in tells the planner that there are no statistics.
unsafe extern "C-unwind" fn find_statistics(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: pg_sys::AttrNumber,
    found: *mut pg_sys::VariableStatData,
) -> bool {
    // SAFETY: as above.
    unsafe {
        rethrow::guard(|| {
            own_tables::includes((*entry).relid)
                || searchable::show_statistics(&*entry, column, &mut *found)
                || PREVIOUS_STATISTICS_HOOK
                    .is_some_and(|hook| pg_sys::ffi::pg_guard_ffi_boundary(|| hook(root, entry, column, found)))
        })
    }
}
