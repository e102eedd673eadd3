//! What the rest of Ambit asks of a kind of placement.

use uuid::Uuid;

use crate::api::tables::catalogue::Opened;
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::protected_table::{Address, Lookup};
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::records::{ContextId, WhenNull};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::placement::template::Values;
use crate::model::rule::Command;
use crate::model::rule::sql::any;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::Memo;
use crate::pg::fmgr::results::Answer;
use crate::pg::session::view::CallerView;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::Value;

pub const ANY_VALUE: &str = "a value that puts the row in one of";
/// With more places than this, one query is cheaper than a probe of the index for each.
pub const FEW_PLACES: usize = 16;

/// A call of `_placed`, or of the function that gives the values for its index condition.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub view: &'a CallerView,
    pub caller: &'a Caller,
    pub opened: &'a Opened,
    pub action: Action,
}

/// The scopes that a purge removes. In SQL about them `$1` is `texts`, and `$2` is `scopes`.
pub struct Subtree {
    pub context: ContextId,
    pub scopes: Vec<Uuid>,
    /// The path of its top. `None` where another scope has taken that path since, and with it the rows that spell it.
    pub path: Option<Vec<String>>,
    pub texts: Vec<String>,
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

    /// The place of a row with that scope. `None` where one scope is not enough to tell.
    fn place_at(&self, _scope: Option<Uuid>) -> Option<RowPlace> {
        None
    }

    /// Where a row says that it is.
    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        let scope = row.scope.map_or(Ok(None), Value::get)?;
        Ok(Address::Place(self.place_at(scope).unwrap_or(RowPlace::Scope(None))))
    }

    /// What a column that places a row should hold, for a hint. It ends where a list of scopes can follow.
    fn wanted_value(&self) -> String {
        ANY_VALUE.into()
    }

    /// A column, and every value that it has in the rows whose place allows the action, up to [`FEW_PLACES`].
    fn few_places(&self, _: Question) -> Option<(&Column, Vec<String>)> {
        None
    }

    // These give SQL for erasure, which reads past the policies and has its own name for the row.

    /// An array of the scopes that the row names outright.
    fn scopes(&self, _row: &str) -> Option<String> {
        None
    }

    /// For a kind that names none: whether the row is in the context that its table is tied to.
    fn is_in_tables_context(&self, _row: &str) -> String {
        "true".into()
    }

    /// Whether the row's own columns put it inside the subtree, and nowhere else. `None` if no row's do.
    fn is_within(&self, row: &str, subtree: &mut Subtree) -> Option<String>;

    /// For rows that are partly inside the subtree: a condition that finds them, and an assignment that takes them out.
    fn withdrawal(&self, _row: &str, _: &Subtree) -> Option<(String, String)> {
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

/// An index on the first value finds no NULL, so rows that a NULL places have an arm of their own.
pub fn placed_test(table: &ProtectedTable, action: Action, values: &[String]) -> String {
    let listed = if values.is_empty() { "tableoid".into() } else { values.join(", ") };
    let arguments = format!("('{}', {}::regclass, {listed})", action.name(), literal(&table.name));
    let may_be_null = match table.place().when_null() {
        WhenNull::Deny => 0,
        WhenNull::Above => 1,
        WhenNull::General => values.len(),
    };
    let nulls = values.iter().take(may_be_null).map(|value| format!("{value} IS NULL"));
    let by_null = (nulls.len() > 0).then(|| format!("({} AND ambit._placed_by_null{arguments})", any(nulls)));
    any([format!("ambit._placed{arguments}")].into_iter().chain(by_null))
}

/// An array literal with no type, so that it takes the column's.
pub fn array(values: &[impl ToString]) -> String {
    let element = |value: String| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
    literal(&format!("{{{}}}", values.iter().map(|value| element(value.to_string())).collect::<Vec<_>>().join(",")))
}

pub fn is_one_of(expression: &str, values: &[impl ToString]) -> String {
    if values.is_empty() { "false".into() } else { format!("({expression} = ANY ({}))", array(values)) }
}
