//! Every hook and callback that Ambit gives PostgreSQL, and the order in which its parts run in each.
//!
//! The policies decide which rows a statement sees and changes. Around them, `confinement` limits what a confined
//! connection may send, `enforce` keeps hidden rows from showing by other ways, and `optimize` only saves time.
//! A statement meets them in this order:
//!
//! 1. Analysis. A confined client's query is checked against the allow-list, and so is each utility statement.
//! 2. Rewriting. PostgreSQL adds the policies. Ambit has no hook here.
//! 3. Planning. The query is copied, so that it can be planned again. As the planner meets each table, `enforce` puts the
//!    policies first and guards row locks, and `optimize` adds conditions. Then `optimize` adds paths, and `enforce`
//!    makes all of the paths safe. The finished plan notes what it has taken for granted.
//! 4. Start. If that does not hold for this caller and place, another plan takes its place. PostgreSQL then checks
//!    privileges, and `enforce` raises the errors that must not depend on any row.
//! 5. Run. The policies call their predicates. Errors that could quote a hidden row lose their values.
//! 6. Commit. Work that was put off is done, and what was kept for the transaction is dropped.
//!
//! The library need not be preloaded. The planner simplifies a policy before it meets any table, which calls a support
//! function and so loads it. That statement misses only `planner`, so it gets no slots and its plan is not kept.
//!
//! What confinement adds to a hook is behind one test of a flag, which is all that other connections pay.
//!
//! An error leaves PostgreSQL by a jump. So that it passes through untouched, no function here has anything to drop, and
//! none has pgrx's wrapper round the call of the next hook. Rust that can fail runs under [`rethrow::guard`].

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_guard;
use pgrx::pg_sys::SysCacheIdentifier::{AUTHMEMROLEMEM, AUTHOID, NAMESPACEOID, PROCOID, STATRELATTINH, TYPEOID};
use pgrx::pg_sys::{self, Datum, List, Oid, ParamListInfo, PlannedStmt, PlannerInfo, Query, QueryDesc, RangeTblEntry};
use pgrx::pg_sys::{RelOptInfo, ScanDirection, SubTransactionId, SubXactEvent, UpperRelationKind, XactEvent};

use crate::pg::catalog::{own_relations, table_settings};
use crate::pg::confinement::allow_list::{conversions, types};
use crate::pg::confinement::limits::{self, calls, private_memory, shared_memory};
use crate::pg::confinement::{self, deadline, state};
use crate::pg::enforce::{blind_updates, commutators, definer_triggers, executor_start, index_scans};
use crate::pg::enforce::{own_tables, qual_order, row_locks, upsert};
use crate::pg::fmgr::row_source;
use crate::pg::optimize::plan_cache::{execution, one_shot, planning};
use crate::pg::optimize::{
    combined_calls, limit_costs, merge_append, plain_index_scans, searchable, tenant_conditions,
};
use crate::pg::planner::plan_notes::{self, PlanNotes};
use crate::pg::planner::scans::Scan;
use crate::pg::session::{cascades, commit, settings, view};
use crate::pg::store::batch;
use crate::pg::sys::nodes::{self, Ptr};
use crate::pg::sys::optimizations::{self, Optimization};
use crate::pg::sys::rethrow;

/// The hooks that were there before Ambit's.
struct Previous {
    post_parse_analyze: pg_sys::post_parse_analyze_hook_type,
    process_utility: pg_sys::ProcessUtility_hook_type,
    planner: pg_sys::planner_hook_type,
    get_relation_info: pg_sys::get_relation_info_hook_type,
    get_relation_stats: pg_sys::get_relation_stats_hook_type,
    set_rel_pathlist: pg_sys::set_rel_pathlist_hook_type,
    create_upper_paths: pg_sys::create_upper_paths_hook_type,
    executor_start: pg_sys::ExecutorStart_hook_type,
    executor_check_perms: pg_sys::ExecutorCheckPerms_hook_type,
    executor_run: pg_sys::ExecutorRun_hook_type,
    executor_finish: pg_sys::ExecutorFinish_hook_type,
    object_access: pg_sys::object_access_hook_type,
    needs_fmgr: pg_sys::needs_fmgr_hook_type,
    fmgr: pg_sys::fmgr_hook_type,
    emit_log: pg_sys::emit_log_hook_type,
}

