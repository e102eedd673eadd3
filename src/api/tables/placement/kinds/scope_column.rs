//! `scope_column`, of type `uuid`: a row names its scope.

use uuid::Uuid;

use super::interface::{Placement, scope_name, scope_sql};
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::policy::row_filter::is_one_of;
use crate::api::tables::protected_table::Address;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Reach;
use crate::model::tables::protection::Columns;
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::values::value::Value;

pub struct ByScope<'a>(pub &'a ProtectedTable);

impl Placement for ByScope<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("scope_column", scope_name(self.0))
    }

    fn test(&self, action: Action) -> String {
        format!("ambit.can('{}', {})", action.verb(), scope_sql(self.0))
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        Some(is_one_of(&scope_sql(self.0), &sorted_region(store, caller.reach(store), Action::Read.verb())))
    }

    fn index(&self) -> Option<Index> {
        self.0.columns.scope.as_ref().map(Index::on)
    }

    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        Ok(Address::Place(RowPlace::Scope(row.scope.map_or(Ok(None), Value::get)?)))
    }

    fn wanted_value(&self) -> String {
        "the id of one of".into()
    }

    fn few_places(
        &self,
        store: &dyn Store,
        caller: &Caller,
        need: Verbs,
        limit: usize,
    ) -> Option<(Column, Vec<String>)> {
        let reach = Some(caller.reach(store)).filter(|reach| reach.estimate_region(store, need) <= limit as f64)?;
        let region = reach.loaded_region(need).filter(|region| region.len() <= limit)?;
        Some((self.0.columns.scope.clone()?, region.iter().map(|id| id.to_string()).collect()))
    }
}

pub fn sorted_region(store: &dyn Store, reach: &Reach, need: Verbs) -> Vec<Uuid> {
    let mut scopes: Vec<Uuid> = reach.region(store, need).iter().copied().collect();
    scopes.sort_unstable();
    scopes
}
