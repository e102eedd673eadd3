//! Roles, elevations and tools: giving capabilities to agents, and asking about the caller's.

use crate::api::act::{Act, Manager};
use crate::api::log::Entry;
use crate::model::caller::addressed_context;
use crate::model::capabilities::catalogue::Catalogue;
use crate::model::capabilities::held::{self, Held};
use crate::model::capabilities::tools;
use crate::model::facts::definitions::{Elevation, Section};
use crate::model::facts::error::{Code, Result, invalid, not_found, quoted};
use crate::model::facts::names::Reference;
use crate::model::facts::store::{self, Store};
use crate::model::facts::time::{Instant, MICROS_PER_SECOND, Span};
use crate::model::facts::verbs::Action;
use crate::model::identity::proof::Identity;
use crate::pg::fmgr::call::{PolicyView, Table, export};
use crate::pg::fmgr::results::ForAllRows;
use crate::pg::session::settings;
use crate::pg::session::view::CallerView;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::writes;
use crate::pg::values::value::iso_time;

export!(assign_role, unassign_role, elevate, end_elevation);
export!(has_scope, list_has_scope, require_scope, granted_scopes, capable);
export!(tool_capability, allowed_tools, require_tool);

fn assign_role(Manager(act): Manager, agent: Reference, role: String) -> Result<()> {
    set_assigned(act, &agent, &role, true)
}

fn unassign_role(Manager(act): Manager, agent: Reference, role: String) -> Result<()> {
    set_assigned(act, &agent, &role, false)
}

fn set_assigned(mut act: Act, agent: &Reference, role: &str, assigned: bool) -> Result<()> {
    ContextLock::Definitions.share(act.context());
    act.refresh()?;
    let agent = act.agent(agent)?.id;
    act.store.definition(act.context(), Section::Roles, role).ok_or_else(|| not_found("role", role))?;
    if writes::agents::set_assigned(agent, role, assigned) {
        act.log(Entry::new(if assigned { "assign_role" } else { "unassign_role" }).about(agent).with("role", role));
    }
    Ok(())
}

fn elevation(act: &Act, name: &str) -> Result<Elevation> {
    store::read(&act.store, act.context(), Section::Elevations, name).ok_or_else(|| not_found("elevation", name))
}

/// An elevation is the key's. A sub-agent would change what the key and its other tokens hold, and past its own life.
fn elevation_holder(act: &Act) -> Result<&Identity> {
    let identity = act.caller.require_identity()?;
    if identity.is_sub_agent() {
        return Err(Code::WrongKeyKind
            .error("a sub-agent's token cannot start or end an elevation")
            .hint("Do it with the key. Its tokens share its elevations."));
    }
    Ok(identity)
}

fn elevate(act: Act, name: String, ttl: Option<Span>) -> Result<Instant> {
    let (identity, elevation) = (elevation_holder(&act)?, elevation(&act, &name)?);
    if !elevation.is_open_to(&held::roles_of(&act.store, act.caller.reach(&act.store).subjects())) {
        let refusal = Code::Forbidden.error(format!("the elevation {} is for other roles", quoted(&name)));
        return Err(refusal.with("required_roles", &elevation.roles));
    }
    let max_ttl = Span((elevation.max_ttl_seconds * MICROS_PER_SECOND as f64).round() as i64);
    let ttl = ttl.unwrap_or(max_ttl);
    if ttl <= Span(0) || ttl > max_ttl {
        let most = elevation.max_ttl_seconds;
        return Err(invalid(format!("this elevation lasts for more than 0 and at most {most} seconds")));
    }
    let (agent, expires_at) = (identity.agent.id, act.store.clock().now().after(ttl));
    writes::agents::elevate(identity, &name, expires_at);
    act.log(Entry::new("elevate").about(agent).with("name", &name).with("expires_at", iso_time(expires_at)));
    Ok(expires_at)
}

fn end_elevation(act: Act, name: String) -> Result<()> {
    let identity = elevation_holder(&act)?;
    elevation(&act, &name)?;
    if writes::agents::end_elevation(identity, &name) {
        act.log(Entry::new("end_elevation").about(identity.agent.id).with("name", &name));
    }
    Ok(())
}

/// An operator with no identity holds nothing, but has its context's catalogue.
fn held(view: &CallerView) -> Option<&Held> {
    view.any_caller().map(|caller| caller.capabilities(&view.store))
}

fn has_scope(view: CallerView, capability: Option<String>) -> Result<bool> {
    Ok(held(&view).zip(capability).is_some_and(|(held, capability)| held.has(&capability)))
}

fn list_has_scope(view: CallerView, granted: Option<Vec<Option<String>>>, capability: Option<String>) -> Result<bool> {
    let (Some(granted), Some(capability)) = (granted, capability) else { return Ok(false) };
    let of_addressed_context =
        || Some(Catalogue::of(&view.store, addressed_context(&view.store, &settings::connection()).ok()?));
    let catalogue = held(&view).map(|held| held.catalogue.clone()).or_else(of_addressed_context).unwrap_or_default();
    let granted: Vec<String> = granted.into_iter().map(Option::unwrap_or_default).collect();
    Ok(catalogue.satisfies(&catalogue.expand_stored(&granted), &capability))
}

fn require_scope(view: CallerView, capability: Option<String>) -> Result<()> {
    view.require_login()?.capabilities(&view.store).require(&capability.unwrap_or_default())
}

fn granted_scopes(view: CallerView) -> Result<Vec<String>> {
    Ok(held(&view).map(|held| held.granted.iter().cloned().collect()).unwrap_or_default())
}

fn capable(PolicyView(view): PolicyView, action: Action, resource: String) -> Result<ForAllRows> {
    Ok(ForAllRows(held(&view).is_some_and(|held| held.allows(&resource, action))))
}

fn capability_of_tool(view: &CallerView, name: &str) -> Option<String> {
    let caller = view.any_caller()?;
    tools::capability(&view.store, caller.context, &caller.capabilities(&view.store).catalogue, name)
}

fn tool_capability(view: CallerView, name: Option<String>) -> Result<Option<String>> {
    Ok(name.and_then(|name| capability_of_tool(&view, &name)))
}

fn allowed_tools(view: CallerView, names: Option<Vec<Option<String>>>, table: Table) -> Result<Table> {
    let Some(caller) = view.logged_in() else { return Ok(table) };
    let names: Vec<String> = match names {
        Some(names) => names.into_iter().flatten().collect(),
        None => view.store.definitions(caller.context, Section::Tools).map(|(name, _)| name).collect(),
    };
    let is_allowed = |name: &String| {
        capability_of_tool(&view, name).is_some_and(|needed| caller.capabilities(&view.store).has(&needed))
    };
    Ok(table.with_column(names.into_iter().filter(is_allowed)))
}

fn require_tool(view: CallerView, name: Option<String>) -> Result<()> {
    let (held, name) = (view.require_login()?.capabilities(&view.store), name.unwrap_or_default());
    let needed = capability_of_tool(&view, &name).ok_or_else(|| {
        Code::Forbidden
            .error(format!("the tool {} has no capability, so nobody may use it", quoted(&name)))
            .hint("Give it one with ambit.define_tool().")
    })?;
    held.require(&needed)
}
