//! Paths and ids of scopes, as far as the caller may see them.

use uuid::Uuid;

use crate::model::facts::error::Result;
use crate::model::facts::names::Reference;
use crate::model::facts::path::Path;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::place::tree;
use crate::pg::fmgr::call::{PolicyView, export};
use crate::pg::session::view::CallerView;
use crate::pg::values::value::Json;

export!(sees_scope, scope_id, scope_path, sees_deleted, deleted_path, path_of, region_covers, caller_covers);

fn sees_scope(PolicyView(view): PolicyView, id: Uuid) -> Result<bool> {
    Ok(view.any_caller().is_some_and(|caller| caller.reach(&view.store).sees(&view.store, id)))
}

fn scope_id(view: CallerView, path: Option<Reference>) -> Result<Option<Uuid>> {
    let (Some(caller), Some(path)) = (view.any_caller(), path) else { return Ok(None) };
    Ok(caller.visible_scope(&view.store, &path)?.map(|scope| scope.id))
}

fn scope_path(view: CallerView, id: Option<Uuid>) -> Result<Option<String>> {
    Ok(view.any_caller().zip(id).and_then(|(caller, id)| caller.visible_path(&view.store, id)))
}

/// A scope at or below a deleted one is for a manager to see, and for whoever could restore it.
fn is_in_callers_trash(view: &CallerView, id: Uuid) -> bool {
    let store = &view.store;
    let (Some(caller), Some(scope)) = (view.any_caller(), store.scope(id)) else { return false };
    let could_restore =
        || scope.deleted && caller.reach(store).held_if_restored(store, &scope).contains(Verbs::SCOPE_DELETE);
    (caller.governs(store, id) && !tree::Lineage::of(store, id).is_live()) || could_restore()
}

fn sees_deleted(PolicyView(view): PolicyView, id: Uuid) -> Result<bool> {
    Ok(is_in_callers_trash(&view, id))
}

fn deleted_path(view: CallerView, id: Uuid) -> Result<Option<String>> {
    Ok(is_in_callers_trash(&view, id).then(|| tree::path_of(&view.store, id)))
}

fn path_of(levels: Option<Json>) -> Result<Option<String>> {
    levels.map(|Json(text)| Ok(Path::from_json(&text)?.to_string())).transpose()
}

fn region_covers(region: Option<String>, path: Option<String>) -> Result<bool> {
    let (Some(region), Some(path)) = (region, path) else { return Ok(false) };
    Ok(Path::parse_region(&region)?.covers(&Path::parse(&path)?))
}

/// A path that names no scope is judged by its nearest ancestor that does.
fn caller_covers(view: CallerView, path: Option<String>) -> Result<bool> {
    let (Some(caller), Some(text)) = (view.logged_in(), path) else { return Ok(false) };
    let scope = match tree::find(&view.store, caller.context, &Reference::Text(text.clone()))? {
        Some(scope) => scope,
        None => tree::descend(&view.store, caller.context, &Path::parse(&text)?).0,
    };
    let reach = caller.reach(&view.store);
    // Every agent may read at the root without a grant. That must not cover all paths, so a grant is required too.
    Ok((reach.held(&view.store, scope.id) & reach.allowed(&view.store, scope.id)).contains(Verbs::MEMORY_READ))
}
