//! Finding and deleting the rows of users' tables that lie in a subtree of scopes.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::order;
use super::rows::{self, ALIAS, Rows};
use crate::api::act::Act;
use crate::api::tables::catalogue;
use crate::model::facts::error::{Error, Result, invalid};
use crate::model::facts::records::ContextId;
use crate::model::facts::verbs::Action;
use crate::model::place::scope_set;
use crate::model::placement::Place;
use crate::pg::catalog::relation::{Generated, Relation};
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable};
use crate::pg::exec::users_rows;
use crate::pg::store::sql::Parameters;

/// A trigger that keeps a history can write the tenant new rows as its old ones go, so there can be several rounds.
const MAX_ROUNDS: usize = 4;

pub struct Subtree {
    pub context: ContextId,
    pub scopes: Vec<Uuid>,
    /// The path of its top. `None` where another scope has taken that path since, and with it the rows that spell it.
    pub path: Option<Vec<String>>,
}

/// How many rows each table has lost, by its name and OID.
pub type RowCounts = BTreeMap<(String, u32), u64>;

pub fn delete(act: &Act, subtree: &Subtree) -> Result<RowCounts> {
    let mut conditions = Conditions { subtree, texts: Vec::new() };
    let all = conditions.of_all_tables()?;
    let parameters: Parameters = &[&conditions.texts, &subtree.scopes];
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
                rows.table
                    .protected()
                    .map_or(Ok(()), |table| act.require_capability(table.resource(), Action::Delete))?;
                *deleted.entry((rows.table.name(), rows.table.oid())).or_default() += count;
                is_clean = false;
            }
            delete_together(&found, parameters)?;
        }
        if is_clean {
            break;
        }
    }
    catalogue::top_tables().for_each(|table| conditions.drop_dead_clauses(table, parameters));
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

/// Writes SQL in which `$1` is `texts`, and `$2` the subtree's scopes.
struct Conditions<'a> {
    subtree: &'a Subtree,
    texts: Vec<String>,
}

impl Conditions<'_> {
    /// A protected table that has lost its settings is an error, since its rows could never be found afterwards.
    fn of_all_tables(&mut self) -> Result<Vec<Rows>> {
        let mut all = Vec::new();
        let unprotected = catalogue::synced_tables().filter(|table| table.protected().is_none());
        for (table, is_protected) in
            catalogue::top_tables().map(|table| (table, true)).chain(unprotected.map(|table| (table, false)))
        {
            let protected = is_protected.then(|| ProtectedTable::of(&table)).transpose()?;
            let by_place = protected
                .and_then(|table| rows::through_parents(&table, &mut |table, alias| self.lies_within(table, alias)));
            let by_grant = table.synced().and_then(|synced| self.grants_within(&synced));
            all.extend(rows::any_of([by_place, by_grant]).map(|condition| Rows { table, condition }));
        }
        Ok(all)
    }

    fn lies_within(&mut self, table: &ProtectedTable, alias: &str) -> Option<String> {
        let scope = table.columns.scope.as_ref().map(|column| format!("{alias}.{}", column.quoted()));
        match &table.protection.place {
            Place::Scope | Place::Tree { .. } => Some(format!("{} = ANY ($2)", scope?)),
            Place::ScopeSet => {
                let set = scope?;
                Some(self.set_meets(&set, &format!("NOT EXISTS (SELECT {})", live_clauses(&set))))
            }
            Place::Path { path, .. } if path.context == self.subtree.context => {
                table.rows_within(self.subtree.path.as_ref()?, &mut self.texts)
            }
            Place::Path { .. } | Place::Via { .. } | Place::Context(_) => None,
        }
    }

    /// A member's row would bring its scope back, wherever the row itself lies.
    fn grants_within(&mut self, table: &SyncedTable) -> Option<String> {
        let membership = Some(&table.membership).filter(|membership| membership.context == self.subtree.context)?;
        match membership.names_scope_by_id() {
            true => Some(format!("lower({}) IN (SELECT unnest($2)::text)", table.name_sql(&membership.scope))),
            false => table.rows_granting_within(self.subtree.path.as_ref()?, &mut self.texts),
        }
    }

    /// Whether a well-formed scope set names one of the scopes, and then passes a further test.
    fn set_meets(&self, set: &str, test: &str) -> String {
        let flat = format!("ambit._flat_set({set})");
        let names_one = format!("EXISTS (SELECT FROM unnest({flat}) AS _named (id) WHERE _named.id = ANY ($2))");
        // The index serves an overlap, but testing one takes time for each scope and each row.
        let is_short = self.subtree.scopes.len() <= scope_set::MAX_SCOPES;
        let by_index = if is_short { format!("{flat} && $2 AND ") } else { String::new() };
        format!("{by_index}CASE WHEN {names_one} THEN {test} ELSE false END")
    }

    /// A row that others read by another clause stays. With a purged scope in its set nobody could ever change it.
    fn drop_dead_clauses(&self, table: Relation, parameters: Parameters) {
        let Some(protected) = table.protected().filter(|table| table.protection.place == Place::ScopeSet) else {
            return;
        };
        let Some(column) = protected.columns.scope.as_ref().filter(|column| column.generated == Generated::No) else {
            return;
        };
        let set = format!("{ALIAS}.{}", column.quoted());
        let rows = Rows { table, condition: self.set_meets(&set, "true") };
        if rows.count(parameters) > 0 {
            let rest = format!("SELECT jsonb_agg(_clause.scopes ORDER BY _clause.place) {}", live_clauses(&set));
            rows.update(&[format!("{} = ({rest})", column.quoted())], parameters);
        }
    }
}

/// FROM and WHERE for the clauses of a scope set that name none of the scopes.
fn live_clauses(set: &str) -> String {
    format!(
        "FROM jsonb_array_elements({set}) WITH ORDINALITY AS _clause (scopes, place)
         WHERE NOT EXISTS (SELECT FROM jsonb_array_elements_text(_clause.scopes) AS _named (id) WHERE _named.id::uuid = ANY ($2))"
    )
}
