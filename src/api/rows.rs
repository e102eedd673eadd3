//! One row by its key: `readable` for edge tables, and `update_row` and `delete_row` for a caller that may change a
//! row, whether or not it may read it.

use std::collections::BTreeMap;

use super::tables::catalogue::{Opened, open_table};
use super::tables::placement::tree::rows::TreeTable;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::verbs::Action;
use crate::model::rule::{Command, shared_capability};
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::exec::keyed_row::{self, KeyedRow};
use crate::pg::fmgr::call::export;
use crate::pg::session::view::CallerView;
use crate::pg::store::sql;
use crate::pg::values::value::{Json, ObjectId, Printed};

export!(readable, update_row, delete_row);

/// The table's own policies decide, so this holds for every kind of protection.
fn readable(table: Option<ObjectId>, id: Option<Printed>) -> Result<bool> {
    let (Some(table), Some(Printed(id))) = (table.and_then(|ObjectId(oid)| Relation::open(oid)), id) else {
        return Ok(false);
    };

    let key = match table.primary_key().as_slice() {
        [only] => only.clone(),
        _ => tree_id(&table).ok_or_else(|| invalid(format!("{} has no primary key of one column", table.name())))?,
    };
    let query =
        format!("SELECT FROM {} WHERE {} OPERATOR(pg_catalog.=) $1::{}", table.name(), key.quoted(), key.type_name());
    Ok(sql::finds_row_as_caller(&query, &[&id]))
}

fn update_row(ObjectId(oid): ObjectId, Printed(id): Printed, changes: Json) -> Result<()> {
    let (relation, table) = open(oid)?;
    let named = members(&changes.0).filter(|named| !named.is_empty()).ok_or_else(|| {
        invalid("changes must be a JSON object that names a column").hint(r#"Write it as {"title": "New"}."#)
    })?;
    let column = |name: &String| relation.column(name).ok_or_else(|| not_found("column", name));
    let columns: Vec<Column> = named.keys().map(column).collect::<Result<_>>()?;
    let row = KeyedRow::new(&relation, key(&relation, id)?);
    let is_visible = is_visible(&relation, &table, &row)?;
    if !is_visible && columns.iter().any(|column| decides_access(&table, column)) {
        return Err(keyed_row::refusal());
    }
    row.update(&columns, &changes, is_visible)
}

fn delete_row(ObjectId(oid): ObjectId, Printed(id): Printed) -> Result<()> {
    let (relation, table) = open(oid)?;
    let row = KeyedRow::new(&relation, key(&relation, id)?);
    row.delete(is_visible(&relation, &table, &row)?)
}

fn open(oid: u32) -> Result<Opened> {
    let relation = open_table(oid)?;
    ProtectedTable::of(&relation).map(|table| (relation, table))
}

/// Each member's value as text. `None` for anything but an object.
fn members(json: &str) -> Option<BTreeMap<String, Option<String>>> {
    serde_json::from_str::<BTreeMap<String, serde::de::IgnoredAny>>(json).ok()?;
    // PostgreSQL reads the values, since it keeps every digit of a number.
    let query = "SELECT json_build_array(key, value) FROM jsonb_each_text($1::jsonb)";
    Some(BTreeMap::from_iter(sql::query(query, &[&json])))
}

/// It stands in for a primary key.
fn tree_id(table: &Relation) -> Option<Column> {
    TreeTable::of(table).map(|tree| tree.id)
}

/// A key of several columns is given as a JSON object.
fn key(table: &Relation, id: String) -> Result<Vec<(Column, String)>> {
    let (mut columns, name) = (table.primary_key(), table.name());
    columns.extend(tree_id(table).filter(|_| columns.is_empty()));
    match &columns[..] {
        [] => Err(invalid(format!("{name} has no primary key"))),
        [only] => Ok(vec![(only.clone(), id)]),
        _ => {
            let mut given = members(&id).filter(|given| given.len() == columns.len()).unwrap_or_default();
            let key = columns.iter().map(|column| Some((column.clone(), given.remove(&column.name)??)));
            key.collect::<Option<_>>().ok_or_else(|| {
                let wanted: Vec<String> =
                    columns.iter().map(|column| format!("{}: ...", quoted(&column.name))).collect();
                invalid(format!("the primary key of {name} has several columns, and id needs a value for each"))
                    .hint(format!("Write it as {{{}}}.", wanted.join(", ")))
            })
        }
    }
}

/// Whether the caller could have found the row with plain SQL, and so may hear what is wrong with a change.
fn is_visible(relation: &Relation, table: &ProtectedTable, row: &KeyedRow) -> Result<bool> {
    if !relation.binds_caller() {
        return Ok(true);
    }
    // Under `on_denied => 'error'` a read without the capability would raise.
    let is_capable = {
        let view = CallerView::current();
        let held = view.require_login()?.capabilities(&view.store);
        shared_capability(&table.rules(Command::Select)).is_none_or(|resource| held.allows(resource, Action::Read))
    };
    Ok(is_capable && row.is_selectable())
}

/// Setting such a column of a hidden row could succeed only where the value stays the same, which would tell it.
///
/// A `jsonb` column of which a path names one field is left out, since it is often all the data that a row has.
/// So is a tree's mark of deletion, which is unset in every row that can be changed.
fn decides_access(table: &ProtectedTable, column: &Column) -> bool {
    let is_this = |other: &Column| other.number == column.number;
    let holds_data = column.kind() == Kind::Json && table.columns.named.iter().any(is_this);
    let places_row = table.columns.in_order().any(is_this) && !holds_data && !table.columns.deleted.iter().any(is_this);
    places_row || table.synced.iter().flat_map(|synced| &synced.columns).any(is_this)
}