// SAFETY: each field is an optional function, for which zero is `None`.
static mut PREVIOUS: Previous = unsafe { std::mem::zeroed() };

// Without pgrx's wrappers.
unsafe extern "C-unwind" {
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        is_shared: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        receiver: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
    fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        bound: ParamListInfo,
    ) -> *mut PlannedStmt;
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    #[cfg(not(feature = "pg18"))]
    fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64, once: bool);
    #[cfg(feature = "pg18")]
    fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64);
    fn standard_ExecutorFinish(query: *mut QueryDesc);
    #[cfg(feature = "pg18")]
    static mut PqCommMethods: *const crate::pg::enforce::queued_checks::Methods;
}

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    // SAFETY: a library loads on the only thread, and no hook runs meanwhile. The callbacks are static, and take no argument.
    unsafe {
        PREVIOUS = Previous {
            post_parse_analyze: (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(post_parse_analyze)),
            process_utility: (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process_utility)),
            planner: (&raw mut pg_sys::planner_hook).replace(Some(planner)),
            get_relation_info: (&raw mut pg_sys::get_relation_info_hook).replace(Some(get_relation_info)),
            get_relation_stats: (&raw mut pg_sys::get_relation_stats_hook).replace(Some(get_relation_stats)),
            set_rel_pathlist: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(set_rel_pathlist)),
            create_upper_paths: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(create_upper_paths)),
            executor_start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(executor_start)),
            executor_check_perms: (&raw mut pg_sys::ExecutorCheckPerms_hook).replace(Some(executor_check_perms)),
            executor_run: (&raw mut pg_sys::ExecutorRun_hook).replace(Some(executor_run)),
            executor_finish: (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(executor_finish)),
            object_access: (&raw mut pg_sys::object_access_hook).replace(Some(object_access)),
            needs_fmgr: (&raw mut pg_sys::needs_fmgr_hook).replace(Some(needs_fmgr)),
            fmgr: (&raw mut pg_sys::fmgr_hook).replace(Some(fmgr)),
            emit_log: (&raw mut pg_sys::emit_log_hook).replace(Some(emit_log)),
        };
        #[cfg(feature = "pg18")]
        (&raw mut PqCommMethods).write(crate::pg::enforce::queued_checks::wrap(PqCommMethods));
        pg_sys::RegisterXactCallback(Some(xact_event), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(sub_xact_event), std::ptr::null_mut());
        pg_sys::CacheRegisterRelcacheCallback(Some(relcache_invalidation), Datum::null());
        for cache in [AUTHOID, AUTHMEMROLEMEM, TYPEOID, NAMESPACEOID, STATRELATTINH, PROCOID] {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(syscache_invalidation), Datum::null());
        }
        // The library may be loading for a plan that is being made, too late for `planner`.
        pg_sys::ResetPlanCache();
    }
    cascades::note_load();
    confinement::note_load();
    optimizations::define_setting();
}

unsafe extern "C-unwind" fn post_parse_analyze(
    parser: *mut pg_sys::ParseState,
    query: *mut Query,
    jumble: *mut pg_sys::JumbleState,
) {
    // SAFETY: the arguments are the parser's, and the previous hook takes the same.
    unsafe {
        confinement::enforce(|terms| confinement::check_query(terms, Ptr::new(parser), Ptr::new(query)));
        PREVIOUS.post_parse_analyze.inspect(|previous| previous(parser, query, jumble));
        one_shot::note_analysis(Ptr::new(query));
    }
}

