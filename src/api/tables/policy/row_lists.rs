//! Row lists on a protected table: the policies' predicate, and `readable` for edge tables.

use std::rc::Rc;

use crate::api::place::scope_sets::MAX_SEARCH_KEYS;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::verbs::Action;
use crate::model::tables::row_lists::{EVERY_ROW, Memberships, Principals, RowLists};
use crate::pg::catalog::relation::Relation;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::call_site_cache::RowTest;
use crate::pg::fmgr::results::RowVerdict;
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::values::value::{ObjectId, Printed, Value};

export!(list_keys, listed, row_listed, held_keys, readable);

fn list_keys(
    action: Action,
    owner: Principals,
    readers: Principals,
    writers: Principals,
    policy: String,
) -> Result<Vec<String>> {
    Ok(RowLists { owner, readers, writers, policy }.keys(action))
}

/// The keys already depend on the action. It is an argument so that the planner can tell a read.
fn listed(view: View, _action: Action, keys: Vec<String>) -> Result<bool> {
    Ok(view.logged_in().is_some_and(|caller| caller.memberships(&view.store).admit(&view.store, &keys)))
}

/// What the planner puts in the place of `listed` over `list_keys`.
fn row_listed(
    view: View,
    action: Action,
    owner: Principals,
    readers: Principals,
    writers: Principals,
    policy: String,
) -> Result<RowVerdict<impl FnOnce() -> Option<RowTest>>> {
    let memberships = view.logged_in().map(|caller| Rc::clone(caller.memberships(&view.store)));
    let allowed = listed(view, action, list_keys(action, owner, readers, writers, policy)?)?;
    Ok(RowVerdict { allowed, test: move || memberships.map(|memberships| test_by(memberships, action)) })
}

fn test_by(memberships: Rc<Memberships>, action: Action) -> RowTest {
    Box::new(move |columns| {
        let [owner, readers, writers, policy] = columns else { return None };
        let names_caller =
            |column: &Value| column.any_principal(|spelling, entry| memberships.includes(spelling, entry));
        let list = if action == Action::Read { readers } else { writers };
        memberships.admit_row(action, policy.inline_bytes()?, || names_caller(owner), || names_caller(list))
    })
}

/// The values of the index condition that the planner derives from `listed`.
fn held_keys(view: View, action: Action) -> Result<Vec<String>> {
    let keys = view
        .logged_in()
        .map(|caller| caller.memberships(&view.store).reading_keys(&view.store).to_vec())
        .unwrap_or_default();
    Ok(if action == Action::Read && keys.len() <= MAX_SEARCH_KEYS { keys } else { vec![EVERY_ROW.into()] })
}

/// The table's own policies decide, so this holds for every kind of protection.
fn readable(table: Option<ObjectId>, id: Option<Printed>) -> Result<bool> {
    let (Some(table), Some(Printed(id))) = (table.and_then(|ObjectId(oid)| Relation::open(oid)), id) else {
        return Ok(false);
    };
    let tree_id = || table.protected().filter(|table| table.place().is_tree())?.columns.scope.clone();
    let key = match table.primary_key().as_slice() {
        [only] => only.clone(),
        _ => tree_id().ok_or_else(|| invalid(format!("{} has no primary key of one column", table.name())))?,
    };
    let query =
        format!("SELECT FROM {} WHERE {} OPERATOR(pg_catalog.=) $1::{}", table.name(), key.quoted(), key.type_name());
    Ok(sql::finds_row_as_caller(&query, &[&id]))
}
