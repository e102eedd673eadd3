//! The rules for SELECT with one caller's side worked out, so that only tests of the row are left.
//!
//! They use only the row's columns, constants and immutable built-ins, which is what a publication accepts.

use crate::model::caller::Caller;
use crate::model::facts::definitions::{OWNER_ONLY, PUBLIC};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::rule::sql::{all, any};
use crate::model::rule::{Command, Part, Rule};
use crate::pg::catalog::relation::{Column, Kind};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::sys::quote::literal;

pub const NO_ROWS: &str = "false";
pub const ALL_ROWS: &str = "true";

pub fn of(store: &dyn Store, caller: &Caller, table: &ProtectedTable) -> String {
    any(table.rules(Command::Select).iter().filter_map(|rule| rule_filter(store, caller, table, rule)))
}

/// `None` if the rule holds for no row.
fn rule_filter(store: &dyn Store, caller: &Caller, table: &ProtectedTable, rule: &Rule) -> Option<String> {
    let part_filter = |part: &Part| match part {
        Part::Capability(resource) => {
            caller.capabilities(store).allows(resource, Action::Read).then(|| ALL_ROWS.into())
        }
        Part::Place => table.placement().filter(store, caller),
        Part::Lists => {
            Some(lists_filter(store, caller, table).filter(|_| !caller.is_manager()).unwrap_or(ALL_ROWS.into()))
        }
        // It takes a lookup of the row's scope. Leaving the rule out can only hide rows.
        Part::OwnMembership => None,
    };
    let mut tests: Vec<String> = rule.parts.iter().map(part_filter).collect::<Option<_>>()?;
    tests.retain(|test| test != ALL_ROWS);
    Some(if tests.len() > 1 { format!("({})", all(tests)) } else { all(tests) })
}

/// An array literal with no type, so that it takes the column's.
fn array(values: &[impl ToString]) -> String {
    let element = |value: String| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
    literal(&format!("{{{}}}", values.iter().map(|value| element(value.to_string())).collect::<Vec<_>>().join(",")))
}

pub fn is_one_of(expression: &str, values: &[impl ToString]) -> String {
    if values.is_empty() { NO_ROWS.into() } else { format!("({expression} = ANY ({}))", array(values)) }
}

fn lists_filter(store: &dyn Store, caller: &Caller, table: &ProtectedTable) -> Option<String> {
    let columns = table.columns.lists.as_ref()?;
    let policy = table.row_policy()? + columns.policy.exact_collation();
    let exact = |column: &Column| column.quoted() + column.exact_collation();
    let principals = |column: &Column| -> Vec<String> {
        let by_id = matches!(column.kind(), Kind::Id | Kind::Ids);
        let subjects = caller.reach(store).subjects().iter();
        match by_id {
            true => subjects.map(|subject| subject.id.to_string()).collect(),
            false => subjects.flat_map(|subject| subject.spellings.clone()).collect(),
        }
    };
    let owns = is_one_of(&exact(&columns.owner), &principals(&columns.owner));
    let is_reader = format!("{} && {}", exact(&columns.readers), array(&principals(&columns.readers)));
    let mut admitting = caller.memberships(store).reading_policies(store);
    admitting.push(PUBLIC.into());
    Some(format!("({owns} OR {} OR ({policy} <> '{OWNER_ONLY}' AND {is_reader}))", is_one_of(&policy, &admitting)))
}