unsafe extern "C-unwind" fn process_utility(
    statement: *mut PlannedStmt,
    text: *const c_char,
    is_shared: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the arguments are PostgreSQL's, and the previous hook takes the same.
    unsafe {
        let statement = confinement::check_utility(statement, context);
        // SET CONSTRAINTS checks the rows that a foreign key's action has changed.
        cascades::keep_watch();
        let run = PREVIOUS.process_utility.unwrap_or(standard_ProcessUtility);
        run(statement, text, is_shared, context, parameters, environment, receiver, completion);
    }
}

unsafe extern "C-unwind" fn planner(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    bound: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the query has been rewritten, and the previous hook takes the same arguments. The copy is made before the
    // planner changes the query, in the memory in which the plan is made.
    unsafe {
        let plan = || PREVIOUS.planner.unwrap_or(standard_planner)(query, text, options, bound);
        let query = Ptr::new(query);
        let (may_need_notes, is_one_shot) = (plan_notes::may_have_predicates(query), one_shot::is_one_shot(query));
        if !may_need_notes && !planning::is_under_way() {
            return plan();
        }
        rethrow::guard(|| {
            let copy = may_need_notes.then(|| query.copy());
            let ((statement, assumptions), for_trigger) = definer_triggers::noting_trigger(|| {
                planning::for_caller(copy, options, is_one_shot, || rethrow::faithfully(plan))
            });
            if let Some(copy) = copy {
                PlanNotes::attach(Ptr::new(statement), copy, options, for_trigger, &assumptions);
            }
            statement
        })
    }
}

unsafe extern "C-unwind" fn get_relation_info(
    root: *mut PlannerInfo,
    table: Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: the planner has just filled in `rel`, and has prepared the query's conditions but not yet distributed them.
    unsafe {
        PREVIOUS.get_relation_info.inspect(|previous| previous(root, table, is_parent, rel));
        rethrow::guard(|| {
            let scan = Scan::new(root, rel);
            if own_tables::includes(table) {
                own_tables::forbid_id_ranges(scan);
            }
            qual_order::put_policies_first(scan);
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            upsert::guard_merge_actions(scan);
            definer_triggers::raise_instead_of_filtering(scan);
            row_locks::guard_scan(scan);
            Optimization::TenantConditions.is_on().then(|| tenant_conditions::add_condition(scan));
        })
    }
}

/// True with nothing filled in tells the planner that there are no statistics.
unsafe extern "C-unwind" fn get_relation_stats(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: pg_sys::AttrNumber,
    found: *mut pg_sys::VariableStatData,
) -> bool {
    // SAFETY: the arguments are the planner's, and the previous hook takes the same.
    unsafe {
        let is_shown = || searchable::show_statistics(&*entry, column, &mut *found);
        rethrow::guard(|| own_tables::includes((*entry).relid) || is_shown())
            || PREVIOUS.get_relation_stats.is_some_and(|previous| previous(root, entry, column, found))
    }
}

