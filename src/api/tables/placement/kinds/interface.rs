//! What the rest of Ambit asks of a kind of placement.

use crate::api::tables::catalogue::Opened;
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::protected_table::{Address, Lookup};
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::records::WhenNull;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::placement::template::Values;
use crate::model::rule::Command;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::session::view::View;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::Value;

pub const ANY_VALUE: &str = "a value that puts the row in one of";

/// A call of `_placed`, or of the function that gives the values for its index condition.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub view: &'a View,
    pub caller: &'a Caller,
    pub opened: &'a Opened,
    pub action: Action,
}

pub trait Placement {
    /// Its name in `ambit.protected_tables`, and what places the rows.
    fn describe(&self) -> (&'static str, Option<String>);

    /// SQL that is true of a stored row whose place allows the action.
    fn test(&self, action: Action) -> String;

    /// The same, for an action on the rows that follow it by `via`.
    fn test_for_followers(&self, action: Action) -> String {
        self.test(action)
    }

    /// The same for a row that is being written. `second_look` also finds a place that the snapshot does not show.
    fn test_of_new_row(&self, _: Command, second_look: String) -> String {
        format!("{} OR {second_look}", self.test(Action::Write))
    }

    /// The test for reading, with the caller's side worked out. `None` if it holds for no row, or has no such form.
    fn filter(&self, _: &dyn Store, _: &Caller) -> Option<String> {
        None
    }

    /// The index that serves the test.
    fn index(&self) -> Option<Index>;

    /// Where a row says that it is.
    fn address(&self, row: &Columns<Value>) -> Result<Address>;

    /// What a column that places a row should hold, for a hint. It ends where a list of scopes can follow.
    fn wanted_value(&self) -> String {
        ANY_VALUE.into()
    }

    /// A column, and every value that it has in the rows where the caller has `need`, if there are at most `limit`.
    fn few_places(&self, _: &dyn Store, _: &Caller, _need: Verbs, _limit: usize) -> Option<(Column, Vec<String>)> {
        None
    }

    // The rest are for the kinds whose address is `Address::Values`. For any other they deny.

    /// The values of the address, as SQL.
    fn values(&self) -> Vec<String> {
        Vec::new()
    }

    /// Where those values lead.
    fn look_up(&self, _: &mut Lookup, _: Values) -> Result<RowAccess> {
        Ok(RowAccess::at(RowPlace::Scope(None)))
    }

    /// What `_placed` says of a row with those values.
    fn answer(&self, _: Question, _lookups: Memo<usize>, _: &[Value]) -> Result<Answer> {
        Ok(false.into())
    }

    /// Every first value that a row can have if `_placed` allows it.
    fn first_values(&self, _: Question) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}

/// The column that holds the scope, the scope set, or a tree table's id.
pub fn scope_sql(table: &ProtectedTable) -> String {
    table.columns.scope.as_ref().map(Column::quoted).unwrap_or_default()
}

pub fn scope_name(table: &ProtectedTable) -> Option<String> {
    table.columns.scope.as_ref().map(|column| column.name.clone())
}

/// An index on the first value finds no NULL, so rows that a NULL places have an arm of their own.
pub fn placed_test(table: &ProtectedTable, action: Action, values: &[String]) -> String {
    let listed = if values.is_empty() { "tableoid".into() } else { values.join(", ") };
    let arguments = format!("('{}', {}::regclass, {listed})", action.name(), literal(&table.name));
    let may_be_null = match table.protection.place.when_null() {
        WhenNull::Deny => 0,
        WhenNull::Above => 1,
        WhenNull::General => values.len(),
    };
    let nulls: Vec<String> = values.iter().take(may_be_null).map(|value| format!("{value} IS NULL")).collect();
    match nulls.is_empty() {
        true => format!("ambit._placed{arguments}"),
        false => {
            format!("(ambit._placed{arguments} OR (({}) AND ambit._placed_by_null{arguments}))", nulls.join(" OR "))
        }
    }
}
