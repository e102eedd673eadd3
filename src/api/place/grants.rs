//! Granting and revoking by name, and the one way in which Ambit itself writes a permission row.

use uuid::Uuid;

use crate::api::act::{Act, latest};
use crate::api::log::Entry;
use crate::model::facts::error::{Code, Result, invalid};
use crate::model::facts::names::Reference;
use crate::model::facts::records::Grant;
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::{Mode, Verbs};
use crate::model::guards::admins;
use crate::model::guards::ceiling::Change;
use crate::pg::fmgr::call::export;
use crate::pg::store::{sql, writes};
use crate::pg::values::value::iso_time;

export!(grant_mode, grant_verbs, revoke_verbs, revoke_access, mode_to_string, mode_from_string);

fn grant_mode(act: Act, agent: Reference, scope: Reference, mode: Mode, expires_at: Option<Instant>) -> Result<()> {
    let expires_at = expires_at.unwrap_or(Instant::NEVER);
    edit(act, &agent, &scope, |blank, _| Ok(Some(Grant { mode: Some(mode), expires_at, ..blank })))
}

fn grant_verbs(act: Act, agent: Reference, scope: Reference, verbs: Verbs, expires_at: Option<Instant>) -> Result<()> {
    let (expires_at, now) = (expires_at.unwrap_or(Instant::NEVER), act.store.clock().now());
    if verbs.is_empty() {
        return Err(invalid("the list of verbs is empty"));
    }
    edit(act, &agent, &scope, |blank, old| {
        let old = old.filter(|old| old.expires_at > now).unwrap_or(blank);
        if old.expires_at != expires_at && (old.mode.is_some() || !verbs.contains(old.verbs)) {
            return Err(invalid("the agent has a grant on this scope with another expiry, and a grant has only one")
                .hint("Give the same expiry, grant to a group, or update ambit.permissions."));
        }
        Ok(Some(Grant { verbs: old.verbs | verbs, expires_at, ..old }))
    })
}

fn revoke_verbs(act: Act, agent: Reference, scope: Reference, verbs: Verbs) -> Result<()> {
    edit(act, &agent, &scope, |_, old| Ok(old.and_then(|old| old.without(verbs))))
}

fn revoke_access(act: Act, agent: Reference, scope: Reference) -> Result<()> {
    edit(act, &agent, &scope, |_, _| Ok(None))
}

/// `new_row` gets a row that says nothing, and the present one.
fn edit(
    mut act: Act,
    agent: &Reference,
    scope: &Reference,
    new_row: impl FnOnce(Grant, Option<Grant>) -> Result<Option<Grant>>,
) -> Result<()> {
    let scope = act.scope(scope)?.id;
    act.lock_managed(&[scope])?;
    let agent = act.agent(agent)?.id;
    let blank = Grant { agent, scope, mode: None, verbs: Verbs::NONE, expires_at: Instant::NEVER };
    let change = Change { agent, scope, grant: new_row(blank, act.store.grant(agent, scope))? };
    act.ceiling().check_grants(&act.store, &[change])?;
    write(&act, change, act.caller.agent_id())
}

/// Makes a change that has passed the ceiling, in a house that is locked or new.
pub fn write(act: &Act, change: Change, grantor: Option<Uuid>) -> Result<()> {
    let before = latest();
    if before.grant(change.agent, change.scope) != change.grant {
        require_not_synced(change)?;
        store(change, grantor);
        act.keep_admins(admins::check_grant(&before, &latest(), change.agent, change.scope))?;
        log(act, change);
    }
    Ok(())
}

/// The table that a source of synced grants stands for. `None` once it has been dropped.
pub fn synced_table(source: Uuid) -> Option<String> {
    let query = "SELECT to_json(tgrelid::regclass::text) FROM pg_trigger
                 WHERE tgfoid = 'ambit._sync_end'::regproc AND strpos(encode(tgargs, 'escape'), $1::text) > 0";
    sql::query(query, &[&source]).pop()
}

pub fn require_not_synced(change: Change) -> Result<()> {
    let table = latest().synced_modes(change.agent, change.scope).into_iter().find_map(|(id, _)| synced_table(id));
    let Some(table) = table else { return Ok(()) };
    Err(Code::Forbidden.error(format!("this grant follows the rows of {table}")).hint("Change it there."))
}

/// With no check at all. False if the row was like that already.
pub fn store(change: Change, grantor: Option<Uuid>) -> bool {
    if latest().grant(change.agent, change.scope) == change.grant {
        return false;
    }
    match change.grant {
        Some(grant) => writes::grants::upsert(grant, grantor),
        None => writes::grants::delete(change.agent, change.scope),
    }
    true
}

pub fn log(act: &Act, change: Change) {
    let entry = match change.grant {
        Some(grant) => Entry::new("grant")
            .with("mode", grant.mode.map(Mode::number))
            .with("access", grant.to_string())
            .with("verbs", grant.verbs.names())
            .with("expires_at", grant.expires_at.finite().map(iso_time)),
        None => Entry::new("revoke"),
    };
    act.log(entry.on(change.scope).about(change.agent));
}

fn mode_to_string(mode: Mode) -> Result<String> {
    Ok(mode.to_string())
}

fn mode_from_string(mode: Mode) -> Result<Mode> {
    Ok(mode)
}
