//! The SQL for each part of a rule, on one table's columns.

use crate::api::tables::protected_table::placeholder_sql;
use crate::model::facts::records::WhenNull;
use crate::model::facts::verbs::Action;
use crate::model::placement::Place;
use crate::model::rule::sql::{self, Predicates};
use crate::model::rule::{Command, Part};
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::sys::quote::literal;

impl Predicates for ProtectedTable {
    fn on_stored_row(&self, command: Command, part: Part) -> Option<String> {
        let action = command.action();
        match part {
            Part::Capability(resource) => Some(format!("ambit._capable('{}', {})", action.name(), literal(resource))),
            Part::Place => Some(self.place_test(action)),
            // The lists of the rows that it follows are tested along with its place.
            Part::Lists => self.lists_test(action),
            Part::OwnMembership => {
                let columns = more_arguments(self.synced.iter().flat_map(|synced| &synced.columns));
                let table = literal(&self.name);
                Some(format!("ambit._is_own_membership('{}', {table}::regclass{columns})", action.name()))
            }
        }
    }

    fn on_new_row(&self, command: Command, part: Part) -> Option<String> {
        match part {
            Part::Place => Some(self.new_place_test(command)),
            Part::Capability(_) | Part::Lists | Part::OwnMembership => self.on_stored_row(command, part),
        }
    }

    fn refusal(&self, part: Part) -> String {
        let (layer, resource) = match part {
            Part::Capability(resource) => ("capability", literal(resource)),
            Part::Place | Part::OwnMembership => ("place", "NULL".into()),
            Part::Lists => ("lists", "NULL".into()),
        };
        format!("ambit._refuse_row('{layer}', {resource})")
    }
}

impl ProtectedTable {
    fn scope_column(&self) -> String {
        self.columns.scope.as_ref().map(|column| column.quoted()).unwrap_or_default()
    }

    /// The values that `_placed` decides by.
    pub fn placing_values(&self) -> Vec<String> {
        match self.protection.place.path() {
            Some(path) => {
                path.template.placeholders().map(|value| placeholder_sql(value, &self.columns.named)).collect()
            }
            None => self.columns.named.iter().map(Column::quoted).collect(),
        }
    }

    /// An index on the first value finds no NULL, so rows that a NULL places have an arm of their own.
    fn placed_test(&self, action: Action) -> String {
        let values = self.placing_values();
        let listed = if values.is_empty() { "tableoid".into() } else { values.join(", ") };
        let arguments = format!("('{}', {}::regclass, {listed})", action.name(), literal(&self.name));
        let may_be_null = match self.protection.place {
            Place::Path { when_null: WhenNull::Above, .. } => 1,
            Place::Path { when_null: WhenNull::General, .. } | Place::Via { general_in: Some(_), .. } => values.len(),
            _ => 0,
        };
        let nulls: Vec<String> = values.iter().take(may_be_null).map(|value| format!("{value} IS NULL")).collect();
        match nulls.is_empty() {
            true => format!("ambit._placed{arguments}"),
            false => {
                format!("(ambit._placed{arguments} OR (({}) AND ambit._placed_by_null{arguments}))", nulls.join(" OR "))
            }
        }
    }

    fn place_test(&self, action: Action) -> String {
        let (scope, name) = (self.scope_column(), action.name());
        match self.protection.place {
            Place::Context(context) => format!("ambit._in_context('{name}', '{context}')"),
            Place::Scope => format!("ambit.can('{}', {scope})", action.verb()),
            Place::ScopeSet => format!("ambit._allows_set('{name}', ambit._flat_set({scope}))"),
            Place::Tree { .. } if action == Action::Read => {
                let parent = self.columns.parent.as_ref().map_or("NULL".into(), Column::quoted);
                format!("ambit._reads_tree_row('{}', {scope}, {parent}, ctid)", action.bundle())
            }
            Place::Tree { .. } => format!("ambit._holds('{}', {scope})", action.bundle()),
            Place::Path { .. } | Place::Via { .. } => self.placed_test(action),
        }
    }

    /// The test of a row for an action on the rows that follow it by `via`.
    pub fn allows_follower(&self, action: Action) -> String {
        let place = match self.protection.is_tree() {
            true => format!("ambit.can('{}', {})", action.verb(), self.scope_column()),
            false => self.place_test(action),
        };
        sql::all([place].into_iter().chain(self.lists_test(action.on_parent())))
    }

    /// The policy column, with the default for rows that have none.
    pub fn row_policy(&self) -> Option<String> {
        let (lists, default) = (self.columns.lists.as_ref()?, self.protection.default_policy.as_ref()?);
        Some(format!("coalesce({}::text, {})", lists.policy.quoted(), literal(default)))
    }

    pub fn list_keys(&self, action: Action) -> Option<String> {
        let lists = self.columns.lists.as_ref()?;
        let columns = [&lists.owner, &lists.readers, &lists.writers].map(|column| column.quoted()).join(", ");
        Some(format!("ambit._list_keys('{}', {columns}, {})", action.name(), self.row_policy()?))
    }

    fn lists_test(&self, action: Action) -> Option<String> {
        Some(format!("ambit._listed('{}', {})", action.name(), self.list_keys(action)?))
    }

    /// A call with the table and the deciding columns of a row that is being written.
    pub fn call_on_new_row(&self, function: &str, command: Command) -> String {
        format!("ambit.{function}({}, tableoid{})", command == Command::Update, more_arguments(self.columns.in_order()))
    }

    fn new_place_test(&self, command: Command) -> String {
        let (known, second_look) = (self.place_test(Action::Write), self.call_on_new_row("_places_row", command));
        match self.protection.place {
            // Its trigger checks the parent, which may be a row of the same statement.
            Place::Tree { .. } if command == Command::Insert => "ambit.agent_id() IS NOT NULL".into(),
            Place::Tree { .. } | Place::Context(_) => known,
            Place::Path { creator: Some(_), .. } if command == Command::Insert => second_look,
            _ => format!("{known} OR {second_look}"),
        }
    }
}

fn more_arguments<'a>(columns: impl Iterator<Item = &'a Column>) -> String {
    columns.map(|column| format!(", {}", column.quoted())).collect()
}
