//! A table's rules for SELECT as a self-contained WHERE clause, for readers that bypass RLS.
//!
//! The caller's side is worked out. What is left uses only the row's columns, constants and immutable built-ins, which
//! is what a publication accepts.

use crate::api::tables::catalogue::open_table;
use crate::api::tables::placement::interface::{array, is_one_of};
use crate::api::tables::protected_table::spelling_in;
use crate::model::caller::Caller;
use crate::model::facts::definitions::{OWNER_ONLY, PUBLIC};
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::rule::sql::{all, any};
use crate::model::rule::{Command, Part, Rule};
use crate::model::tables::row_lists::Spelling;
use crate::pg::catalog::relation::{Column, POLICIES};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::session::settings;
use crate::pg::session::view::CallerView;
use crate::pg::store::sql;
use crate::pg::values::value::ObjectId;

export!(shape_filter);

const ALL_ROWS: &str = "true";

fn shape_filter(view: CallerView, ObjectId(oid): ObjectId) -> Result<String> {
    let relation = open_table(oid)?;
    let table = ProtectedTable::of(&relation)?;
    if table.place().is_looked_up() {
        let fault =
            invalid(format!("{} is protected by scope_path or via, and no filter can stand for those", table.name));
        return Err(fault.hint("Read it under row-level security, or protect it by a scope_column."));
    }
    let is_open = others_permit_reading(oid)? && relation.caller_may_select();
    let caller = view.logged_in().filter(|_| is_open);
    Ok(any(table.rules(Command::Select).iter().filter_map(|rule| rule_filter(&view.store, caller?, &table, rule))))
}

/// True if the table's other policies let the current role read all that Ambit's allow, and false if nothing. A policy
/// that hides only some rows is an error: a filter without it would hand those rows out.
fn others_permit_reading(oid: u32) -> Result<bool> {
    let policies: Vec<(String, bool, bool)> = sql::query(
        "SELECT json_build_array(polname, polpermissive, pg_get_expr(polqual, polrelid) = 'true' OR polname = ANY ($2))
         FROM pg_policy WHERE polrelid = $1 AND polcmd IN ('r', '*') AND polqual IS NOT NULL
           AND EXISTS (SELECT FROM unnest(polroles) r
                       WHERE CASE r WHEN 0 THEN true ELSE pg_has_role($3, r, 'USAGE') END)",
        &[&ObjectId(oid), &POLICIES.map(String::from).to_vec(), &ObjectId(settings::current_role())],
    );
    let permits_all = policies.iter().any(|(_, permissive, is_known)| *permissive && *is_known);
    match policies.iter().find(|(_, permissive, is_known)| !(*is_known || (*permissive && permits_all))) {
        Some((name, ..)) => Err(invalid(format!(
            "the table's own policy {} also decides what is read, and no filter can stand for it",
            quoted(name)
        ))),
        None => Ok(permits_all),
    }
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

fn lists_filter(store: &dyn Store, caller: &Caller, table: &ProtectedTable) -> Option<String> {
    let columns = table.columns.lists.as_ref()?;
    let policy = table.row_policy()? + columns.policy.exact_collation();
    let exact = |column: &Column| column.quoted() + column.exact_collation();
    let principals = |column: &Column| -> Vec<String> {
        let subjects = caller.reach(store).subjects().iter();
        match spelling_in(column) {
            Spelling::Id => subjects.map(|subject| subject.id.to_string()).collect(),
            Spelling::Name => subjects.flat_map(|subject| subject.spellings.clone()).collect(),
        }
    };
    let owns = is_one_of(&exact(&columns.owner), &principals(&columns.owner));
    let is_reader = format!("{} && {}", exact(&columns.readers), array(&principals(&columns.readers)));
    let mut admitting = caller.memberships(store).reading_policies(store);
    admitting.push(PUBLIC.into());
    Some(format!("({owns} OR {} OR ({policy} <> '{OWNER_ONLY}' AND {is_reader}))", is_one_of(&policy, &admitting)))
}
