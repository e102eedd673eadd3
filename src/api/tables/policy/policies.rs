//! The policies and triggers that make up a table's protection, as SQL.

use super::catalog_objects::{Each, Part, Policy, Stored};
use crate::api::tables::protected_table::placeholder_sql;
use crate::model::facts::records::{OnDenied, WhenNull};
use crate::model::facts::verbs::Action;
use crate::model::placement::Place;
use crate::pg::catalog::relation::{Column, POLICIES, Relation, SETTINGS_TRIGGER};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::Json;

/// Rises whenever tables need other policies or triggers than the release before gave them.
pub const REVISION: u32 = 3;

pub const DENIAL_TRIGGER: &str = "0_ambit_denied";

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
        all([Some(place), self.lists_test(action.on_parent())])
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

    /// The test of a row that is in the table.
    fn allows(&self, action: Action) -> String {
        let by_row = all([Some(self.place_test(action)), self.lists_test(action)]);
        let by_row = if action == Action::Read { self.or_own_membership(action, by_row) } else { by_row };
        all([self.capability_test(action), Some(by_row)])
    }

    /// The rows that an UPDATE or DELETE finds. Under `on_denied => 'error'` that includes rows which the caller can
    /// only read, so that the trigger sees them and raises. `planner::row_locks` takes the last arm for the strict test.
    fn reaches(&self, action: Action) -> String {
        match self.protection.on_denied {
            OnDenied::Skip => self.allows(action),
            OnDenied::Error => format!("({}) OR ({})", self.allows(Action::Read), self.allows(action)),
        }
    }

    /// A call with the table and the deciding columns of a row that is being written.
    fn call_on_new_row(&self, function: &str, is_update: bool) -> String {
        let columns: String = self.columns.in_order().map(|column| format!(", {}", column.quoted())).collect();
        format!("ambit.{function}({is_update}, tableoid{columns})")
    }

    fn new_place_test(&self, is_update: bool) -> String {
        let (known, second_look) = (self.place_test(Action::Write), self.call_on_new_row("_places_row", is_update));
        match self.protection.place {
            // Its trigger checks the parent, which may be a row of the same statement.
            Place::Tree { .. } if !is_update => "ambit.agent_id() IS NOT NULL".into(),
            Place::Tree { .. } | Place::Context(_) => known,
            Place::Path { creator: Some(_), .. } if !is_update => second_look,
            _ => format!("{known} OR {second_look}"),
        }
    }

    /// An agent may always take its own row out of a membership table.
    fn deletes(&self) -> String {
        format!("({})", self.or_own_membership(Action::Delete, self.reaches(Action::Delete)))
    }

    /// The test of a new row, where the layer that refuses says so.
    fn accepts(&self, is_update: bool) -> String {
        let or_refuse = |test: String, layer: &str, resource: Option<&String>| {
            format!(
                "({test} OR ambit._refuse_row('{layer}', {}))",
                resource.map_or("NULL".into(), |name| literal(name))
            )
        };
        // A row that names another owner fails both the change test and the lists' test. The change test has the more
        // helpful error, so on a table with lists it goes first.
        let change = Some(self.call_on_new_row("_accepts_row", is_update));
        let (first, last) = if self.columns.lists.is_some() { (change, None) } else { (None, change) };
        all([
            first,
            self.capability_test(Action::Write)
                .map(|test| or_refuse(test, "capability", self.protection.resource.as_ref())),
            Some(or_refuse(self.new_place_test(is_update), "place", None)),
            self.lists_test(Action::Write).map(|test| or_refuse(test, "lists", None)),
            last,
        ])
    }

    /// Restrictive, so that no other policy can widen them.
    pub fn policies(&self, needs_permissive: bool) -> Vec<Part> {
        let [select, insert, update, delete, permit] = POLICIES;
        let read = self.allows(Action::Read);
        let has_delete_trigger =
            self.synced.is_some() || self.row_triggers().any(|trigger| trigger.when.contains("DELETE"));
        let deletion_is_guarded = has_delete_trigger.then(|| "ambit._guarded(tableoid)".into());
        let restrictive = [
            (select, "SELECT", Some(read.clone()), None),
            (insert, "INSERT", None, Some(self.accepts(false))),
            (update, "UPDATE", Some(self.reaches(Action::Write)), Some(self.accepts(true))),
            (delete, "DELETE", Some(all([Some(self.deletes()), deletion_is_guarded])), None),
        ];
        // A CASCADE could drop the restrictive policies and leave this one, which would open the table. Naming the same
        // test makes it go with them. The planner folds the condition to true.
        let permissive = needs_permissive.then(|| (permit, "ALL", Some(format!("true OR {read}")), None));
        let policy = |(name, command, using, check)| {
            Part::policy(name, Policy { is_permissive: name == permit, command, using, check })
        };
        restrictive.into_iter().chain(permissive).map(policy).collect()
    }

    /// Triggers fire in the order of their names: refusals and scopes come before the table's own triggers, and
    /// the look at the deciding columns after them.
    pub fn row_triggers(&self) -> impl Iterator<Item = RowTrigger> {
        let (is_tree, has_lists) = (self.protection.is_tree(), self.columns.lists.is_some());
        let every_write = "AFTER INSERT OR UPDATE OR DELETE";
        [
            (self.protection.on_denied == OnDenied::Error, DENIAL_TRIGGER, "BEFORE UPDATE OR DELETE", "_deny_loudly"),
            (has_lists, "zz_ambit_lists", "BEFORE INSERT OR UPDATE", "_before_row"),
            (is_tree, "zz_ambit_tree", "BEFORE INSERT OR UPDATE", "_before_row"),
            (
                self.columns.in_order().next().is_some() && !has_lists && !is_tree,
                "zz_ambit_scope",
                "BEFORE UPDATE",
                "_before_row",
            ),
            (self.protection.is_followed, "zz_ambit_key", "BEFORE INSERT OR UPDATE", "_before_parent_row"),
            (self.protection.is_followed, "_ambit_key", "AFTER INSERT OR UPDATE", "_after_parent_row"),
            (self.protection.creator().is_some(), "_ambit_creator", "AFTER INSERT", "_after_first_row"),
            (is_tree, "_ambit_tree", every_write, "_after_tree_row"),
            (self.protection.audit, "ambit_audit", every_write, "_audit_row"),
        ]
        .into_iter()
        .filter_map(|(wanted, name, when, function)| wanted.then_some(RowTrigger { name, when, function }))
    }

    /// Row triggers go only on tables that hold rows.
    pub fn triggers(&self, holds_rows: bool, rls_unprotected: (bool, bool)) -> Vec<Part> {
        let parent = self.parent.as_ref().and_then(|parent| Relation::open(parent.oid)).map(|parent| parent.name());
        let settings = [Json::of(&self.protection), Json::of(rls_unprotected), Json::of(REVISION)];
        let per_statement = [
            Part::marker(SETTINGS_TRIGGER, "_settings_marker", &settings, self.columns.in_order(), parent),
            // A foreign key's action meets no policy, so only this trigger is sure to load the library for its errors.
            Part::trigger(
                "ambit_truncate",
                "BEFORE UPDATE OR DELETE OR TRUNCATE",
                Each::Statement,
                "_guard_truncate",
                &[],
            ),
        ];
        let per_row = self
            .row_triggers()
            .filter(|_| holds_rows)
            .map(|RowTrigger { name, when, function }| Part::trigger(name, when, Each::Row, function, &[]));
        per_statement.into_iter().chain(per_row).collect()
    }

    /// All that the table should have, given what it has. Ambit's permissive policy is only for a table with no other.
    pub fn parts(&self, table: &Relation, rls_unprotected: (bool, bool), stored: &[Stored]) -> Vec<Part> {
        let [.., permit] = POLICIES;
        let needs_permissive =
            stored.iter().any(|part| part.name == permit) || !stored.iter().any(Stored::is_permissive);
        [self.policies(needs_permissive), self.triggers(table.holds_rows(), rls_unprotected)].concat()
    }
}

fn all<const N: usize>(tests: [Option<String>; N]) -> String {
    tests.into_iter().flatten().collect::<Vec<_>>().join(" AND ")
}
