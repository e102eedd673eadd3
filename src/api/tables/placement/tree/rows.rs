//! Reading the rows of a tree table, and finding their parents.

use std::rc::Rc;

use uuid::Uuid;

use crate::api::act::{Act, Rights, latest};
use crate::api::place::scopes;
use crate::api::tables::placement::path::creator;
use crate::api::tables::protected_table::{placeholder_sql, placeholder_values, values_in};
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::path::Path;
use crate::model::facts::verbs::Verbs;
use crate::model::place::tree::descend;
use crate::model::placement::PathPlace;
use crate::model::placement::adoption::TreeRow;
use crate::model::tables::protection::Columns;
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::store::sql::{self, Parameters};
use crate::pg::values::tuple::Tuple;

pub struct TreeTable<'a> {
    pub relation: &'a Relation,
    pub table: Rc<ProtectedTable>,
    pub id: Column,
}

impl<'a> TreeTable<'a> {
    /// `None` for a table that is not protected as a tree.
    pub fn of(relation: &'a Relation) -> Option<Self> {
        let table = relation.protected().filter(|table| table.place().is_tree())?;
        Some(Self { relation, id: table.columns.scope.clone()?, table })
    }

    pub fn under(&self) -> Option<&PathPlace> {
        self.table.place().path()
    }

    /// The path of `under`, for a row that goes there.
    pub fn path_above(&self, row: &TreeRow) -> Result<Option<Path>> {
        let Some(under) = self.under().filter(|_| row.parent.is_none()) else { return Ok(None) };
        let unplaced = || {
            let null = self.placeholders().zip(&row.under).find(|(_, value)| value.is_none());
            let column = null.map(|(column, _)| column).unwrap_or_default();
            invalid(format!("the row {} has no parent, and a NULL in {column}, which under names", row.id))
                .hint("Give it a value, or give the row a parent.")
        };
        under.template.path(&row.under).ok_or_else(unplaced)?.map(Some)
    }

    /// The row with the scope of `under` as its parent, if it has no other. That scope is made if it is missing.
    pub fn with_parent(&self, row: TreeRow) -> Result<TreeRow> {
        let Some((under, path)) = self.under().zip(self.path_above(&row)?) else { return Ok(row) };
        creator::meet_claim()?;
        let (deepest, missing) = descend(&latest(), under.context, &path);
        if missing.is_empty() {
            return Ok(TreeRow { parent: Some(deepest.id), ..row });
        }
        let mut act = Act::on_row(self.relation, Rights::Present, Some(under.context))?;
        if act.context() != under.context || deepest.deleted || deepest.is_root() {
            return Err(act.caller.cannot_create(&act.store, deepest.id));
        }
        let parent = scopes::make_path(&mut act, &path, |act, above| {
            act.caller.require_may_create_under(&act.store, Verbs::W, above)
        })?;
        Ok(TreeRow { parent: Some(parent.id), ..row })
    }

    pub fn read(&self, tuple: &Tuple) -> Result<TreeRow> {
        let Columns { parent, deleted, named, .. } = &self.table.columns;
        let deleted = match deleted.as_ref().map(|column| tuple.column(column.number)) {
            Some(value) if value.is_boolean() => value.get::<Option<bool>>()? == Some(true),
            value => value.is_some_and(|value| !value.is_null()),
        };
        let id = tuple.column(self.id.number).get::<Option<Uuid>>()?.ok_or_else(|| {
            invalid(format!("a row of a tree table needs an id, and {} is NULL", self.id.quoted()))
                .hint("Give it a value, or a default such as gen_random_uuid().")
        })?;
        let parent = parent.as_ref().map_or(Ok(None), |column| tuple.column(column.number).get())?;
        let under = self.under().map(|under| placeholder_values(&under.template, &values_in(tuple, named)));
        Ok(TreeRow { id, parent, deleted, under: under.transpose()?.unwrap_or_default() })
    }

    /// The rows of the table itself, as they are now. There is one, unless the id column is not unique.
    pub fn rows_with_id(&self, id: Uuid) -> Vec<TreeRow> {
        self.select("ONLY", &format!("{} = $1", self.id.quoted()), &[&id])
    }

    /// Without `ONLY` it reads partitions and children too. Rows with no id get the nil id, which no scope can have.
    pub fn select(&self, only: &str, condition: &str, parameters: Parameters) -> Vec<TreeRow> {
        let (name, id, nil) = (&self.table.name, self.id.quoted(), Uuid::nil());
        let parent = self.table.columns.parent.as_ref().map_or("NULL".into(), Column::quoted);
        let deleted = self.table.columns.deleted.as_ref().map_or("false".into(), |column| {
            format!("{} {}", column.quoted(), if column.kind() == Kind::Flag { "IS TRUE" } else { "IS NOT NULL" })
        });
        let under = self.placeholders().map(|value| format!("{value}::text")).collect::<Vec<_>>().join(", ");
        let query = format!(
            "SELECT json_build_object('id', coalesce({id}, '{nil}'), 'parent', {parent}, 'deleted', {deleted},
                                      'under', json_build_array({under}))
             FROM {only} {name} WHERE {condition}"
        );
        sql::read_as_owner(self.relation, &query, parameters)
    }

    /// Those of `under`, as SQL.
    fn placeholders(&self) -> impl Iterator<Item = String> {
        let all = self.under().into_iter().flat_map(|under| under.template.placeholders());
        all.map(|value| placeholder_sql(value, &self.table.columns.named))
    }
}
