//! A statement on users' tables, taken through PostgreSQL's steps one at a time, so that it can be adjusted between them.
//!
//! It is planned anew each time, with its parameters as constants. So `= ANY` of a long list is a hash probe.

use std::cell::Cell;
use std::ffi::{CString, c_void};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Oid, ParamListInfo, PlannedStmt, Query};

use crate::pg::store::snapshot::{self, Snapshot};
use crate::pg::store::sql::Parameters;
use crate::pg::sys::quote::c_string;
use crate::pg::sys::{backend, nodes, rethrow};

/// What holds the privileges that a statement needs on one table.
#[cfg(feature = "pg15")]
pub(super) type PrivilegeCheck = pg_sys::RangeTblEntry;
#[cfg(not(feature = "pg15"))]
pub(super) type PrivilegeCheck = pg_sys::RTEPermissionInfo;

/// Whose rights a statement runs with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Authority {
    /// Past the table's policies and privileges: see `users_rows`.
    Ambits,
    /// The caller's own, on one row that is found by its key: see `keyed_row`.
    Callers,
}

thread_local! {
    /// The command that is running through this module.
    static RUNNING: Cell<Option<(Authority, u32)>> = const { Cell::new(None) };
}

/// `None` unless the running statement is one of these, and not one that it has set off.
pub(in crate::pg) fn running() -> Option<Authority> {
    RUNNING.get().filter(|(_, command)| *command == Snapshot::command()).map(|(authority, _)| authority)
}

/// Its nodes live in the current memory context, so it must not outlast the SQL call.
pub(super) struct Statement<Step> {
    text: CString,
    parameters: ParamListInfo,
    step: Step,
}

pub(super) struct Analysed(*mut Query);
/// A rule on the table can turn one statement into several.
pub(super) struct Rewritten(*mut pg_sys::List);
pub(super) struct Planned(Vec<*mut PlannedStmt>);

impl<Step> Statement<Step> {
    fn at<Next>(self, step: Next) -> Statement<Next> {
        Statement { text: self.text, parameters: self.parameters, step }
    }
}

impl Statement<Analysed> {
    pub fn analyse(text: &str, values: Parameters) -> Self {
        let (text, count) = (c_string(text), values.len() as i32);
        let types: Vec<Oid> = values.iter().map(|value| value.type_oid()).collect();
        // SAFETY: the list has room for `count` parameters, and the parser returns a list of raw statements.
        unsafe {
            let parameters = pg_sys::makeParamList(count);
            for (index, value) in values.iter().enumerate() {
                let datum = value.to_datum();
                (*parameters).params.as_mut_ptr().add(index).write(pg_sys::ParamExternData {
                    value: datum.unwrap_or(pg_sys::Datum::null()),
                    isnull: datum.is_none(),
                    pflags: pg_sys::PARAM_FLAG_CONST as u16,
                    ptype: value.type_oid(),
                });
            }
            let parsed = nodes::items(pg_sys::pg_parse_query(text.as_ptr())).next().expect("there is one statement");
            let query = rethrow::faithfully(|| {
                rethrow::parse_analyze_fixedparams(parsed, text.as_ptr(), types.as_ptr(), count, std::ptr::null_mut())
            });
            Self { text, parameters, step: Analysed(query) }
        }
    }

    /// Those of the tables that the statement names itself. What rules, views and functions bring in comes later.
    pub fn privilege_checks(&mut self) -> impl Iterator<Item = &mut PrivilegeCheck> {
        let mut queries: Vec<*mut Query> = Vec::new();
        // SAFETY: the queries are this statement's own, and each list holds that type.
        unsafe {
            note_queries(self.step.0.cast(), (&raw mut queries).cast());
            queries.into_iter().flat_map(|query| {
                #[cfg(feature = "pg15")]
                let checks = (*query).rtable;
                #[cfg(not(feature = "pg15"))]
                let checks = (*query).rteperminfos;
                nodes::items::<PrivilegeCheck>(checks).map(|check| &mut *check)
            })
        }
    }

    /// # Safety
    /// The condition is a boolean expression over the statement's first table, with no subquery.
    pub unsafe fn add_condition(&mut self, condition: *mut pg_sys::Node) {
        // SAFETY: the query is this statement's own, and the condition needs no table or subquery that it lacks.
        unsafe { pg_sys::AddQual(self.step.0, condition) }
    }

