//! `protect_tree`: a row is a scope, so it needs a whole bundle of verbs. To its followers it is a scope column.

use super::interface::{Placement, scope_name, scope_sql};
use super::scope_column::{ByScope, sorted_region};
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::policy::row_filter::is_one_of;
use crate::api::tables::protected_table::Address;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::rule::Command;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::values::value::Value;

pub struct Tree<'a>(pub &'a ProtectedTable);

impl Placement for Tree<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("tree", scope_name(self.0))
    }

    fn test(&self, action: Action) -> String {
        let (need, id) = (action.bundle(), scope_sql(self.0));
        let parent = self.0.columns.parent.as_ref().map_or("NULL".into(), Column::quoted);
        match action {
            Action::Read => format!("ambit._reads_tree_row('{need}', {id}, {parent}, ctid)"),
            Action::Write | Action::Delete => format!("ambit._holds('{need}', {id})"),
        }
    }

    fn test_for_followers(&self, action: Action) -> String {
        ByScope(self.0).test(action)
    }

    fn test_of_new_row(&self, command: Command, _: String) -> String {
        // Its trigger checks the parent, which may be a row of the same statement.
        if command == Command::Insert { "ambit.agent_id() IS NOT NULL".into() } else { self.test(Action::Write) }
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        Some(is_one_of(&scope_sql(self.0), &sorted_region(store, caller.reach(store), Action::Read.bundle())))
    }

    fn index(&self) -> Option<Index> {
        ByScope(self.0).index()
    }

    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        Ok(Address::Place(RowPlace::Tree(row.scope.map_or(Ok(None), Value::get)?)))
    }

    fn few_places(
        &self,
        store: &dyn Store,
        caller: &Caller,
        need: Verbs,
        limit: usize,
    ) -> Option<(Column, Vec<String>)> {
        ByScope(self.0).few_places(store, caller, need, limit)
    }
}
