//! Invites: a grant that is offered now and made, as the inviter's act, when somebody claims it.

use serde_json::json;
use uuid::Uuid;

use super::grants;
use crate::api::act::{Act, Purpose};
use crate::api::log::Entry;
use crate::model::facts::error::{Code, Error, Result, invalid, not_found};
use crate::model::facts::names::Reference;
use crate::model::facts::records::{Agent, Grant, Invite};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::{Mode, Verbs};
use crate::model::guards::ceiling::{Ceiling, Change};
use crate::model::identity::minted::KeyClaim;
use crate::model::identity::{proof, secret};
use crate::model::place::reach::{Limits, Reach};
use crate::model::place::tree::Lineage;
use crate::model::place::walk::Walk;
use crate::pg::fmgr::call::{HandlesSecret, export};
use crate::pg::random_bytes;
use crate::pg::session::view::CallerView;
use crate::pg::store::version::V0_2;
use crate::pg::store::{sql, writes};
use crate::pg::sys::report;
use crate::pg::values::value::{Json, iso_time};

export!(create_invite, invite_info, claim_invite, revoke_invite);

fn create_invite(
    mut act: Act,
    scope: Reference,
    mode: Mode,
    expires_at: Option<Instant>,
    max_uses: Option<i32>,
) -> Result<String> {
    let scope = act.scope(&scope)?.id;
    act.lock_houses(Purpose::Create, &[scope])?;
    act.caller.require_manages(&act.store, scope)?;
    if mode.verbs().is_empty() || max_uses.is_some_and(|uses| uses < 1) {
        return Err(invalid("an invite needs a mode above 0, and at least one use"));
    }
    let newcomer = Uuid::nil();
    act.ceiling().check_grants(&act.store, &[Grant::of_mode(newcomer, scope, mode).into()])?;

    let (id, token) = (Uuid::new_v4(), secret::encode(secret::INVITE_PREFIX, &random_bytes()));
    V0_2.require()?;
    writes::invites::insert(id, &act.caller, scope, mode, expires_at, max_uses, secret::hash(&token));
    act.log(Entry::new("create_invite").on(scope).with("invite", id).with("mode", mode.number()));
    Ok(token)
}

fn unusable() -> Error {
    Code::InvalidInvite.error("the invite is unknown, expired, revoked or used up")
}

/// An invite that still stands, though perhaps with no use left. It falls with the key that made it.
fn valid_invite(store: &dyn Store, token: Option<&str>) -> Result<Invite> {
    let token = token.unwrap_or_default();
    secret::check_size(token)?;
    let stands = |invite: &Invite| {
        !invite.revoked
            && store.clock().is_future(invite.expires_at)
            && invite.inviter_key.is_none_or(|key| key_stands(store, invite, key))
            && Lineage::of(store, invite.scope).is_live()
    };
    store.invite_by_hash(&secret::hash(token.trim())).filter(stands).ok_or_else(unusable)
}

fn key_stands(store: &dyn Store, invite: &Invite, id: Uuid) -> bool {
    // For an invite from version 0.1.0, the log tells how often the key had been rotated by then.
    let by_log = || match store.key(id)?.generation {
        1 => Some(1),
        _ => sql::query(
            "SELECT to_json(1 + count(*)) FROM ambit._mutations rotation
             WHERE context_id = $1 AND action = 'rotate_key' AND detail ->> 'key' = $2::text AND id < (
                 SELECT min(id) FROM ambit._mutations
                 WHERE context_id = $1 AND action = 'create_invite' AND detail ->> 'invite' = $3::text)",
            &[&invite.context, &id, &invite.id],
        )
        .pop(),
    };
    let generation = invite.key_generation.or_else(by_log);
    generation.is_some_and(|generation| proof::valid_key(store, KeyClaim { id, generation }).is_some())
}