    /// Applies the rules, and the policies that bind the current role.
    pub fn rewrite(self) -> Statement<Rewritten> {
        // SAFETY: the query has been analysed, under locks that are still held.
        let queries = unsafe { rethrow::faithfully(|| rethrow::pg_rewrite_query(self.step.0)) };
        self.at(Rewritten(queries))
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn note_queries(node: *mut pg_sys::Node, queries: *mut c_void) -> bool {
    // SAFETY: the node is null or part of an analysed query, and the context is the list of `privilege_checks`.
    unsafe {
        let Some(query) = nodes::downcast::<Query>(node, pg_sys::NodeTag::T_Query).map(std::ptr::from_mut) else {
            return pg_sys::expression_tree_walker(node, Some(note_queries), queries);
        };
        (*queries.cast::<Vec<*mut Query>>()).push(query);
        pg_sys::query_tree_walker(query, Some(note_queries), queries, 0)
    }
}

impl Statement<Rewritten> {
    pub fn plan(self) -> Statement<Planned> {
        // SAFETY: the list holds rewritten queries, and the result one plan for each.
        let plans = unsafe {
            nodes::items(rethrow::faithfully(|| {
                rethrow::pg_plan_queries(self.step.0, self.text.as_ptr(), 0, self.parameters)
            }))
            .collect()
        };
        self.at(Planned(plans))
    }
}

impl Statement<Planned> {
    /// The tables that it names, with those of their partitions and children that it can meet.
    pub fn tables(&self) -> Vec<u32> {
        // SAFETY: a plan's list holds OIDs, and has that many cells.
        let of_plan = |plan: &*mut PlannedStmt| unsafe {
            let list = (**plan).relationOids.as_ref();
            list.into_iter()
                .flat_map(|list| (0..list.length as usize).map(|index| (*list.elements.add(index)).oid_value))
        };
        self.step.0.iter().flat_map(of_plan).map(u32::from).collect()
    }

    /// Returns the number of rows found or changed.
    ///
    /// `around_rows` must call what it is given, which is all that can meet a row. Privileges are checked before it.
    pub fn run(self, authority: Authority, around_rows: impl Fn(&dyn Fn() -> u64) -> u64) -> u64 {
        let run = |plan: &*mut PlannedStmt| {
            let (snapshot, crosscheck) = snapshots_for(authority);
            // SAFETY: the plans were made under locks that are still held.
            unsafe {
                let rows = snapshot.while_active(|| {
                    let _running = Running(RUNNING.replace(Some((authority, Snapshot::command()))));
                    self.run_plan(*plan, crosscheck, &around_rows)
                });
                pg_sys::CommandCounterIncrement();
                if (**plan).canSetTag { rows } else { 0 }
            }
        };
        self.step.0.iter().map(run).sum()
    }

    /// # Safety
    /// The plan is one of this statement's, and its snapshot is the active one.
    unsafe fn run_plan(
        &self,
        plan: *mut PlannedStmt,
        crosscheck: pg_sys::Snapshot,
        around_rows: impl Fn(&dyn Fn() -> u64) -> u64,
    ) -> u64 {
        let (text, no_environment) = (self.text.as_ptr(), std::ptr::null_mut());
        // SAFETY: the plan was made for these parameters, and its snapshot is active.
        // The executor is ended here or by an abort.
        unsafe {
            let (active, nowhere) = (backend::GetActiveSnapshot(), pg_sys::None_Receiver);
            if !(*plan).utilityStmt.is_null() {
                // A rule's NOTIFY.
                let (context, no_tag) = (pg_sys::ProcessUtilityContext::PROCESS_UTILITY_QUERY, std::ptr::null_mut());
                pg_sys::ProcessUtility(plan, text, false, context, self.parameters, no_environment, nowhere, no_tag);
                return 0;
            }
            let query =
                pg_sys::CreateQueryDesc(plan, text, active, crosscheck, nowhere, self.parameters, no_environment, 0);
            rethrow::faithfully(|| rethrow::ExecutorStart(query, 0));
            let rows = around_rows(&|| rethrow::faithfully(|| rethrow::run_to_end(query)));
            pg_sys::FreeQueryDesc(query);
            rows
        }
    }
}

/// Puts back the command that was running before.
struct Running(Option<(Authority, u32)>);

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.set(self.0);
    }
}

/// The caller's statement sees what any other of its statements would. Ambit's sees the latest rows, as its other
/// writes do, and fails on one that the second snapshot misses.
fn snapshots_for(authority: Authority) -> (Snapshot, pg_sys::Snapshot) {
    let latest = Snapshot::latest();
    match authority {
        Authority::Ambits => (latest, snapshot::crosscheck()),
        Authority::Callers => (Snapshot::next_until(latest.own_command()), std::ptr::null_mut()),
    }
}
