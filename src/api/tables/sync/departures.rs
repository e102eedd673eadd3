//! Members that go before their tenant does.
//!
//! An ORM deletes a team's members first, then its other rows, and last the team. For that to work, whoever may delete
//! the team keeps its own access until the transaction ends, and so does the last admin. The commit then deletes the
//! scope if the team is gone, and takes the access away under the last-admin guard.
//!
//! A departure is an entry of `ambit._synced_grants` that counts no row, and whose deferred trigger ends it. So it
//! follows savepoints, and no commit leaves one. What it keeps are the grant's `verbs`, which a row never sets. Verbs
//! only add, so taking them away later gives nobody anything, and needs no ceiling.

use uuid::Uuid;

use super::tenants::{self, Tenant};
use crate::api::act::{self, Act, latest};
use crate::api::place::grants;
use crate::model::facts::error::Result;
use crate::model::facts::records::Grant;
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::model::guards::ceiling::Change;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::{batch, sql, writes};

export!(end_departure);

const SOURCE: i16 = 1;
const AGENT: i16 = 2;
const SCOPE: i16 = 5;

/// Notes that an agent with `scope:delete` has removed a member of a tenant, whose grant keeps `verbs` for now.
pub fn begin(act: &Act, source: Uuid, (agent, scope): (Uuid, Uuid), verbs: Verbs) {
    keep(act, (agent, scope), verbs);
    // With nothing to keep, the entry only has the commit look for the tenant's row, and is about no agent.
    let agent = if verbs.is_empty() { Uuid::nil() } else { agent };
    writes::grants::insert_departure(source, agent, scope);
}

/// Adds verbs to an agent's grant, or makes one of them alone.
pub fn keep(act: &Act, (agent, scope): (Uuid, Uuid), verbs: Verbs) {
    if !verbs.is_empty() {
        let blank = Grant { agent, scope, mode: None, verbs: Verbs::NONE, expires_at: Instant::NEVER };
        let grant = latest().grant(agent, scope).unwrap_or(blank);
        grants::store(Grant { verbs: grant.verbs | verbs, ..grant }.into(), act.caller.agent_id());
    }
}

/// The verbs that an agent's grant keeps until the transaction ends.
pub fn kept_verbs(agent: Uuid, scope: Uuid) -> Verbs {
    let verbs = latest().grant(agent, scope).map(|grant| grant.verbs);
    verbs.filter(|verbs| !verbs.is_empty() && writes::grants::has_departure(agent, scope)).unwrap_or_default()
}

fn end_departure(trigger: Trigger) -> Result<Trigger> {
    let origin = WriteOrigin::current();
    let Some(entry) = trigger.new.as_ref().filter(|_| !origin.is_subscriber) else { return Ok(trigger) };
    let (source, agent, scope): (Uuid, Uuid, Uuid) =
        (entry.column(SOURCE).get()?, entry.column(AGENT).get()?, entry.column(SCOPE).get()?);
    writes::grants::delete_departure(source, agent, scope);
    // After SET CONSTRAINTS IMMEDIATE this runs as soon as the entry is made. The statement's own end then judges it.
    let is_deferred = !origin.is_internal;
    if is_deferred {
        act::settle_batch()?;
        delete_if_tenant_is_gone(source, scope)?;
    }
    if let Some(grant) = latest().grant(agent, scope) {
        let grantor = writes::grants::grantor(agent, scope);
        batch::add(agent, scope, Some(grant));
        let rest = grant.mode.map(|mode| Grant::of_mode(agent, scope, mode));
        grants::store(Change { agent, scope, grant: rest }, grantor);
    }
    if is_deferred {
        act::settle_batch()?;
    }
    Ok(trigger)
}

/// As the act of whoever is logged in by now. The tenant had a row when the departure began.
fn delete_if_tenant_is_gone(source: Uuid, scope: Uuid) -> Result<()> {
    let members = grants::synced_table(source)
        .and_then(|name| sql::query("SELECT to_json($1::regclass::oid::bigint)", &[&name]).pop());
    let tenant = members.and_then(|members| Tenant::of(scope, members));
    let gone = tenant.filter(|tenant| !tenant.has_row() || tenant.has_lost_row());
    let act = || Act::in_batch(latest().scope(scope)?.context).ok().filter(|act| tenants::may_delete(act, scope));
    gone.and_then(|tenant| Some(tenant.delete(&mut act()?))).unwrap_or(Ok(()))
}
