//! A region is all the scopes on which some verbs are allowed. This lists one, and guesses its size.
//!
//! A check of a few rows walks up from each. Once the walks have cost a fair part of what loading the
//! whole region would, the region is loaded and every further check is one hash probe.

use std::rc::Rc;

use uuid::Uuid;

use super::reach::{Progress, Reach, Region};
use crate::model::facts::path::MAX_LEVELS;
use crate::model::facts::records::{Grant, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;

/// Walks made before a load is first considered.
const FIRST_WALKS: usize = 24;
/// Scopes that may be loaded for each walk made. A walk costs about as much as loading forty.
const SCOPES_PER_WALK: usize = 256;
/// A load within this budget costs little more than a sample.
const SMALL_REGION: usize = 256;

/// What a grant costs a load, in scopes: its place in the tree needs a walk.
const SCOPES_PER_GRANT: usize = 8;
const MANY_GRANTS: usize = 64;

const SAMPLED_TOPS: usize = 3;
const COUNTED_ROWS: usize = 2_500;
/// What a count is multiplied by when it stops at `COUNTED_ROWS`.
const BEYOND_COUNTED: f64 = 20.0;

impl Reach {
    pub fn loaded_region(&self, need: Verbs) -> Option<Rc<Region>> {
        match self.regions.borrow().get(&need)? {
            Progress::Loaded(region) => Some(Rc::clone(region)),
            Progress::Walking { .. } => None,
        }
    }

    /// Exactly the scopes on which `allows` is true.
    pub fn region(&self, store: &dyn Store, need: Verbs) -> Rc<Region> {
        self.region_within(store, need, usize::MAX).unwrap_or_default()
    }

    /// The region, unless loading it means visiting more than `budget` scopes.
    pub fn region_within(&self, store: &dyn Store, need: Verbs, budget: usize) -> Option<Rc<Region>> {
        self.loaded_region(need).or_else(|| {
            // A list first and then the set, which is thus made once at its final size.
            let region = Rc::new(Region::from_iter(self.load_region(store, need, budget)?));
            self.regions.borrow_mut().insert(need, Progress::Loaded(Rc::clone(&region)));
            Some(region)
        })
    }

    pub fn is_costly(&self) -> bool {
        let is_large =
            |progress: &Progress| matches!(progress, Progress::Loaded(region) if region.len() > SMALL_REGION);
        self.subjects().len() + self.walked.borrow().len() > FIRST_WALKS * 2
            || self.regions.borrow().values().any(is_large)
    }

    /// Counts a walk, and loads the region when that has become the cheaper way.
    pub(super) fn load_region_if_due(&self, store: &dyn Store, need: Verbs) {
        let walks = {
            let mut regions = self.regions.borrow_mut();
            let progress = regions.entry(need).or_insert(Progress::Walking { walks: 0, load_at: FIRST_WALKS });
            let Progress::Walking { walks, load_at } = progress else { return };
            *walks += 1;
            if walks < load_at {
                return;
            }
            *walks
        };
        let due = self.estimate_region(store, need) as usize / SCOPES_PER_WALK;
        // The budget bounds what a wrong estimate can waste.
        let load_at = if walks < due {
            due
        } else if self.region_within(store, need, walks * SCOPES_PER_WALK * 4).is_none() {
            walks * 4
        } else {
            return;
        };
        self.regions.borrow_mut().insert(need, Progress::Walking { walks, load_at });
    }

    /// Roughly how many scopes the region has. A small one is loaded, and a large one is sampled.
    pub fn estimate_region(&self, store: &dyn Store, need: Verbs) -> f64 {
        *self.estimates.borrow_mut().entry(need).or_insert_with(|| {
            match self.region_within(store, need, SMALL_REGION) {
                Some(region) => region.len() as f64,
                None => self.sample_region(store, need),
            }
        })
    }

    /// The region, unless listing it means visiting more than `budget` scopes.
    fn load_region(&self, store: &dyn Store, need: Verbs, mut budget: usize) -> Option<Vec<Uuid>> {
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
            let (Some(scope), Some(access)) = (store.scope(id), self.access(store, id)) else { continue };
            let inside = id != root && self.permitted(id, &access).contains(need);
            // A scope whose parent is inside is found from there.
            let is_top = scope.parent.is_none_or(|parent| parent == root || !allows(parent));
            if id == root || (is_top && (inside || whole_floor.is_some())) {
                found.extend(inside.then_some(id));
                unopened.extend(scope.has_children.then_some((scope, access)));
            }
        }
        // Level by level and in the order of the index, so that each probe finds the pages of the last in cache.
        while !unopened.is_empty() {
            unopened.sort_unstable_by_key(|(scope, _)| scope.id);
            for (parent, above) in std::mem::take(&mut unopened) {
                for child in store.children(&parent).filter(|child| !child.deleted) {
                    budget = budget.checked_sub(1)?;
                    let access = self.step(store, &above, &child);
                    let inside = self.permitted(child.id, &access).contains(need);
                    found.extend(inside.then_some(child.id));
                    if child.has_children && (inside || whole_floor.is_some()) {
                        unopened.push((child, access));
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

    /// The scopes of the grants read so far that give some of `need`. A manager's begin at the root.
    fn granted_scopes(&self, need: Verbs) -> Vec<Uuid> {
        let (known, gives) = (self.grants.borrow(), |grant: &Grant| !(grant.gives() & need).is_empty());
        let giving = known.by_scope.iter().filter(|(_, grants)| grants.iter().any(gives));
        giving.map(|(scope, _)| *scope).chain(self.is_manager().then_some(self.context())).collect()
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
    fn sample_region(&self, store: &dyn Store, need: Verbs) -> f64 {
        let mut granted = size_of_subtrees(store, self.granted_scopes(need));
        for subject in self.grants.borrow().unread.iter().copied() {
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
