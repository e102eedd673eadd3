//! Asking about the place layer, from a policy or from a query. NULL never allows.

use uuid::Uuid;

use crate::model::facts::error::{Result, invalid};
use crate::model::facts::names::Reference;
use crate::model::facts::verbs::{Action, Mode, Verbs};
use crate::model::place::groups::find_agent;
use crate::model::place::reach::Reach;
use crate::model::rule::refusal::out_of_scope;
use crate::pg::fmgr::call::{PolicyView, export};
use crate::pg::fmgr::results::{ForAllRows, Verdict};
use crate::pg::session::view::CallerView;
use crate::pg::values::value::IsStored;

export!(can, require, agent_effective_mode, agent_has_mode, holds, reads_tree_row, in_context, reachable);

const DENIED: Verdict = Verdict { allowed: false, region: None };

fn can(view: CallerView, verb: Option<Verbs>, scope: Option<Reference>) -> Result<Verdict> {
    let (Some(caller), Some(verb), Some(scope)) = (view.logged_in(), verb, scope) else { return Ok(DENIED) };
    Ok(verdict(&view, verb, caller.deciding_scope(&view.store, &scope)?))
}

fn verdict(view: &CallerView, need: Verbs, scope: Option<Uuid>) -> Verdict {
    let (Some(caller), Some(scope)) = (view.logged_in(), scope) else { return DENIED };
    let reach = caller.reach(&view.store);
    Verdict { allowed: reach.allows(&view.store, need, scope), region: reach.loaded_region(need) }
}

fn require(view: CallerView, verb: Option<Verbs>, scope: Option<Reference>) -> Result<()> {
    view.require_login()?;
    let needed = verb.ok_or_else(|| invalid("the argument verb cannot be NULL"))?;
    if can(view, verb, scope)?.allowed { Ok(()) } else { Err(out_of_scope(needed)) }
}

/// `None` where the caller may not ask.
fn effective(view: &CallerView, agent: Option<Reference>, scope: Option<Reference>) -> Result<Option<Verbs>> {
    let (Some(caller), Some(agent), Some(scope)) = (view.any_caller(), agent, scope) else { return Ok(None) };
    let store = &view.store;
    let scope = caller.deciding_scope(store, &scope)?.filter(|scope| caller.reach(store).sees(store, *scope));
    let Some(scope) = scope else { return Ok(None) };
    let is_caller = |id| caller.agent_id() == Some(id);
    if agent.id().is_some_and(is_caller) {
        return Ok(Some(caller.reach(store).held(store, scope)));
    }
    Ok(find_agent(store, caller.context, &agent).and_then(|agent| {
        if is_caller(agent.id) {
            return Some(caller.reach(store).held(store, scope));
        }
        caller.manages(store, scope).then(|| Reach::of(store, &agent).held(store, scope))
    }))
}

fn agent_effective_mode(view: CallerView, agent: Option<Reference>, scope: Option<Reference>) -> Result<Mode> {
    Ok(effective(&view, agent, scope)?.unwrap_or_default().mode())
}

fn agent_has_mode(
    view: CallerView,
    agent: Option<Reference>,
    scope: Option<Reference>,
    mode: Option<Mode>,
) -> Result<bool> {
    Ok(effective(&view, agent, scope)?.zip(mode).is_some_and(|(held, mode)| held.contains(mode.verbs())))
}

/// Like `can`, for the bits of a mode.
fn holds(view: CallerView, mode: String, scope: Option<Uuid>) -> Result<Verdict> {
    Ok(verdict(&view, Verbs::parse_need(&mode)?, scope))
}

/// RETURNING checks a new row of a tree table before it has a scope, so its parent answers for it.
///
/// A parent that the caller does not see may be another new row of the same statement, so it passes here. If it is not,
/// the table's trigger refuses the insert.
fn reads_tree_row(
    view: CallerView,
    mode: String,
    id: Option<Uuid>,
    parent: Option<Uuid>,
    stored: IsStored,
) -> Result<Verdict> {
    let need = Verbs::parse_need(&mode)?;
    let own = verdict(&view, need, id);
    let (IsStored(false), Some(caller)) = (stored, view.logged_in()) else { return Ok(own) };
    let (store, reach) = (&view.store, caller.reach(&view.store));
    match parent.filter(|parent| *parent != caller.context && reach.sees(store, *parent)) {
        _ if own.allowed => {}
        Some(parent) if reach.allows(store, need, parent) => {}
        None if reach.limits().verbs.contains(need) => {}
        // PostgreSQL would raise for a new row too, but without saying why.
        _ => {
            caller.require_may_create_under(store, Verbs::W, parent.unwrap_or(caller.context))?;
            return Err(out_of_scope(need));
        }
    }
    Ok(Verdict { allowed: true, region: None })
}

fn in_context(PolicyView(view): PolicyView, action: Action, context: Uuid) -> Result<ForAllRows> {
    Ok(ForAllRows(view.logged_in().is_some_and(|caller| caller.allows_unscoped(&view.store, action, context))))
}

/// The values of the index condition that the planner derives from `can` and `holds`.
fn reachable(view: CallerView, need: String) -> Result<Vec<Uuid>> {
    let need = Verbs::parse_need(&need)?;
    let region = view.logged_in().map(|caller| caller.reach(&view.store).region(&view.store, need));
    let mut scopes: Vec<Uuid> = region.unwrap_or_default().iter().copied().collect();
    // The index scan sorts them again, which is quick once they are in order.
    scopes.sort_unstable();
    Ok(scopes)
}
