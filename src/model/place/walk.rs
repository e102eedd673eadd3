//! One subject's grants along a lineage, and what they give now and as they expire.

use uuid::Uuid;

use super::tree::{self, Lineage};
use crate::model::facts::records::{Grant, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;

/// Nearest first.
pub struct Walk(Vec<Grant>);

impl Walk {
    pub fn of(store: &dyn Store, subject: Uuid, lineage: &Lineage) -> Self {
        Self::through(lineage, |scope| store.grant(subject, scope))
    }

    /// As if the subject had no other row.
    pub fn of_row(row: Option<Grant>, lineage: &Lineage) -> Self {
        Self::through(lineage, |scope| row.filter(|row| row.scope == scope))
    }

    pub fn through(lineage: &Lineage, grant_on: impl Fn(Uuid) -> Option<Grant>) -> Self {
        Self(lineage.inherited().iter().filter_map(|scope| grant_on(scope.id)).collect())
    }

    pub fn verbs_at(&self, moment: Instant) -> Verbs {
        let unexpired = self.0.iter().rev().filter(|grant| grant.expires_at > moment);
        unexpired.fold(Verbs::NONE, |inherited, grant| grant.over(inherited))
    }

    /// What rows without an expiry give, less what any unexpired row on the way takes.
    pub fn lasting_verbs(&self, now: Instant) -> Verbs {
        let unexpired = self.0.iter().rev().filter(|grant| grant.expires_at > now);
        unexpired.fold(Verbs::NONE, |inherited, grant| match grant.expires_at {
            Instant::NEVER => grant.over(inherited),
            _ => grant.over(inherited) & inherited,
        })
    }

    /// The moments at which the walk's result can change.
    pub fn expiries(&self) -> impl Iterator<Item = Instant> {
        self.0.iter().filter_map(|grant| grant.expires_at.finite())
    }
}

/// The scopes strictly below `top` where one of the subjects has a restricting row.
///
/// Going down, these are the only places besides a seal where the subjects can lose a verb.
/// The subtree and the subjects' rows are read in turns, so the cost follows the smaller of the two.
pub fn restricted_below(store: &dyn Store, top: Scope, subjects: &[Uuid]) -> Vec<Uuid> {
    let mut rows = subjects.iter().flat_map(|subject| store.restrictions_of(*subject));
    let mut below = tree::subtree(store, top).skip(1);
    let (mut restricted, mut descendants) = (Vec::new(), Vec::new());
    let mut found: Vec<Uuid> = loop {
        let Some(row) = rows.next() else {
            restricted.retain(|id| *id != top.id && Lineage::of(store, *id).contains(top.id));
            break restricted;
        };
        let Some((scope, _)) = below.next() else {
            let restricts = |subject: &Uuid, id| store.grant(*subject, id).is_some_and(|grant| grant.mode.is_some());
            descendants.retain(|id| subjects.iter().any(|subject| restricts(subject, *id)));
            break descendants;
        };
        restricted.push(row.scope);
        descendants.push(scope.id);
    };
    found.sort_unstable();
    found.dedup();
    found
}
