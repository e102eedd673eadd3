//! `move_scope`, `delete_scope` and `restore_scope`. Where the scope is a row of a tree table, the row changes too.

use super::protected_table::ProtectedTable;
use super::tree_columns::TreeColumns;
use crate::api::act::Act;
use crate::api::place::scope_changes;
use crate::model::facts::error::Result;
use crate::model::facts::names::Reference;
use crate::pg::calls::call::export;
use crate::pg::relation::{Kind, Relation};
use crate::pg::store::sql;
use uuid::Uuid;

export!(move_scope, delete_scope, restore_scope);

fn move_scope(mut act: Act, scope: Reference, new_parent: Reference) -> Result<()> {
    scope_changes::move_named(&mut act, &scope, &new_parent).map(|(id, parent)| mirror_parent(id, parent))
}

fn delete_scope(mut act: Act, scope: Reference) -> Result<()> {
    scope_changes::set_named_deleted(&mut act, &scope, true).map(|id| mirror_deletion(id, true))
}

fn restore_scope(mut act: Act, scope: Reference) -> Result<()> {
    scope_changes::set_named_deleted(&mut act, &scope, false).map(|id| mirror_deletion(id, false))
}

fn mirror_parent(id: Uuid, parent: Option<Uuid>) {
    mirror(|table, columns| {
        let (parent_column, id_column) = (columns.parent.quoted(), columns.id.quoted());
        let statement = format!(
            "UPDATE ONLY {} SET {parent_column} = $2 WHERE {id_column} = $1 AND {parent_column} IS DISTINCT FROM $2",
            table.name()
        );
        sql::as_owner::<()>(table, &statement, &[&id, &parent]);
    });
}

fn mirror_deletion(id: Uuid, deleted: bool) {
    mirror(|table, columns| {
        let Some(column) = columns.deleted else { return };
        let value = if column.kind() == Kind::Flag { "$2" } else { "CASE WHEN $2 THEN now() END" };
        let (target, id_column, is_deleted) = (column.quoted(), columns.id.quoted(), columns.is_deleted());
        let statement = format!(
            "UPDATE ONLY {} SET {target} = {value} WHERE {id_column} = $1 AND ({is_deleted}) <> $2",
            table.name()
        );
        sql::as_owner::<()>(table, &statement, &[&id, &deleted]);
    });
}

/// Carries a change that a function made to a scope over to its row, in whichever tree table has one.
fn mirror(update: impl Fn(&Relation, &TreeColumns)) {
    let tables = sql::query(
        "SELECT to_json(tgrelid::bigint) FROM pg_trigger WHERE tgfoid = 'ambit._after_tree_row'::regproc",
        &[],
    );
    for table in tables.into_iter().filter_map(Relation::open) {
        if let Some(columns) = ProtectedTable::of(&table).ok().as_ref().and_then(TreeColumns::of) {
            update(&table, &columns);
        }
    }
}
