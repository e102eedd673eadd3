//! `scope_column`, of type `jsonb`: a row names a set of scopes.

use serde_json::json;
use uuid::Uuid;

use super::interface::{Placement, Subtree};
use super::scope_column::sorted_region;
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::protected_table::Address;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Reach;
use crate::model::place::scope_set::{END_OF_CLAUSE, MAX_SCOPES, ScopeSet};
use crate::model::tables::protection::Columns;
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::relation::{Column, Generated};
use crate::pg::sys::quote::literal;
use crate::pg::values::stored_forms::StoredSet;
use crate::pg::values::value::Value;

pub struct BySet<'a>(pub &'a Column);

impl BySet<'_> {
    fn flat_set(&self) -> String {
        format!("ambit._flat_set({})", self.0.quoted())
    }

    /// Whether a well-formed set names one of the subtree's scopes, and then passes a further test.
    fn meets(&self, row: &str, subtree: &Subtree, test: &str) -> Option<String> {
        let flat = self.scopes(row)?;
        let names_one = format!("EXISTS (SELECT FROM unnest({flat}) AS _named (id) WHERE _named.id = ANY ($2))");
        // The index serves an overlap, but testing one takes time for each scope and each row.
        let by_index = if subtree.scopes.len() <= MAX_SCOPES { format!("{flat} && $2 AND ") } else { String::new() };
        Some(format!("{by_index}CASE WHEN {names_one} THEN {test} ELSE false END"))
    }

    /// FROM and WHERE for the clauses that name none of the subtree's scopes.
    fn live_clauses(&self, row: &str) -> String {
        format!(
            "FROM jsonb_array_elements({row}.{}) WITH ORDINALITY AS _clause (scopes, place)
             WHERE NOT EXISTS (SELECT FROM jsonb_array_elements_text(_clause.scopes) AS _named (id) WHERE _named.id::uuid = ANY ($2))",
            self.0.quoted()
        )
    }
}

impl Placement for BySet<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("scope_set", Some(self.0.name.clone()))
    }

    fn test(&self, action: Action) -> String {
        format!("ambit._allows_set('{}', {})", action.name(), self.flat_set())
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        set_filter(store, caller, &self.0.quoted())
    }

    fn index(&self) -> Option<Index> {
        Some(Index::Call { function: "_flat_set", sql: self.flat_set() })
    }

    fn address(&self, row: &Columns<Value>) -> Result<Address> {
        Ok(Address::Place(RowPlace::Set(row.scope.map_or(Ok(StoredSet(None)), Value::get)?.0)))
    }

    fn wanted_value(&self) -> String {
        "an ambit.scope_set() of some of".into()
    }

    fn scopes(&self, row: &str) -> Option<String> {
        Some(format!("ambit._flat_set({row}.{})", self.0.quoted()))
    }

    fn is_within(&self, row: &str, subtree: &mut Subtree) -> Option<String> {
        self.meets(row, subtree, &format!("NOT EXISTS (SELECT {})", self.live_clauses(row)))
    }

    /// A row that others read by another clause stays. With a purged scope in its set nobody could ever change it.
    fn withdrawal(&self, row: &str, subtree: &Subtree) -> Option<(String, String)> {
        let rest = format!("SELECT jsonb_agg(_clause.scopes ORDER BY _clause.place) {}", self.live_clauses(row));
        let condition = self.meets(row, subtree, "true").filter(|_| self.0.generated == Generated::No)?;
        Some((condition, format!("{} = ({rest})", self.0.quoted())))
    }
}

fn set_filter(store: &dyn Store, caller: &Caller, column: &str) -> Option<String> {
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
    let identity = caller.identity.as_ref()?;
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
    Some(format!("({})", tests.join(" AND ")))
}
