//! The columns that make a table's rows a tree.

use uuid::Uuid;

use crate::api::tables::protected_table::{placeholder_sql, placeholder_values};
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::path::Path;
use crate::model::placement::PathPlace;
use crate::model::placement::adoption::TreeRow;
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::store::sql;
use crate::pg::values::tuple::Tuple;
use crate::pg::values::value::Value;

pub struct TreeColumns<'a> {
    pub id: &'a Column,
    /// A flat table has none.
    pub parent: Option<&'a Column>,
    pub deleted: Option<&'a Column>,
    pub under: Option<&'a PathPlace>,
    pub named: &'a [Column],
}

impl<'a> TreeColumns<'a> {
    pub fn of(table: &'a ProtectedTable) -> Option<Self> {
        let (columns, under) = (&table.columns, table.protection.place.path());
        let id = columns.scope.as_ref().filter(|_| table.protection.is_tree())?;
        Some(Self {
            id,
            parent: columns.parent.as_ref(),
            deleted: columns.deleted.as_ref(),
            under,
            named: &columns.named,
        })
    }

    /// The path of `under`, for a row that goes there.
    pub fn path_above(&self, row: &TreeRow) -> Result<Option<Path>> {
        let Some(under) = self.under.filter(|_| row.parent.is_none()) else { return Ok(None) };
        let unplaced = || {
            let null = under.template.placeholders().zip(&row.under).find(|(_, value)| value.is_none());
            let column = null.map(|(placeholder, _)| placeholder_sql(placeholder, self.named)).unwrap_or_default();
            invalid(format!("the row {} has no parent, and a NULL in {column}, which under names", row.id))
                .hint("Give it a value, or give the row a parent.")
        };
        under.template.path(&row.under).ok_or_else(unplaced)?.map(Some)
    }

    pub fn read(&self, tuple: &Tuple) -> Result<TreeRow> {
        let deleted = match self.deleted.map(|column| tuple.column(column.number)) {
            Some(value) if value.is_boolean() => value.get::<Option<bool>>()? == Some(true),
            value => value.is_some_and(|value| !value.is_null()),
        };
        let id = tuple.column(self.id.number).get::<Option<Uuid>>()?.ok_or_else(|| {
            invalid(format!("a row of a tree table needs an id, and {} is NULL", self.id.quoted()))
                .hint("Give it a value, or a default such as gen_random_uuid().")
        })?;
        let parent = self.parent.map_or(Ok(None), |column| tuple.column(column.number).get())?;
        let named: Vec<Value> = self.named.iter().map(|column| tuple.column(column.number)).collect();
        let under = self.under.map_or(Ok(Vec::new()), |under| placeholder_values(&under.template, &named))?;
        Ok(TreeRow { id, parent, deleted, under })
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
        let (id, deleted, nil) = (self.id.quoted(), self.is_deleted(), Uuid::nil());
        let parent = self.parent.map_or("NULL".into(), Column::quoted);
        let under = self.under.iter().flat_map(|under| under.template.placeholders());
        let under =
            under.map(|value| format!("{}::text", placeholder_sql(value, self.named))).collect::<Vec<_>>().join(", ");
        format!(
            "SELECT json_build_object('id', coalesce({id}, '{nil}'), 'parent', {parent}, 'deleted', {deleted},
                                      'under', json_build_array({under}))
             FROM {from}"
        )
    }
}
