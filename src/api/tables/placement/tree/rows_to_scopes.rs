//! Tables whose rows are the tree: a change to a row is made to its scope. `scopes_to_rows` goes the other way.

use std::cell::RefCell;
use std::collections::BTreeSet;

use uuid::Uuid;

use super::rows::TreeTable;
use crate::api::act::{Act, Purpose, Rights, latest};
use crate::api::log::Entry;
use crate::api::place::scope_changes::{self, Route};
use crate::api::place::scopes;
use crate::api::tables::catalogue;
use crate::api::tables::placement::key_changes;
use crate::api::tables::placement::path::creator;
use crate::model::facts::error::{Code, Error, Result, invalid};
use crate::model::facts::path;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Verbs;
use crate::model::place::tree::{Lineage, descend};
use crate::model::placement::adoption::{self, ROW_SEGMENT_BYTES, TreeRow};
use crate::model::rule::Command;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::pg::catalog::relation::Relation;
use crate::pg::session::view;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::writes;

thread_local! {
    /// Rows that got their scope before their own trigger fired, each with its transaction.
    static MADE_EARLY: RefCell<BTreeSet<(u64, Uuid)>> = const { RefCell::new(BTreeSet::new()) };
}

/// The row with the scope of `under` as its parent, if it has no other. That scope is made if it is missing.
pub fn with_parent(tree: &TreeTable, row: TreeRow) -> Result<TreeRow> {
    let Some((under, path)) = tree.under().zip(tree.path_above(&row)?) else { return Ok(row) };
    creator::meet_claim()?;
    let (deepest, missing) = descend(&latest(), under.context, &path);
    if missing.is_empty() {
        return Ok(TreeRow { parent: Some(deepest.id), ..row });
    }
    let mut act = Act::on_row(tree.relation, Rights::Present, Some(under.context))?;
    if act.context() != under.context || deepest.deleted || deepest.is_root() {
        return Err(act.caller.cannot_create(&act.store, deepest.id));
    }
    let parent = scopes::make_path(&mut act, &path, |act, above| {
        act.caller.require_may_create_under(&act.store, Verbs::W, above)
    })?;
    Ok(TreeRow { parent: Some(parent.id), ..row })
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

pub fn insert(tree: &TreeTable, row: TreeRow, waiting: &mut Vec<Uuid>) -> Result<()> {
    let row = with_parent(tree, row)?;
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

pub fn update(tree: &TreeTable, old: TreeRow, new: TreeRow) -> Result<()> {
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
    let row = if moved { with_parent(tree, row)? } else { row };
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

pub fn purge_all(relation: &Relation) {
    if let Some(tree) = TreeTable::of(relation).filter(|_| relation.holds_rows()) {
        writes::scopes::purge(tree.select("ONLY", "true", &[]).into_iter().map(|row| row.id).collect());
    }
}

/// Gives a scope to each row of a table, and of its partitions and children, that has none.
pub fn adopt(table: &Relation, context: ContextId) -> Result<()> {
    let Some(tree) = TreeTable::of(table) else { return Ok(()) };
    let rows = tree.select("", "true", &[]);
    if rows.is_empty() {
        return Ok(());
    }
    ContextLock::Admins.take(context);
    let rows: Vec<TreeRow> = rows.into_iter().map(|row| with_parent(&tree, row)).collect::<Result<_>>()?;
    let count = make_scopes(context, &rows)?;
    // Rows that were scopes before may have been deleted or restored while the table was not protected.
    let store = latest();
    for row in rows.iter().filter(|_| tree.table.columns.deleted.is_some()) {
        if store.scope(row.id).is_some_and(|scope| scope.deleted != row.deleted) && !store.is_purged(row.id) {
            writes::scopes::set_deleted(row.id, row.deleted);
        }
    }
    if count > 0 {
        Entry::new("adopt_rows").with("table", table.name()).with("count", count).write(context, None);
    }
    Ok(())
}

/// Gives a scope to each of the rows that has none, and returns how many those were.
pub fn make_scopes(context: ContextId, rows: &[TreeRow]) -> Result<usize> {
    let store = latest();
    let scopes = adoption::plan(&store, context, rows)?;
    writes::scopes::insert_named_by_id(&scopes);
    scopes.iter().filter_map(|scope| store.scope(scope.parent?)).for_each(|parent| writes::scopes::note_child(&parent));
    Ok(scopes.len())
}
