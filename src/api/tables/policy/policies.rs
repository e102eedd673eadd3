//! The policies and triggers that make up a table's protection, as SQL.

use super::catalog_objects::{PERMIT_POLICY, Stored, Wanted};
use crate::api::tables::protected_table::column_list;
use crate::model::facts::records::OnDenied;
use crate::model::rule::{Command, sql};
use crate::pg::catalog::relation::{POLICIES, Relation, SETTINGS_TRIGGER};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::values::value::Json;

/// Rises whenever tables need other policies or triggers than the release before gave them.
pub const REVISION: u32 = 3;

pub const DENIAL_TRIGGER: &str = "0_ambit_denied";

impl ProtectedTable {
    /// The rows that an UPDATE or DELETE finds.
    fn reaches(&self, command: Command) -> String {
        match self.protection.on_denied {
            OnDenied::Skip => sql::allows(self, &self.rules(command)),
            OnDenied::Error => sql::allows_or_shows(self, &self.rules(command), &self.rules(Command::Select)),
        }
    }

    /// The rules, and the test of a change to the deciding columns, which no rule can lift.
    fn accepts(&self, command: Command) -> String {
        let (rules, change) = (sql::accepts(self, &self.rules(command)), self.call_on_new_row("_accepts_row", command));
        // A row that names another owner fails both the change test and the lists' test. The change test has the more
        // helpful error, so on a table with lists it goes first.
        sql::all(if self.columns.lists.is_some() { [change, rules] } else { [rules, change] })
    }

    fn policies(&self, needs_permissive: bool) -> Vec<Wanted> {
        let [select, insert, update, delete, permit] = POLICIES;
        let read = sql::allows(self, &self.rules(Command::Select));
        let has_delete_trigger =
            self.synced.is_some() || self.row_triggers().any(|(_, when, _)| when.contains("DELETE"));
        let guard = has_delete_trigger.then(|| "ambit._guarded(tableoid)".into());
        let deletes = sql::all([self.reaches(Command::Delete)].into_iter().chain(guard));
        let restrictive = [
            Wanted::policy(select, "SELECT", Some(read.clone()), None),
            Wanted::policy(insert, "INSERT", None, Some(self.accepts(Command::Insert))),
            Wanted::policy(update, "UPDATE", Some(self.reaches(Command::Update)), Some(self.accepts(Command::Update))),
            Wanted::policy(delete, "DELETE", Some(deletes), None),
        ];
        // A CASCADE could drop the restrictive policies and leave this one, which would open the table. Naming the same
        // test makes it go with them. The planner folds the condition to true.
        let permissive = needs_permissive.then(|| Wanted::policy(permit, "ALL", Some(format!("true OR {read}")), None));
        restrictive.into_iter().chain(permissive).collect()
    }

    /// The name, the events and the function of each. Triggers fire in the order of their names: refusals and scopes
    /// come before the table's own triggers, and the look at the deciding columns after them.
    pub fn row_triggers(&self) -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
        let (is_tree, has_lists) = (self.place().is_tree(), self.columns.lists.is_some());
        let has_only_a_place = self.columns.in_order().next().is_some() && !has_lists && !is_tree;
        let every_write = "AFTER INSERT OR UPDATE OR DELETE";
        [
            (self.protection.on_denied == OnDenied::Error, DENIAL_TRIGGER, "BEFORE UPDATE OR DELETE", "_deny_loudly"),
            (has_lists, "zz_ambit_lists", "BEFORE INSERT OR UPDATE", "_before_row"),
            (is_tree, "zz_ambit_tree", "BEFORE INSERT OR UPDATE", "_before_row"),
            (has_only_a_place, "zz_ambit_scope", "BEFORE UPDATE", "_before_row"),
            (self.protection.is_followed, "zz_ambit_key", "BEFORE INSERT OR UPDATE", "_before_parent_row"),
            (self.protection.is_followed, "_ambit_key", "AFTER INSERT OR UPDATE", "_after_parent_row"),
            (self.place().creator().is_some(), "_ambit_creator", "AFTER INSERT", "_after_first_row"),
            (is_tree, "_ambit_tree", every_write, "_after_tree_row"),
            (self.protection.audit, "ambit_audit", every_write, "_audit_row"),
        ]
        .into_iter()
        .filter_map(|(wanted, name, when, function)| wanted.then_some((name, when, function)))
    }

    /// The trigger that carries the settings, with what `rls` gave before the table was protected.
    pub fn settings_trigger(&self, rls_unprotected: (bool, bool)) -> Wanted {
        let parent = self.parent.as_ref().and_then(|parent| Relation::open(parent.oid)).map(|parent| parent.name());
        let settings = [Json::of(&self.protection), Json::of(rls_unprotected), Json::of(REVISION)];
        Wanted::marker(SETTINGS_TRIGGER, "_settings_marker", &settings, &column_list(self.columns.in_order()), parent)
    }

    /// Row triggers go only on tables that hold rows.
    pub fn triggers(&self, holds_rows: bool, rls_unprotected: (bool, bool)) -> Vec<Wanted> {
        // A foreign key's action meets no policy, so only this trigger is sure to load the library for its errors.
        let events = "BEFORE UPDATE OR DELETE OR TRUNCATE";
        let truncate = Wanted::trigger("ambit_truncate", events, "STATEMENT", "_guard_truncate", &[]);
        let per_row =
            self.row_triggers().map(|(name, when, function)| Wanted::trigger(name, when, "ROW", function, &[]));
        [self.settings_trigger(rls_unprotected), truncate].into_iter().chain(per_row.filter(|_| holds_rows)).collect()
    }

    /// All that the table should have, given what it has. Ambit's permissive policy is only for a table with no other.
    pub fn wanted(&self, table: &Relation, rls_unprotected: (bool, bool), stored: &[Stored]) -> Vec<Wanted> {
        let has_permit = stored.iter().any(|policy| policy.name == PERMIT_POLICY);
        let policies = self.policies(has_permit || !stored.iter().any(Stored::is_permissive));
        [policies, self.triggers(table.holds_rows(), rls_unprotected)].concat()
    }
}
