//! Running SQL: as Ambit's owner on its own tables, as a table's owner on that table, or as the caller.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, GucAction, Oid};
use serde::de::DeserializeOwned;

use super::snapshot::{self, Snapshot};
use super::tables::Tables;
use crate::pg::catalog::own_relations::relation_oid;
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::frame::Frame;
use crate::pg::sys::guc::set_option;
use crate::pg::sys::quote::c_string;
use crate::pg::sys::{backend, rethrow};
use crate::pg::values::value::{ToValue, Value, split_nulls};

const MAX_KEPT_PLANS: usize = 512;
pub(in crate::pg) const PINNED_PATH: &CStr = c"pg_catalog, pg_temp";

pub type Parameters<'a> = &'a [&'a dyn ToValue];

thread_local! {
    static PLANS: RefCell<HashMap<(String, Vec<Oid>), pg_sys::SPIPlanPtr>> = RefCell::default();
    static RUNS_AS: Cell<RunsAs> = const { Cell::new(RunsAs::Caller) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunsAs {
    Caller,
    Ambit,
    /// A table's owner, at the caller's own request. Only a change runs any of the owner's code.
    OwnerForCaller {
        changes: bool,
    },
}

/// Whether the running statement is one of Ambit's own, which has been checked already.
pub(in crate::pg) fn is_internal() -> bool {
    RUNS_AS.get() == RunsAs::Ambit
}

/// Whether code runs as a table's owner without the caller having asked, as for a foreign key's action.
pub(in crate::pg) fn is_foreign_action() -> bool {
    !matches!(RUNS_AS.get(), RunsAs::OwnerForCaller { .. }) && backend::InNoForceRLSOperation()
}

/// Whether Ambit is reading a table as its owner.
pub(in crate::pg) fn reads_as_owner() -> bool {
    matches!(RUNS_AS.get(), RunsAs::OwnerForCaller { .. })
}

/// Whether Ambit is running a table's triggers as its owner.
pub(in crate::pg) fn runs_owners_code() -> bool {
    RUNS_AS.get() == RunsAs::OwnerForCaller { changes: true }
}

/// Reads the catalogue or Ambit's tables. The query has one column, of JSON.
pub fn query<T: DeserializeOwned>(query: &str, parameters: Parameters) -> Vec<T> {
    let _ambit = UserContext::ambit();
    parse(execute(query, parameters, Sees::Latest))
}

pub fn run_ddl(statement: &str) {
    let _ambit = UserContext::ambit();
    let (_spi, statement) = (Spi::connect(), c_string(statement));
    // SAFETY: SPI is connected, and the statement is a C string.
    let status = unsafe { rethrow::faithfully(|| rethrow::SPI_execute(statement.as_ptr(), false, 0)) };
    assert!(status > 0, "SPI failed with status {status}");
}

/// Reads all rows of a user's table, as its owner and never as Ambit. The query has one column, of JSON.
pub fn read_as_owner<T: DeserializeOwned>(table: &Relation, query: &str, parameters: Parameters) -> Vec<T> {
    let _owner = UserContext::owner(table, PINNED_PATH, false);
    parse(execute(query, parameters, Sees::Latest))
}

/// The same under the snapshot of `store`, for a query with any columns. It is safe in workers and on standbys.
pub fn scan_as_owner<T>(
    table: &Relation,
    store: &Tables,
    query: &str,
    parameters: Parameters,
    read: impl FnMut(&[Value]) -> T,
) -> Vec<T> {
    let _owner = UserContext::owner(table, PINNED_PATH, false);
    execute_with(query, parameters, Sees::Given(store.snapshot()), read)
}

/// Whether a query finds a row, with the caller's own rights and the running statement's snapshot.
pub fn finds_row_as_caller(query: &str, parameters: Parameters) -> bool {
    !execute(query, parameters, Sees::Statement).is_empty()
}

pub(super) fn parse<T: DeserializeOwned>(rows: Vec<Option<String>>) -> Vec<T> {
    let parse = |json: String| serde_json::from_str(&json).expect("the query returns what its caller expects");
    rows.into_iter().flatten().map(parse).collect()
}

/// All but the first only read, and SPI refuses a statement that would change or lock a row.
pub(super) enum Sees<'a> {
    /// As foreign-key checks do: changing a row that the transaction's own snapshot misses is a serialization failure.
    Write,
    Latest,
    /// It stops at the first row.
    Statement,
    Given(&'a Snapshot),
}

/// One entry for each row processed, with the text of its first column if rows are returned.
pub(super) fn execute(statement: &str, parameters: Parameters, sees: Sees) -> Vec<Option<String>> {
    let first = |row: &[Value]| row.first().filter(|value| !value.is_null()).map(|value| value.printed());
    execute_with(statement, parameters, sees, first)
}

fn execute_with<T>(statement: &str, parameters: Parameters, sees: Sees, mut read: impl FnMut(&[Value]) -> T) -> Vec<T> {
    let (mut datums, nulls) = split_nulls(parameters);
    let nulls: Vec<c_char> = nulls.into_iter().map(|null| if null { b'n' } else { b' ' } as c_char).collect();
    let spi = Spi::connect();
    let plan = spi.plan(statement, parameters.iter().map(|value| value.type_oid()).collect());
    let (snapshot, crosscheck, limit) = match sees {
        Sees::Write => (&Snapshot::latest(), snapshot::crosscheck(), 0),
        Sees::Latest => (&Snapshot::latest(), null_mut(), 0),
        Sees::Statement => (&Snapshot::active(), null_mut(), 1),
        Sees::Given(snapshot) => (snapshot, null_mut(), 0),
    };
    let (raw, only_reads) = (snapshot.raw(), !matches!(sees, Sees::Write));
    let (datums, nulls) = (datums.as_mut_ptr(), nulls.as_ptr());
    // SAFETY: SPI is connected, the plan was made for these parameters' types, and the result table,
    // where there is one, has `SPI_processed` rows of its descriptor.
    unsafe {
        let run = || rethrow::SPI_execute_snapshot(plan, datums, nulls, raw, crosscheck, only_reads, true, limit);
        let status = rethrow::faithfully(run);
        assert!(status > 0, "SPI failed with status {status}");
        let count = pg_sys::SPI_processed as usize;
        let Some(result) = pg_sys::SPI_tuptable.as_ref() else { return (0..count).map(|_| read(&[])).collect() };
        let types: Vec<Oid> =
            (1..=(*result.tupdesc).natts).map(|column| pg_sys::SPI_gettypeid(result.tupdesc, column)).collect();
        let (mut datums, mut nulls, mut row) = (vec![Datum::null(); types.len()], vec![true; types.len()], Vec::new());
        let read_row = |index| {
            pg_sys::heap_deform_tuple(*result.vals.add(index), result.tupdesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
            let value = |column: usize| Value::new((!nulls[column]).then_some(datums[column]), types[column]);
            row.clear();
            row.extend((0..types.len()).map(value));
            // What `read` opened would lie in memory that SPI frees.
            Frame::nested(|| read(&row))
        };
        (0..count).map(read_row).collect()
    }
}

struct Spi;

impl Spi {
    fn connect() -> Self {
        // SAFETY: `drop` or an abort disconnects.
        unsafe { pg_sys::SPI_connect() };
        Self
    }

    /// Plans are generic, so that no parameter, which may be a secret, shows in a plan that a caller has printed.
    fn plan(&self, statement: &str, types: Vec<Oid>) -> pg_sys::SPIPlanPtr {
        let mut key = (statement.to_owned(), types);
        if let Some(plan) = PLANS.with_borrow(|plans| plans.get(&key).copied()) {
            return plan;
        }
        let (count, options) = (key.1.len() as i32, pg_sys::CURSOR_OPT_GENERIC_PLAN as i32);
        // SAFETY: SPI is connected while `self` lives. A plan that is not kept lasts until it disconnects.
        unsafe {
            let plan = pg_sys::SPI_prepare_cursor(c_string(statement).as_ptr(), count, key.1.as_mut_ptr(), options);
            assert!(!plan.is_null(), "SPI could not prepare a statement");
            if PLANS.with_borrow(HashMap::len) < MAX_KEPT_PLANS && pg_sys::SPI_keepplan(plan) == 0 {
                PLANS.with_borrow_mut(|plans| plans.insert(key, plan));
            }
            plan
        }
    }
}

impl Drop for Spi {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this is the innermost connection, since guards drop in reverse order.
            unsafe { pg_sys::SPI_finish() };
        }
    }
}

pub(in crate::pg) fn user_and_flags() -> (Oid, i32) {
    let (mut user, mut flags) = (Oid::INVALID, 0);
    // SAFETY: it only fills in the two values.
    unsafe { pg_sys::GetUserIdAndSecContext(&mut user, &mut flags) };
    (user, flags)
}

/// What `SECURITY DEFINER` with a pinned `search_path` does, for as long as it lives.
pub(in crate::pg) struct UserContext {
    user: Oid,
    flags: i32,
    settings_level: i32,
    ran_as: RunsAs,
}

impl UserContext {
    pub(in crate::pg) fn ambit() -> Self {
        let table = Relation::open(relation_oid(c"_scopes").into()).expect("the table was just found");
        Self::switch(table.owner(), 0, PINNED_PATH, RunsAs::Ambit)
    }

    pub(in crate::pg) fn owner(table: &Relation, search_path: &CStr, changes: bool) -> Self {
        let for_caller = RunsAs::OwnerForCaller { changes: changes || runs_owners_code() };
        let runs_as = if is_foreign_action() { RunsAs::Caller } else { for_caller };
        Self::switch(table.owner(), pg_sys::SECURITY_NOFORCE_RLS, search_path, runs_as)
    }

    fn switch(role: Oid, extra_flags: u32, search_path: &CStr, runs_as: RunsAs) -> Self {
        let (user, flags) = user_and_flags();
        // SAFETY: `drop` or an abort restores the user and the settings.
        let settings_level = unsafe {
            pg_sys::SetUserIdAndSecContext(role, flags | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | extra_flags) as i32);
            pg_sys::NewGUCNestLevel()
        };
        let guard = Self { user, flags, settings_level, ran_as: RUNS_AS.replace(runs_as) };
        set_option(c"search_path", search_path, GucAction::GUC_ACTION_SAVE);
        set_option(c"jit", c"off", GucAction::GUC_ACTION_SAVE);
        guard
    }
}

impl Drop for UserContext {
    fn drop(&mut self) {
        RUNS_AS.set(self.ran_as);
        if !std::thread::panicking() {
            // SAFETY: these are the level and the user that `switch` saved.
            unsafe {
                pg_sys::AtEOXact_GUC(false, self.settings_level);
                pg_sys::SetUserIdAndSecContext(self.user, self.flags);
            }
        }
    }
}
