//! Rows of Ambit's tables that a backend keeps for all its callers, so that a pool's next agent costs few probes.
//!
//! A change to one table ends only what was read from that table, and a change of one agent's grants only those.

use std::cell::{Cell, RefCell};
use std::hash::Hash;
use std::rc::Rc;

use foldhash::HashMap;
use uuid::Uuid;

use super::changes::Difference;
use crate::model::facts::records::{Agent, ContextId, Grant, Key, RoleId, Scope, Trust};
use crate::model::facts::store::Rows;
use crate::pg::sys::memory;
use crate::pg::sys::optimizations::Optimization;

/// Nothing more is taken in once the backend holds this much.
const MAX_BYTES: usize = 24 << 20;
const MAX_LIST: usize = 32;
/// A tree has too many leaves to keep them all, so past this only their ancestors are taken in.
const MAX_SCOPES_FOR_LEAVES: usize = 16_384;

/// Only rows that exist are kept, since anybody can ask for those that do not.
pub(super) struct Memo<K, V>(RefCell<HashMap<K, V>>);

pub(super) type ById<T> = Memo<Uuid, Box<T>>;
/// `None` for a list that is too long to keep.
type Lists<K, T> = Memo<K, Option<Box<[T]>>>;

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    fn get(&self, key: &K) -> Option<V> {
        self.0.borrow().get(key).cloned()
    }

    fn keep(&self, key: K, value: V) {
        if memory::in_use() < MAX_BYTES && Optimization::RowCache.is_on() {
            self.0.borrow_mut().insert(key, value);
        }
    }

    fn clear_if(&self, has_changed: bool) {
        if has_changed {
            self.0.take();
        }
    }

    pub fn get_or_read(&self, key: K, read: impl FnOnce() -> Option<V>) -> Option<V> {
        self.get(&key).or_else(|| read().inspect(|value| self.keep(key, value.clone())))
    }
}

impl<T: Clone> ById<T> {
    /// For a row that was found by another key. Returns the id.
    pub fn add(&self, id: Uuid, row: T) -> Uuid {
        self.keep(id, Box::new(row));
        id
    }
}

impl<K: Eq + Hash, T: Clone + 'static> Lists<K, T> {
    pub fn list<'a>(&self, key: K, read: impl FnOnce() -> Rows<'a, T>) -> Rows<'a, T> {
        match self.get(&key) {
            Some(Some(list)) => Box::new(list.into_iter()),
            Some(None) => read(),
            None => {
                let mut rows = read();
                let first: Vec<T> = rows.by_ref().take(MAX_LIST + 1).collect();
                self.keep(key, (first.len() <= MAX_LIST).then(|| first.as_slice().into()));
                Box::new(first.into_iter().chain(rows))
            }
        }
    }
}

/// A scope without what it shares with its siblings.
#[derive(Clone, Copy)]
pub(super) struct Child {
    id: Uuid,
    inherit: bool,
    has_children: bool,
    deleted: bool,
}

impl Child {
    pub fn of(Scope { id, inherit, has_children, deleted, .. }: Scope) -> Self {
        Self { id, inherit, has_children, deleted }
    }

    pub fn under(self, parent: &Scope) -> Scope {
        let Self { id, inherit, has_children, deleted } = self;
        Scope { id, inherit, has_children, deleted, context: parent.context, parent: Some(parent.id) }
    }
}

#[derive(Default)]
pub(in crate::pg) struct RowCache {
    pub(super) keys: ById<Key>,
    pub(super) keys_by_hash: Memo<[u8; 32], Uuid>,
    pub(super) agents: ById<Agent>,
    pub(super) agents_by_name: Memo<(ContextId, Box<str>), Uuid>,
    pub(super) groups: Lists<Uuid, Uuid>,
    pub(super) grants: Lists<Uuid, Grant>,
    scopes: Memo<Uuid, Scope>,
    pub(super) children: Lists<Uuid, Child>,
    pub(super) trusts: Lists<RoleId, Trust>,
    /// Rises each time that something is forgotten.
    edition: Cell<u64>,
}

/// The cache, for a reader whose snapshot it holds for now. A cursor's may stay behind when it moves on.
#[derive(Clone)]
pub(in crate::pg) struct Edition(Rc<RowCache>, u64);

impl Edition {
    pub(in crate::pg) fn cache(&self) -> Option<&RowCache> {
        (self.0.edition.get() == self.1).then_some(&self.0)
    }
}

impl RowCache {
    pub(in crate::pg) fn edition(self: &Rc<Self>) -> Edition {
        Edition(Rc::clone(self), self.edition.get())
    }

    pub(super) fn scope(&self, id: Uuid, read: impl FnOnce() -> Option<Scope>) -> Option<Scope> {
        self.scopes.get(&id).or_else(|| {
            let scope = read()?;
            if scope.has_children || self.scopes.0.borrow().len() < MAX_SCOPES_FOR_LEAVES {
                self.scopes.keep(id, scope);
            }
            Some(scope)
        })
    }

    pub(in crate::pg) fn forget(&self, Difference { tables, grantees }: &Difference) {
        self.edition.set(self.edition.get() + 1);
        self.keys.clear_if(tables.includes(c"_keys"));
        self.keys_by_hash.clear_if(tables.includes(c"_keys"));
        self.agents.clear_if(tables.includes(c"_agents"));
        self.agents_by_name.clear_if(tables.includes(c"_agents"));
        self.groups.clear_if(tables.includes(c"_members"));
        self.grants.clear_if(tables.includes(c"permissions"));
        self.scopes.clear_if(tables.includes(c"_scopes"));
        self.children.clear_if(tables.includes(c"_scopes"));
        self.trusts.clear_if(tables.includes(c"_trusted_roles"));
        grantees.iter().for_each(|agent| _ = self.grants.0.borrow_mut().remove(agent));
    }
}
