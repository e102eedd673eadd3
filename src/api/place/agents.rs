//! Agents: people, bots and groups.

use uuid::Uuid;

use super::grants;
use crate::api::act::{Act, Manager, Purpose, latest};
use crate::api::log::Entry;
use crate::model::facts::error::{Error, Result, invalid, not_found, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{Agent, AgentKind, ContextId, Grant};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::guards::admins;
use crate::model::guards::ceiling::{Ceiling, Change};
use crate::model::identity::claim_mapping;
use crate::model::place::groups;
use crate::model::tables::membership;
use crate::pg::fmgr::call::{PolicyView, export};
use crate::pg::session::view::CallerView;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};

export!(create_agent, create_bot, disable_agent, enable_agent, delete_agent, add_member, remove_member);
export!(caller_is_manager, sees_agent, visible_agents, name_of_agent);

pub fn new_agent(context: ContextId, name: String, kind: AgentKind, id: Option<Uuid>) -> Agent {
    let id = id.unwrap_or_else(Uuid::new_v4);
    Agent { id, context, name: names::composed(&name), kind, enabled: true, deleted: false, author: None, house: None }
}

/// Stores an agent, unless the same one exists. Returns its id, and whether it is new.
pub fn insert(agent: &Agent) -> Result<(Uuid, bool)> {
    names::check("agent name", &agent.name)?;
    // An argument may be a name or an id, so neither may pass for another agent's.
    let is_free = |text: &str| groups::find_agent(&latest(), agent.context, &Reference::Text(text.into())).is_none();
    if is_free(&agent.name) && is_free(&agent.id.to_string()) && !agent.id.is_nil() && writes::agents::insert(agent) {
        return Ok((agent.id, true));
    }
    let same = |other: &Agent| {
        !other.deleted && (other.kind, other.author, other.house) == (agent.kind, agent.author, agent.house)
    };
    let stored = groups::agent_called(&latest(), agent.context, &agent.name).filter(same);
    Ok((stored.ok_or_else(|| taken(&agent.name))?.id, false))
}

fn taken(name: &str) -> Error {
    invalid(format!("the name {} or the id is taken", quoted(name)))
        .hint("Only ambit.erase_agent() frees an agent's name and id.")
}

fn create_agent(Manager(act): Manager, name: String, kind: AgentKind, id: Option<Uuid>) -> Result<Uuid> {
    let agent = new_agent(act.context(), name, kind, id);
    let (stored_id, created) = insert(&agent)?;
    if id.is_some_and(|id| id != stored_id) {
        return Err(taken(&agent.name));
    }
    if created {
        act.log(Entry::new("create_agent").about(stored_id).with("kind", kind));
    }
    Ok(stored_id)
}

fn create_bot(mut act: Act, name: String, house: Reference) -> Result<Uuid> {
    let id = act.scope(&house)?.id;
    act.lock_houses(Purpose::Change, &[id])?;
    act.caller.require_held(&act.store, Verbs::RW, id)?;
    if act.scope(&Reference::Id(id))?.parent != Some(act.context()) {
        return Err(invalid(format!("{} is not a house", quoted(&house.to_string())))
            .hint("A house is a scope directly under the root."));
    }
    if !act.caller.is_manager() {
        let prefixes = providers_prefixes(&act);
        for form in names::other_forms(&name).iter().chain([&name]) {
            membership::check_is_no_members_name(&act.store, act.context(), form)?;
            claim_mapping::check_is_no_external_name(&prefixes, form)?;
        }
    }
    let (bot, author) = (new_agent(act.context(), name, AgentKind::Bot, None), act.caller.agent_id());
    let (bot_id, created) = insert(&Agent { author, house: Some(id), ..bot })?;
    if created {
        act.log(Entry::new("create_bot").about(bot_id).on(id));
        let change = Change::from(Grant::of_mode(bot_id, id, Verbs::RW.mode()));
        Ceiling { store: &act.store, actor: &act.caller.lasting_reach(&act.store) }
            .check_grants(&act.store, &[change])?;
        grants::write(&act, change, author)?;
    }
    Ok(bot_id)
}

/// Of the names that issuers and gateways give to agents and groups.
fn providers_prefixes(act: &Act) -> Vec<String> {
    let query = "SELECT to_json(prefix) FROM ambit._trusted_roles, unnest(ARRAY[agent_prefix, group_prefix]) prefix
                 WHERE context_id = $1 AND prefix IS NOT NULL";
    let of_gateways = if V0_2.is_installed() { sql::query(query, &[&act.context()]) } else { Vec::new() };
    let of_issuers = act.store.issuers_of(act.context()).map(|issuer| issuer.names);
    of_issuers.flat_map(|names| [names.agent_prefix, names.group_prefix]).flatten().chain(of_gateways).collect()
}

