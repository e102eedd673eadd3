//! Row lists on a protected table: the policy's predicate, and the trigger that guards the access columns.

use super::protected_table::ProtectedTable;
use super::writes::{nobody, refused_row};
use crate::api::place::scope_sets::MAX_SEARCH_KEYS;
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Result, invalid};
use crate::model::facts::verbs::Action;
use crate::model::tables::row_lists::{EVERY_ROW, Principals, RowLists};
use crate::pg::calls::call::export;
use crate::pg::calls::trigger::Trigger;
use crate::pg::relation::{Kind, Relation};
use crate::pg::session::view::View;
use crate::pg::store::sql;
use crate::pg::values::value::{ObjectId, Printed};

export!(list_keys, listed, held_keys, guard_lists, readable);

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

/// The values of the index condition that the planner derives from `listed`.
fn held_keys(view: View, action: Action) -> Result<Vec<String>> {
    let keys =
        view.logged_in().map(|caller| caller.memberships(&view.store).reading_keys(&view.store)).unwrap_or_default();
    Ok(if action == Action::Read && keys.len() <= MAX_SEARCH_KEYS { keys } else { vec![EVERY_ROW.into()] })
}

fn guard_lists(mut trigger: Trigger) -> Result<Trigger> {
    let (table, view) = (ProtectedTable::of(&trigger.table)?, View::current());
    let (Some(columns), Some(new)) = (&table.columns.lists, &mut trigger.new) else { return Ok(trigger) };
    let own_entry = |caller: &Caller| {
        let agent = &caller.identity.as_ref()?.agent;
        Some(if columns.owner.kind() == Kind::Id { agent.id.to_string() } else { agent.name.clone() })
    };
    if new.column(columns.policy.number).is_null() {
        new.set(columns.policy.number, table.protection.default_policy.as_deref());
    }
    if trigger.old.is_none() && new.column(columns.owner.number).is_null() {
        new.set(columns.owner.number, view.logged_in().and_then(own_entry).as_deref());
    }

    let Some(after) = table.lists(new)?.filter(|_| trigger.table.binds_caller()) else { return Ok(trigger) };
    // The policies may still go by a login that has expired since the statement began.
    let caller = view.logged_in().ok_or_else(|| refused_row(nobody()))?;
    if caller.is_manager() {
        return Ok(trigger);
    }
    let before = trigger.old.as_ref().map(|old| table.lists(old)).transpose()?.flatten();
    let owner_is_right = match &before {
        Some(before) => before.owner == after.owner,
        None => after.owner.entries == Vec::from_iter(own_entry(caller)),
    };
    if !owner_is_right {
        return Err(Code::Forbidden.error("only a manager can name another owner"));
    }
    let is_owner = || caller.memberships(&view.store).admit(&view.store, &after.keys(Action::Delete));
    if before.is_some_and(|before| !before.admits_like(&after)) && !is_owner() {
        return Err(Code::Forbidden.error("only a row's owner can change its readers, writers or policy"));
    }
    Ok(trigger)
}

/// The table's own policies decide, so this holds for every kind of protection.
fn readable(table: Option<ObjectId>, id: Option<Printed>) -> Result<bool> {
    let (Some(table), Some(Printed(id))) = (table.and_then(|ObjectId(oid)| Relation::open(oid)), id) else {
        return Ok(false);
    };
    let tree_id = || table.protection_and_columns().filter(|(protection, _)| protection.is_tree())?.1.scope;
    let key = match table.primary_key().as_slice() {
        [only] => only.clone(),
        _ => tree_id().ok_or_else(|| invalid(format!("{} has no primary key of one column", table.name())))?,
    };
    let query =
        format!("SELECT FROM {} WHERE {} OPERATOR(pg_catalog.=) $1::{}", table.name(), key.quoted(), key.type_name());
    Ok(sql::finds_row_as_caller(&query, &[&id]))
}
