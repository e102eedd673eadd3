//! Plain DML on `ambit.permissions`: its policies' predicates and its triggers.

use uuid::Uuid;

use super::grants;
use crate::api::act::{self, Act, Rights, latest};
use crate::api::log;
use crate::model::caller::Caller;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::names::Reference;
use crate::model::facts::records::Grant;
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::model::guards::ceiling::Change;
use crate::pg::fmgr::call::{PolicyView, export};
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::view::CallerView;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::batch;
use crate::pg::values::tuple::Tuple;

export!(manages, is_own_grant, managed_scopes, own_ids, before_permission, after_permission);

const AGENT: i16 = 1;
const SCOPE: i16 = 2;
const MODE: i16 = 3;
const VERBS: i16 = 4;
const GRANTOR: i16 = 5;
const EXPIRES_AT: i16 = 6;

fn manages(PolicyView(view): PolicyView, scope: Option<Uuid>) -> Result<bool> {
    Ok(view.any_caller().zip(scope).is_some_and(|(caller, scope)| caller.manages(&view.store, scope)))
}

fn is_own_grant(PolicyView(view): PolicyView, agent: Uuid, scope: Uuid) -> Result<bool> {
    let is_own = |caller: &Caller| caller.agent_id() == Some(agent) && caller.floor_reaches(&view.store, scope);
    // Anybody can call this with any scope's id, and could learn whether a hidden scope lies in its key's floor. So the
    // answer is true only where the grant exists.
    Ok(view.logged_in().is_some_and(is_own) && view.store.grant(agent, scope).is_some())
}

/// The values of the index condition that the planner derives from `manages`.
fn managed_scopes(view: CallerView) -> Result<Vec<Uuid>> {
    Ok(match view.any_caller() {
        Some(caller) if caller.governs(&view.store, caller.context) => view.store.scopes_of(caller.context).collect(),
        Some(caller) => caller.reach(&view.store).region(&view.store, Verbs::GRANT_MANAGE).iter().copied().collect(),
        None => Vec::new(),
    })
}

/// The same for `is_own_grant`.
fn own_ids(view: CallerView) -> Result<Vec<Uuid>> {
    Ok(view.identity().map(|identity| identity.agent.id).into_iter().collect())
}

/// A function in RETURNING runs before AFTER triggers, so it could use a forbidden grant and leak what it read. The
/// ceiling is therefore checked here, before the row exists.
fn before_permission(mut trigger: Trigger) -> Result<Trigger> {
    let Some((mut act, changes)) = client_changes(&trigger)? else { return Ok(trigger) };
    act.lock_managed(&Vec::from_iter(changes.iter().map(|change| change.scope)))?;
    changes.iter().try_for_each(|change| grants::require_not_synced(*change))?;

    let current = latest();
    if let (Some(new), Some(grant)) = (&mut trigger.new, changes.iter().find_map(|change| change.grant)) {
        act.caller.agent(&current, &Reference::Id(grant.agent))?;
        if grant.mode.is_none() && grant.verbs.is_empty() {
            return Err(invalid("a permission needs a mode or some verbs").hint("Delete the row to revoke it."));
        }
        new.set(VERBS, Some(&format!("{{{}}}", grant.verbs.names().join(","))));
        new.set(GRANTOR, act.caller.agent_id().map(|id| id.to_string()).as_deref());
        if grant.expires_at == Instant::NEVER {
            new.set(EXPIRES_AT, None);
        }
    }
    act.ceiling().check_grants(&current, &changes)?;
    changes.iter().for_each(|change| batch::add(change.agent, change.scope, current.grant(change.agent, change.scope)));
    Ok(trigger)
}

/// The last-admin guard looks at the whole statement, so that one statement can hand a scope over.
fn after_permission(trigger: Trigger) -> Result<Trigger> {
    if !WriteOrigin::current().is_internal {
        act::settle_batch()?;
    }
    if let Some((act, changes)) = client_changes(&trigger)? {
        changes.into_iter().for_each(|change| grants::log(&act, change));
    }
    Ok(trigger)
}

/// `None` for Ambit's own writes, which have been checked, and for replayed rows, which were.
fn client_changes(trigger: &Trigger) -> Result<Option<(Act, Vec<Change>)>> {
    let origin = WriteOrigin::current();
    if origin.is_internal || origin.is_subscriber || (trigger.old.is_none() && origin.restores_grant()) {
        return Ok(None);
    }
    let [old, new] = [&trigger.old, &trigger.new].map(|tuple| tuple.as_ref().map(grant_in).transpose());
    let (old, new) = (old?, new?);
    let vacated = old.filter(|old| new.is_none_or(|new| (new.agent, new.scope) != (old.agent, old.scope)));
    let removal = vacated.map(|old| Change { grant: None, ..old.into() });
    let act = Act::on_row(&trigger.table, Rights::BeforeBatch, old.or(new).map(|grant| grant.scope))?;
    log::require_same_writer(act.caller.identity.as_ref())?;
    Ok(Some((act, removal.into_iter().chain(new.map(Change::from)).collect())))
}

fn grant_in(tuple: &Tuple) -> Result<Grant> {
    let agent = tuple.column(AGENT).get::<Option<Uuid>>()?.ok_or_else(|| invalid("agent_id cannot be NULL"))?;
    Ok(Grant {
        agent,
        // NULL is what `scope_id()` gives for a hidden scope, so it is refused like one.
        scope: tuple.column(SCOPE).get::<Option<Uuid>>()?.unwrap_or_default(),
        mode: tuple.column(MODE).get()?,
        verbs: tuple.column(VERBS).get::<Option<Verbs>>()?.unwrap_or_default(),
        expires_at: tuple.column(EXPIRES_AT).get::<Option<Instant>>()?.unwrap_or(Instant::NEVER),
    })
}
