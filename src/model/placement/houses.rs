//! Houses in which rows follow names, and what an agent may therefore not do to the names there.
//!
//! A row with a `scope_path` goes to whichever scope has its path. An agent that could put a scope of its own
//! at that path, or take away one that shuts it out, would bring itself the row.

use super::template::Template;
use crate::model::facts::definitions::Section;
use crate::model::facts::error::{Code, Error, Result};
use crate::model::facts::path::Path;
use crate::model::facts::records::{ContextId, Scope};
use crate::model::facts::store::{self, Store};
use crate::model::place::tree::{self, Lineage};
use uuid::Uuid;

/// The entry of [`Section::Settings`] that reserves a house's name. It lists the templates that have used it.
pub fn setting_name(house: &str) -> String {
    format!("house:{house}")
}

/// `None` for a name that is not reserved.
pub fn templates_in(store: &dyn Store, context: ContextId, house: &str) -> Option<Vec<Template>> {
    store::read(store, context, Section::Settings, &setting_name(house))
}

/// In such a house a path needs no scope of its own: the deepest one on it decides, as it does for a row there.
pub fn deciding_scope(store: &dyn Store, context: ContextId, path: &Path) -> Option<Scope> {
    templates_in(store, context, path.segments().first()?)?;
    Some(tree::descend(store, context, path).0).filter(|scope| !scope.is_root())
}

fn only_managers(deed: &str) -> Error {
    Code::Forbidden.error(format!("rows follow names in this house, so only a manager can {deed}"))
}

/// The path of a child of that name, and the templates of the house that it would be in.
fn place(store: &dyn Store, parent: &Scope, name: &str) -> Option<(Vec<String>, Vec<Template>)> {
    let mut path = Lineage::of(store, parent.id).names(store);
    path.push(name.into());
    templates_in(store, parent.context, path.first()?).map(|templates| (path, templates))
}

/// Whether rows may lie at a path before it has a scope.
pub fn may_hold_rows(store: &dyn Store, parent: &Scope, name: &str) -> bool {
    place(store, parent, name)
        .is_some_and(|(path, templates)| templates.iter().any(|template| template.bindings(&path).is_some()))
}

pub fn check_new_scope(store: &dyn Store, parent: &Scope, name: &str) -> Result<()> {
    let takes_a_place = parent.is_root() || store.child_named(parent, name).is_some_and(|former| former.deleted);
    if takes_a_place && place(store, parent, name).is_some() {
        return Err(only_managers("use this name"));
    }
    Ok(())
}

/// A manager may have given the name to a newcomer since, whose rows a restored scope would get.
pub fn check_restore(store: &dyn Store, parent: &Scope, name: &str, id: Uuid) -> Result<()> {
    if store.child_named(parent, name).is_some_and(|latest| latest.id != id) && place(store, parent, name).is_some() {
        return Err(only_managers("restore a scope whose name has been used again"));
    }
    Ok(())
}

/// Checks the place that a scope leaves, or the one that it comes to.
///
/// The rows of a tree table are there to be moved, so they may wherever no template's path leads.
pub fn check_move(store: &dyn Store, parent: &Scope, name: &str, is_tree_row: bool) -> Result<()> {
    let is_free_row = |path: &[String]| is_tree_row && path.len() > 1 && !may_hold_rows(store, parent, name);
    if place(store, parent, name).is_some_and(|(path, _)| !is_free_row(&path)) {
        return Err(only_managers("move or rename a scope into, out of or inside it"));
    }
    Ok(())
}
