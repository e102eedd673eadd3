//! No place of its own: the whole table is in one context.

use super::interface::Placement;
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::policy::row_filter::ALL_ROWS;
use crate::api::tables::protected_table::Address;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::rule::Command;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::RowPlace;
use crate::pg::values::value::Value;

pub struct InContext(pub ContextId);

impl Placement for InContext {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("context", None)
    }

    fn test(&self, action: Action) -> String {
        format!("ambit._in_context('{}', '{}')", action.name(), self.0)
    }

    fn test_of_new_row(&self, _: Command, _: String) -> String {
        self.test(Action::Write)
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        caller.allows_unscoped(store, Action::Read, self.0).then(|| ALL_ROWS.into())
    }

    fn index(&self) -> Option<Index> {
        None
    }

    fn address(&self, _: &Columns<Value>) -> Result<Address> {
        Ok(Address::Place(RowPlace::Context(self.0)))
    }
}
