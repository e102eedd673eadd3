//! Moving, renaming, sealing, deleting and restoring scopes.
//!
//! A scope may be a row of a tree table, so SQL reaches the moves and deletions through `tables`.

use uuid::Uuid;

use super::scopes;
use crate::api::act::{Act, Purpose, latest};
use crate::api::log::Entry;
use crate::model::caller::lacks;
use crate::model::facts::error::{Code, Result, invalid, not_found, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::path::Path;
use crate::model::facts::records::Scope;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::guards::admins;
use crate::model::place::tree::{self, Lineage};
use crate::model::placement::houses;
use crate::pg::fmgr::call::export;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::tables::Tables;
use crate::pg::store::writes;

export!(rename_scope, set_inherit);

const LOST_ADMIN: &str = "It lost its admin while it was deleted. Have a manager restore it, and name a new one.";

/// Moves the scope that a reference names. Returns its id, and its new parent unless that is the root.
pub fn move_named(act: &mut Act, scope: &Reference, new_parent: &Reference) -> Result<(Uuid, Option<Uuid>)> {
    let (id, parent) = (below_root(act.scope(scope)?)?.id, act.scope(new_parent)?);
    reparent(act, Route::Function, id, parent.id)?;
    Ok((id, Some(parent.id).filter(|_| !parent.is_root())))
}

/// How a change comes to a scope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Function,
    /// An UPDATE of the scope's row in a tree table, which needs whole bits of a mode.
    Row,
}

/// Requires verbs on a scope that may be deleted. One UPDATE can delete an ancestor and then change this row, and the
/// order of its rows must not matter. So for a row, deleted ancestors count as live too.
fn require_on_changed(act: &Act, route: Route, need: Verbs, id: Uuid) -> Result<()> {
    let (store, reach) = (&act.store, act.caller.reach(&act.store));
    let held = match route {
        Route::Function => reach.held_if_restored(store, &stored(store, id)?),
        Route::Row => reach.held_if_all_restored(store, id),
    };
    if held.contains(need) || act.caller.governs(store, id) { Ok(()) } else { Err(lacks(need)) }
}

/// One UPDATE can delete a scope and then move another row under it. The order of its rows must not matter, so the new
/// parent need only have been live when the statement began.
fn could_write_as_statement_began(act: &Act, parent: Uuid) -> bool {
    act.caller.reach(&act.store).held_if_all_restored(&act.store, parent).contains(Verbs::W)
        && Lineage::of(&Tables::new(Snapshot::active()), parent).is_live()
}

pub fn reparent(act: &mut Act, route: Route, id: Uuid, parent: Uuid) -> Result<()> {
    act.lock_houses(Purpose::Move, &[id, parent])?;
    require_on_changed(act, route, Verbs::X, id)?;
    let before = latest();
    let (scope, lineage) = (stored(&before, id)?, Lineage::of(&before, parent));
    if scope.parent == Some(parent) {
        return Ok(());
    }
    match route {
        Route::Function => act.caller.require_may_create_under(&act.store, Verbs::SCOPE_CREATE, parent)?,
        Route::Row if could_write_as_statement_began(act, parent) => {}
        Route::Row => act.caller.require_may_create_under(&act.store, Verbs::W, parent)?,
    }
    if lineage.contains(id) {
        return Err(Code::Cycle.error("a scope cannot move below itself"));
    }
    let name = before.scope_name(id).unwrap_or_default();
    if !act.caller.is_manager() {
        let is_tree_row = name == id.to_string();
        for end in scope.parent.into_iter().chain([parent]) {
            houses::check_move(&before, &stored(&before, end)?, &name, is_tree_row)?;
        }
    }
    scopes::check_name_is_no_other_id(act, id, &name)?;
    check_name_is_free(&before, parent, &name)?;

    writes::scopes::set_parent(id, &stored(&before, parent)?);
    let (after, old_lineage) = (latest(), Lineage::of(&before, scope.parent.unwrap_or(id)));
    if lineage.levels() > old_lineage.levels() || lineage.path(&before).len() > old_lineage.path(&before).len() {
        tree::check_subtree_size(&after, scope)?;
    }
    check_reshape(act, &before, &after, id)?;
    if !old_lineage.is_live() {
        writes::scopes::pass_on_lost_admin(&Lineage::of(&before, id));
        check_revived(act, scope)?;
    }
    act.log(Entry::new("move_scope").on(id).with("from", scope.parent).with("to", parent));
    Ok(())
}

