//! The grants that membership tables give. `ambit._synced_grants` counts the rows behind each.
//!
//! A count is filed under the path that its rows spell, and names the scope that this was. So a row takes back
//! what it gave, whatever has become of the path since.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::tenants::{self, Tenant};
use super::{departures, overtaken};
use crate::api::act::{Act, Purpose, latest};
use crate::api::log::Entry;
use crate::api::place::{agents, grants, scopes};
use crate::api::tables::placement::tree::rows_to_scopes;
use crate::model::caller::lacks;
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::path::Path;
use crate::model::facts::records::{Agent, AgentKind, Grant, Scope};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::{Mode, Verbs};
use crate::model::guards::admins;
use crate::model::guards::ceiling::Change;
use crate::model::identity::secret;
use crate::model::place::groups;
use crate::model::place::tree::{self, Lineage};
use crate::model::tables::membership::{Member, Membership};
use crate::pg::store::writes::grants::Counted;
use crate::pg::store::{batch, writes};

/// An agent and a scope.
type Pair = (Uuid, Uuid);

fn agent_of(store: &dyn Store, membership: &Membership, member: &Member) -> Option<Agent> {
    groups::find_agent(store, membership.context, &Reference::Text(member.agent.clone()))
}

/// The member's scope or, if that is missing, the deepest on its path.
pub fn nearest_scope(store: &dyn Store, membership: &Membership, member: &Member) -> Option<Scope> {
    match membership.names_scope_by_id() {
        true => store.scope(names::as_id(&member.scope)?).filter(|scope| scope.context == membership.context),
        false => Some(tree::descend(store, membership.context, &Path::parse(&member.scope).ok()?).0),
    }
}

/// Follows one row's change, as the caller's act.
pub fn change(
    act: &mut Act,
    table: u32,
    membership: &Membership,
    old: Option<&Member>,
    new: Option<&Member>,
) -> Result<()> {
    let store = latest();
    let near = |member| nearest_scope(&store, membership, member).map(|scope| scope.id);
    act.lock_houses(Purpose::Change, &old.into_iter().chain(new).filter_map(near).collect::<Vec<_>>())?;
    let id_of = |member| agent_of(&store, membership, member).map(|agent| agent.id);
    let new = new.filter(|new| !overtaken::take(membership.source, new, || id_of(*new)));
    let removed = old.and_then(|old| count_out(membership, old));
    if let Some(old) = old.filter(|old| old.mode.is_some() && removed.is_none()) {
        overtaken::note(membership.source, old, id_of(old));
    }
    let added = new.map(|new| count_in(act, membership, new)).transpose()?.unwrap_or_default();
    let pairs: BTreeSet<Pair> = removed.iter().chain(&added).copied().collect();
    if act.caller.identity.is_none() {
        pairs.into_iter().for_each(|pair| write(act, summed(membership, pair)));
        return Ok(());
    }
    act.lock_houses(Purpose::Change, &pairs.iter().map(|(_, scope)| *scope).collect::<Vec<_>>())?;
    let mut departing = None;
    if let Some(pair @ (_, scope)) = removed.filter(|(_, scope)| new.is_none() && tenants::may_delete(act, *scope)) {
        match Tenant::of(scope, table) {
            Some(tenant) if tenant.has_lost_row() => tenant.delete(act)?,
            tenant => departing = tenant.filter(Tenant::has_row).map(|_| pair),
        }
    }
    let (before, changes) = (latest(), pairs.iter().map(|pair| summed(membership, *pair)).collect::<Vec<_>>());
    act.ceiling().check_grants(&before, &changes)?;
    // The member's other rows may give as much today, but this one stays when they go.
    if let Some(&(agent, scope)) = added.last() {
        let replaced = verbs_of(old.filter(|_| removed == Some((agent, scope))));
        act.ceiling().check_share(&before, agent, scope, replaced, verbs_of(new))?;
    }
    // A row that gives nothing today may be trusted by the application, or by a later list of modes.
    let idle = |member| {
        let member = Option::filter(member, |member: &&Member| member.mode.is_none())?;
        let agent = agent_of(&store, membership, member).filter(can_be_member);
        Some((agent.map_or(Uuid::nil(), |agent| agent.id), near(member).unwrap_or(act.context())))
    };
    removed.into_iter().chain(idle(old)).try_for_each(|pair| require_may_remove(act, pair))?;
    added.iter().chain(&idle(new)).try_for_each(|(_, scope)| act.caller.require_manages(&act.store, *scope))?;

    for change in changes {
        batch::add(change.agent, change.scope, before.grant(change.agent, change.scope));
        write(act, change);
    }
    if let Some((agent, scope)) = departing {
        let is_needed =
            act.caller.agent_id() == Some(agent) || admins::check_grant(&before, &latest(), agent, scope).is_err();
        departures::begin(act, membership.source, (agent, scope), verbs_of(old.filter(|_| is_needed)));
    }
    Ok(())
}

