//! Finding and deleting the rows of users' tables that lie in a subtree of scopes.

use std::collections::BTreeMap;

use super::order;
use super::rows::{self, ALIAS, Rows};
use crate::api::act::Act;
use crate::api::tables::catalogue;
use crate::api::tables::placement::interface::Subtree;
use crate::api::tables::placement::path::search;
use crate::model::facts::error::{Error, Result, invalid};
use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable};
use crate::pg::exec::users_rows;
use crate::pg::store::sql::Parameters;

/// A trigger that keeps a history can write the tenant new rows as its old ones go, so there can be several rounds.
const MAX_ROUNDS: usize = 4;

/// How many rows each table has lost, by its name and OID.
pub type RowCounts = BTreeMap<(String, u32), u64>;

pub fn delete(act: &Act, subtree: &mut Subtree) -> Result<RowCounts> {
    let all = rows_within(subtree)?;
    let parameters: Parameters = &[&subtree.texts, &subtree.scopes];
    let (groups, mut deleted) = (order::referrers_first(&all), BTreeMap::new());
    for round in 1.. {
        let mut is_clean = true;
        for group in &groups {
            let found: Vec<(&Rows, u64)> =
                group.iter().map(|rows| (*rows, rows.count(parameters))).filter(|(_, count)| *count > 0).collect();
            for (rows, count) in &found {
                if round == MAX_ROUNDS {
                    return Err(will_not_go(&rows.table));
                }
                act.require_capability(
                    rows.table.protected().as_deref().and_then(ProtectedTable::resource),
                    Action::Delete,
                )?;
                *deleted.entry((rows.table.name(), rows.table.oid())).or_default() += count;
                is_clean = false;
            }
            delete_together(&found, parameters)?;
        }
        if is_clean {
            break;
        }
    }
    for table in catalogue::top_tables() {
        let withdrawal = table.protected().and_then(|table| table.placement().withdrawal(ALIAS, subtree));
        let Some((condition, assignment)) = withdrawal else { continue };
        let rows = Rows { table, condition };
        if rows.count(parameters) > 0 {
            rows.update(&[assignment], parameters);
        }
    }
    Ok(deleted)
}

fn delete_together(found: &[(&Rows, u64)], parameters: Parameters) -> Result<()> {
    let Some(((last, _), others)) = found.split_last() else { return Ok(()) };
    let steps: Vec<String> =
        others.iter().zip(1..).map(|((rows, _), number)| format!("step{number} AS ({})", rows.deletion())).collect();
    let with = if steps.is_empty() { String::new() } else { format!("WITH {} ", steps.join(", ")) };
    let tables: Vec<&Relation> = others.iter().map(|(rows, _)| &rows.table).collect();
    users_rows::erase(&last.table, &tables, &(with + &last.deletion()), parameters);
    // Once its parents have gone, nothing could tell any more that a row which follows them was the tenant's.
    let kept = found.iter().find(|(rows, _)| rows.count(parameters) > 0);
    kept.map_or(Ok(()), |(rows, _)| Err(will_not_go(&rows.table)))
}

fn will_not_go(table: &Relation) -> Error {
    invalid(format!("a trigger or a rule keeps rows of the scope in {}", table.name()))
        .hint("Let it pass deletions while the purge runs. Nothing has been purged.")
}

/// A protected table that has lost its settings is an error, since its rows could never be found afterwards.
fn rows_within(subtree: &mut Subtree) -> Result<Vec<Rows>> {
    let mut all = Vec::new();
    let protected = catalogue::top_tables().map(|table| (ProtectedTable::of(&table).map(Some), table));
    let unprotected = catalogue::synced_tables().filter(|table| table.protected().is_none());
    for (settings, table) in protected.chain(unprotected.map(|table| (Ok(None), table))) {
        let own = &mut |table: &ProtectedTable, alias: &str| table.placement().is_within(alias, subtree);
        let by_place = settings?.and_then(|table| rows::through_parents(&table, 0, own));
        let by_grant = table.synced().and_then(|synced| grants_within(&synced, subtree));
        all.extend(rows::any_of([by_place, by_grant]).map(|condition| Rows { table, condition }));
    }
    Ok(all)
}

/// A member's row would bring its scope back, wherever the row itself lies.
fn grants_within(table: &SyncedTable, subtree: &mut Subtree) -> Option<String> {
    let membership = Some(&table.membership).filter(|membership| membership.context == subtree.context)?;
    match membership.names_scope_by_id() {
        true => Some(format!("lower({}) IN (SELECT unnest($2)::text)", table.name_sql(&membership.scope))),
        false => search::spells_subtree(&membership.scope, &table.columns, subtree),
    }
}
