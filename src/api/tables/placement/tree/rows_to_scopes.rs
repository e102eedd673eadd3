//! Tables whose rows are the tree: a change to a row is made to its scope. `scopes_to_rows` goes the other way.

use std::cell::RefCell;
use std::collections::BTreeSet;

use uuid::Uuid;

use super::catch_up;
use super::rows::TreeTable;
use crate::api::act::{Act, Purpose, Rights, latest};
use crate::api::log::Entry;
use crate::api::place::scope_changes::{self, Route};
use crate::api::place::scopes;
use crate::api::tables::audit::log_write;
use crate::api::tables::catalogue;
use crate::api::tables::placement::key_changes;
use crate::model::facts::error::{Code, Error, Result, invalid};
use crate::model::facts::path;
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Verbs;
use crate::model::place::tree::Lineage;
use crate::model::placement::adoption::{ROW_SEGMENT_BYTES, TreeRow};
use crate::model::rule::Command;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::view;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::writes;

export!(after_tree_row);

thread_local! {
    /// Rows that got their scope before their own trigger fired, each with its transaction.
    static MADE_EARLY: RefCell<BTreeSet<(u64, Uuid)>> = const { RefCell::new(BTreeSet::new()) };
}

/// Scopes change only here, after the row has, so a row that ON CONFLICT skips changes nothing.
fn after_tree_row(trigger: Trigger) -> Result<Trigger> {
    let table = ProtectedTable::of(&trigger.table)?;
    let Some(tree) = TreeTable::of(&trigger.table).filter(|_| !trigger.is_restored_row()) else { return Ok(trigger) };
    match trigger.read_rows(|row| tree.read(row).map(Some))? {
        (old, new) if WriteOrigin::current().is_subscriber => {
            catch_up::at_commit(trigger.table.oid(), old.map(|row| row.id), new.map(|row| row.id));
        }
        (None, Some(new)) => insert(&tree, new, &mut Vec::new())?,
        (Some(old), Some(new)) => update(&tree, old, new)?,
        // The policy has allowed this, or a foreign key cascades from a delete that it allowed.
        (Some(old), None) if writes::scopes::purge(vec![old.id]) > 0 => {
            log_write(&trigger.table, &table.protection, Entry::new("delete_scope").on(old.id), Some(old.id))?;
        }
        _ => {}
    }
    Ok(trigger)
}

/// Gives its scope to a row that the running statement has inserted, in any tree table, before its trigger fires.
pub fn make_early(id: Uuid, waiting: &mut Vec<Uuid>) -> Result<()> {
    for (relation, _) in catalogue::tree_tables() {
        let Some(tree) = TreeTable::of(&relation) else { continue };
        if let Some(row) = tree.select("", &format!("{} = $1 AND age(xmin) <= 0", tree.id.quoted()), &[&id]).pop() {
            insert(&tree, row, waiting)?;
            let transaction = view::transaction();
            MADE_EARLY.with_borrow_mut(|made| {
                *made = made.split_off(&(transaction, Uuid::nil()));
                made.insert((transaction, id));
            });
            break;
        }
    }
    Ok(())
}

fn insert(tree: &TreeTable, row: TreeRow, waiting: &mut Vec<Uuid>) -> Result<()> {
    let row = tree.with_parent(row)?;
    if let Some(scope) = latest().scope(row.id) {
        // The scope was made a moment ago for a child that came first, or a dump of this table brings the row back.
        let is_own = MADE_EARLY.with_borrow_mut(|made| made.remove(&(view::transaction(), row.id)))
            || WriteOrigin::current().may_be_dump();
        return if is_own && row.is_under_parent_of(&scope) { Ok(()) } else { Err(scopes::id_taken(row.id)) };
    }
    if waiting.contains(&row.id) {
        return Err(Code::Cycle.error("the new rows are their own ancestors"));
    }
    // A statement may insert a child before its parent.
    if let Some(parent) = row.parent.filter(|parent| latest().scope(*parent).is_none()) {
        waiting.push(row.id);
        path::check_size(waiting.len(), 0)?;
        make_early(parent, waiting)?;
    }

    let mut act = Act::on_row(tree.relation, Rights::Present, row.parent)?;
    let parent = row.parent.unwrap_or(act.context());
    act.lock_houses(Purpose::Create, &[parent])?;
    let lineage = Lineage::of(&act.store, parent);
    // A copy of a table can have rows below a deleted one, where nobody holds any verb. So that a manager can load such
    // a copy, it skips the check.
    if !act.caller.governs(&act.store, parent) {
        act.caller.require_may_create_under(&act.store, Verbs::W, parent)?;
    }
    path::check_size(lineage.levels() + 1, lineage.path(&act.store).len() + ROW_SEGMENT_BYTES)?;
    let parent = lineage.scopes().first().ok_or_else(|| act.caller.cannot_create(&act.store, parent))?;
    if !scopes::insert(&act, parent, row.id, &row.id.to_string(), true)? {
        return Err(scopes::id_taken(row.id));
    }
    if row.deleted {
        writes::scopes::set_deleted(row.id, true);
    }
    // The policy saw the row before it had a scope, and so could not tell who would read it.
    if !store::context_rules(&act.store, act.context()).grants_to_everyone {
        act.refresh()?;
        let access = RowAccess::at(RowPlace::Tree(Some(row.id)));
        act.caller.require_may_publish(&act.store, &tree.table.rules(Command::Select), &access)?;
    }
    Ok(())
}

pub fn id_is_fixed() -> Error {
    invalid("the id of a row of a tree table cannot change")
}

fn update(tree: &TreeTable, old: TreeRow, new: TreeRow) -> Result<()> {
    if old.id != new.id {
        return Err(id_is_fixed());
    }
    let moved = old.parent != new.parent || (new.parent.is_none() && old.under != new.under);
    if moved && old.parent.or(new.parent).is_none() {
        key_changes::paths::note(tree.relation, &tree.table, &old.under, &new.under);
    }
    let toggled = old.deleted != new.deleted;
    let Some(scope) = latest().scope(new.id).filter(|_| moved || toggled) else { return Ok(()) };
    // The statement may have changed the row again before it ended, and the scope must follow the last change.
    let row = match tree.rows_with_id(new.id).as_slice() {
        [only] => only.clone(),
        _ => new,
    };
    let row = if moved { tree.with_parent(row)? } else { row };
    // A scope that already agrees was changed by a function, which checked the change.
    let (moves, toggles) = (moved && !row.is_under_parent_of(&scope), toggled && scope.deleted != row.deleted);
    if !moves && !toggles {
        return Ok(());
    }
    let mut act = Act::on_row(tree.relation, Rights::Present, Some(row.id))?;
    if moves {
        scope_changes::reparent(&mut act, Route::Row, row.id, row.parent.unwrap_or(scope.context))?;
    }
    if toggles {
        scope_changes::set_deleted(&mut act, Route::Row, row.id, row.deleted)?;
    }
    Ok(())
}
