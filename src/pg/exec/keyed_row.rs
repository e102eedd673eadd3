//! One row of a user's table, found by its key and changed with the caller's own rights.
//!
//! PostgreSQL counts a WHERE clause as reading the row, and so adds the SELECT policies. The clause here compares
//! the key and nothing else, so that is struck out. The privileges and policies for the change itself all apply.
//! Every name is qualified, so that nothing on the caller's search path gets to see the row.

use std::ffi::c_int;

use pgrx::PgSqlErrorCode as State;
use pgrx::pg_sys::{self, Datum, GucAction, Oid};

use super::statement::{Authority, Statement};
use crate::model::facts::error::{Code, Error, Result};
use crate::pg::catalog::relation::{Column, POLICIES, Relation, type_name};
use crate::pg::store::sql;
use crate::pg::sys::guc::set_option;
use crate::pg::sys::{backend, lsyscache, report, rethrow};
use crate::pg::values::value::{Json, NO_MODIFIER, ObjectId, ToValue, from_text};

/// It is the same for a missing row, a refused one, and any fault that a hidden one causes.
pub fn refusal() -> Error {
    Code::Forbidden
        .error("there is no such row, or the caller cannot make this change to it")
        .hint("For a row that the caller cannot read, a broken constraint or a failing trigger looks like this too.")
}

pub struct KeyedRow<'a> {
    table: &'a Relation,
    key: Vec<KeyPart>,
}

/// A column, and the text of its value.
struct KeyPart(Column, String);

// SAFETY: the type's own input function makes the datum.
unsafe impl ToValue for KeyPart {
    fn type_oid(&self) -> Oid {
        self.0.base_type()
    }

    fn to_datum(&self) -> Option<Datum> {
        Some(from_text(&self.1, self.type_oid(), NO_MODIFIER))
    }
}

impl<'a> KeyedRow<'a> {
    /// Raises if a text is no value of its column's type.
    pub fn new(table: &'a Relation, key: Vec<(Column, String)>) -> Self {
        let key = key.into_iter().map(|(column, text)| KeyPart(column, text));
        Self { table, key: key.inspect(|part| _ = part.to_datum()).collect() }
    }

    /// The key's values are the statement's first parameters.
    fn analyse(&self, text: &str, changes: Option<&dyn ToValue>) -> Statement {
        Statement::analyse(text, &Vec::from_iter(self.key.iter().map(|part| part as _).chain(changes)))
    }

    /// Whether the caller's own SELECT by this key would find the row.
    pub fn is_selectable(&self) -> bool {
        let query = format!("SELECT FROM {} AS target WHERE {}", self.table.name(), self.condition());
        self.key.iter().all(|KeyPart(column, _)| self.caller_may_select(column))
            && self.analyse(&query, None).plan().run(Authority::Callers, |execute| execute()) > 0
    }

    /// `changes` is an object with a member for each of the columns.
    pub fn update(&self, columns: &[Column], changes: &Json, is_visible: bool) -> Result<()> {
        let list = |item: &dyn Fn(&Column) -> String| columns.iter().map(item).collect::<Vec<_>>().join(", ");
        let definitions =
            list(&|column| format!("{} {}", column.quoted(), type_name(column.type_oid, column.modifier)));
        let given = format!("pg_catalog.jsonb_to_record(${}) AS given ({definitions})", self.key.len() + 1);
        // A value that does not fit its column is reported as that, whatever the row.
        self.analyse(&format!("SELECT FROM {given}"), Some(changes))
            .plan()
            .run(Authority::Callers, |execute| execute());

        let (name, assignments) = (self.table.name(), list(&|column| format!("{0} = given.{0}", column.quoted())));
        let update = format!("UPDATE {name} AS target SET {assignments} FROM {given} WHERE {}", self.condition());
        self.change(self.analyse(&update, Some(changes)), is_visible)
    }

    pub fn delete(&self, is_visible: bool) -> Result<()> {
        let delete = format!("DELETE FROM {} AS target WHERE {}", self.table.name(), self.condition());
        self.change(self.analyse(&delete, None), is_visible)
    }

