//! The policies, triggers and indexes that make up a table's protection, as SQL.

use super::protected_table::ProtectedTable;
use crate::model::facts::records::OnDenied;
use crate::model::facts::verbs::Action;
use crate::model::tables::protection::Place;
use crate::pg::quote::{identifier, literal};
use crate::pg::relation::{POLICIES, SETTINGS_TRIGGER};
use crate::pg::values::value::Json;

/// Rises whenever tables need other policies or triggers than the release before gave them.
pub const REVISION: u32 = 2;

pub struct RowTrigger {
    pub name: &'static str,
    when: &'static str,
    function: &'static str,
}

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

    /// The test of what a write does to the deciding columns. It also makes sure that the triggers fire.
    fn change_test(&self, is_update: bool) -> String {
        let columns: String = self.columns.in_order().map(|column| format!(", {}", column.quoted())).collect();
        format!("ambit._accepts_row({is_update}, tableoid{columns})")
    }

    /// The test of a new row, where the layer that refuses says so.
    fn accepts(&self, place_test: String, is_update: bool) -> String {
        let or_refuse = |test: String, layer: &str, resource: Option<&String>| {
            format!(
                "({test} OR ambit._refuse_row('{layer}', {}))",
                resource.map_or("NULL".into(), |name| literal(name))
            )
        };
        // The rules about an owner say more than a refusal by the lists would, so they go first.
        let change = Some(self.change_test(is_update));
        let (first, last) = if self.columns.lists.is_some() { (change, None) } else { (None, change) };
        all([
            first,
            self.capability_test(Action::Write)
                .map(|test| or_refuse(test, "capability", self.protection.resource.as_ref())),
            Some(or_refuse(place_test, "place", None)),
            self.lists_test(Action::Write).map(|test| or_refuse(test, "lists", None)),
            last,
        ])
    }

    /// Restrictive, so that no other policy can widen them.
    pub fn create_policies(&self, table: &str, needs_permissive: bool) -> Vec<String> {
        let [select, insert, update, delete, permit] = POLICIES;
        let (read, write) = (self.allows(Action::Read), self.place_test(Action::Write));
        // A tree table's trigger checks the parent, which may be a row of the same statement.
        let insertable = if self.protection.is_tree() { "ambit.agent_id() IS NOT NULL".into() } else { write.clone() };
        let deletion_is_guarded = self
            .row_triggers()
            .any(|trigger| trigger.when.contains("DELETE"))
            .then(|| "ambit._guarded(tableoid)".into());
        let restrictive = [
            (select, format!("SELECT USING ({read})")),
            (insert, format!("INSERT WITH CHECK ({})", self.accepts(insertable, false))),
            (
                update,
                format!("UPDATE USING ({}) WITH CHECK ({})", self.reaches(Action::Write), self.accepts(write, true)),
            ),
            (
                delete,
                format!(
                    "DELETE USING ({})",
                    all([Some(format!("({})", self.reaches(Action::Delete))), deletion_is_guarded])
                ),
            ),
        ];
        // The planner folds this to true. Naming the test makes a CASCADE that drops the others drop this one too.
        let permissive = needs_permissive.then(|| format!("CREATE POLICY {permit} ON {table} USING (true OR {read})"));
        let create = |(name, rule)| format!("CREATE POLICY {name} ON {table} AS RESTRICTIVE FOR {rule}");
        restrictive.into_iter().map(create).chain(permissive).collect()
    }

    /// Triggers fire in the order of their names: refusals and scopes come before the table's own triggers, and
    /// the look at the deciding columns after them.
    pub fn row_triggers(&self) -> impl Iterator<Item = RowTrigger> {
        let (is_tree, has_lists) = (self.protection.is_tree(), self.columns.lists.is_some());
        let every_write = "AFTER INSERT OR UPDATE OR DELETE";
        [
            (self.protection.on_denied == OnDenied::Error, "0_ambit_denied", "BEFORE UPDATE OR DELETE", "_deny_loudly"),
            (has_lists, "zz_ambit_lists", "BEFORE INSERT OR UPDATE", "_before_row"),
            (is_tree, "zz_ambit_tree", "BEFORE INSERT OR UPDATE", "_before_row"),
            (self.columns.scope.is_some() && !has_lists && !is_tree, "zz_ambit_scope", "BEFORE UPDATE", "_before_row"),
            (is_tree, "_ambit_tree", every_write, "_after_tree_row"),
            (self.protection.audit, "ambit_audit", every_write, "_audit_row"),
        ]
        .into_iter()
        .filter_map(|(wanted, name, when, function)| wanted.then_some(RowTrigger { name, when, function }))
    }

    /// Row triggers go only on tables that hold rows. All fire under `session_replication_role = replica` too.
    pub fn create_triggers(&self, table: &str, holds_rows: bool, rls_unprotected: (bool, bool)) -> Vec<String> {
        let columns: Vec<String> = self.columns.in_order().map(|column| column.quoted()).collect();
        let of_columns = if columns.is_empty() { String::new() } else { format!("OF {}", columns.join(", ")) };
        let arguments = [Json::of(&self.protection), Json::of(rls_unprotected), Json::of(REVISION)];
        let arguments = arguments.map(|json| literal(&json.0)).join(", ");
        let per_statement = [
            (
                SETTINGS_TRIGGER,
                format!(
                    "AFTER UPDATE {of_columns} ON {table} WHEN (false) EXECUTE FUNCTION ambit._settings_marker({arguments})"
                ),
            ),
            ("ambit_truncate", format!("BEFORE TRUNCATE ON {table} EXECUTE FUNCTION ambit._guard_truncate()")),
        ];
        let per_row = self.row_triggers().filter(|_| holds_rows).map(|RowTrigger { name, when, function }| {
            (name, format!("{when} ON {table} FOR EACH ROW EXECUTE FUNCTION ambit.{function}()"))
        });
        let create = |(name, definition): (&str, String)| {
            let name = identifier(name);
            format!("CREATE TRIGGER {name} {definition}; ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {name}")
        };
        per_statement.into_iter().chain(per_row).map(create).collect()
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

fn all<const N: usize>(tests: [Option<String>; N]) -> String {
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
