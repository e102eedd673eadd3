//! The policies, triggers and indexes that make up a table's protection, as SQL.

use super::protected_table::ProtectedTable;
use crate::model::facts::records::OnDenied;
use crate::model::facts::verbs::Action;
use crate::model::tables::protection::Place;
use crate::pg::quote::literal;
use crate::pg::relation::SETTINGS_TRIGGER;
use crate::pg::values::value::Json;

pub const POLICIES: [&str; 5] = ["ambit_select", "ambit_insert", "ambit_update", "ambit_delete", "ambit_permit"];

impl ProtectedTable {
    fn scope_column(&self) -> String {
        self.columns.scope.as_ref().map(|column| column.quoted()).unwrap_or_default()
    }

    fn capability_test(&self, action: Action) -> Option<String> {
        Some(format!("ambit._capable('{}', {})", action.name(), literal(self.protection.resource.as_ref()?)))
    }

    fn place_test(&self, action: Action) -> String {
        let (scope, name) = (self.scope_column(), action.name());
        match (self.protection.place, &self.columns.parent) {
            (Place::Context(context), _) => format!("ambit._in_context('{name}', '{context}')"),
            (Place::Scope, _) => format!("ambit.can('{}', {scope})", action.verb()),
            (Place::ScopeSet, _) => format!("ambit._allows_set('{name}', ambit._flat_set({scope}))"),
            (Place::Tree { .. }, Some(parent)) if action == Action::Read => {
                format!("ambit._reads_tree_row('{}', {scope}, {}, ctid)", action.bundle(), parent.quoted())
            }
            (Place::Tree { .. }, _) => format!("ambit._holds('{}', {scope})", action.bundle()),
        }
    }

    /// The policy column, with the default for rows that have none.
    pub fn row_policy(&self) -> Option<String> {
        let (lists, default) = (self.columns.lists.as_ref()?, self.protection.default_policy.as_ref()?);
        Some(format!("coalesce({}::text, {})", lists.policy.quoted(), literal(default)))
    }

    fn list_keys(&self, action: Action) -> Option<String> {
        let lists = self.columns.lists.as_ref()?;
        let columns = [&lists.owner, &lists.readers, &lists.writers].map(|column| column.quoted()).join(", ");
        Some(format!("ambit._list_keys('{}', {columns}, {})", action.name(), self.row_policy()?))
    }

    fn lists_test(&self, action: Action) -> Option<String> {
        Some(format!("ambit._listed('{}', {})", action.name(), self.list_keys(action)?))
    }

    /// The test of a row that is in the table.
    fn allows(&self, action: Action) -> String {
        all([self.capability_test(action), Some(self.place_test(action)), self.lists_test(action)])
    }

    /// The rows that an UPDATE or DELETE gets to. To raise for a visible row, it must get to that too.
    fn reaches(&self, action: Action) -> String {
        match self.protection.on_denied {
            OnDenied::Skip => self.allows(action),
            OnDenied::Error => format!("({}) OR ({})", self.allows(Action::Read), self.allows(action)),
        }
    }

    /// The test of a new row, where the layer that refuses says so.
    fn accepts(&self, place_test: String) -> String {
        let or_refuse = |test: String, layer: &str, resource: Option<&String>| {
            format!(
                "({test} OR ambit._refuse_row('{layer}', {}))",
                resource.map_or("NULL".into(), |name| literal(name))
            )
        };
        all([
            self.capability_test(Action::Write)
                .map(|test| or_refuse(test, "capability", self.protection.resource.as_ref())),
            Some(or_refuse(place_test, "place", None)),
            self.lists_test(Action::Write).map(|test| or_refuse(test, "lists", None)),
        ])
    }

