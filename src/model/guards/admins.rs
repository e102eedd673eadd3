//! The last-admin guard: a live scope that has an admin keeps one.
//!
//! An admin is an enabled person or bot that holds `grant:manage` with no expiry.
//!
//! A deleted scope may lose its admin, as when a tenant goes with its members. The checks return such scopes, so that
//! the loss can be judged if they come back.

use foldhash::HashSet;
use uuid::Uuid;

use crate::model::facts::error::{Code, Error, quoted};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::place::groups;
use crate::model::place::tree::Lineage;
use crate::model::place::walk::{Walk, restricted_below};

/// A scope that a change would leave without an admin.
pub struct Abandoned(pub Uuid);

/// A change that passes gives the scopes that lost their admin while they were not live.
pub type Verdict = std::result::Result<Vec<Uuid>, Abandoned>;

impl Abandoned {
    /// The path is for a caller that may see the scope. Any other learns nothing of which one it is.
    pub fn refusal(&self, path: Option<String>) -> Error {
        let refusal = |scope: &str| {
            Code::LastAdmin
                .error(format!("this would leave {scope} without an admin"))
                .hint("First give somebody else grant:manage with no expiry, or delete the scope.")
        };
        match path {
            Some(path) => refusal(&format!("the scope {}", quoted(&path))).with("scope", path).with("scope_id", self.0),
            None => refusal("a scope"),
        }
    }
}

fn administers(store: &dyn Store, subject: Uuid, lineage: &Lineage) -> bool {
    Walk::of(store, subject, lineage).lasting_verbs(store.clock().now()).contains(Verbs::GRANT_MANAGE)
}

/// A subject through which somebody is an admin of the scope.
pub fn find_admin(store: &dyn Store, lineage: &Lineage) -> Option<Uuid> {
    let candidates = lineage.inherited().iter().flat_map(|scope| store.admin_grants_on(scope.id));
    candidates
        .map(|grant| grant.agent)
        .find(|subject| administers(store, *subject, lineage) && groups::actors(store, *subject).next().is_some())
}

/// Checks a change to one subject's row on a scope.
pub fn check_grant(before: &dyn Store, after: &dyn Store, subject: Uuid, scope: Uuid) -> Verdict {
    let lineage = Lineage::of(after, scope);
    let is_demoted = administers(before, subject, &lineage) && !administers(after, subject, &lineage);
    check_subtrees(before, after, is_demoted.then_some(scope).into_iter().collect())
}

/// Checks a change after which the grants of these subjects may count for fewer agents.
pub fn check_subjects(before: &dyn Store, after: &dyn Store, subjects: &[groups::Subject]) -> Verdict {
    let emptied = subjects.iter().filter(|subject| groups::actors(after, subject.id).next().is_none());
    let grants = emptied.flat_map(|subject| before.grants_of(subject.id));
    let scopes = grants.filter(|grant| grant.gives().contains(Verbs::GRANT_MANAGE)).map(|grant| grant.scope);
    check_subtrees(before, after, scopes.collect())
}

/// Checks each of the scopes and everything below it.
pub fn check_subtrees(before: &dyn Store, after: &dyn Store, tops: Vec<Uuid>) -> Verdict {
    check_below(after, tops, |id| find_admin(before, &Lineage::of(before, id)).is_some())
}

/// Checks scopes that lost their admin while they were not live, and are live again.
pub fn check_revived(store: &dyn Store, tops: Vec<Uuid>) -> Verdict {
    check_below(store, tops, |_| true)
}

/// An admin of a scope is one of everything that inherits from it, down to its own restricting rows,
/// so only those need a look of their own.
fn check_below(store: &dyn Store, mut pending: Vec<Uuid>, had_admin: impl Fn(Uuid) -> bool) -> Verdict {
    let (mut seen, mut not_live) = (HashSet::default(), Vec::new());
    while let Some(id) = pending.pop() {
        let lineage = Lineage::of(store, id);
        let Some(scope) = lineage.scopes().first().filter(|_| seen.insert(id)) else { continue };
        match find_admin(store, &lineage) {
            Some(admin) => pending.extend(restricted_below(store, *scope, &[admin])),
            None if !had_admin(id) => {}
            None if lineage.is_live() => return Err(Abandoned(id)),
            None => not_live.push(id),
        }
    }
    Ok(not_live)
}
