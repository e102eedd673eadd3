//! A statement on users' tables, taken through PostgreSQL's steps one at a time, so that it can be adjusted between them.
//!
//! It is planned anew each time, with its parameters as constants. So `= ANY` of a long list is a hash probe.

use std::cell::RefCell;
use std::ffi::{CString, c_void};
use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Oid, ParamListInfo, PlannedStmt, Query};

use crate::pg::store::snapshot::{self, Snapshot};
use crate::pg::store::sql::Parameters;
use crate::pg::sys::frame::Frame;
use crate::pg::sys::nodes::{self, List, PermissionInfo, Ptr};
use crate::pg::sys::quote::c_string;
use crate::pg::sys::{backend, rethrow};
use crate::pg::values::value::split_nulls;

/// Whose rights a statement runs with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Authority {
    /// Past the table's policies and privileges: see `users_rows`.
    Ambits,
    /// The caller's own, on one row that is found by its key: see `keyed_row`.
    Callers,
}

/// The command that is running through this module.
struct Running {
    authority: Authority,
    command: u32,
    erased_from: Vec<u32>,
}

thread_local! {
    static RUNNING: RefCell<Option<Running>> = const { RefCell::new(None) };
}

/// Puts back the one that was running before.
struct Outer(Option<Running>);

impl Drop for Outer {
    fn drop(&mut self) {
        RUNNING.set(self.0.take());
    }
}

/// `None` unless the running statement is one of these, and not one that it has set off.
pub(in crate::pg) fn running() -> Option<Authority> {
    RUNNING.with_borrow(|running| Some(running.as_ref().filter(|it| it.command == Snapshot::command())?.authority))
}

/// Tests the tables that the innermost of these statements erases from. An ordinary change has none.
pub(in crate::pg) fn erases_from(test: impl FnOnce(&[u32]) -> bool) -> bool {
    RUNNING.with_borrow(|running| running.as_ref().is_some_and(|running| test(&running.erased_from)))
}

/// An analysed statement. Its nodes and its locks last as long as its frame.
pub(super) struct Statement {
    text: CString,
    parameters: ParamListInfo,
    query: *mut Query,
    frame: Frame,
}

impl Statement {
    pub fn analyse(text: &str, values: Parameters) -> Self {
        let (text, count, (datums, nulls)) = (c_string(text), values.len() as i32, split_nulls(values));
        let types: Vec<Oid> = values.iter().map(|value| value.type_oid()).collect();
        // SAFETY: the list has room for `count` parameters, and the parser returns a list of raw statements.
        unsafe {
            let parameters = pg_sys::makeParamList(count);
            for (index, ((value, isnull), &ptype)) in datums.into_iter().zip(nulls).zip(&types).enumerate() {
                let parameter = pg_sys::ParamExternData { value, isnull, pflags: pg_sys::PARAM_FLAG_CONST as _, ptype };
                (*parameters).params.as_mut_ptr().add(index).write(parameter);
            }
            let parsed = nodes::items(pg_sys::pg_parse_query(text.as_ptr())).next().expect("there is one statement");
            let query = rethrow::faithfully(|| {
                rethrow::parse_analyze_fixedparams(parsed, text.as_ptr(), types.as_ptr(), count, null_mut())
            });
            Self { text, parameters, query, frame: Frame::current() }
        }
    }

