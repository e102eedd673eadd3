//! The SQL for each part of a rule, on one table's columns.

use crate::api::tables::protected_table::column_list;
use crate::model::facts::verbs::Action;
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
            Part::Place => Some(self.placement().test(action)),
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
        let second_look = || self.call_on_new_row("_places_row", command);
        match part {
            Part::Place => Some(self.placement().test_of_new_row(command, second_look())),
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
    /// The test of a row for an action on the rows that follow it by `via`.
    pub fn allows_follower(&self, action: Action) -> String {
        let place = self.placement().test_for_followers(action);
        sql::all([place].into_iter().chain(self.lists_test(action.on_parent())))
    }

    /// The policy column, with the default for rows that have none.
    pub fn row_policy(&self) -> Option<String> {
        let (lists, default) = (self.columns.lists.as_ref()?, self.protection.default_policy.as_ref()?);
        Some(format!("coalesce({}::text, {})", lists.policy.quoted(), literal(default)))
    }

    pub fn list_keys(&self, action: Action) -> Option<String> {
        let lists = self.columns.lists.as_ref()?;
        let columns = column_list([&lists.owner, &lists.readers, &lists.writers]);
        Some(format!("ambit._list_keys('{}', {columns}, {})", action.name(), self.row_policy()?))
    }

    fn lists_test(&self, action: Action) -> Option<String> {
        Some(format!("ambit._listed('{}', {})", action.name(), self.list_keys(action)?))
    }

    /// A call with the table and the deciding columns of a row that is being written.
    pub fn call_on_new_row(&self, function: &str, command: Command) -> String {
        format!("ambit.{function}({}, tableoid{})", command == Command::Update, more_arguments(self.columns.in_order()))
    }
}

fn more_arguments<'a>(columns: impl Iterator<Item = &'a Column>) -> String {
    columns.map(|column| format!(", {}", column.quoted())).collect()
}