unsafe extern "C-unwind" fn set_rel_pathlist(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: u32,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the planner has made its own paths for `rel`, and makes no further ones for a scan of it. No step keeps a path.
    unsafe {
        PREVIOUS.set_rel_pathlist.inspect(|previous| previous(root, rel, index, entry));
        rethrow::guard(|| {
            let scan = Scan::new(root, rel);
            commutators::refuse_leaking(scan);
            let is_table = (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION;
            let takes_index_scans = !(*entry).inh && (*entry).tablesample.is_null() && !pg_sys::is_dummy_rel(rel);
            let may_hide_rows = (*root).qual_security_level > 0 || own_tables::includes((*entry).relid);
            let hides_rows = may_hide_rows && is_table && qual_order::hides_rows(scan);
            if hides_rows && takes_index_scans {
                index_scans::avoid_plain_rechecks(scan);
            }
            if (*root).qual_security_level > 0 && is_table && takes_index_scans {
                Optimization::LimitCosts.is_on().then(|| limit_costs::charge_for_hidden_rows(scan));
                Optimization::PlainIndexScans.is_on().then(|| plain_index_scans::add_paths(scan));
                Optimization::MergeAppend.is_on().then(|| merge_append::add_paths(scan));
                Optimization::Searchable.is_on().then(|| searchable::add_paths(scan));
            }
            if hides_rows {
                index_scans::secure_bitmaps(scan);
                Optimization::CombinedCalls.is_on().then(|| combined_calls::combine_in(scan));
                qual_order::test_policies_first(scan);
            }
        })
    }
}

unsafe extern "C-unwind" fn create_upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the arguments are the planner's. By the final stage all of the query's expressions have been prepared.
    unsafe {
        PREVIOUS.create_upper_paths.inspect(|previous| previous(root, stage, input, output, extra));
        if stage == UpperRelationKind::UPPERREL_FINAL {
            rethrow::guard(|| {
                row_locks::guard_upsert(Ptr::new(root));
                upsert::guard_condition(Ptr::new(root).parse());
                cascades::keep_plan_unprinted();
            });
        }
    }
}

/// The plan is settled first, so that all the rest, and other extensions, see the one that runs.
unsafe extern "C-unwind" fn executor_start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the query has a plan and holds its locks, and the previous hook starts it or raises.
    unsafe {
        limits::before_start(query);
        execution::start(Ptr::new(query), flags, || {
            definer_triggers::replan_unless_valid_here(Ptr::new(query));
            executor_start::note_purpose(Ptr::new(query), flags);
            PREVIOUS.executor_start.unwrap_or(standard_ExecutorStart)(query, flags);
            row_source::note_statement(&*query);
        });
        limits::check_if_clients(query, shared_memory::check_locks);
    }
}

unsafe extern "C-unwind" fn executor_check_perms(
    range_table: *mut List,
    #[cfg(not(feature = "pg15"))] permissions: *mut List,
    raises: bool,
) -> bool {
    // SAFETY: `permissions` is the list in which this version keeps them, and the previous hook takes the same arguments.
    unsafe {
        #[cfg(feature = "pg15")]
        let (permissions, ask) =
            (range_table, PREVIOUS.executor_check_perms.map(|hook| move || hook(range_table, raises)));
        #[cfg(not(feature = "pg15"))]
        let ask = PREVIOUS.executor_check_perms.map(|hook| move || hook(range_table, permissions, raises));
        rethrow::guard(|| executor_start::check_tables(nodes::List::new(permissions), raises))
            && ask.is_none_or(|ask| ask())
    }
}

unsafe extern "C-unwind" fn executor_run(
    query: *mut QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] once: bool,
) {
    // SAFETY: the query has been started, and the previous hook takes the same arguments.
    unsafe {
        let run = PREVIOUS.executor_run.unwrap_or(standard_ExecutorRun);
        execution::run(Ptr::new(query), direction, |direction| {
            #[cfg(not(feature = "pg18"))]
            blind_updates::redacting(Ptr::new(query).plannedstmt(), || run(query, direction, count, once));
            #[cfg(feature = "pg18")]
            blind_updates::redacting(Ptr::new(query).plannedstmt(), || run(query, direction, count));
        });
        limits::check_if_clients(query, shared_memory::check_locks);
    }
}

/// An UPDATE in a WITH clause runs here, if the query has not read all of its rows.
unsafe extern "C-unwind" fn executor_finish(query: *mut QueryDesc) {
    // SAFETY: the query has been started, and the previous hook takes the same argument.
    unsafe {
        let statement = Ptr::new(query).plannedstmt();
        let finish = || PREVIOUS.executor_finish.unwrap_or(standard_ExecutorFinish)(query);
        if statement.get().hasModifyingCTE { blind_updates::redacting(statement, finish) } else { finish() }
    }
}

