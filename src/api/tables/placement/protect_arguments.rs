//! The arguments that say where a table's rows are, checked against its columns.

use uuid::Uuid;

use super::via::foreign_keys;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::records::{ContextId, WhenNull};
use crate::model::facts::verbs::Mode;
use crate::model::placement::template::{self, Template};
use crate::model::placement::{PathPlace, Place};
use crate::pg::catalog::relation::{Column, Generated, Kind, Relation};
use crate::pg::catalog::table_settings::Parent;
use crate::pg::fmgr::call::arguments;
use crate::pg::values::value::ObjectId;

arguments! {
    pub struct Placing {
        scope_path: Option<String>,
        via: Option<String>,
        via_table: Option<ObjectId>,
        when_null: WhenNull,
        creator: Option<Mode>,
    }
}

pub struct Placed {
    pub place: Place,
    pub scope: Option<Column>,
    pub named: Vec<Column>,
    pub parent: Option<Parent>,
}

impl Placing {
    pub fn of(self, table: &Relation, context: ContextId, scope_column: Option<String>) -> Result<Placed> {
        self.check_combination(scope_column.is_some())?;
        let mut placed = Placed { place: Place::Context(context), scope: None, named: Vec::new(), parent: None };
        if let Some(name) = scope_column {
            let hint = || format!("For a key of another type, write scope_path => 'tenants/{{{name}}}'.");
            let is_key = table.column(&name).is_some_and(|column| [Kind::Integer, Kind::Text].contains(&column.kind()));
            let scope = column(table, &name, &[Kind::Id, Kind::Json], "uuid or jsonb")
                .map_err(|error| if is_key { error.hint(hint()) } else { error })?;
            placed.place = if scope.kind() == Kind::Json { Place::ScopeSet } else { Place::Scope };
            placed.scope = Some(scope);
        } else if let Some(text) = self.scope_path {
            let path = path_on(table, context, &text, &mut placed.named)?;
            if self.creator.is_some() && placed.named.is_empty() {
                return Err(invalid("creator needs a placeholder in scope_path, such as teams/{id}"));
            }
            placed.place = Place::Path { path, when_null: self.when_null, creator: self.creator.map(Mode::number) };
        } else if let Some(text) = self.via {
            let names =
                table.column(&text).map_or(text.split(',').map(template::unquoted).collect(), |only| vec![only.name]);
            let kinds = [Kind::Integer, Kind::Text, Kind::Id, Kind::Time, Kind::Flag, Kind::Other];
            for name in names {
                placed.named.push(column(table, &name, &kinds, "integer, text or uuid")?);
            }
            placed.parent = Some(foreign_keys::parent_of(table, &placed.named, self.via_table.map(|table| table.0))?);
            let as_before = table.protected().filter(|before| before.parent == placed.parent);
            let key = as_before.and_then(|before| before.place().via_key()).unwrap_or_else(Uuid::new_v4);
            let general_in = (self.when_null == WhenNull::General).then_some(context);
            placed.place = Place::Via { key, columns: placed.named.len(), general_in };
        }
        Ok(placed)
    }

    fn check_combination(&self, has_scope_column: bool) -> Result<()> {
        let (has_path, has_via) = (self.scope_path.is_some(), self.via.is_some());
        let ways = [has_scope_column, has_path, has_via].into_iter().filter(|given| *given).count();
        let faults = [
            (ways > 1, "give only one of scope_column, scope_path and via"),
            (self.via_table.is_some() && !has_via, "via_table needs via, which names the columns that refer to it"),
            (self.creator.is_some() && !has_path, "creator needs scope_path"),
            (self.creator.is_some_and(|mode| mode.number() == 0), "creator must give something, such as rwx"),
            (self.when_null == WhenNull::Above && !has_path, "when_null => 'above' needs scope_path"),
            (self.when_null == WhenNull::General && !has_path && !has_via, "when_null needs scope_path or via"),
        ];
        faults.iter().find(|(is_made, _)| *is_made).map_or(Ok(()), |(_, fault)| Err(invalid(*fault)))
    }
}

/// Adds the columns that the template names to `named`.
pub fn path_on(table: &Relation, context: ContextId, text: &str, named: &mut Vec<Column>) -> Result<PathPlace> {
    let mut names = Vec::new();
    let template = Template::parse_path(text, &mut names)?;
    check_placeholders(table, &template, &names)?;
    named.extend(names.iter().filter_map(|name| table.column(name)));
    Ok(PathPlace { context, template })
}

pub fn check_placeholders(table: &Relation, template: &Template, named: &[String]) -> Result<()> {
    for (placeholder, name) in template.placeholders().filter_map(|value| Some((value, named.get(value.column)?))) {
        let is_json = table.column(name).is_some_and(|column| column.kind() == Kind::Json);
        let hint = format!("Name one of its fields: {{{name}->>field}}.");
        match (placeholder.fields.is_empty(), placeholder.split) {
            (false, _) => column(table, name, &[Kind::Json], "jsonb, since a field of it is named")?,
            (true, Some(_)) => column(table, name, &[Kind::Text], "text, since it is split")?,
            (true, None) => column(table, name, &[Kind::Integer, Kind::Text, Kind::Id], "integer, text or uuid")
                .map_err(|error| if is_json { error.hint(hint) } else { error })?,
        };
    }
    Ok(())
}

pub fn column(table: &Relation, name: &str, kinds: &[Kind], types: &str) -> Result<Column> {
    let column = table.column(name).ok_or_else(|| {
        let hint = match table.columns().find(|column| column.name.eq_ignore_ascii_case(name)) {
            Some(alike) => format!("Names are case-sensitive: write {}.", alike.name),
            None => format!("{} needs a column of that name, of type {types}.", table.name()),
        };
        not_found("column", name).hint(hint)
    })?;
    if !kinds.contains(&column.kind()) {
        let (name, found) = (quoted(name), column.type_name());
        return Err(invalid(format!("the column {name} has type {found}, and must be {types}")));
    }
    if column.generated == Generated::Virtual {
        return Err(invalid(format!("the column {} is virtual, so triggers cannot see it", quoted(name)))
            .hint("Make it STORED."));
    }
    Ok(column)
}
