//! Running SQL: as Ambit's owner on its own tables, as a table's owner on that table, or as the caller.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, GucAction, Oid};
use serde::de::DeserializeOwned;

use super::scan::relation_oid;
use super::snapshot::{self, Snapshot};
use crate::pg::quote::c_string;
use crate::pg::relation::Relation;
use crate::pg::values::value::{ToValue, Value, split_nulls};
use crate::pg::variables::set_option;
use crate::pg::{owned_string, rethrow};

const MAX_KEPT_PLANS: usize = 512;
pub(super) const PINNED_PATH: &CStr = c"pg_catalog, pg_temp";

pub type Parameters<'a> = &'a [&'a dyn ToValue];

thread_local! {
    static PLANS: RefCell<HashMap<(String, Vec<Oid>), pg_sys::SPIPlanPtr>> = RefCell::default();
    static RUNS_AS: Cell<RunsAs> = const { Cell::new(RunsAs::Caller) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunsAs {
    Caller,
    Ambit,
    /// A table's owner, at the caller's own request.
    OwnerForCaller,
}

/// Whether the running statement is one of Ambit's own, which has been checked already.
pub fn is_internal() -> bool {
    RUNS_AS.get() == RunsAs::Ambit
}

/// Whether code runs as a table's owner without the caller having asked, as for a foreign key's action.
pub(in crate::pg) fn is_foreign_action() -> bool {
    // SAFETY: it only reads the backend's state.
    RUNS_AS.get() != RunsAs::OwnerForCaller && unsafe { pg_sys::InNoForceRLSOperation() }
}

/// Changes Ambit's tables, and returns the number of rows.
pub fn run(statement: &str, parameters: Parameters) -> usize {
    let _ambit = Role::ambit();
    // Plans are kept, so one made while a table was small must still suit it when it is large.
    set_option(c"enable_seqscan", c"off", GucAction::GUC_ACTION_SAVE);
    execute(statement, parameters, Sees::Latest).len()
}

/// Reads the catalogue or Ambit's tables. The query has one column, of JSON.
pub fn query<T: DeserializeOwned>(query: &str, parameters: Parameters) -> Vec<T> {
    let _ambit = Role::ambit();
    parse(execute(query, parameters, Sees::Latest))
}

pub fn run_ddl(statement: &str) {
    let _ambit = Role::ambit();
    let (_spi, statement) = (Spi::connect(), c_string(statement));
    // SAFETY: SPI is connected, and the statement is a C string.
    let status = unsafe { rethrow::faithfully(|| rethrow::SPI_execute(statement.as_ptr(), false, 0)) };
    assert!(status > 0, "SPI failed with status {status}");
}

/// Reads all rows of a user's table, as its owner and never as Ambit. The query has one column, of JSON.
pub fn read_as_owner<T: DeserializeOwned>(table: &Relation, query: &str, parameters: Parameters) -> Vec<T> {
    let _owner = Role::owner(table, PINNED_PATH);
    parse(execute(query, parameters, Sees::Latest))
}

/// Whether a query finds a row, with the caller's own rights and the running statement's snapshot.
pub fn finds_row_as_caller(query: &str, parameters: Parameters) -> bool {
    !execute(query, parameters, Sees::Statement).is_empty()
}

fn parse<T: DeserializeOwned>(rows: Vec<Option<String>>) -> Vec<T> {
    let parse = |json: String| serde_json::from_str(&json).expect("the query returns what its caller expects");
    rows.into_iter().flatten().map(parse).collect()
}

#[derive(PartialEq, Eq)]
enum Sees {
    /// As foreign-key checks do: changing a row that the transaction's own snapshot misses is a serialization failure.
    Latest,
    Statement,
}

/// One entry for each row processed, with the text of its first column if rows are returned.
fn execute(statement: &str, parameters: Parameters, sees: Sees) -> Vec<Option<String>> {
    let values: Vec<Value> = parameters.iter().map(|parameter| parameter.to_value()).collect();
    let (mut datums, nulls) = split_nulls(&values);
    let nulls: Vec<c_char> = nulls.into_iter().map(|null| if null { b'n' } else { b' ' } as c_char).collect();
    let _spi = Spi::connect();
    let plan = plan(statement, values.iter().map(|value| value.type_oid).collect());
    // SAFETY: SPI is connected, the plan was made for these parameters' types, and the result table,
    // where there is one, has `SPI_processed` rows.
    unsafe {
        let (datums, nulls) = (datums.as_mut_ptr(), nulls.as_ptr());
        let status = if sees == Sees::Statement {
            rethrow::faithfully(|| rethrow::SPI_execute_plan(plan, datums, nulls, true, 1))
        } else {
            let (latest, crosscheck) = (Snapshot::latest(), snapshot::crosscheck());
            rethrow::faithfully(|| {
                rethrow::SPI_execute_snapshot(plan, datums, nulls, latest.raw, crosscheck, false, true, 0)
            })
        };
        assert!(status > 0, "SPI failed with status {status}");
        let result = pg_sys::SPI_tuptable.as_ref();
        let first_column = |row| {
            let text = result.map(|result| pg_sys::SPI_getvalue(*result.vals.add(row), result.tupdesc, 1))?;
            (!text.is_null()).then(|| owned_string(text))
        };
        (0..pg_sys::SPI_processed as usize).map(first_column).collect()
    }
}

/// Plans are generic, so that no parameter, which may be a secret, shows in a plan that a caller has printed.
fn plan(statement: &str, types: Vec<Oid>) -> pg_sys::SPIPlanPtr {
    let mut key = (statement.to_owned(), types);
    if let Some(plan) = PLANS.with_borrow(|plans| plans.get(&key).copied()) {
        return plan;
    }
    let (count, options) = (key.1.len() as i32, pg_sys::CURSOR_OPT_GENERIC_PLAN as i32);
    // SAFETY: SPI is connected. A plan that is not kept lasts until it disconnects.
    unsafe {
        let plan = pg_sys::SPI_prepare_cursor(c_string(statement).as_ptr(), count, key.1.as_mut_ptr(), options);
        assert!(!plan.is_null(), "SPI could not prepare a statement");
        if PLANS.with_borrow(HashMap::len) < MAX_KEPT_PLANS && pg_sys::SPI_keepplan(plan) == 0 {
            PLANS.with_borrow_mut(|plans| plans.insert(key, plan));
        }
        plan
    }
}

struct Spi;

impl Spi {
    fn connect() -> Self {
        // SAFETY: `drop` or an abort disconnects.
        unsafe { pg_sys::SPI_connect() };
        Self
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

/// What `SECURITY DEFINER` with a pinned `search_path` does, for as long as it lives.
pub(super) struct Role {
    user: Oid,
    flags: i32,
    settings_level: i32,
    ran_as: RunsAs,
}

impl Role {
    fn ambit() -> Self {
        let table = Relation::open(relation_oid(c"_scopes").into()).expect("the table was just found");
        Self::switch(table.owner(), 0, PINNED_PATH, RunsAs::Ambit)
    }

    pub(super) fn owner(table: &Relation, search_path: &CStr) -> Self {
        let runs_as = if is_foreign_action() { RunsAs::Caller } else { RunsAs::OwnerForCaller };
        Self::switch(table.owner(), pg_sys::SECURITY_NOFORCE_RLS, search_path, runs_as)
    }

    fn switch(role: Oid, extra_flags: u32, search_path: &CStr, runs_as: RunsAs) -> Self {
        let (mut user, mut flags) = (Oid::INVALID, 0);
        // SAFETY: `drop` or an abort restores the user and the settings.
        let settings_level = unsafe {
            pg_sys::GetUserIdAndSecContext(&mut user, &mut flags);
            pg_sys::SetUserIdAndSecContext(role, flags | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | extra_flags) as i32);
            pg_sys::NewGUCNestLevel()
        };
        let guard = Self { user, flags, settings_level, ran_as: RUNS_AS.replace(runs_as) };
        set_option(c"search_path", search_path, GucAction::GUC_ACTION_SAVE);
        set_option(c"jit", c"off", GucAction::GUC_ACTION_SAVE);
        guard
    }
}

impl Drop for Role {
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
