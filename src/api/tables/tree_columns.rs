//! The columns that make a table's rows a tree.

use uuid::Uuid;

use super::protected_table::ProtectedTable;
use crate::model::facts::error::{Result, invalid};
use crate::model::tables::adoption::TreeRow;
use crate::pg::calls::trigger::Tuple;
use crate::pg::relation::{Column, Kind, Relation};
use crate::pg::store::sql;

pub struct TreeColumns<'a> {
    pub id: &'a Column,
    pub parent: &'a Column,
    pub deleted: Option<&'a Column>,
}

impl<'a> TreeColumns<'a> {
    pub fn of(table: &'a ProtectedTable) -> Option<Self> {
        let columns = &table.columns;
        Some(Self { id: columns.scope.as_ref()?, parent: columns.parent.as_ref()?, deleted: columns.deleted.as_ref() })
    }

    pub fn read(&self, tuple: &Tuple) -> Result<TreeRow> {
        let deleted = match self.deleted.map(|column| tuple.column(column.number)) {
            Some(value) if value.is_boolean() => value.get::<Option<bool>>()? == Some(true),
            value => value.is_some_and(|value| !value.is_null()),
        };
        let id = tuple
            .column(self.id.number)
            .get::<Option<Uuid>>()?
            .ok_or_else(|| invalid("a row of a tree table needs an id"))?;
        Ok(TreeRow { id, parent: tuple.column(self.parent.number).get()?, deleted })
    }

    pub fn is_deleted(&self) -> String {
        self.deleted.map_or("false".into(), |column| {
            format!("{} {}", column.quoted(), if column.kind() == Kind::Flag { "IS TRUE" } else { "IS NOT NULL" })
        })
    }

    /// The rows of the table itself, as they are now. There is one, unless the id column is not unique.
    pub fn rows_with_id(&self, table: &Relation, id: Uuid) -> Vec<TreeRow> {
        let query = format!("{} WHERE {} = $1", self.select(&format!("ONLY {}", table.name())), self.id.quoted());
        sql::read_as_owner(table, &query, &[&id])
    }

    /// Rows with no id come back with the nil id, which no scope can have.
    pub fn select(&self, from: &str) -> String {
        let (id, parent, deleted, nil) = (self.id.quoted(), self.parent.quoted(), self.is_deleted(), Uuid::nil());
        format!(
            "SELECT json_build_object('id', coalesce({id}, '{nil}'), 'parent', {parent}, 'deleted', {deleted})
             FROM {from}"
        )
    }
}
