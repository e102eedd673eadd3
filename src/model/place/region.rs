//! A region is all the scopes on which some verbs are allowed. This lists one, and guesses its size.

use foldhash::fast::RandomState;
use uuid::Uuid;

use super::standings::Standings;
use crate::model::facts::path::MAX_LEVELS;
use crate::model::facts::records::Scope;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;

/// What a grant costs a load, in scopes: its place in the tree needs a walk.
const SCOPES_PER_GRANT: usize = 8;
const MANY_GRANTS: usize = 64;

const SAMPLED_TOPS: usize = 3;
const COUNTED_ROWS: usize = 2_500;
/// What a count is multiplied by when it stops at `COUNTED_ROWS`.
const BEYOND_COUNTED: f64 = 20.0;

/// Unlike the standard library's, this set can tell where an entry lies without reading it.
pub type Region = hashbrown::HashSet<Uuid, RandomState>;

impl Standings {
    /// The region, unless listing it means visiting more than `budget` scopes.
    pub(super) fn load_region(&self, store: &dyn Store, need: Verbs, mut budget: usize) -> Option<Vec<Uuid>> {
        let allows = |id| self.allowed(store, id).contains(need);
        let root = self.context();
        let mut found: Vec<Uuid> = allows(root).then_some(root).into_iter().collect();

        // A subject may have very many grants, few of them inside the key's floor. The search then starts from the
        // floor's scopes, and the grants are not read up front.
        let whole_floor = self.limits().floor.as_ref().filter(|_| !self.has_few_grants(store));
        let mut starts: Vec<Uuid> = match whole_floor {
            Some(floor) => floor.iter().copied().collect(),
            None if self.read_grants(store, budget / SCOPES_PER_GRANT) => self.openings(need),
            None => return None,
        };
        starts.sort_unstable();
        starts.dedup();
        budget = budget.checked_sub(starts.len() * SCOPES_PER_GRANT)?;

        let mut unopened = Vec::new();
        for id in starts {
            let (Some(scope), Some(standing)) = (store.scope(id), self.standing(store, id)) else { continue };
            let inside = id != root && self.permitted(id, &standing).contains(need);
            // A scope whose parent is inside is found from there.
            let is_top = scope.parent.is_none_or(|parent| parent == root || !allows(parent));
            if id == root || (is_top && (inside || whole_floor.is_some())) {
                found.extend(inside.then_some(id));
                unopened.extend(scope.has_children.then_some((scope, standing)));
            }
        }
        // Level by level and in the order of the index, so that each probe finds the pages of the last in cache.
        while !unopened.is_empty() {
            unopened.sort_unstable_by_key(|(scope, _)| scope.id);
            for (parent, above) in std::mem::take(&mut unopened) {
                for child in store.children(&parent).filter(|child| !child.deleted) {
                    budget = budget.checked_sub(1)?;
                    let standing = self.step(store, &above, &child);
                    let inside = self.permitted(child.id, &standing).contains(need);
                    found.extend(inside.then_some(child.id));
                    if child.has_children && (inside || whole_floor.is_some()) {
                        unopened.push((child, standing));
                    }
                }
            }
        }
        Some(found)
    }

    /// Or more, if they have been read already.
    pub fn has_few_grants(&self, store: &dyn Store) -> bool {
        self.read_grants(store, MANY_GRANTS)
    }

    /// The scopes where, going down, `need` can come to be allowed: at a grant, the floor or the lens.
    fn openings(&self, need: Verbs) -> Vec<Uuid> {
        let floor = self.limits().floor.iter().flatten().copied();
        let lens = self.lens().into_iter().flat_map(|lens| lens.scopes());
        self.granted_scopes(need).into_iter().chain(floor).chain(lens).collect()
    }

    /// Those of them where it is. Every scope that allows `need` is one of these, or lies below one.
    pub fn all_openings(&self, store: &dyn Store, need: Verbs) -> Vec<Uuid> {
        self.read_grants(store, usize::MAX);
        self.openings(need).into_iter().filter(|id| self.allowed(store, *id).contains(need)).collect()
    }

    /// Roughly how many scopes the region has, from a few samples.
    pub(super) fn sample_region(&self, store: &dyn Store, need: Verbs) -> f64 {
        let mut granted = size_of_subtrees(store, self.granted_scopes(need));
        for subject in self.unread_subjects() {
            let scopes: Vec<Uuid> = store.grants_of(subject).take(COUNTED_ROWS).map(|grant| grant.scope).collect();
            granted += extrapolation(scopes.len()) * size_of_subtrees(store, scopes);
        }
        let floor = self.limits().floor.as_ref().map(|floor| floor.iter().copied().collect());
        let lens = self.lens().filter(|_| need.contains(Verbs::MEMORY_READ)).map(|lens| lens.scopes().collect());
        1.0 + [floor, lens].into_iter().flatten().map(|tops| size_of_subtrees(store, tops)).fold(granted, f64::min)
    }
}

fn size_of_subtrees(store: &dyn Store, mut tops: Vec<Uuid>) -> f64 {
    tops.sort_unstable();
    let sample = tops.iter().take(SAMPLED_TOPS).filter_map(|id| store.scope(*id));
    let sampled: f64 = sample.map(|scope| size_of_subtree(store, scope)).sum();
    sampled * (tops.len() as f64 / SAMPLED_TOPS as f64).max(1.0)
}

/// Follows one branch down, and takes its siblings to be like it.
fn size_of_subtree(store: &dyn Store, top: Scope) -> f64 {
    let (mut size, mut alike) = (1.0, 1.0);
    let mut branch = Some(top).filter(|top| top.has_children);
    for _ in 0..MAX_LEVELS {
        let Some(parent) = branch else { break };
        let children: Vec<Scope> = store.children(&parent).take(COUNTED_ROWS).collect();
        let branches: Vec<&Scope> = children.iter().filter(|child| child.has_children).collect();
        alike *= extrapolation(children.len());
        size += alike * children.len() as f64;
        alike *= branches.len() as f64;
        branch = branches.get(branches.len() / 2).map(|middle| **middle);
    }
    size
}

fn extrapolation(counted: usize) -> f64 {
    if counted == COUNTED_ROWS { BEYOND_COUNTED } else { 1.0 }
}
