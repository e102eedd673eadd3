//! Resolving grants scope by scope: which verbs somebody has there, inside its key and its lens.
//!
//! A [`Reach`] is true for one snapshot, and remembers what it works out.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use uuid::Uuid;

use super::groups::{self, ClaimedGroups, Subject};
use super::scope_set::ScopeSet;
use super::tree::{self, Lineage};
use crate::model::facts::path::MAX_LEVELS;
use crate::model::facts::records::{Agent, ContextId, Grant, Key, KeyKind, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};

/// A subject with more grants than this has them probed scope by scope, not read up front.
const GRANTS_READ_UP_FRONT: usize = 16;
const GRANTS_PER_SCOPE_MET: usize = 32;
const MAX_REMEMBERED_SCOPES: usize = 50_000;

/// Unlike the standard library's, this set can tell where an entry lies without reading it.
pub type Region = hashbrown::HashSet<Uuid, RandomState>;

/// What a credential leaves of its agent's grants, and the groups that it adds.
#[derive(Clone, Debug)]
pub struct Limits {
    pub manager: bool,
    pub floor: Option<HashSet<Uuid>>,
    pub verbs: Verbs,
    pub groups: Option<ClaimedGroups>,
}

impl Limits {
    pub const NONE: Self = Self { manager: false, floor: None, verbs: Verbs::ALL, groups: None };

    pub fn of_key(key: &Key) -> Self {
        Self {
            manager: key.kind == KeyKind::Management,
            floor: key.floor.as_ref().map(|floor| floor.iter().copied().collect()),
            verbs: if key.kind == KeyKind::Supervisor { key.verbs & Verbs::R } else { key.verbs },
            groups: None,
        }
    }

    fn opens_at(&self, scope: Uuid) -> bool {
        self.floor.as_ref().is_none_or(|floor| floor.contains(&scope))
    }

    pub fn reaches(&self, lineage: &Lineage) -> bool {
        lineage.scopes().iter().any(|scope| self.opens_at(scope.id))
    }

    pub fn verbs_along(&self, lineage: &Lineage) -> Verbs {
        if self.reaches(lineage) { self.verbs } else { Verbs::NONE }
    }
}

/// Everything about a scope that its children start from. Scopes where nothing changes share one.
#[derive(Clone, Debug, Default)]
pub(super) struct Access {
    /// Each subject walks on its own, since a mode stops only its own subject's walk.
    by_subject: Vec<(Uuid, Verbs)>,
    in_floor: bool,
    /// The scopes of the lens at or above this one.
    lens_marks: Vec<Uuid>,
    /// The union of the walks, inside the key.
    held: Verbs,
    in_lens: bool,
}

#[derive(Default)]
pub(super) struct KnownGrants {
    pub by_scope: HashMap<Uuid, Vec<Grant>>,
    /// Subjects whose grants are not in `by_scope`.
    pub unread: Vec<Uuid>,
}

pub(super) enum Progress {
    Walking { walks: usize, load_at: usize },
    Loaded(Rc<Region>),
}

pub struct Reach {
    context: ContextId,
    subjects: Vec<Subject>,
    limits: Limits,
    lens: Option<ScopeSet>,
    lens_scopes: HashSet<Uuid>,
    pub(super) grants: RefCell<KnownGrants>,
    pub(super) walked: RefCell<HashMap<Uuid, Option<Rc<Access>>>>,
    pub(super) regions: RefCell<HashMap<Verbs, Progress>>,
    pub(super) estimates: RefCell<HashMap<Verbs, f64>>,
}

impl Reach {
    /// What the agent's stored grants give it, whatever its credential.
    pub fn of(store: &dyn Store, agent: &Agent) -> Self {
        Self::of_agent(store, agent, Limits::NONE, None)
    }

    pub fn of_agent(store: &dyn Store, agent: &Agent, limits: Limits, lens: Option<ScopeSet>) -> Self {
        let subjects = groups::subjects(store, agent, limits.groups.as_ref());
        let reach = Self::new(agent.context, subjects, limits, lens);
        reach.read_grants(store, GRANTS_READ_UP_FRONT);
        reach
    }

    pub fn of_operator(context: ContextId) -> Self {
        Self::new(context, Vec::new(), Limits { manager: true, ..Limits::NONE }, None)
    }

    fn new(context: ContextId, subjects: Vec<Subject>, limits: Limits, lens: Option<ScopeSet>) -> Self {
        let unread = subjects.iter().filter(|_| !limits.manager).map(|subject| subject.id).collect();
        Self {
            context,
            subjects,
            limits,
            lens_scopes: lens.iter().flat_map(ScopeSet::scopes).collect(),
            lens,
            grants: RefCell::new(KnownGrants { unread, ..Default::default() }),
            walked: RefCell::default(),
            regions: RefCell::default(),
            estimates: RefCell::default(),
        }
    }

