//! The policies and triggers that make up a table's protection, as SQL.

use super::catalog_objects::{Each, Part, Policy, Stored};
use crate::model::facts::records::OnDenied;
use crate::model::rule::{Command, sql};
use crate::pg::catalog::relation::{POLICIES, Relation, SETTINGS_TRIGGER};
use crate::pg::catalog::table_settings::ProtectedTable;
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

    /// Restrictive, so that no other policy can widen them.
    pub fn policies(&self, needs_permissive: bool) -> Vec<Part> {
        let [select, insert, update, delete, permit] = POLICIES;
        let read = sql::allows(self, &self.rules(Command::Select));
        let has_delete_trigger =
            self.synced.is_some() || self.row_triggers().any(|trigger| trigger.when.contains("DELETE"));
        let deletion_is_guarded = has_delete_trigger.then(|| "ambit._guarded(tableoid)".into());
        let restrictive = [
            (select, "SELECT", Some(read.clone()), None),
            (insert, "INSERT", None, Some(self.accepts(Command::Insert))),
            (update, "UPDATE", Some(self.reaches(Command::Update)), Some(self.accepts(Command::Update))),
            (
                delete,
                "DELETE",
                Some(sql::all([self.reaches(Command::Delete)].into_iter().chain(deletion_is_guarded))),
                None,
            ),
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
        let (is_tree, has_lists) = (self.place().is_tree(), self.columns.lists.is_some());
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
            (self.place().creator().is_some(), "_ambit_creator", "AFTER INSERT", "_after_first_row"),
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
