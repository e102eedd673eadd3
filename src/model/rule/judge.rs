//! Applies rules to one row in hand, as their SQL would.

use uuid::Uuid;

use super::{PLACE_AND_LISTS, Part, Rule};
use crate::model::caller::Caller;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::place::reach::Reach;
use crate::model::place::tree::Lineage;
use crate::model::place::walk::Walk;
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::model::tables::row_lists::Memberships;

/// Whom a rule is applied to. Only the rules for SELECT are applied to the last two.
#[derive(Clone, Copy)]
pub enum Judge<'a> {
    Caller(&'a Caller),
    /// The caller, if it cleared its lens.
    WithoutLens(&'a Caller),
    /// Every agent of a context, through the group `*`.
    Everybody(&'a Reach, &'a Memberships),
}

impl Judge<'_> {
    pub fn allows(self, store: &dyn Store, rules: &[Rule], row: &RowAccess) -> bool {
        rules.iter().any(|rule| self.failed_part(store, rule, row).is_none())
    }

    /// `None` if the rule holds.
    pub fn failed_part<'r>(self, store: &dyn Store, rule: &Rule<'r>, row: &RowAccess) -> Option<Part<'r>> {
        rule.parts.iter().copied().find(|part| !self.meets(store, rule.command.action(), *part, row))
    }

    pub fn meets(self, store: &dyn Store, action: Action, part: Part, row: &RowAccess) -> bool {
        let caller = if let Self::Caller(caller) | Self::WithoutLens(caller) = self { Some(caller) } else { None };
        match part {
            // A capability does not keep a row from everybody, since all can be given it with no change to the row.
            Part::Capability(resource) => caller.is_none_or(|it| it.capabilities(store).allows(resource, action)),
            Part::Place => self.is_in_place(store, action, &row.place),
            Part::Lists => row.keys(action).all(|keys| match self {
                Self::Caller(caller) | Self::WithoutLens(caller) => caller.memberships(store).admit(store, &keys),
                Self::Everybody(_, memberships) => memberships.admit(store, &keys),
            }),
            Part::OwnMembership => caller.is_some() && row.is_own_membership,
        }
    }

    fn is_in_place(self, store: &dyn Store, action: Action, place: &RowPlace) -> bool {
        match (self, place) {
            (Self::Caller(caller), RowPlace::Context(context)) => caller.allows_unscoped(store, action, *context),
            (Self::WithoutLens(caller), RowPlace::Context(context)) => caller.reaches_unscoped(store, action, *context),
            (Self::Everybody(..), RowPlace::Context(_)) => true,
            (_, RowPlace::Scope(None) | RowPlace::Tree(None) | RowPlace::Set(None)) => false,
            (Self::Caller(caller), RowPlace::Set(Some(set))) => caller.reach(store).allows_set(store, action, set),
            (_, RowPlace::Set(Some(set))) => set.any_clause(|scope| self.has_verbs(store, action.verb(), scope)),
            // Deleting such a row deletes its scope, and the log of that is for those who could read it.
            (Self::WithoutLens(caller), RowPlace::Tree(Some(scope))) => {
                caller.reach(store).held_if_all_restored(store, *scope).contains(place.need(action))
            }
            (_, RowPlace::Scope(Some(scope)) | RowPlace::Tree(Some(scope))) => {
                self.has_verbs(store, place.need(action), *scope)
            }
        }
    }

    /// The last two judges go by `memory:read` alone.
    fn has_verbs(self, store: &dyn Store, need: Verbs, scope: Uuid) -> bool {
        match self {
            Self::Caller(caller) => caller.reach(store).allows(store, need, scope),
            Self::WithoutLens(caller) => caller.reach(store).could_read(store, scope),
            Self::Everybody(everybody, _) => {
                let reads_once_a_restriction_expires = || {
                    let walk = Walk::of(store, everybody.context(), &Lineage::of(store, scope));
                    walk.expiries()
                        .any(|end| end > store.clock().now() && walk.verbs_at(end).contains(Verbs::MEMORY_READ))
                };
                everybody.could_read(store, scope) || reads_once_a_restriction_expires()
            }
        }
    }
}

impl Caller {
    /// Whether the row's place and lists allow an action, whatever else its table asks.
    pub fn allows_row(&self, store: &dyn Store, action: Action, row: &RowAccess) -> bool {
        PLACE_AND_LISTS.iter().all(|part| Judge::Caller(self).meets(store, action, *part, row))
    }
}