    pub fn query(&self) -> Ptr<'_, Query> {
        self.frame.assert_is_current();
        // SAFETY: the query is PostgreSQL's own work, in memory that outlasts the frame.
        unsafe { Ptr::new(self.query) }
    }

    /// Those on the tables that the statement names itself. What rules, views and functions bring in comes later.
    pub fn permissions(&self) -> Vec<Ptr<'_, PermissionInfo>> {
        let mut found = Vec::new();
        // SAFETY: the context is a vector of the type that the walker fills.
        unsafe { note_permissions(self.query().raw().cast(), (&raw mut found).cast()) };
        found
    }

    /// Applies the rules, and the policies that bind the current role. A rule can turn one statement into several.
    pub fn plan(self) -> Planned {
        let (query, text) = (self.query().raw(), self.text.as_ptr());
        // SAFETY: the query has been analysed, under locks that are still held.
        let plans = unsafe {
            rethrow::faithfully(|| rethrow::pg_plan_queries(rethrow::pg_rewrite_query(query), text, 0, self.parameters))
        };
        Planned { statement: self, plans, is_erasure: false }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn note_permissions(node: *mut pg_sys::Node, found: *mut c_void) -> bool {
    // SAFETY: the node is null or part of an analysed query, and the context is the vector of `permissions`.
    unsafe {
        let Some(query) = Ptr::nullable(node).and_then(Ptr::cast::<Query>) else {
            return pg_sys::expression_tree_walker(node, Some(note_permissions), found);
        };
        (*found.cast::<Vec<Ptr<PermissionInfo>>>()).extend(query.rteperminfos().iter());
        pg_sys::query_tree_walker(query.raw(), Some(note_permissions), found, 0)
    }
}

pub(super) struct Planned {
    statement: Statement,
    plans: *mut pg_sys::List,
    /// It erases from the tables that it names, and from those of their partitions and children that it can meet.
    pub is_erasure: bool,
}

impl Planned {
    /// Returns the number of rows found or changed.
    ///
    /// `around_rows` gets the step that can meet a row, and must run it. Privileges are checked before it.
    pub fn run(self, authority: Authority, around_rows: impl Fn(Box<dyn FnOnce() -> u64 + '_>) -> u64) -> u64 {
        self.statement.frame.assert_is_current();
        // SAFETY: the planner has made this list of plans, in memory that outlasts the frame.
        let plans = unsafe { List::<PlannedStmt>::new(self.plans) };
        let run = |plan: Ptr<PlannedStmt>| {
            // The caller's statement sees what any other of its statements would. Ambit's sees the latest rows, as its
            // other writes do, and fails on one that the second snapshot misses.
            let (snapshot, crosscheck) = match (authority, Snapshot::latest()) {
                (Authority::Ambits, latest) => (latest, snapshot::crosscheck()),
                (Authority::Callers, latest) => (Snapshot::next().until(latest.own_command()), null_mut()),
            };
            let (text, values) = (self.statement.text.as_ptr(), self.statement.parameters);
            // SAFETY: the plan was made for these parameters, under locks that are still held, and the snapshot is
            // active. The executor is ended here or by an abort.
            let rows = snapshot.while_active(|| unsafe {
                let erasing = plans.iter().filter(|_| self.is_erasure);
                let erased_from =
                    erasing.flat_map(|each| nodes::oids(each.get().relationOids)).map(u32::from).collect();
                let _outer =
                    Outer(RUNNING.replace(Some(Running { authority, command: Snapshot::command(), erased_from })));
                let (active, nowhere) = (backend::GetActiveSnapshot(), pg_sys::None_Receiver);
                if !plan.get().utilityStmt.is_null() {
                    // A rule's NOTIFY.
                    let context = pg_sys::ProcessUtilityContext::PROCESS_UTILITY_QUERY;
                    pg_sys::ProcessUtility(plan.raw(), text, false, context, values, null_mut(), nowhere, null_mut());
                    return 0;
                }
                let query =
                    pg_sys::CreateQueryDesc(plan.raw(), text, active, crosscheck, nowhere, values, null_mut(), 0);
                rethrow::faithfully(|| rethrow::ExecutorStart(query, 0));
                let rows = around_rows(Box::new(|| rethrow::faithfully(|| rethrow::run_to_end(query))));
                pg_sys::FreeQueryDesc(query);
                rows
            });
            // SAFETY: the statement has ended, within a transaction.
            unsafe { pg_sys::CommandCounterIncrement() };
            if plan.get().canSetTag { rows } else { 0 }
        };
        plans.iter().map(run).sum()
    }
}