    pub fn context(&self) -> ContextId {
        self.context
    }

    pub fn subjects(&self) -> &[Subject] {
        &self.subjects
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn lens(&self) -> Option<&ScopeSet> {
        self.lens.as_ref()
    }

    pub fn is_manager(&self) -> bool {
        self.limits.manager
    }

    /// Whether every verb of `need` may be used on the scope.
    pub fn allows(&self, store: &dyn Store, need: Verbs, scope: Uuid) -> bool {
        if let Some(region) = self.loaded_region(need) {
            return region.contains(&scope);
        }
        let allowed = self.remembered(scope).unwrap_or_else(|| {
            self.load_region_if_due(store, need);
            self.allowed(store, scope)
        });
        allowed.contains(need)
    }

    /// Under a lens, a clause must be readable, and the readable scopes together must meet a clause of the lens.
    pub fn allows_set(&self, store: &dyn Store, action: Action, set: &ScopeSet) -> bool {
        let allowed = |id| self.allows(store, action.verb(), id);
        match (action, self.lens()) {
            (Action::Read, Some(lens)) => {
                let general = |id| id == self.context() && allowed(id);
                let readable = |id| self.could_read(store, id);
                let accesses = set.scopes().filter(|id| readable(*id)).filter_map(|id| self.access(store, id));
                let marks: Vec<Uuid> = accesses.flat_map(|access| access.lens_marks.clone()).collect();
                set.any_clause(general) || (set.any_clause(readable) && lens.any_clause(|id| marks.contains(&id)))
            }
            _ => set.allows(action, allowed),
        }
    }

    /// The verbs that grants give on a scope, inside the key. None on a deleted or foreign scope.
    pub fn held(&self, store: &dyn Store, scope: Uuid) -> Verbs {
        self.access(store, scope).map_or(Verbs::NONE, |access| access.held)
    }

    /// What would be held on a deleted scope if it were restored.
    pub fn held_if_restored(&self, store: &dyn Store, scope: &Scope) -> Verbs {
        let above = scope.parent.and_then(|parent| self.access(store, parent));
        above.map_or(Verbs::NONE, |above| self.step(store, &above, scope).held)
    }

    /// What would be held on a scope if neither it nor any scope above it were deleted.
    pub fn held_if_all_restored(&self, store: &dyn Store, scope: Uuid) -> Verbs {
        let lineage = Lineage::of(store, scope);
        let from_root = lineage.scopes().iter().rev().filter(|scope| scope.context == self.context);
        from_root.fold(Rc::default(), |above, scope| self.step(store, &above, scope)).held
    }

    /// Whether `memory:read` may be used on a scope once the lens is cleared.
    pub fn could_read(&self, store: &dyn Store, scope: Uuid) -> bool {
        let verbs = if scope == self.context { self.limits.verbs } else { self.held(store, scope) };
        verbs.contains(Verbs::MEMORY_READ)
    }

    /// Whether the scope exists, as far as the agent can tell.
    pub fn sees(&self, store: &dyn Store, scope: Uuid) -> bool {
        scope == self.context || self.access(store, scope).is_some_and(|at| self.is_manager() || !at.held.is_empty())
    }

    /// What `allowed` gives, if that is known without a walk.
    fn remembered(&self, scope: Uuid) -> Option<Verbs> {
        // With no grant at all, there is nothing to look up but the root.
        let grants = self.grants.borrow();
        if scope != self.context && !self.is_manager() && grants.by_scope.is_empty() && grants.unread.is_empty() {
            return Some(Verbs::NONE);
        }
        let walked = self.walked.borrow();
        Some(walked.get(&scope)?.as_ref().map_or(Verbs::NONE, |access| self.permitted(scope, access)))
    }

    /// Every verb that may be used on a scope.
    pub fn allowed(&self, store: &dyn Store, scope: Uuid) -> Verbs {
        self.access(store, scope).map_or(Verbs::NONE, |access| self.permitted(scope, &access))
    }

    /// The same for a scope that has been read already, which spares reading it again.
    pub fn allowed_on(&self, store: &dyn Store, scope: &Scope) -> Verbs {
        if scope.is_root() {
            return self.allowed(store, scope.id);
        } else if let Some(known) = self.remembered(scope.id) {
            return known;
        }
        // A statement that meets many scopes is better off reading the grants than probing for each.
        let met = self.walked.borrow().len();
        if met >= GRANTS_READ_UP_FRONT && met.is_power_of_two() {
            self.read_grants(store, met * GRANTS_PER_SCOPE_MET);
        }
        let parent = scope.parent.filter(|_| !scope.deleted && scope.context == self.context);
        let above = parent.and_then(|parent| self.access(store, parent));
        let access = above.map(|above| self.step(store, &above, scope));
        let allowed = access.as_ref().map_or(Verbs::NONE, |access| self.permitted(scope.id, access));
        if met < MAX_REMEMBERED_SCOPES {
            self.walked.borrow_mut().insert(scope.id, access);
        }
        allowed
    }

    /// What is held, after the lens and the rules of general knowledge.
    pub(super) fn permitted(&self, scope: Uuid, access: &Access) -> Verbs {
        if scope != self.context {
            return if access.in_lens { access.held } else { access.held - Verbs::MEMORY_READ };
        }
        let reserved = if self.is_manager() { Verbs::NONE } else { Verbs::MEMORY_WRITE | Verbs::MEMORY_FORGET };
        (access.held - reserved) | (self.limits.verbs & Verbs::MEMORY_READ)
    }

    /// `None` for a scope that is unknown, foreign, deleted or below a deleted one.
    pub(super) fn access(&self, store: &dyn Store, id: Uuid) -> Option<Rc<Access>> {
        if let Some(known) = self.walked.borrow().get(&id) {
            return known.clone();
        }
        let mut walked = self.walked.borrow_mut();
        if walked.len() > MAX_REMEMBERED_SCOPES {
            walked.clear();
        }
        let first = if id == self.context { Some(Scope::root(id)) } else { store.scope(id) };
        let mut next = first.filter(|scope| scope.context == self.context);
        let mut unknown = Vec::new();
        let mut access = loop {
            let Some(scope) = next.filter(|scope| !scope.deleted && unknown.len() <= MAX_LEVELS) else { break None };
            unknown.push(scope);
            match scope.parent.map(|parent| walked.get(&parent)) {
                None => break Some(Rc::default()),
                Some(Some(known)) => break known.clone(),
                Some(None) => next = tree::parent_of(store, &scope),
            }
        };
        walked.insert(id, None);
        for scope in unknown.iter().rev() {
            access = access.map(|above| self.step(store, &above, scope));
            walked.insert(scope.id, access.clone());
        }
        access
    }

    /// From the access to a parent to that to its child.
    pub(super) fn step(&self, store: &dyn Store, above: &Rc<Access>, scope: &Scope) -> Rc<Access> {
        let known = self.grants.borrow();
        let probed = known.unread.iter().filter_map(|subject| store.grant(*subject, scope.id));
        let mut grants = known.by_scope.get(&scope.id).into_iter().flatten().copied().chain(probed).peekable();
        let enters_floor = !above.in_floor && self.limits.opens_at(scope.id);
        let marks_lens = self.lens_scopes.contains(&scope.id);
        if grants.peek().is_none() && scope.inherit && !enters_floor && !marks_lens && !scope.is_root() {
            return Rc::clone(above);
        }

        let mut here = Access::clone(above);
        if !scope.inherit {
            here.by_subject.clear();
        }
        for grant in grants.filter(|grant| store.clock().is_future(grant.expires_at)) {
            match here.by_subject.iter_mut().find(|(subject, _)| *subject == grant.agent) {
                Some((_, verbs)) => *verbs = grant.over(*verbs),
                None => here.by_subject.push((grant.agent, grant.gives())),
            }
        }
        here.in_floor |= enters_floor;
        here.lens_marks.extend(marks_lens.then_some(scope.id));
        here.in_lens = self.lens.as_ref().is_none_or(|lens| lens.any_clause(|id| here.lens_marks.contains(&id)));
        let from_all = if self.is_manager() { Verbs::ALL } else { Verbs::NONE };
        let granted = here.by_subject.iter().fold(from_all, |union, (_, verbs)| union | *verbs);
        here.held = if here.in_floor { granted & self.limits.verbs } else { Verbs::NONE };
        Rc::new(here)
    }

    /// Reads the grants of each subject that has at most `limit`. True if none is left unread.
    pub(super) fn read_grants(&self, store: &dyn Store, limit: usize) -> bool {
        let KnownGrants { by_scope, unread } = &mut *self.grants.borrow_mut();
        unread.retain(|subject| {
            let grants: Vec<Grant> = store.grants_of(*subject).take(limit.saturating_add(1)).collect();
            let too_many = grants.len() > limit;
            for grant in grants.into_iter().filter(|_| !too_many) {
                by_scope.entry(grant.scope).or_insert_with(|| Vec::with_capacity(1)).push(grant);
            }
            too_many
        });
        unread.is_empty()
    }
}