fn invite_info(secret: HandlesSecret, view: CallerView, token: Option<String>) -> Result<Json> {
    let invite = valid_invite(&view.store, token.as_deref())?;
    if invite.uses_left == Some(0) {
        return Err(unusable());
    }
    secret.done(Json::of(json!({
        "scope": Lineage::of(&view.store, invite.scope).path(&view.store),
        "scope_id": invite.scope,
        "mode": invite.mode.number(),
        "access": invite.mode.to_string(),
        "inviter": invite.inviter.and_then(|id| view.store.agent(id)).map(|agent| agent.name),
        "expires_at": invite.expires_at.finite().map(iso_time),
        "uses_left": invite.uses_left,
    })))
}

fn claim_invite(secret: HandlesSecret, mut act: Act, token: Option<String>) -> Result<&'static str> {
    let claimant = act.caller.require_identity()?.agent.clone();
    let find = |act: &Act| {
        let invite = valid_invite(&act.store, token.as_deref())?;
        if invite.context == act.context() { Ok(invite) } else { Err(unusable()) }
    };
    act.lock_houses(Purpose::Change, &[find(&act)?.scope])?;
    let invite = find(&act)?;

    if Reach::of(&act.store, &claimant).held(&act.store, invite.scope).contains(invite.mode.verbs()) {
        report::notice("you already have the access that this invite offers");
        return secret.done("already_has_access");
    }
    if !writes::invites::spend(invite.id) {
        return Err(unusable());
    }
    let change = claimed_row(&act.store, &claimant, &invite)?.into();
    check_inviter(&act.store, &invite, change)?;
    grants::write(&act, change, invite.inviter)?;
    act.log(Entry::new("claim_invite").on(invite.scope).about(claimant.id).with("invite", invite.id));
    secret.done("granted")
}

/// The claimant's row with the invite's access added. It takes nothing away, now or later.
fn claimed_row(store: &dyn Store, claimant: &Agent, invite: &Invite) -> Result<Grant> {
    let (now, offered) = (store.clock().now(), invite.mode.verbs());
    let fresh = Grant::of_mode(claimant.id, invite.scope, invite.mode);
    let above = Walk::through(&Lineage::of(store, invite.scope), |scope| {
        store.grant(claimant.id, scope).filter(|_| scope != invite.scope)
    });
    let inherits_more =
        above.expiries().chain([now]).any(|moment| moment >= now && !offered.contains(above.verbs_at(moment)));
    Ok(match store.grant(claimant.id, invite.scope).filter(|old| old.expires_at > now) {
        Some(old) if old.mode.is_some_and(|mode| mode.verbs().is_empty()) => {
            return Err(Code::Forbidden.error("you have been shut out of this scope, and an invite does not lift that"));
        }
        Some(old) if offered.contains(old.gives()) && !inherits_more => fresh,
        Some(old @ Grant { mode: Some(mode), .. }) => Grant { mode: Some((mode.verbs() | offered).mode()), ..old },
        Some(old) => Grant { verbs: old.verbs | offered, ..old },
        // A mode would cut off what comes from above.
        None if inherits_more => Grant { mode: None, verbs: offered, ..fresh },
        None => fresh,
    })
}

fn check_inviter(store: &dyn Store, invite: &Invite, change: Change) -> Result<()> {
    let Some(inviter) = invite.inviter else { return Ok(()) };
    let lost_access = || Code::GrantorCeiling.error("the inviter can no longer give this access");
    let inviter = store.agent(inviter).filter(Agent::can_act).ok_or_else(lost_access)?;
    let key_limits = invite.inviter_key.and_then(|id| store.key(id)).map_or(Limits::NONE, |key| Limits::of_key(&key));
    let actor = Reach::of_agent(store, &inviter, Limits { manager: invite.by_manager, ..key_limits }, None);
    if !actor.held(store, invite.scope).contains(Verbs::GRANT_MANAGE) {
        return Err(lost_access());
    }
    Ceiling { store, actor: &actor }.check_grants(store, &[change])
}

fn revoke_invite(act: Act, id: Uuid) -> Result<()> {
    let invite = act.store.invite(id).filter(|invite| act.caller.manages(&act.store, invite.scope));
    let invite = invite.ok_or_else(|| not_found("invite", &id.to_string()))?;
    if writes::invites::revoke(id) {
        act.log(Entry::new("revoke_invite").on(invite.scope).with("invite", id));
    }
    Ok(())
}
