//! What each kind of placement knows, in a file of its own, and the one dispatch to them.

mod context;
pub mod interface;
mod path;
mod scope_column;
mod scope_set;
mod tree;
mod via;

use self::interface::Placement;
use crate::model::placement::Place;
use crate::pg::catalog::table_settings::ProtectedTable;

impl ProtectedTable {
    pub fn placement(&self) -> Box<dyn Placement + '_> {
        let (table, when_null) = (self, self.protection.place.when_null());
        match &self.protection.place {
            Place::Context(context) => Box::new(context::InContext(*context)),
            Place::Scope => Box::new(scope_column::ByScope(table)),
            Place::ScopeSet => Box::new(scope_set::BySet(table)),
            Place::Tree { .. } => Box::new(tree::Tree(table)),
            Place::Path { path, .. } => Box::new(path::ByPath { table, path, when_null }),
            Place::Via { general_in, .. } => Box::new(via::Via { table, general_in: *general_in }),
        }
    }

    /// The values that `_placed` decides by, as SQL.
    pub fn placing_values(&self) -> Vec<String> {
        self.placement().values()
    }
}