unsafe extern "C-unwind" fn object_access(
    access: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: PostgreSQL is the caller, and the previous hook takes the same arguments.
    unsafe {
        if access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
            confinement::check_call(object);
        }
        PREVIOUS.object_access.inspect(|previous| previous(access, class, object, part, argument));
    }
}

/// PostgreSQL asks this whenever it looks up a function that is not built in. True sends its calls through `fmgr`.
unsafe extern "C-unwind" fn needs_fmgr(function: Oid) -> bool {
    // SAFETY: PostgreSQL is the caller, and the previous hook takes the same argument.
    unsafe {
        confinement::enforce_in_conversion(|terms| conversions::check_lookup(terms, function));
        PREVIOUS.needs_fmgr.is_some_and(|previous| previous(function))
            || (limits::are_imposed() && rethrow::guard(|| calls::needs_stand_in(function)))
    }
}

unsafe extern "C-unwind" fn fmgr(
    event: pg_sys::FmgrHookEventType::Type,
    flinfo: *mut pg_sys::FmgrInfo,
    own: *mut Datum,
) {
    // SAFETY: the previous hook takes the same arguments. `flinfo` is a copy that serves only this place of the call.
    unsafe {
        PREVIOUS.fmgr.inspect(|previous| previous(event, flinfo, own));
        if limits::are_imposed() && event == pg_sys::FmgrHookEventType::FHET_START {
            calls::use_stand_in(&mut *flinfo);
        }
    }
}

unsafe extern "C-unwind" fn emit_log(error: *mut pg_sys::ErrorData) {
    // SAFETY: the error is the one being reported, and the previous hook takes the same.
    unsafe {
        if limits::are_imposed() {
            deadline::see_error(&mut *error);
        }
        PREVIOUS.emit_log.inspect(|previous| previous(error));
    }
}

unsafe extern "C-unwind" fn xact_event(event: XactEvent::Type, _: *mut c_void) {
    #[pg_guard]
    extern "C-unwind" fn end_transaction(is_abort: bool) {
        batch::roll_back(0);
        if is_abort {
            commit::drop_tasks();
        }
        view::end_transaction();
    }

    if limits::are_imposed() {
        private_memory::see_transaction(event);
    }
    match event {
        // SAFETY: the transaction is still in progress, and PostgreSQL is the caller.
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => unsafe { commit::run_tasks() },
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_PREPARE => end_transaction(false),
        XactEvent::XACT_EVENT_ABORT => end_transaction(true),
        _ => {}
    }
}

#[pg_guard]
extern "C-unwind" fn sub_xact_event(
    event: SubXactEvent::Type,
    own: SubTransactionId,
    _parent: SubTransactionId,
    _argument: *mut c_void,
) {
    if limits::are_imposed() {
        // An error inside a savepoint cancels the timer, and `emit_log` is not called on a server that does not log it.
        deadline::keep_watch();
        private_memory::see_subtransaction(event);
    }
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        batch::roll_back(own);
    }
}

/// An invalid OID stands for every relation.
extern "C-unwind" fn relcache_invalidation(_: Datum, relation: Oid) {
    table_settings::relation_changed(relation);
    own_relations::relation_changed(relation);
    if state::is_confined() {
        state::relation_changed(relation);
    }
}

/// A hash of zero stands for every entry.
extern "C-unwind" fn syscache_invalidation(_: Datum, cache: c_int, hash: u32) {
    let cache = cache as pg_sys::SysCacheIdentifier::Type;
    match cache {
        AUTHOID => own_relations::role_changed(),
        // A kept plan may call a function on which EXECUTE has since been revoked.
        NAMESPACEOID | STATRELATTINH | PROCOID => table_settings::catalogue_changed(),
        _ => {}
    }
    match cache {
        AUTHOID | AUTHMEMROLEMEM if state::is_confined() => state::doubt_fitness(),
        TYPEOID if state::is_confined() => types::type_changed(hash),
        _ => {}
    }
}
