//! An agent's own rows in a membership table, which it may read and delete even where their role gives nothing.

use super::synced_grants::{can_be_member, nearest_scope};
use crate::api::tables::catalogue;
use crate::model::facts::error::Result;
use crate::model::facts::records::Agent;
use crate::model::facts::verbs::Action;
use crate::model::place::tree::Lineage;
use crate::model::tables::membership::Member;
use crate::model::tables::row_lists::Spelling;
use crate::pg::catalog::table_settings::SyncedTable;
use crate::pg::fmgr::call::{PolicyView, Rest, export};
use crate::pg::fmgr::results::{ForPlanner, IndexValues};
use crate::pg::session::view::CallerView;
use crate::pg::values::value::ObjectId;

export!(is_own_membership, own_member_values);

/// The names by which a row can mean the caller.
fn own_names(view: &CallerView, synced: &SyncedTable) -> Vec<String> {
    let is_eligible = |agent: &&Agent| agent.context == synced.membership.context && can_be_member(agent);
    let agent = view.identity().map(|identity| &identity.agent).filter(is_eligible);
    agent
        .iter()
        .flat_map(|agent| [Spelling::Name, Spelling::Id].map(|by| by.all_of(&view.store, agent)))
        .flatten()
        .collect()
}

impl SyncedTable {
    /// Whether a row is the caller's own, and its key allows the action there. The row may be a hidden one, so a fault
    /// in it must not raise.
    pub fn is_own_for(&self, view: &CallerView, action: Action, member: Result<Option<Member>>) -> bool {
        let own = member.ok().flatten().filter(|member| own_names(view, self).contains(&member.agent));
        let scope = own.and_then(|member| nearest_scope(&view.store, &self.membership, &member));
        view.logged_in().zip(scope).is_some_and(|(caller, scope)| {
            // A lens narrows reads to scopes that the caller may read, and a deleted scope hides all its rows.
            let is_shown =
                || caller.reach(&view.store).lens().is_none() && Lineage::of(&view.store, scope.id).is_live();
            caller.key_allows(&view.store, action.verb(), scope.id) && (action != Action::Read || is_shown())
        })
    }
}

fn is_own_membership(view: PolicyView, action: Action, ObjectId(oid): ObjectId, Rest(values): Rest) -> Result<bool> {
    let Some((_, table)) = catalogue::open_protected(oid) else { return Ok(false) };
    Ok(table.synced.iter().any(|synced| synced.is_own_for(&view.0, action, synced.member_of(&values))))
}

/// Every value that the column of the agent's name can have in a row of the caller's.
fn own_member_values(_: ForPlanner, view: CallerView, _: Action, ObjectId(oid): ObjectId) -> Result<IndexValues> {
    let Some(synced) = catalogue::open_protected(oid).and_then(|(_, table)| table.synced.clone()) else {
        return Ok(IndexValues(Vec::new()));
    };
    Ok(IndexValues(own_names(&view, &synced).iter().filter_map(|name| synced.membership.value_in(name)).collect()))
}