    /// Restrictive, so that no other policy can widen them.
    pub fn create_policies(&self, table: &str, needs_permissive: bool) -> Vec<String> {
        let [select, insert, update, delete, permit] = POLICIES;
        let (read, write) = (self.allows(Action::Read), self.place_test(Action::Write));
        // A tree table's trigger checks the parent, which may be a row of the same statement.
        let insertable = if self.protection.is_tree() { "ambit.agent_id() IS NOT NULL".into() } else { write.clone() };
        let restrictive = [
            (select, format!("SELECT USING ({read})")),
            (insert, format!("INSERT WITH CHECK ({})", self.accepts(insertable))),
            (update, format!("UPDATE USING ({}) WITH CHECK ({})", self.reaches(Action::Write), self.accepts(write))),
            (delete, format!("DELETE USING ({})", self.reaches(Action::Delete))),
        ];
        // The planner folds this to true. Naming the test makes a CASCADE that drops the others drop this one too.
        let permissive = needs_permissive.then(|| format!("CREATE POLICY {permit} ON {table} USING (true OR {read})"));
        let create = |(name, rule)| format!("CREATE POLICY {name} ON {table} AS RESTRICTIVE FOR {rule}");
        restrictive.into_iter().map(create).chain(permissive).collect()
    }

    /// Triggers fire in the order of their names: refusals and scopes come before the table's own, and the
    /// guard of the access columns after them. Row triggers go only on tables that hold rows.
    pub fn create_triggers(&self, table: &str, holds_rows: bool, rls_unprotected: (bool, bool)) -> Vec<String> {
        let protection = &self.protection;
        let columns: Vec<String> = self.columns.in_order().map(|column| column.quoted()).collect();
        let of_columns = if columns.is_empty() { String::new() } else { format!("OF {}", columns.join(", ")) };
        let arguments = [Json::of(protection), Json::of(rls_unprotected)].map(|json| literal(&json.0)).join(", ");
        let per_statement = [
            format!(
                "{SETTINGS_TRIGGER} AFTER UPDATE {of_columns} ON {table} WHEN (false)
                 EXECUTE FUNCTION ambit._settings_marker({arguments})"
            ),
            format!("ambit_truncate BEFORE TRUNCATE ON {table} EXECUTE FUNCTION ambit._guard_truncate()"),
        ];
        let per_row = [
            (protection.on_denied == OnDenied::Error, "\"0_ambit_denied\" BEFORE UPDATE OR DELETE", "_deny_loudly"),
            (self.columns.lists.is_some(), "zz_ambit_lists BEFORE INSERT OR UPDATE", "_guard_lists"),
            (protection.is_tree(), "zz_ambit_tree BEFORE INSERT", "_before_tree_row"),
            (protection.is_tree(), "_ambit_tree AFTER INSERT OR UPDATE OR DELETE", "_after_tree_row"),
            (protection.audit, "ambit_audit AFTER INSERT OR UPDATE OR DELETE", "_audit_row"),
        ];
        let per_row = per_row
            .into_iter()
            .filter(|(wanted, ..)| *wanted && holds_rows)
            .map(|(_, when, function)| format!("{when} ON {table} FOR EACH ROW EXECUTE FUNCTION ambit.{function}()"));
        per_statement.into_iter().chain(per_row).map(|trigger| format!("CREATE TRIGGER {trigger}")).collect()
    }

    pub fn indexes(&self) -> Vec<Index> {
        let by_place = self.columns.scope.as_ref().map(|column| match self.protection.place {
            Place::ScopeSet => {
                Index::Expression { function: "_flat_set", call: format!("ambit._flat_set({})", column.quoted()) }
            }
            _ => Index::Column { number: column.number, name: column.quoted() },
        });
        let by_lists = self.list_keys(Action::Read).map(|call| Index::Expression { function: "_list_keys", call });
        by_place.into_iter().chain(by_lists).collect()
    }
}

fn all(tests: [Option<String>; 3]) -> String {
    tests.into_iter().flatten().collect::<Vec<_>>().join(" AND ")
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Index {
    Column { number: i16, name: String },
    Expression { function: &'static str, call: String },
}

impl Index {
    pub fn create(&self, table: &str) -> String {
        match self {
            Self::Column { name, .. } => format!("CREATE INDEX ON {table} ({name})"),
            Self::Expression { call, .. } => format!("CREATE INDEX ON {table} USING gin ({call})"),
        }
    }
}
