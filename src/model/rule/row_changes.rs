//! What no rule can lift: who may change a row's readers, by moving it, publishing it or setting its lists.

use super::Rule;
use super::judge::Judge;
use crate::model::caller::Caller;
use crate::model::facts::error::{Code, Result};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::guards::context_rules;
use crate::model::tables::row::RowAccess;
use crate::model::tables::row_lists::RowLists;

impl Caller {
    /// Moving a row takes it to other readers, so only a caller that could read it where it is may do that.
    /// Its own lists go with it, but its parents' do not.
    pub fn may_move(&self, store: &dyn Store, for_select: &[Rule], row: RowAccess) -> bool {
        Judge::WithoutLens(self).allows(store, for_select, &RowAccess { lists: None, ..row })
    }

    /// Under the context's rule `grants_to_everyone => false`, refuses a row that every agent could read.
    pub fn require_may_publish(&self, store: &dyn Store, for_select: &[Rule], row: &RowAccess) -> Result<()> {
        let Some((everybody, memberships)) = self.everybody_if_out_of_bounds(store) else { return Ok(()) };
        if Judge::Everybody(everybody, memberships).allows(store, for_select, row) {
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
