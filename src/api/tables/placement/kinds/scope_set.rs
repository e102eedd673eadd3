//! `scope_column`, of type `jsonb`: a row names a set of scopes.

use serde_json::json;
use uuid::Uuid;

use super::interface::{Placement, scope_name, scope_sql};
use super::scope_column::sorted_region;
use crate::api::tables::policy::indexes::Index;
use crate::api::tables::policy::row_filter::NO_ROWS;
use crate::api::tables::protected_table::Address;
use crate::model::caller::Caller;
use crate::model::facts::error::Result;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Reach;
use crate::model::place::scope_set::{END_OF_CLAUSE, ScopeSet};
use crate::model::tables::protection::Columns;
use crate::model::tables::row::RowPlace;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::sys::quote::literal;
use crate::pg::values::jsonb::StoredSet;
use crate::pg::values::value::Value;

pub struct BySet<'a>(pub &'a ProtectedTable);

impl BySet<'_> {
    fn flat_set(&self) -> String {
        format!("ambit._flat_set({})", scope_sql(self.0))
    }
}

impl Placement for BySet<'_> {
    fn describe(&self) -> (&'static str, Option<String>) {
        ("scope_set", scope_name(self.0))
    }

    fn test(&self, action: Action) -> String {
        format!("ambit._allows_set('{}', {})", action.name(), self.flat_set())
    }

    fn filter(&self, store: &dyn Store, caller: &Caller) -> Option<String> {
        Some(set_filter(store, caller, &scope_sql(self.0)))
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
