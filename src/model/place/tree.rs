//! Finding one's way in the scope tree. Nothing here asks who may see what.

use uuid::Uuid;

use crate::model::facts::error::Result;
use crate::model::facts::names::{self, Reference};
use crate::model::facts::path::{self, MAX_LEVELS, Path};
use crate::model::facts::records::{ContextId, Scope};
use crate::model::facts::store::{Rows, Store};

/// A scope and its ancestors, nearest first and the root last. Empty for an unknown scope.
#[derive(Clone, Debug, Default)]
pub struct Lineage(Vec<Scope>);

impl Lineage {
    pub fn of(store: &dyn Store, id: Uuid) -> Self {
        let scopes: Vec<Scope> =
            std::iter::successors(store.scope(id), |scope| parent_of(store, scope)).take(MAX_LEVELS + 1).collect();
        if scopes.last().is_some_and(Scope::is_root) { Self(scopes) } else { Self::default() }
    }

    pub fn scopes(&self) -> &[Scope] {
        &self.0
    }

    /// The scopes whose grants reach the first: all of them up to the nearest sealed one.
    pub fn inherited(&self) -> &[Scope] {
        self.0.split_inclusive(|scope| !scope.inherit).next().unwrap_or_default()
    }

    pub fn contains(&self, id: Uuid) -> bool {
        self.0.iter().any(|scope| scope.id == id)
    }

    pub fn is_live(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|scope| !scope.deleted)
    }

    pub fn house(&self) -> Option<Uuid> {
        self.0.iter().rev().nth(1).map(|scope| scope.id)
    }

    pub fn levels(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    /// From the house down.
    pub fn names(&self, store: &dyn Store) -> Vec<String> {
        self.0.iter().rev().skip(1).filter_map(|scope| store.scope_name(scope.id)).collect()
    }

    pub fn path(&self, store: &dyn Store) -> String {
        self.names(store).join("/")
    }
}

pub fn parent_of(store: &dyn Store, scope: &Scope) -> Option<Scope> {
    match scope.parent? {
        root if root == scope.context => Some(Scope::root(root)),
        parent => store.scope(parent),
    }
}

pub fn path_of(store: &dyn Store, id: Uuid) -> String {
    Lineage::of(store, id).path(store)
}

/// The deepest scope on a path, and the segments below it that name none. The descent stops at a deleted scope.
pub fn descend<'p>(store: &dyn Store, context: ContextId, path: &'p Path) -> (Scope, &'p [String]) {
    let (mut scope, mut rest) = (Scope::root(context), path.segments());
    while let Some((name, below)) = rest.split_first()
        && !scope.deleted
        && let Some(child) = store.child_named(&scope, name)
    {
        (scope, rest) = (child, below);
    }
    (scope, rest)
}

/// The same, where a deleted scope's name counts as free.
pub fn descend_live<'p>(store: &dyn Store, context: ContextId, path: &'p Path) -> (Scope, &'p [String]) {
    let (scope, rest) = descend(store, context, path);
    match parent_of(store, &scope).filter(|_| scope.deleted) {
        Some(parent) => (parent, path.segments().split_at(path.segments().len() - rest.len() - 1).1),
        None => (scope, rest),
    }
}

/// The scope of a context that an id or a path names, deleted or not.
pub fn find(store: &dyn Store, context: ContextId, reference: &Reference) -> Result<Option<Scope>> {
    let by_id = reference.id().and_then(|id| store.scope(id)).filter(|scope| scope.context == context);
    let (None, Some(text)) = (by_id, reference.text()) else { return Ok(by_id) };
    let path = Path::parse(text)?;
    let (scope, rest) = descend(store, context, &path);
    Ok(rest.is_empty().then_some(scope))
}

/// A scope and everything below it, deleted or not, each with its distance from the top.
pub fn subtree(store: &dyn Store, top: Scope) -> impl Iterator<Item = (Scope, usize)> {
    let mut unopened = Vec::new();
    let mut open: (Rows<Scope>, usize) = (Box::new(std::iter::once(top)), 0);
    std::iter::from_fn(move || {
        loop {
            if let Some(scope) = open.0.next() {
                if scope.has_children && open.1 <= MAX_LEVELS {
                    unopened.push((scope, open.1 + 1));
                }
                return Some((scope, open.1));
            }
            let (parent, distance) = unopened.pop()?;
            open = (store.children(&parent), distance);
        }
    })
}

/// Refuses a subtree whose paths are too deep or too long where it now stands.
pub fn check_subtree_size(store: &dyn Store, top: Scope) -> Result<()> {
    let lineage = Lineage::of(store, top.id);
    let levels = if lineage.scopes().is_empty() { MAX_LEVELS + 1 } else { lineage.levels() };
    let mut pending = vec![(top, levels, lineage.path(store).len())];
    while let Some((scope, levels, bytes)) = pending.pop() {
        path::check_size(levels, bytes)?;
        if scope.has_children {
            for child in store.children(&scope) {
                // A leaf's name need not be read if the longest name would fit.
                let name_matters = child.has_children || bytes + 1 + names::MAX_BYTES > path::MAX_BYTES;
                let name_bytes =
                    name_matters.then(|| store.scope_name(child.id)).flatten().map_or(0, |name| name.len());
                pending.push((child, levels + 1, bytes + 1 + name_bytes));
            }
        }
    }
    Ok(())
}
