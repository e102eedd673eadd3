//! Bringing scopes in step with rows of tree tables that their trigger has not followed: those that were there
//! first, or that changed elsewhere or while it was off.
//!
//! A subscription applies rows one by one, a child perhaps before its parent. So this looks only at where the rows
//! are when the transaction ends. No guard applies: those who write the publisher's table, or own this one, are trusted.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::rows::TreeTable;
use crate::api::act::latest;
use crate::api::log::Entry;
use crate::api::place::scopes;
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Code, Result};
use crate::model::facts::records::{ContextId, Scope};
use crate::model::facts::store::Store;
use crate::model::place::tree::{self, Lineage};
use crate::model::placement::adoption::{self, TreeRow};
use crate::pg::catalog::relation::Relation;
use crate::pg::session::{commit, restore, settings};
use crate::pg::store::locks::ContextLock;
use crate::pg::store::writes;

#[derive(Default)]
struct Changed {
    by_table: BTreeMap<u32, Vec<Uuid>>,
    /// The rows that were there before, and so had their scopes.
    old: BTreeSet<Uuid>,
}

thread_local! {
    /// An id that an aborted transaction left here does no harm, since its row is read again.
    static CHANGED: RefCell<Changed> = RefCell::default();
}

/// A publisher that has Ambit may send its scopes along with the rows.
pub fn scopes_are_replicated() -> bool {
    restore::subscribes_to("ambit._scopes")
}

/// For a row that a subscription has inserted, changed or deleted.
pub fn at_commit(table: u32, old: Option<Uuid>, new: Option<Uuid>) {
    CHANGED.with_borrow_mut(|changed| {
        changed.by_table.entry(table).or_default().extend(old.into_iter().chain(new));
        changed.old.extend(old);
    });
    commit::run_before(with_replicated_rows);
}

fn with_replicated_rows() -> Result<()> {
    let Changed { by_table, old } = CHANGED.take();
    if scopes_are_replicated() {
        return Ok(());
    }
    let mut rows = Vec::new();
    by_table.iter().try_for_each(|(table, ids)| read(*table, Some(ids), &mut rows))?;
    // The publisher's writers choose the ids, and a new row must not carry off a scope that has its id.
    let store = latest();
    let is_taken = |row: &TreeRow| {
        store.scope(row.id).is_some_and(|scope| !row.is_under_parent_of(&scope)) && !store.is_purged(row.id)
    };
    if let Some((row, _)) = rows.iter().find(|(row, _)| !old.contains(&row.id) && is_taken(row)) {
        return Err(scopes::id_taken(row.id));
    }
    let present: BTreeSet<Uuid> = rows.iter().map(|(row, _)| row.id).collect();
    follow(&rows, old.difference(&present).copied().collect())
}

/// Nothing says which scopes were rows of a table, so those whose rows were deleted unseen stay.
pub fn with_tables(tables: &[u32]) -> Result<()> {
    let mut rows = Vec::new();
    tables.iter().try_for_each(|table| read(*table, None, &mut rows))?;
    if rows.is_empty() { Ok(()) } else { follow(&rows, Vec::new()) }
}

/// Each row with whether its table has a column that marks it as deleted.
fn read(table: u32, ids: Option<&Vec<Uuid>>, rows: &mut Vec<(TreeRow, bool)>) -> Result<()> {
    let relation = Relation::open(table);
    let Some(tree) = relation.as_ref().and_then(TreeTable::of) else { return Ok(()) };
    let found = match ids {
        Some(ids) => tree.select("ONLY", &format!("{} = ANY ($1)", tree.id.quoted()), &[ids]),
        None => tree.select("ONLY", "true", &[]),
    };
    for row in found {
        rows.push((tree.with_parent(row)?, tree.table.columns.deleted.is_some()));
    }
    Ok(())
}

fn follow(rows: &[(TreeRow, bool)], gone: Vec<Uuid>) -> Result<()> {
    let before = latest();
    let home = addressed_context(&before, &settings::connection())?;
    let named = rows.iter().flat_map(|(row, _)| [Some(row.id), row.parent]).flatten().chain(gone.iter().copied());
    let contexts: BTreeSet<ContextId> = named.filter_map(|id| Some(before.scope(id)?.context)).chain([home]).collect();
    contexts.into_iter().for_each(|context| ContextLock::Admins.take(context));

    let before = latest();
    let new: Vec<TreeRow> =
        rows.iter().map(|(row, _)| row).filter(|row| before.scope(row.id).is_none()).cloned().collect();
    make_scopes(home, &new)?;
    new.iter().for_each(|row| log(Entry::new("create_scope").with("inherit", true), row.id));
    let mut moved = Vec::new();
    for (row, has_deleted_column) in rows {
        let Some(scope) = before.scope(row.id) else { continue };
        if !row.is_under_parent_of(&scope) {
            move_under(&scope, row.parent.unwrap_or(scope.context))?;
            moved.push(scope);
        }
        let is_back = scope.deleted && writes::scopes::unpurge(row.id);
        if (*has_deleted_column || is_back) && scope.deleted != row.deleted {
            writes::scopes::set_deleted(row.id, row.deleted);
            log(Entry::new(if row.deleted { "delete_scope" } else { "restore_scope" }), row.id);
        }
    }
    let after = latest();
    for scope in moved {
        if Lineage::of(&after, scope.id).scopes().is_empty() {
            return Err(Code::Cycle.error(format!("the row {} is its own ancestor, or lies too deep", scope.id)));
        }
        tree::check_subtree_size(&after, scope)?;
    }
    let purged = gone.into_iter().filter(|id| writes::scopes::purge(vec![*id]) > 0);
    purged.for_each(|id| log(Entry::new("delete_scope"), id));
    Ok(())
}

fn move_under(scope: &Scope, parent: Uuid) -> Result<()> {
    let Some(parent) = latest().scope(parent).filter(|parent| parent.context == scope.context && !scope.is_root())
    else {
        return Err(Code::NotFound.error(format!("the parent of the row {} is no scope of its context", scope.id)));
    };
    writes::scopes::set_parent(scope.id, &parent);
    log(Entry::new("move_scope").with("from", scope.parent).with("to", parent.id), scope.id);
    Ok(())
}

fn log(entry: Entry, id: Uuid) {
    if let Some(scope) = latest().scope(id) {
        entry.on(id).write(scope.context, None);
    }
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
    let rows: Vec<TreeRow> = rows.into_iter().map(|row| tree.with_parent(row)).collect::<Result<_>>()?;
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
fn make_scopes(context: ContextId, rows: &[TreeRow]) -> Result<usize> {
    let store = latest();
    let scopes = adoption::plan(&store, context, rows)?;
    writes::scopes::insert_named_by_id(&scopes);
    scopes.iter().filter_map(|scope| store.scope(scope.parent?)).for_each(|parent| writes::scopes::note_child(&parent));
    Ok(scopes.len())
}