fn rename_scope(mut act: Act, scope: Reference, name: String) -> Result<()> {
    let name = match Path::parse(&name)?.segments() {
        [only] if !name.contains('/') => only.clone(),
        _ => {
            let fault = invalid(format!("{} is not one path segment", quoted(&name)));
            return Err(fault.hint("ambit.move_scope() gives a scope another parent."));
        }
    };
    let id = below_root(act.scope(&scope)?)?.id;
    act.caller.require_held(&act.store, Verbs::X, id)?;
    act.lock_houses(Purpose::Move, &[id])?;
    act.caller.require_held(&act.store, Verbs::X, id)?;
    let (scope, old_name) = (stored(&act.store, id)?, act.store.scope_name(id).unwrap_or_default());
    let parent = stored(&act.store, scope.parent.unwrap_or(id))?;
    act.caller.require_may_create_under(&act.store, Verbs::SCOPE_CREATE, parent.id)?;
    if name == old_name {
        return Ok(());
    }
    // A tree table's rows are known by being named after their ids, and may move where other scopes may not.
    if [&old_name, &name].into_iter().any(|name| names::as_id(name) == Some(id)) {
        return Err(invalid("a scope cannot be renamed from or to its own id")
            .hint("The scope of a row of a tree table keeps the row's id as its name."));
    }
    if !act.caller.is_manager() {
        [&old_name, &name].into_iter().try_for_each(|name| houses::check_move(&act.store, &parent, name, false))?;
    }
    scopes::check_name_is_no_other_id(&act, id, &name)?;
    check_name_is_free(&act.store, parent.id, &name)?;

    writes::scopes::rename(id, &name);
    if name.len() > old_name.len() {
        tree::check_subtree_size(&latest(), scope)?;
    }
    act.log(Entry::new("rename_scope").on(id).with("from", old_name).with("to", name));
    Ok(())
}

fn set_inherit(mut act: Act, scope: Reference, inherit: bool) -> Result<()> {
    let id = below_root(act.scope(&scope)?)?.id;
    act.lock_houses(Purpose::Change, &[id])?;
    act.caller.require_held(&act.store, Verbs::X, id)?;
    if writes::scopes::set_inherit(id, inherit) {
        check_reshape(&act, &act.store, &latest(), id)?;
        act.log(Entry::new("set_inherit").on(id).with("inherit", inherit));
    }
    Ok(())
}

fn check_reshape(act: &Act, before: &dyn Store, after: &dyn Store, id: Uuid) -> Result<()> {
    act.ceiling().check_new_ancestors(before, after, id)?;
    act.keep_admins(admins::check_subtrees(before, after, vec![id]))
}

/// Deletes or restores the scope that a reference names, and returns its id.
pub fn set_named_deleted(act: &mut Act, reference: &Reference, deleted: bool) -> Result<Uuid> {
    let reach = act.caller.reach(&act.store);
    let is_known = |scope: &Scope| scope.is_root() || !reach.held_if_restored(&act.store, scope).is_empty();
    let scope = tree::find(&act.store, act.context(), reference)?.filter(is_known);
    let id = below_root(scope.ok_or_else(|| not_found("scope", &reference.to_string()))?)?.id;
    set_deleted(act, Route::Function, id, deleted).map(|()| id)
}

pub fn set_deleted(act: &mut Act, route: Route, id: Uuid, deleted: bool) -> Result<()> {
    act.lock_houses(Purpose::Change, &[id])?;
    require_on_changed(act, route, if route == Route::Row { Verbs::X } else { Verbs::SCOPE_DELETE }, id)?;
    let current = latest();
    let scope = stored(&current, id)?;
    if scope.deleted == deleted {
        return Ok(());
    }
    if !deleted {
        if current.is_purged(id) {
            return Err(invalid("the scope cannot be restored, because its row was deleted from its table"));
        }
        let (parent, name) = (scope.parent.unwrap_or(id), current.scope_name(id).unwrap_or_default());
        check_name_is_free(&current, parent, &name)?;
        if !act.caller.is_manager() {
            houses::check_restore(&current, &stored(&current, parent)?, &name, id)?;
        }
    }
    writes::scopes::set_deleted(id, deleted);
    if !deleted {
        check_revived(act, scope)?;
    }
    act.log(Entry::new(if deleted { "delete_scope" } else { "restore_scope" }).on(id));
    Ok(())
}

/// Scopes that come back need the admin that they had, and count against their makers again.
fn check_revived(act: &Act, top: Scope) -> Result<()> {
    let store = latest();
    if Lineage::of(&store, top.id).is_live() {
        let verdict = admins::check_revived(&store, writes::scopes::take_lost_admins(top.id));
        // Somebody must be able to bring back a tenant whose members went with it, and a manager can name its admin.
        if verdict.is_ok() || !act.caller.is_manager() {
            act.keep_admins(verdict).map_err(|refusal| refusal.hint(LOST_ADMIN))?;
        }
    }
    scopes::check_scope_limit(act, || {
        tree::subtree(&act.store, top).filter_map(|(scope, _)| act.store.maker_of(scope.id)).collect()
    })
}

fn check_name_is_free(store: &dyn Store, parent: Uuid, name: &str) -> Result<()> {
    match store.child_named(&stored(store, parent)?, name) {
        Some(other) if !other.deleted => Err(invalid("the scope's name is taken in that place")),
        _ => Ok(()),
    }
}

fn below_root(scope: Scope) -> Result<Scope> {
    if scope.is_root() { Err(invalid("the root scope cannot be moved, renamed, sealed or deleted")) } else { Ok(scope) }
}

fn stored(store: &dyn Store, id: Uuid) -> Result<Scope> {
    store.scope(id).ok_or_else(|| not_found("scope", &id.to_string()))
}
