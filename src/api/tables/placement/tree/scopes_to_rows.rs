//! `move_scope`, `delete_scope` and `restore_scope`. Where the scope is a row of a tree table, the row changes too.

use uuid::Uuid;

use super::rows::TreeTable;
use crate::api::act::Act;
use crate::api::place::scope_changes;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::names::Reference;
use crate::model::facts::path::Path;
use crate::model::facts::verbs::Action;
use crate::model::place::tree::descend;
use crate::model::placement::adoption::TreeRow;
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::exec::users_rows;
use crate::pg::fmgr::call::export;
use crate::pg::store::sql;

export!(move_scope, delete_scope, restore_scope);

fn move_scope(mut act: Act, scope: Reference, new_parent: Reference) -> Result<()> {
    let (id, parent) = scope_changes::move_named(&mut act, &scope, &new_parent)?;
    for_rows_of(id, |tree, row| {
        act.require_capability(tree.table.resource(), Action::Write)?;
        let parent = parent_value(tree, row, &act, parent)?;
        if let Some(column) = tree.table.columns.parent.as_ref().filter(|_| row.parent != parent) {
            set(tree, row, column, &parent.map_or("NULL".into(), |parent| format!("'{parent}'")));
        }
        Ok(())
    })
}

fn delete_scope(act: Act, scope: Reference) -> Result<()> {
    set_deleted(act, &scope, true)
}

fn restore_scope(act: Act, scope: Reference) -> Result<()> {
    set_deleted(act, &scope, false)
}

fn set_deleted(mut act: Act, scope: &Reference, deleted: bool) -> Result<()> {
    let id = scope_changes::set_named_deleted(&mut act, scope, deleted)?;
    for_rows_of(id, |tree, row| {
        let column = tree.table.columns.deleted.as_ref();
        // With no column to mark it, the row is gone for everybody, as if by DELETE.
        let action = if deleted && column.is_none() { Action::Delete } else { Action::Write };
        act.require_capability(tree.table.resource(), action)?;
        if let Some(column) = column.filter(|_| row.deleted != deleted) {
            let [when_live, when_deleted] =
                if column.kind() == Kind::Flag { ["false", "true"] } else { ["NULL", "now()"] };
            set(tree, row, column, if deleted { when_deleted } else { when_live });
        }
        Ok(())
    })
}

/// Calls `change` with a scope's row in each tree table that has one.
fn for_rows_of(id: Uuid, change: impl Fn(&TreeTable, &TreeRow) -> Result<()>) -> Result<()> {
    let query = "SELECT to_json(tgrelid::bigint) FROM pg_trigger WHERE tgfoid = 'ambit._after_tree_row'::regproc";
    let tables: Vec<Relation> = sql::query(query, &[]).into_iter().filter_map(Relation::open).collect();
    let trees = tables.iter().filter_map(TreeTable::of);
    let found: Vec<_> = trees.filter_map(|tree| Some((tree.rows_with_id(id).pop()?, tree))).collect();
    found.iter().try_for_each(|(row, tree)| change(tree, row))
}

/// What the parent column must hold for the row to be in a scope, or at the root.
fn parent_value(tree: &TreeTable, row: &TreeRow, act: &Act, parent: Option<Uuid>) -> Result<Option<Uuid>> {
    let without_parent = tree.path_above(&TreeRow { parent: None, ..row.clone() }).ok().flatten();
    let is_there = |path: Path| matches!(descend(&act.store, act.context(), &path), (at, []) if Some(at.id) == parent);
    if without_parent.is_some_and(is_there) || (parent.is_none() && tree.under().is_none()) {
        return Ok(None);
    }
    parent.filter(|_| tree.table.columns.parent.is_some()).map(Some).ok_or_else(|| {
        invalid(format!("the scope is a row of {}, which has no column that could put it there", tree.table.name))
            .hint("Update the columns that under names instead.")
    })
}

/// `value` is SQL.
fn set(tree: &TreeTable, row: &TreeRow, column: &Column, value: &str) {
    let (name, column, id) = (&tree.table.name, column.quoted(), tree.id.quoted());
    users_rows::change(tree.relation, &format!("UPDATE ONLY {name} SET {column} = {value} WHERE {id} = '{}'", row.id));
}
