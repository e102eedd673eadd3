//! A table's SELECT policy as a self-contained WHERE clause, for readers that bypass RLS.
//!
//! It uses only the row's columns, constants and immutable built-ins, which is what a publication accepts.

use serde_json::json;
use uuid::Uuid;

use crate::api::tables::catalogue::open_table;
use crate::model::caller::Caller;
use crate::model::facts::definitions::{OWNER_ONLY, PUBLIC};
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Reach;
use crate::model::place::scope_set::{END_OF_CLAUSE, ScopeSet};
use crate::model::placement::Place;
use crate::model::rule::sql::{all, any};
use crate::model::rule::{Command, Part, Rule};
use crate::pg::catalog::relation::{Column, Kind, POLICIES};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::session::settings;
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::ObjectId;

export!(shape_filter);

const NO_ROWS: &str = "false";
const ALL_ROWS: &str = "true";

fn shape_filter(view: View, ObjectId(oid): ObjectId) -> Result<String> {
    let relation = open_table(oid)?;
    let (table, store) = (ProtectedTable::of(&relation)?, &view.store);
    if matches!(table.protection.place, Place::Path { .. } | Place::Via { .. }) {
        let fault =
            invalid(format!("{} is protected by scope_path or via, and no filter can stand for those", table.name));
        return Err(fault.hint("Read it under row-level security, or protect it by a scope_column."));
    }
    let is_open = others_permit_reading(oid)? && relation.caller_may_select();
    let Some(caller) = view.logged_in().filter(|_| is_open) else { return Ok(NO_ROWS.into()) };
    Ok(any(table.rules(Command::Select).iter().filter_map(|rule| rule_filter(store, caller, &table, rule))))
}

/// A rule with the caller's side worked out, so that only tests of the row are left. `None` if it holds for no row.
fn rule_filter(store: &dyn Store, caller: &Caller, table: &ProtectedTable, rule: &Rule) -> Option<String> {
    let part_filter = |part: &Part| match part {
        Part::Capability(resource) => {
            caller.capabilities(store).allows(resource, Action::Read).then(|| ALL_ROWS.into())
        }
        Part::Place => place_filter(store, caller, table),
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

fn place_filter(store: &dyn Store, caller: &Caller, table: &ProtectedTable) -> Option<String> {
    let reach = caller.reach(store);
    Some(match (&table.protection.place, &table.columns.scope) {
        (Place::Context(context), _) if caller.allows_unscoped(store, Action::Read, *context) => ALL_ROWS.into(),
        (Place::Scope, Some(column)) => is_one_of(&column.quoted(), &sorted_region(store, reach, Action::Read.verb())),
        (Place::Tree { .. }, Some(column)) => {
            is_one_of(&column.quoted(), &sorted_region(store, reach, Action::Read.bundle()))
        }
        (Place::ScopeSet, Some(column)) => set_filter(store, caller, &column.quoted()),
        _ => return None,
    })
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

fn sorted_region(store: &dyn Store, reach: &Reach, need: Verbs) -> Vec<Uuid> {
    let mut scopes: Vec<Uuid> = reach.region(store, need).iter().copied().collect();
    scopes.sort_unstable();
    scopes
}

/// An array literal with no type, so that it takes the column's.
fn array(values: &[impl ToString]) -> String {
    let element = |value: String| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
    literal(&format!("{{{}}}", values.iter().map(|value| element(value.to_string())).collect::<Vec<_>>().join(",")))
}

fn is_one_of(expression: &str, values: &[impl ToString]) -> String {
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

fn set_filter(store: &dyn Store, caller: &Caller, column: &str) -> String {
    const HAS_CLAUSE_OF_IDS: &str = "strict $[*] ? (!exists(@[*] ? (!(@ == $ids[*]))))";
    const HAS_ONE_OF_IDS: &str = "strict $[*][*] ? (@ == $ids[*])";
    const IS_MALFORMED: &str = r#"strict $[*] ? (@.type() != "array" || @.size() == 0 || exists(@[*] ? (
        @.type() != "string" || @ == $ids[*] || !(@ like_regex "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"))))"#;
    let matches = |path: &str, ids: &[Uuid]| {
        let path = path.split_whitespace().collect::<Vec<_>>().join(" ");
        format!(
            "jsonb_path_exists({column}, {}, {}, true)",
            literal(&path),
            literal(&json!({ "ids": ids }).to_string())
        )
    };
    let Some(identity) = &caller.identity else { return NO_ROWS.into() };
    let readable_through = |lens| {
        sorted_region(store, &Reach::of_agent(store, &identity.agent, identity.limits(), lens), Verbs::MEMORY_READ)
    };

    let readable = readable_through(None);
    let mut tests =
        vec![format!("NOT {}", matches(IS_MALFORMED, &[END_OF_CLAUSE])), matches(HAS_CLAUSE_OF_IDS, &readable)];
    if let Some(lens) = caller.reach(store).lens() {
        let covers_a_scope = |path: &Uuid| {
            let mut covered = readable_through(ScopeSet::from_flat(vec![*path, END_OF_CLAUSE]));
            covered.retain(|id| *id != caller.context || *path == caller.context);
            matches(HAS_ONE_OF_IDS, &covered)
        };
        let clauses = lens.clauses().map(|clause| clause.iter().map(covers_a_scope).collect::<Vec<_>>().join(" AND "));
        let stays: Vec<String> = clauses.chain([matches(HAS_CLAUSE_OF_IDS, &[caller.context])]).collect();
        tests.push(format!("({})", stays.join(" OR ")));
    }
    format!("({})", tests.join(" AND "))
}