fn verbs_of(member: Option<&Member>) -> Verbs {
    member.and_then(|member| Mode::from_number(member.mode?.into()).ok()).map_or(Verbs::NONE, Mode::verbs)
}

/// Any agent can give a bot the name that a future member will have.
pub fn can_be_member(agent: &Agent) -> bool {
    agent.id != agent.context && agent.author.is_none()
}

/// An operator's act, under a lock on the whole context.
pub fn replace_all(act: &mut Act, membership: &Membership, members: &[Member]) -> Result<()> {
    let mut pairs = BTreeSet::from_iter(writes::grants::delete_counts(membership.source));
    for member in members {
        pairs.extend(count_in(act, membership, member)?);
    }
    pairs.into_iter().for_each(|pair| write(act, summed(membership, pair)));
    Ok(())
}

fn require_may_remove(act: &Act, (agent, scope): Pair) -> Result<()> {
    let (caller, store) = (&act.caller, &act.store);
    let is_leaving = caller.agent_id() == Some(agent) && caller.key_allows(store, Verbs::MEMORY_FORGET, scope);
    if is_leaving || tenants::may_clear_deleted(act, scope) { Ok(()) } else { caller.require_manages(store, scope) }
}

fn counted(membership: &Membership, member: &Member, agent: Uuid, mode: i32) -> Counted {
    Counted { source: membership.source, agent, place: secret::fingerprint(&member.scope), mode }
}

fn count_out(membership: &Membership, member: &Member) -> Option<Pair> {
    let (agent, mode) = (agent_of(&latest(), membership, member)?.id, member.mode?);
    Some((agent, writes::grants::count_out(&counted(membership, member, agent, mode))?))
}

/// Makes the agent and the scope if they are missing. Returns the grants that it may have changed, the row's own last.
fn count_in(act: &mut Act, membership: &Membership, member: &Member) -> Result<Vec<Pair>> {
    let Some(mode) = member.mode else { return Ok(Vec::new()) };
    let (scope, agent) = (make_scope(act, membership, member)?, make_agent(act, membership, member)?);
    let Some((scope, agent)) = scope.zip(agent) else { return Ok(Vec::new()) };
    let former = writes::grants::count_in(&counted(membership, member, agent, mode), scope);
    Ok(former.into_iter().chain([scope]).map(|scope| (agent, scope)).collect())
}

/// `None` where a deleted scope is in the way, which only a manager may pass over.
fn make_scope(act: &mut Act, membership: &Membership, member: &Member) -> Result<Option<Uuid>> {
    let scope = match names::as_id(&member.scope).filter(|_| membership.names_scope_by_id()) {
        Some(id) => {
            if latest().scope(id).is_none() {
                rows_to_scopes::make_early(id, &mut Vec::new())?;
            }
            nearest_scope(&latest(), membership, member).filter(|scope| !scope.is_root())
        }
        None => {
            let path = Path::parse(&member.scope)?;
            let scope = scopes::make_path(act, &path, |act, above| act.caller.require_manages(&act.store, above))?;
            Some(scope).filter(|scope| Lineage::of(&latest(), scope.id).levels() == path.segments().len())
        }
    };
    if scope.is_some() || act.caller.is_manager() {
        Ok(scope.map(|scope| scope.id))
    } else {
        Err(lacks(Verbs::GRANT_MANAGE))
    }
}

/// `None` for an agent that has been deleted.
fn make_agent(act: &Act, membership: &Membership, member: &Member) -> Result<Option<Uuid>> {
    let Some(agent) = agent_of(&latest(), membership, member) else {
        let (id, is_new) =
            agents::insert(&agents::new_agent(membership.context, member.agent.clone(), AgentKind::Human, None))?;
        if is_new {
            act.log(Entry::new("create_agent").about(id).with("kind", AgentKind::Human));
        }
        return Ok(Some(id));
    };
    if !agent.deleted && !can_be_member(&agent) {
        let name = quoted(&member.agent);
        let fault = format!("{name} is everybody or a bot that an agent made, and no row can make it a member");
        return Err(invalid(fault).hint("Grant to it with ambit.grant_mode(), or give members other names."));
    }
    Ok((!agent.deleted).then_some(agent.id))
}

/// What all rows for an agent and a scope add up to.
fn summed(membership: &Membership, (agent, scope): Pair) -> Change {
    let is_synced = |(source, _): &(Uuid, i32)| *source == membership.source || grants::synced_table(*source).is_some();
    let modes = writes::grants::counted_modes(agent, scope).into_iter().filter(is_synced).map(|(_, mode)| mode);
    let mode = modes.reduce(|all, mode| all | mode).and_then(|mode| Mode::from_number(mode.into()).ok());
    Change { agent, scope, grant: mode.map(|mode| Grant::of_mode(agent, scope, mode)) }
}

/// The log follows the rows, and leaves out what a departure keeps.
fn write(act: &Act, change: Change) {
    let kept = departures::kept_verbs(change.agent, change.scope);
    if grants::store(change, act.caller.agent_id()) {
        grants::log(act, change);
    }
    departures::keep(act, (change.agent, change.scope), kept);
}
