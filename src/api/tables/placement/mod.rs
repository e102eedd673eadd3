//! Where a table's rows are. Each kind of placement has a file or a folder, and this is the one dispatch to them.
//!
//! The predicate of `scope_path` and `via` is here too, since SQL calls one function for both.

mod context;
pub mod interface;
pub mod key_changes;
pub mod path;
pub mod protect_arguments;
mod scope_column;
mod scope_set;
pub mod tree;
pub mod via;

use self::interface::{Placement, Question};
use self::scope_column::ByScope;
use crate::api::tables::catalogue;
use crate::model::facts::error::Result;
use crate::model::facts::verbs::Action;
use crate::model::placement::{Place, segment};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::{Memo, Rest, export};
use crate::pg::fmgr::results::{Answer, ForPlanner, IndexValues};
use crate::pg::session::view::CallerView;
use crate::pg::values::value::{ObjectId, Printed};

export!(placed, placed_values, segment);

impl ProtectedTable {
    pub fn placement(&self) -> Box<dyn Placement + '_> {
        let column = || self.columns.scope.as_ref().expect("these kinds store a scope column");
        match self.place() {
            Place::Context(context) => Box::new(context::InContext(*context)),
            Place::Scope => Box::new(ByScope(column())),
            Place::ScopeSet => Box::new(scope_set::BySet(column())),
            Place::Tree { .. } => Box::new(tree::Tree { id: ByScope(column()), parent: self.columns.parent.as_ref() }),
            Place::Path { path, when_null, .. } => Box::new(path::ByPath { table: self, path, when_null: *when_null }),
            Place::Via { .. } => Box::new(via::Via(self)),
        }
    }
}

fn segment(value: Option<Printed>) -> Result<Option<String>> {
    Ok(value.map(|Printed(text)| segment::encode(&text)))
}

/// The values are those of the template's placeholders, or of the key of `via`.
fn placed(
    lookups: Memo<usize>,
    view: CallerView,
    action: Action,
    ObjectId(oid): ObjectId,
    given: Rest,
) -> Result<Answer> {
    let (Some(caller), Some(opened)) = (view.logged_in(), &catalogue::open_protected(oid)) else {
        return Ok(false.into());
    };
    opened.1.placement().answer(Question { view: &view, caller, opened, action }, lookups, &given.0)
}

/// Every value that the first placeholder or key column can have in a row that `placed` allows.
fn placed_values(_: ForPlanner, view: CallerView, action: Action, ObjectId(oid): ObjectId) -> Result<IndexValues> {
    let (Some(caller), Some(opened)) = (view.logged_in(), &catalogue::open_protected(oid)) else {
        return Ok(IndexValues(Vec::new()));
    };
    opened.1.placement().first_values(Question { view: &view, caller, opened, action }).map(IndexValues)
}
