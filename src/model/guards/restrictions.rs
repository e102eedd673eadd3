//! No change of a key leaves a restriction behind.
//!
//! A seal, a deletion or a narrowing grant is stored under a name: a scope's path, or an agent's. When the value that
//! spells the name changes, the new name must be restricted as much as the old one still is.

use uuid::Uuid;

use crate::model::facts::records::{Grant, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::model::place::tree::Lineage;
use crate::model::place::walk::Walk;

/// A subject at a place, before or after the change.
type Side<'a> = (Uuid, &'a Lineage);

/// A scope at `level` or below whose restriction a row would lose by going from `old` to `new`. A house is at level 1.
///
/// It makes no difference if `new` is deleted, because it can be restored.
pub fn left_by_row(store: &dyn Store, old: &Lineage, new: &Lineage, level: usize) -> Option<Uuid> {
    // Each is judged at its own level. A seal further up would not keep out those who are let in there.
    let loses = |&(level, scope): &(usize, &Scope)| {
        let nobody = Uuid::nil();
        (!scope.inherit && gains(store, (nobody, old), (nobody, new), Some(level), Instant::NEVER))
            || store.grants_on(scope.id).any(|grant| is_lost(store, &grant, old, (grant.agent, new), level))
    };
    (level..=old.levels()).rev().zip(old.inherited()).find(loses).map(|(_, scope)| scope.id)
}

/// A deleted scope at `level` or below, from under which a row would come out, at once or by a restore further up.
pub fn deletion_left_by_row(old: &Lineage, new: &Lineage, level: usize) -> Option<Uuid> {
    let deepest_deleted = |lineage: &Lineage| {
        let mut levels = (level..=lineage.levels()).rev().zip(lineage.scopes());
        levels.find(|(_, scope)| scope.deleted).map(|(level, scope)| (level, scope.id))
    };
    let (depth, scope) = deepest_deleted(old)?;
    deepest_deleted(new).is_none_or(|(other, _)| other < depth).then_some(scope)
}

/// A scope on which somebody would lose a restriction by going from one agent to another.
pub fn left_by_agent(store: &dyn Store, old: Uuid, new: Uuid) -> Option<Uuid> {
    let loses = |grant: &Grant| {
        let lineage = Lineage::of(store, grant.scope);
        is_lost(store, grant, &lineage, (new, &lineage), lineage.levels())
    };
    store.restrictions_of(old).find(loses).map(|grant| grant.scope)
}

/// Any mode below `rwx` may narrow, but most only give. So such a mode counts where it takes something away today, and
/// `---` always does.
fn is_lost(store: &dyn Store, grant: &Grant, old: &Lineage, new: Side, level: usize) -> bool {
    let gains = |everything_above| gains(store, (grant.agent, old), new, everything_above, grant.expires_at);
    grant.restricts() && (gains(None) || (grant.mode == Some(Verbs::NONE.mode()) && gains(Some(level))))
}

/// Whether the new side has a verb that the old one lacks, at any moment before `until`. With a level, it is supposed
/// that both have been given every verb above that.
fn gains(store: &dyn Store, old: Side, new: Side, everything_above: Option<usize>, until: Instant) -> bool {
    let [before, after] = [old, new].map(|(subject, lineage)| {
        let above = || lineage.scopes().iter().rev().take(everything_above.unwrap_or(0));
        Walk::through(lineage, |id| match above().any(|scope| scope.id == id) {
            true => Some(Grant::of_mode(subject, id, Verbs::ALL.mode())),
            false => store.grant(subject, id),
        })
    });
    let now = store.clock().now();
    let moments = before.expiries().chain(after.expiries()).chain([now]);
    moments
        .filter(|moment| (now..until).contains(moment))
        .any(|moment| !before.verbs_at(moment).contains(after.verbs_at(moment)))
}