fn disable_agent(Manager(act): Manager, agent: Reference) -> Result<()> {
    set_enabled(&act, &agent, false)
}

fn enable_agent(Manager(act): Manager, agent: Reference) -> Result<()> {
    set_enabled(&act, &agent, true)
}

fn set_enabled(act: &Act, agent: &Reference, enabled: bool) -> Result<()> {
    let agent = act.agent(agent)?;
    groups::check_is_not_everyone(&agent)?;
    if writes::agents::set_enabled(agent.id, enabled) {
        act.log(Entry::new(if enabled { "enable_agent" } else { "disable_agent" }).about(agent.id));
    }
    Ok(())
}

fn delete_agent(Manager(mut act): Manager, agent: Reference) -> Result<()> {
    let agent = lock_for_deletion(&mut act, &agent)?;
    delete(&act, &agent)
}

/// The agent may be deleted already.
pub fn lock_for_deletion(act: &mut Act, agent: &Reference) -> Result<Agent> {
    act.lock_context(ContextLock::Admins)?;
    let agent =
        groups::find_agent(&act.store, act.context(), agent).ok_or_else(|| not_found("agent", &agent.to_string()))?;
    groups::check_is_not_everyone(&agent).map(|()| agent)
}

/// The last-admin guard judges everything that has changed since `lock_for_deletion`.
pub fn delete(act: &Act, agent: &Agent) -> Result<()> {
    if agent.deleted {
        return Ok(());
    }
    writes::agents::delete(agent.id);
    check_admins_remain(act, agent)?;
    act.log(Entry::new("delete_agent").about(agent.id));
    Ok(())
}

/// After a change that leaves an agent's grants, and its groups', counting for fewer people.
fn check_admins_remain(act: &Act, agent: &Agent) -> Result<()> {
    let subjects = groups::subjects(&act.store, agent, None);
    act.keep_admins(admins::check_subjects(&act.store, &latest(), &subjects))
}

fn add_member(Manager(mut act): Manager, group: Reference, member: Reference) -> Result<()> {
    ContextLock::Admins.share(act.context());
    if act.agent(&member)?.kind == AgentKind::Group {
        ContextLock::GroupNesting.take(act.context());
    }
    act.refresh()?;
    let (group, member) = (act.agent(&group)?, act.agent(&member)?);
    groups::check_is_editable_group(&group)?;
    groups::check_is_not_everyone(&member)?;
    if member.kind == AgentKind::Group {
        groups::check_nesting(&act.store, &group, &member)?;
    }
    if writes::agents::add_member(group.id, member.id) {
        act.log(Entry::new("add_member").about(member.id).with("group", &group.name));
    }
    Ok(())
}

fn remove_member(Manager(mut act): Manager, group: Reference, member: Reference) -> Result<()> {
    act.lock_context(ContextLock::Admins)?;
    let (group, member) = (act.agent(&group)?, act.agent(&member)?);
    groups::check_is_editable_group(&group)?;
    if writes::agents::remove_member(group.id, member.id) {
        check_admins_remain(&act, &group)?;
        act.log(Entry::new("remove_member").about(member.id).with("group", &group.name));
    }
    Ok(())
}

fn caller_is_manager(PolicyView(view): PolicyView) -> Result<bool> {
    Ok(view.any_caller().is_some_and(|caller| caller.is_manager()))
}

fn visible_agent(view: &CallerView, id: Uuid) -> Option<Agent> {
    view.store.agent(id).filter(|agent| view.any_caller().is_some_and(|caller| caller.sees_agent(&view.store, agent)))
}

fn sees_agent(PolicyView(view): PolicyView, id: Uuid) -> Result<bool> {
    Ok(visible_agent(&view, id).is_some())
}

/// The values of the index condition that the planner derives from `sees_agent`.
fn visible_agents(view: CallerView) -> Result<Vec<Uuid>> {
    let Some(caller) = view.any_caller() else { return Ok(Vec::new()) };
    let visible = view.store.agents_of(caller.context).filter(|agent| caller.sees_agent(&view.store, agent));
    Ok(visible.map(|agent| agent.id).collect())
}

fn name_of_agent(view: CallerView, id: Uuid) -> Result<Option<String>> {
    Ok(visible_agent(&view, id).map(|agent| agent.name))
}