    fn change(&self, statement: Statement, is_visible: bool) -> Result<()> {
        if self.table.binds_caller() {
            let [select, ..] = POLICIES;
            // SAFETY: the entries are the statement's own, and null is the empty set of columns. A stored policy calls its
            // table number 1, as the statement does, and has no subquery.
            unsafe {
                for entry in statement.permissions() {
                    (*entry.raw()).requiredPerms &= !(pg_sys::ACL_SELECT as pg_sys::AclMode);
                    (*entry.raw()).selectedCols = std::ptr::null_mut();
                }
                // Another transaction may have hidden the row since, and errors would then tell of its new values.
                if let Some(still_visible) = self.table.policy_condition(select).filter(|_| is_visible) {
                    pg_sys::AddQual(statement.query().raw(), still_visible);
                }
            }
        }
        let planned = statement.plan();
        // Children by inheritance can each have a row with the key.
        match planned.run(Authority::Callers, |execute| if is_visible { execute() } else { discreetly(execute) }) {
            1 => Ok(()),
            _ => Err(refusal()),
        }
    }

    fn condition(&self) -> String {
        let test = |(KeyPart(column, _), number): (&KeyPart, usize)| {
            let base = column.base_type();
            format!("target.{}::{} {} ${number}", column.quoted(), type_name(base, NO_MODIFIER), equality(base))
        };
        self.key.iter().zip(1..).map(test).collect::<Vec<_>>().join(" AND ")
    }

    fn caller_may_select(&self, column: &Column) -> bool {
        let (table, select) = (self.table.oid().into(), pg_sys::ACL_SELECT as _);
        let by_column = || lsyscache::pg_attribute_aclcheck(table, column.number, backend::GetUserId(), select);
        self.table.caller_may_select() || by_column() == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// The operator by which an index compares values of the type, which for `citext` is not `pg_catalog`'s.
fn equality(type_oid: Oid) -> String {
    let operator = lsyscache::lookup_type_cache(type_oid, pg_sys::TYPECACHE_EQ_OPR).eq_opr;
    let query = "SELECT to_json(format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname)) FROM pg_operator WHERE oid = $1";
    sql::query(query, &[&ObjectId(operator.into())]).pop().unwrap_or_else(|| "OPERATOR(pg_catalog.=)".into())
}

/// Runs a change to a hidden row. What its triggers, constraints and generated columns say can quote the row, so
/// their messages are dropped, and an error goes to the server's log alone.
fn discreetly(change: impl FnOnce() -> u64) -> u64 {
    // SAFETY: the level is ended here or by an abort.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    set_option(c"client_min_messages", c"error", GucAction::GUC_ACTION_SAVE);
    let rows = rethrow::inspecting_errors(change, |error| {
        if !is_about_the_server(error) {
            let message = error.message();
            pgrx::ereport!(
                pgrx::PgLogLevel::LOG_SERVER_ONLY,
                State::ERRCODE_SUCCESSFUL_COMPLETION,
                format!("a change to a hidden row failed: {message}")
            );
            report::raise(refusal());
        }
        error.drop_details();
    });
    // SAFETY: the level is the one that was begun here. Committing keeps what the table's triggers have set.
    unsafe { pg_sys::AtEOXact_GUC(true, level) };
    rows
}

/// A client must be able to tell these from a refusal, so that it can try again.
fn is_about_the_server(error: &rethrow::Caught) -> bool {
    let passing = [
        State::ERRCODE_T_R_SERIALIZATION_FAILURE,
        State::ERRCODE_T_R_DEADLOCK_DETECTED,
        State::ERRCODE_LOCK_NOT_AVAILABLE,
        State::ERRCODE_QUERY_CANCELED,
        State::ERRCODE_DISK_FULL,
        State::ERRCODE_OUT_OF_MEMORY,
    ];
    passing.into_iter().any(|state| state as c_int == error.sqlstate())
}
