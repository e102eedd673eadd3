//! SQL conditions that pick rows of users' tables, whoever may see them.

use crate::api::tables::placement::via::parents::Followed;
use crate::model::tables::protection::MAX_CHAIN;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::exec::users_rows;
use crate::pg::store::sql::Parameters;

/// What a condition calls its table.
pub const ALIAS: &str = "t0";

/// The rows of a table, with its partitions and children, that meet a condition.
pub struct Rows {
    pub table: Relation,
    pub condition: String,
}

impl Rows {
    pub fn count(&self, parameters: Parameters) -> u64 {
        users_rows::count(&self.table, &self.statement("SELECT"), parameters)
    }

    pub fn deletion(&self) -> String {
        self.statement("DELETE")
    }

    pub fn update(&self, assignments: &[String], parameters: Parameters) {
        if !assignments.is_empty() {
            let (name, assignments) = (self.table.name(), assignments.join(", "));
            let statement = format!("UPDATE {name} AS {ALIAS} SET {assignments} WHERE {}", self.condition);
            users_rows::erase(&self.table, &[], &statement, parameters);
        }
    }

    fn statement(&self, command: &str) -> String {
        format!("{command} FROM {} AS {ALIAS} WHERE {}", self.table.name(), self.condition)
    }
}

/// `None` for no conditions, which no row meets.
pub fn any_of(conditions: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    let conditions: Vec<String> = conditions.into_iter().flatten().collect();
    (!conditions.is_empty()).then(|| format!("(({}))", conditions.join(") OR (")))
}

/// Gives the condition on one table's own columns, for the table and what it is called.
pub type OwnCondition<'a> = dyn FnMut(&ProtectedTable, &str) -> Option<String> + 'a;

/// A condition that holds for a row where `own` does, or where it does for a row that this one follows by `via`.
/// `depth` counts the tables that have led to this one.
pub fn through_parents(table: &ProtectedTable, depth: usize, own: &mut OwnCondition) -> Option<String> {
    let (alias, above) = (format!("t{depth}"), format!("t{}", depth + 1));
    let by_parent = (depth + 1 < MAX_CHAIN).then(|| Followed::by(table)).flatten().and_then(|parent| {
        let condition = through_parents(&parent.table, depth + 1, own)?;
        let matches =
            |(key, own): (&Column, &Column)| format!("{above}.{} = {alias}.{} AND ", key.quoted(), own.quoted());
        let join: String = parent.key.iter().zip(&table.columns.named).map(matches).collect();
        Some(format!("EXISTS (SELECT FROM {} AS {above} WHERE {join}{condition})", parent.relation.keyed_rows()))
    });
    any_of([own(table, &alias), by_parent])
}
