//! Who could read a row, and who may change that: by moving it, publishing it or setting its lists.

use super::caller::Caller;
use crate::model::facts::error::{Code, Result};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Action, Verbs};
use crate::model::guards::context_rules;
use crate::model::place::tree::Lineage;
use crate::model::place::walk::Walk;
use crate::model::tables::row::{Readership, RowAccess, RowPlace};
use crate::model::tables::row_lists::RowLists;

impl Caller {
    /// Whether the place and the capability let the caller read a row there, whatever its lens.
    pub fn could_read_in(&self, store: &dyn Store, resource: Option<&str>, place: &RowPlace) -> bool {
        let reach = self.reach(store);
        let in_place = match place {
            RowPlace::Context(context) => self.reaches_unscoped(store, Action::Read, *context),
            RowPlace::Scope(scope) => scope.is_some_and(|scope| reach.could_read(store, scope)),
            RowPlace::Set(set) => {
                set.as_ref().is_some_and(|set| set.any_clause(|scope| reach.could_read(store, scope)))
            }
            // Deleting such a row deletes its scope, and the log of that is for those who could read it.
            RowPlace::Tree(scope) => {
                scope.is_some_and(|scope| reach.held_if_all_restored(store, scope).contains(Verbs::R))
            }
        };
        in_place && resource.is_none_or(|resource| self.capabilities(store).allows(resource, Action::Read))
    }

    pub fn could_read(&self, store: &dyn Store, row: &Readership) -> bool {
        self.could_read_in(store, row.resource.as_deref(), &row.place)
            && row.keys.iter().all(|keys| self.memberships(store).admit(store, keys))
    }

    /// Moving a row takes it to other readers, so only a caller that could read it where it is may do that.
    /// Its own lists go with it, but its parents' do not.
    pub fn may_move(&self, store: &dyn Store, resource: Option<&str>, row: &RowAccess) -> bool {
        self.could_read_in(store, resource, &row.place)
            && row.parents_lists.iter().all(|lists| self.memberships(store).admit(store, &lists.keys(Action::Read)))
    }

    /// Under the context's rule `grants_to_everyone => false`, refuses a row that every agent could read.
    pub fn require_may_publish(&self, store: &dyn Store, row: &RowAccess) -> Result<()> {
        let Some((everybody, memberships)) = self.everybody_if_out_of_bounds(store) else { return Ok(()) };
        let reads_once_a_restriction_expires = |scope| {
            let walk = Walk::of(store, self.context, &Lineage::of(store, scope));
            walk.expiries()
                .any(|moment| moment > store.clock().now() && walk.verbs_at(moment).contains(Verbs::MEMORY_READ))
        };
        let reads = |scope| everybody.could_read(store, scope) || reads_once_a_restriction_expires(scope);
        let in_place = match &row.place {
            RowPlace::Context(_) => true,
            RowPlace::Scope(scope) | RowPlace::Tree(scope) => scope.is_some_and(reads),
            RowPlace::Set(set) => set.as_ref().is_some_and(|set| set.any_clause(reads)),
        };
        if in_place && row.keys(Action::Read).all(|keys| memberships.admit(store, &keys)) {
            return Err(context_rules::only_managers("write a row that everybody reads"));
        }
        Ok(())
    }

    /// Only a manager names another owner, and only the owner changes the lists and the policy.
    pub fn require_may_set_lists(&self, store: &dyn Store, old: Option<&RowLists>, new: &RowLists) -> Result<()> {
        let agent = &self.require_identity()?.agent;
        if self.is_manager() {
            return Ok(());
        }
        let owner_is_right = match old {
            Some(old) => old.owner == new.owner,
            None => matches!(&new.owner.entries[..], [only] if new.owner.spelling.all_of(store, agent).contains(only)),
        };
        if !owner_is_right {
            return Err(Code::Forbidden.error("only a manager can name another owner").hint(match old {
                Some(_) => "Leave the owner as it is.",
                None => {
                    "Leave the owner out, and a new row is the caller's. In an upsert, leave it out of both VALUES and \
                     SET, and a row that exists keeps its owner."
                }
            }));
        }
        let is_owner = || self.memberships(store).admit(store, &new.keys(Action::Delete));
        if old.is_some_and(|old| !old.admits_like(new)) && !is_owner() {
            return Err(Code::Forbidden.error("only a row's owner can change its readers, writers or policy"));
        }
        Ok(())
    }
}
