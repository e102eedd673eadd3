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

const SEGMENT_KINDS: [Kind; 3] = [Kind::Integer, Kind::Text, Kind::Id];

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
    pub scope: Option<String>,
    pub named: Vec<String>,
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
            placed.scope = Some(scope.name);
        } else if let Some(text) = self.scope_path {
            let path = path_on(table, context, &text, &mut placed.named)?;
            if self.creator.is_some() && placed.named.is_empty() {
                return Err(invalid("creator needs a placeholder in scope_path, such as teams/{id}"));
            }
            placed.place = Place::Path { path, when_null: self.when_null, creator: self.creator.map(Mode::number) };
        } else if let Some(text) = self.via {
            placed.named = if table.column(&text).is_some() {
                vec![text]
            } else {
                text.split(',').map(template::unquoted).collect()
            };
            let kinds = [Kind::Integer, Kind::Text, Kind::Id, Kind::Time, Kind::Flag, Kind::Other];
            let columns: Vec<Column> = placed
                .named
                .iter()
                .map(|name| column(table, name, &kinds, "integer, text or uuid"))
                .collect::<Result<_>>()?;
            placed.parent = Some(foreign_keys::parent_of(table, &columns, self.via_table.map(|ObjectId(oid)| oid))?);
            let as_before = table.protected().filter(|before| before.parent == placed.parent);
            let key = as_before.and_then(|before| before.place().via_key()).unwrap_or_else(Uuid::new_v4);
            placed.place = Place::Via {
                key,
                columns: columns.len(),
                general_in: (self.when_null == WhenNull::General).then_some(context),
            };
        }
        Ok(placed)
    }

    fn check_combination(&self, has_scope_column: bool) -> Result<()> {
        let (has_path, has_via) = (self.scope_path.is_some(), self.via.is_some());
        let faults = [
            (
                [has_scope_column, has_path, has_via].iter().filter(|given| **given).count() > 1,
                "give only one of scope_column, scope_path and via",
            ),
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
pub fn path_on(table: &Relation, context: ContextId, text: &str, named: &mut Vec<String>) -> Result<PathPlace> {
    let template = Template::parse_path(text, named)?;
    check_placeholders(table, &template, named).map(|()| PathPlace { context, template })
}

pub fn check_placeholders(table: &Relation, template: &Template, named: &[String]) -> Result<()> {
    for (placeholder, name) in template.placeholders().filter_map(|value| Some((value, named.get(value.column)?))) {
        match (placeholder.fields.is_empty(), placeholder.split) {
            (false, _) => column(table, name, &[Kind::Json], "jsonb, since a field of it is named")?,
            (true, Some(_)) => column(table, name, &[Kind::Text], "text, since it is split")?,
            (true, None) => {
                column(table, name, &SEGMENT_KINDS, "integer, text or uuid").map_err(|error| {
                    match table.column(name) {
                        Some(column) if column.kind() == Kind::Json => {
                            error.hint(format!("Name one of its fields: {{{name}->>field}}."))
                        }
                        _ => error,
                    }
                })?
            }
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
        return Err(invalid(format!(
            "the column {} has type {}, and must be {types}",
            quoted(name),
            column.type_name()
        )));
    }
    if column.generated == Generated::Virtual {
        return Err(invalid(format!("the column {} is virtual, so triggers cannot see it", quoted(name)))
            .hint("Make it STORED."));
    }
    Ok(column)
}
