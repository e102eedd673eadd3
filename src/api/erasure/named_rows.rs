//! Taking an agent out of users' tables: out of row lists, and out of the membership tables that give it grants.

use uuid::Uuid;

use super::rows::{self, ALIAS, Rows};
use crate::api::tables::catalogue;
use crate::api::tables::protected_table::spelling_in;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::records::{Agent, ContextId};
use crate::model::tables::protection::ListColumns;
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::exec::users_rows;
use crate::pg::store::sql::Parameters;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::ObjectId;

/// `texts` are the spellings of the agent's name, and its id. The SQL here has them as `$1`, and the context as `$2`.
pub fn remove_name(id: Uuid, texts: &Vec<String>, stand_in: &Agent) -> Result<()> {
    let parameters: Parameters = &[texts, &stand_in.context];
    // Deletions come first, since a trigger that keeps a history may copy a row's lists.
    for table in catalogue::synced_tables() {
        let Some(synced) = table.synced().filter(|it| it.membership.context == stand_in.context) else { continue };
        let rows = Rows { table, condition: is_member(&synced.name_sql(&synced.membership.agent), id) };
        remove(&rows, parameters, || users_rows::erase(&rows.table, &[], &rows.deletion(), parameters))?;
    }
    let mut listing = Vec::new();
    for table in catalogue::top_tables() {
        let protected = ProtectedTable::of(&table)?;
        let Some(lists) = &protected.columns.lists else { continue };
        let assignments = assignments(&table, lists, stand_in);
        let elsewhere =
            rows::through_parents(&protected, 0, &mut |table, alias| is_elsewhere(table, alias, stand_in.context));
        let condition = format!("({}) AND NOT {}", is_listed(lists), elsewhere.as_deref().unwrap_or("false"));
        listing.push((Rows { table, condition }, assignments));
    }
    // A second round finds what such a trigger has copied into a table that came earlier.
    listing.iter().chain(&listing).try_for_each(|(rows, set)| remove(rows, parameters, || rows.update(set, parameters)))
}

/// A newcomer would inherit any row that still named the agent.
fn remove(rows: &Rows, parameters: Parameters, change: impl FnOnce()) -> Result<()> {
    if rows.count(parameters) == 0 {
        return Ok(());
    }
    change();
    if rows.count(parameters) == 0 {
        return Ok(());
    }
    Err(invalid(format!("a generated column, a trigger or a rule keeps the agent in rows of {}", rows.table.name()))
        .hint("Change or delete those rows first. Nothing has been erased."))
}

fn is_agent(value: &str) -> String {
    format!("{value}::text COLLATE \"C\" = ANY ($1)")
}

/// A member's row also finds its agent by a mix of normal forms, or by an id in capitals, unless that is another's name.
fn is_member(name: &str, id: Uuid) -> String {
    format!(
        "({} OR ({} OR lower({name}) = '{id}') AND {name} NOT IN (SELECT name FROM ambit._agents WHERE context_id = $2))",
        is_agent(name),
        is_agent(&format!("normalize({name})"))
    )
}

fn has_agent(list: &Column) -> String {
    format!("{ALIAS}.{}::text[] COLLATE \"C\" && $1", list.quoted())
}

fn is_listed(lists: &ListColumns<Column>) -> String {
    [is_agent(&lists.owner.quoted()), has_agent(&lists.readers), has_agent(&lists.writers)].join(" OR ")
}

/// Another context may have an agent of the same name. A row that is in no context is nobody's to keep.
fn is_elsewhere(table: &ProtectedTable, alias: &str, context: ContextId) -> Option<String> {
    let (placement, is_foreign) = (table.placement(), table.place().context().is_some_and(|own| own != context));
    let has_foreign = |scopes| {
        format!(
            "EXISTS (SELECT FROM ambit._scopes _scope WHERE _scope.id = ANY ({scopes}) AND _scope.context_id <> $2)"
        )
    };
    placement.scopes(alias).map(has_foreign).or_else(|| is_foreign.then(|| placement.is_in_tables_context(alias)))
}

/// The agent's rows are left with no owner or, where the column needs a value, with the stand-in.
fn assignments(table: &Relation, lists: &ListColumns<Column>, stand_in: &Agent) -> Vec<String> {
    let nobody =
        if needs_value(table, &lists.owner) { literal(&spelling_in(&lists.owner).of(stand_in)) } else { "NULL".into() };
    let without_agent = |list: &Column| {
        format!(
            "ARRAY(SELECT _listed.name FROM unnest({ALIAS}.{}) WITH ORDINALITY AS _listed (name, place)
                   WHERE ({}) IS NOT TRUE ORDER BY _listed.place)",
            list.quoted(),
            is_agent("_listed.name")
        )
    };
    [
        (&lists.owner, is_agent(&lists.owner.quoted()), nobody),
        (&lists.readers, has_agent(&lists.readers), without_agent(&lists.readers)),
        (&lists.writers, has_agent(&lists.writers), without_agent(&lists.writers)),
    ]
    .into_iter()
    .filter(|(column, ..)| column.generated == Generated::No)
    .map(|(column, test, value)| format!("{0} = CASE WHEN {test} THEN {value} ELSE {0} END", column.quoted()))
    .collect()
}

fn needs_value(table: &Relation, column: &Column) -> bool {
    let query = "SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                 WHERE attrelid = $1 AND attname::text = $2 AND (attnotnull OR typnotnull)";
    catalogue::exists(query, &[&ObjectId(table.oid()), &column.name])
}
