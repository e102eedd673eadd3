//! Every statement that changes or locks rows of Ambit's own tables, in a file for each group of tables.
//!
//! Nothing here checks the caller's rights: `api` has done that. A function that returns `bool` says whether it changed
//! a row. `run` and `change` are private, and `sql::query` is read-only. Only `changes.rs` writes its own table itself.

pub mod agents;
pub mod contexts;
pub mod database_roles;
pub mod erasure;
pub mod former_names;
pub mod grants;
pub mod invites;
pub mod issuers;
pub mod keys;
pub mod log;
pub mod scopes;

use pgrx::pg_sys::GucAction;
use serde::de::DeserializeOwned;

use super::sql::{Parameters, Sees, UserContext, execute, parse};
use crate::model::facts::records::ClaimNames;
use crate::pg::sys::guc::set_option;
use crate::pg::values::value::ToValue;

/// In the order of their columns, in `_issuers` and in `_trusted_roles`.
fn claim_columns(names: &ClaimNames) -> [&dyn ToValue; 5] {
    [&names.subject_claim, &names.agent_prefix, &names.capabilities_claim, &names.groups_claim, &names.group_prefix]
}

/// Changes Ambit's tables, and returns the number of rows.
fn run(statement: &str, parameters: Parameters) -> usize {
    write(statement, parameters).len()
}

/// The same for a statement that returns one column, of JSON.
fn change<T: DeserializeOwned>(statement: &str, parameters: Parameters) -> Vec<T> {
    parse(write(statement, parameters))
}

fn write(statement: &str, parameters: Parameters) -> Vec<Option<String>> {
    let _ambit = UserContext::ambit();
    // Plans are kept, so one made while a table was small must still suit it when it is large.
    set_option(c"enable_seqscan", c"off", GucAction::GUC_ACTION_SAVE);
    execute(statement, parameters, Sees::Write)
}
