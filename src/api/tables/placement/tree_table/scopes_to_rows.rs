//! `move_scope`, `delete_scope` and `restore_scope`. Where the scope is a row of a tree table, the row changes too.

use std::rc::Rc;

use uuid::Uuid;

use super::columns::TreeColumns;
use crate::api::act::Act;
use crate::api::place::scope_changes;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::names::Reference;
use crate::model::facts::path::Path;
use crate::model::facts::verbs::Action;
use crate::model::place::tree;
use crate::model::placement::adoption::TreeRow;
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::exec::users_rows;
use crate::pg::fmgr::call::export;
use crate::pg::store::sql;

export!(move_scope, delete_scope, restore_scope);

fn move_scope(mut act: Act, scope: Reference, new_parent: Reference) -> Result<()> {
    let (id, parent) = scope_changes::move_named(&mut act, &scope, &new_parent)?;
    for found in rows_of(id) {
        act.require_capability(found.protected.resource(), Action::Write)?;
        let parent = found.parent_value(&act, parent)?;
        if let Some(column) = found.protected.columns.parent.as_ref().filter(|_| found.row.parent != parent) {
            found.set(column, &parent.map_or("NULL".into(), |parent| format!("'{parent}'")));
        }
    }
    Ok(())
}

fn delete_scope(act: Act, scope: Reference) -> Result<()> {
    set_deleted(act, &scope, true)
}

fn restore_scope(act: Act, scope: Reference) -> Result<()> {
    set_deleted(act, &scope, false)
}

fn set_deleted(mut act: Act, scope: &Reference, deleted: bool) -> Result<()> {
    let id = scope_changes::set_named_deleted(&mut act, scope, deleted)?;
    for found in rows_of(id) {
        // With no column to mark it, the row is gone for everybody, as if by DELETE.
        let action = if deleted && found.protected.columns.deleted.is_none() { Action::Delete } else { Action::Write };
        act.require_capability(found.protected.resource(), action)?;
        if let Some(column) = found.protected.columns.deleted.as_ref().filter(|_| found.row.deleted != deleted) {
            let [when_live, when_deleted] =
                if column.kind() == Kind::Flag { ["false", "true"] } else { ["NULL", "now()"] };
            found.set(column, if deleted { when_deleted } else { when_live });
        }
    }
    Ok(())
}

/// A scope's row in a tree table.
struct Found {
    table: Relation,
    protected: Rc<ProtectedTable>,
    row: TreeRow,
}

fn rows_of(id: Uuid) -> Vec<Found> {
    let tables = sql::query(
        "SELECT to_json(tgrelid::bigint) FROM pg_trigger WHERE tgfoid = 'ambit._after_tree_row'::regproc",
        &[],
    );
    let find = |table: Relation| {
        let protected = ProtectedTable::of(&table).ok()?;
        let row = TreeColumns::of(&protected)?.rows_with_id(&table, id).pop()?;
        Some(Found { table, protected, row })
    };
    tables.into_iter().filter_map(Relation::open).filter_map(find).collect()
}

impl Found {
    /// What the parent column must hold for the row to be in a scope, or at the root.
    fn parent_value(&self, act: &Act, parent: Option<Uuid>) -> Result<Option<Uuid>> {
        let Some(columns) = TreeColumns::of(&self.protected) else { return Ok(parent) };
        let without_parent = columns.path_above(&TreeRow { parent: None, ..self.row.clone() }).ok().flatten();
        let is_there = |path: Path| matches!(tree::descend(&act.store, act.context(), &path), (scope, []) if Some(scope.id) == parent);
        if without_parent.is_some_and(is_there) || (parent.is_none() && columns.under.is_none()) {
            return Ok(None);
        }
        parent.filter(|_| columns.parent.is_some()).map(Some).ok_or_else(|| {
            invalid(format!("the scope is a row of {}, which has no column that could put it there", self.table.name()))
                .hint("Update the columns that under names instead.")
        })
    }

    /// `value` is SQL.
    fn set(&self, column: &Column, value: &str) {
        let id = self.protected.columns.scope.as_ref().map(Column::quoted).unwrap_or_default();
        let statement = format!(
            "UPDATE ONLY {} SET {} = {value} WHERE {id} = '{}'",
            self.table.name(),
            column.quoted(),
            self.row.id
        );
        users_rows::change(&self.table, &statement);
    }
}
