//! Rows whose place is a path: the deepest scope that exists on it decides.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use foldhash::HashMap;
use uuid::Uuid;

use super::PathPlace;
use super::segment::{self, Decoded};
use super::template::{Placeholder, Template};
use crate::model::facts::records::{ContextId, Scope, WhenNull};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::place::reach::Reach;
use crate::model::place::tree::Lineage;

/// Names looked up one by one under a parent before all its children are read instead.
const FIRST_PROBES: usize = 32;
/// Children that may be read for each probe made. A probe costs about as much as reading thirty.
const CHILDREN_PER_PROBE: usize = 512;
const MAX_REMEMBERED_NAMES: usize = 100_000;

/// Finds scopes by name under one snapshot, and remembers them.
#[derive(Default)]
pub struct Finder {
    children: RefCell<HashMap<Uuid, Children>>,
    remembered: Cell<usize>,
    reached: RefCell<Vec<(Verbs, Template, AllReached)>>,
}

type AllReached = Rc<[ReachedValues]>;
type Paths = Vec<Vec<String>>;

#[derive(Default)]
struct Children {
    by_name: HashMap<String, Option<Scope>>,
    is_whole: bool,
}

/// The values of a placeholder that a caller can reach, in order. `None` if it may be any.
///
/// For a placeholder that splits, each value also stands for those that continue it.
pub type ReachedValues = Option<Vec<String>>;

/// Where a path ends, and how many of its segments it took to tell.
pub struct Found {
    /// `None` if the house is missing.
    pub scope: Option<Scope>,
    pub segments_read: usize,
}

impl Finder {
    /// The scope that decides for a row.
    pub fn place(&self, store: &dyn Store, path: &PathPlace, when_null: WhenNull, values: &[Option<String>]) -> Found {
        match when_null {
            WhenNull::Deny | WhenNull::General if values.contains(&None) => {
                Found { scope: (when_null == WhenNull::General).then(|| Scope::root(path.context)), segments_read: 0 }
            }
            _ => self.deepest(store, path.context, path.template.segments(values)),
        }
    }

    /// The descent stops at a deleted scope, which denies.
    pub fn deepest(&self, store: &dyn Store, context: ContextId, path: impl Iterator<Item = String>) -> Found {
        let (mut scope, mut segments_read, mut path) = (Scope::root(context), 0, path);
        while scope.has_children
            && !scope.deleted
            && let Some(name) = path.next()
        {
            segments_read += 1;
            let Some(child) = self.child(store, &scope, name) else { break };
            scope = child;
        }
        Found { scope: (!scope.is_root()).then_some(scope), segments_read }
    }

    fn child(&self, store: &dyn Store, parent: &Scope, name: String) -> Option<Scope> {
        let mut all = self.children.borrow_mut();
        if self.remembered.get() > MAX_REMEMBERED_NAMES {
            all.clear();
            self.remembered.set(0);
        }
        let children = all.entry(parent.id).or_default();
        match children.by_name.get(&name) {
            Some(known) => return *known,
            None if children.is_whole => return None,
            None => {}
        }
        let (found, probes) = (store.child_named(parent, &name), children.by_name.len() + 1);
        children.by_name.insert(name, found);
        if probes >= FIRST_PROBES && probes.is_power_of_two() {
            let budget = (probes * CHILDREN_PER_PROBE).min(MAX_REMEMBERED_NAMES / 2);
            let listed: Vec<(String, Scope)> = store.named_children(parent).take(budget).collect();
            if listed.len() < budget {
                // Of several with one name, the one that counts comes last.
                let by_name = listed.into_iter().map(|(name, child)| (name, Some(child))).collect();
                *children = Children { by_name, is_whole: true };
            }
        }
        self.remembered.set(self.remembered.get() + 1 + children.by_name.len().saturating_sub(probes));
        found
    }

    /// The scope that decides where a template's first placeholder has none of its own.
    pub fn above_values(&self, store: &dyn Store, context: ContextId, template: &Template) -> Option<Scope> {
        self.deepest(store, context, template.prefix().map(String::from)).scope
    }

    /// For each of the template's placeholders.
    pub fn reached_values(&self, store: &dyn Store, reach: &Reach, need: Verbs, template: &Template) -> AllReached {
        let is_asked = |known: &&(Verbs, Template, _)| known.0 == need && known.1 == *template;
        if let Some((.., values)) = self.reached.borrow().iter().find(is_asked) {
            return Rc::clone(values);
        }
        let paths = self.reached_paths(store, reach, need, template);
        let at = |level| values_at(paths.as_ref()?, template.placeholder_at(level)?);
        let values: AllReached = (0..template.placeholders().count()).map(at).collect();
        self.reached.borrow_mut().push((need, template.clone(), Rc::clone(&values)));
        values
    }

    /// The paths, from the template's prefix on, at or below which `need` is allowed. `None` if it is on the prefix.
    fn reached_paths(&self, store: &dyn Store, reach: &Reach, need: Verbs, template: &Template) -> Option<Paths> {
        let Some(top) = self.above_values(store, reach.context(), template) else { return Some(Vec::new()) };
        let path_of = |opening| {
            let lineage = Lineage::of(store, opening);
            let below = lineage.scopes().iter().rev().skip_while(|scope| scope.id != top.id).skip(1);
            Some(below.filter_map(|scope| store.scope_name(scope.id)).collect::<Vec<_>>())
                .filter(|names| !names.is_empty())
        };
        (!reach.allowed(store, top.id).contains(need))
            .then(|| reach.all_openings(store, need).into_iter().filter_map(path_of).collect())
    }
}

fn values_at(paths: &[Vec<String>], (depth, placeholder): (usize, &Placeholder)) -> ReachedValues {
    let mut values = Vec::new();
    for path in paths {
        // A path that ends above the placeholder leaves it open.
        let names = path.get(depth..).filter(|names| !names.is_empty())?;
        match joined(if placeholder.split.is_some() { names } else { names.get(..1)? }, placeholder.split) {
            Decoded::Value(value) => values.push(value),
            Decoded::Unknown => return None,
            Decoded::Nothing => {}
        }
    }
    values.sort_unstable();
    values.dedup();
    Some(values)
}

/// The value that gives these segments.
pub fn joined(segments: &[String], split: Option<char>) -> Decoded {
    let mut pieces = Vec::new();
    for name in segments {
        match segment::decode(name) {
            Decoded::Value(piece) => pieces.push(piece),
            other => return other,
        }
    }
    Decoded::Value(pieces.join(&split.map(String::from).unwrap_or_default()))
}
