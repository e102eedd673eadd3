//! API keys, and who may manage which.

use uuid::Uuid;

use crate::api::act::{Act, latest};
use crate::api::log::Entry;
use crate::model::caller::Caller;
use crate::model::facts::definitions::Words;
use crate::model::facts::error::{Code, Result, invalid, not_found};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{Agent, AgentKind, Key, KeyKind};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::model::identity::{proof, secret};
use crate::model::place::scope_set;
use crate::pg::fmgr::call::{HandlesSecret, PolicyView, arguments, export};
use crate::pg::random_bytes;
use crate::pg::session::view::CallerView;
use crate::pg::store::version::V0_2;
use crate::pg::store::writes;
use crate::pg::store::writes::keys::KeyLimits;

export!(create_key, revoke_key, rotate_key, set_key_capabilities, key_id, sees_key);

arguments! {
    struct NewKey {
        agent: Reference,
        name: Option<String>,
        kind: KeyKind,
        floor: Option<Vec<Reference>>,
        verbs: Option<Verbs>,
        capabilities: Option<Words>,
        expires_at: Option<Instant>,
        secret: Option<String>,
    }
}

fn create_key(handling: HandlesSecret, act: Act, new: NewKey) -> Result<String> {
    require_may_manage_keys(&act.caller)?;
    require_no_actor(&act.caller)?;
    let agent = act.agent(&new.agent)?;
    if !act.caller.looks_after(&act.store, &agent) {
        return Err(Code::Forbidden.error("the caller does not manage this agent's keys"));
    }
    if !act.caller.is_manager() && (new.kind == KeyKind::Management || new.secret.is_some()) {
        return Err(Code::Forbidden.error("only a manager can make a management key or import a secret"));
    }
    if agent.kind == AgentKind::Group {
        return Err(invalid("a group cannot have a key"));
    }
    new.name.iter().try_for_each(|name| names::check("key name", name))?;
    let floor = floor_of_key(&act, new.kind, new.floor)?;
    let capabilities = checked_capabilities(&act, &agent, new.capabilities)?;
    let text = match new.secret {
        Some(imported) => check_importable(&imported).map(|()| imported)?,
        None => new_secret(),
    };

    let (id, hash) = (Uuid::new_v4(), secret::hash(&text));
    let limits = KeyLimits { floor, verbs: new.verbs, capabilities, expires_at: new.expires_at };
    if !writes::keys::insert(id, &agent, new.name.as_deref(), new.kind, &limits, &hash) {
        let (verbs, expires_at) = (new.verbs.unwrap_or(Verbs::ALL), new.expires_at.unwrap_or(Instant::NEVER));
        let wanted = (agent.id, new.kind, limits.floor, verbs, limits.capabilities, expires_at);
        let is_same = |key: Key| {
            !key.revoked && (key.agent, key.kind, key.floor, key.verbs, key.capabilities, key.expires_at) == wanted
        };
        if !act.store.key_by_hash(&hash).is_some_and(is_same) {
            return Err(invalid("this secret cannot be imported: it is, or was, another key's"));
        }
        return handling.done(text);
    }
    store_keeper(&act, id, None, &agent)?;
    // The first key makes the signing secret, which thus is ordinary data that a dump carries.
    if act.store.signing_key(act.context()).is_none() {
        writes::keys::set_signing_secret_if_missing(act.context(), &secret::encode("", &random_bytes()));
    }
    act.log(Entry::new("create_key").about(agent.id).with("key", id).with("kind", new.kind));
    handling.done(text)
}

/// A caller may make or rotate a bot's key only because it holds `x` on the bot's house, and may lose that later. So it
/// is stored as the key's keeper, and the key works only while the keeper holds `x`.
fn store_keeper(act: &Act, key: Uuid, stored: Option<Uuid>, agent: &Agent) -> Result<()> {
    let keeper = act.caller.as_keeper_of(agent);
    if keeper.is_some_and(|keeper| !proof::runs_house_of(&act.store, keeper, agent.id)) {
        return Err(Code::GrantorCeiling
            .error("the caller holds x on the bot's house only by its token's groups, and the key would outlast those")
            .hint("Have the bot's author or a manager do it."));
    }
    if keeper != stored {
        V0_2.require()?;
        writes::keys::set_keeper(key, keeper);
    }
    Ok(())
}

fn new_secret() -> String {
    secret::encode(secret::KEY_PREFIX, &random_bytes())
}

fn check_importable(text: &str) -> Result<()> {
    secret::check_supplied(text, secret::MIN_SUPPLIED_BYTES)?;
    if secret::bare(text) != text {
        return Err(invalid("a secret cannot begin with \"Bearer\", or begin or end with a space"));
    }
    Ok(())
}

fn floor_of_key(act: &Act, kind: KeyKind, floor: Option<Vec<Reference>>) -> Result<Option<Vec<Uuid>>> {
    match (kind, floor) {
        (_, None) => Ok(None),
        (KeyKind::Management, Some(floor)) if floor.is_empty() => Ok(None),
        (KeyKind::Management, Some(floor)) => {
            scope_set::check_size(floor.len()).and(Err(invalid("a management key has no floor")))
        }
        (_, Some(floor)) => resolve_floor(&act.store, &act.caller, &floor).map(Some),
    }
}

pub fn resolve_floor(store: &dyn Store, caller: &Caller, floor: &[Reference]) -> Result<Vec<Uuid>> {
    scope_set::check_size(floor.len())?;
    if floor.is_empty() {
        return Err(invalid("a floor cannot be empty").hint("Pass NULL for no floor."));
    }
    floor.iter().map(|scope| Ok(caller.scope(store, scope)?.id)).collect()
}

fn checked_capabilities(act: &Act, agent: &Agent, list: Option<Words>) -> Result<Option<Vec<String>>> {
    let list = list.map(|Words(list)| list);
    act.caller.capabilities(&act.store).catalogue.check_known(list.as_deref().unwrap_or_default())?;
    act.caller.require_may_have_key(&act.store, agent, list.as_deref())?;
    Ok(list)
}

fn require_may_manage_keys(caller: &Caller) -> Result<()> {
    if caller.key_kind().is_some() && !caller.is_manager() {
        return Err(Code::WrongKeyKind.error("only a management key can create or change keys"));
    }
    Ok(())
}

/// With a key, somebody who acts for an agent would go on as that agent, for good and under no label.
fn require_no_actor(caller: &Caller) -> Result<()> {
    if caller.identity.as_ref().is_some_and(|identity| identity.actor().is_some()) {
        return Err(Code::Forbidden.error("a token with the claim \"act\" cannot create or rotate keys"));
    }
    Ok(())
}

/// The key's agent, if the caller manages the key.
fn managed_agent(store: &dyn Store, caller: &Caller, key: &Key) -> Option<Agent> {
    let may_manage =
        require_may_manage_keys(caller).is_ok() && (caller.is_manager() || key.kind != KeyKind::Management);
    store.agent(key.agent).filter(|agent| may_manage && caller.looks_after(store, agent))
}

fn managed_key(act: &Act, id: Uuid) -> Result<(Key, Agent)> {
    require_may_manage_keys(&act.caller)?;
    let with_agent = |key| managed_agent(&act.store, &act.caller, &key).map(|agent| (key, agent));
    act.store.key(id).and_then(with_agent).ok_or_else(|| not_found("key", &id.to_string()))
}

fn revoke_key(act: Act, id: Uuid) -> Result<()> {
    let (key, _) = managed_key(&act, id)?;
    if writes::keys::revoke(id) {
        act.log(Entry::new("revoke_key").about(key.agent).with("key", id));
    }
    Ok(())
}

fn rotate_key(act: Act, id: Uuid) -> Result<String> {
    let (key, agent) = managed_key(&act, id)?;
    // Whoever rotates a key learns its new secret.
    require_no_actor(&act.caller)?;
    act.caller.require_may_have_key(&act.store, &agent, key.capabilities.as_deref())?;
    let text = new_secret();
    if !writes::keys::rotate(id, secret::hash(&text)) {
        return Err(invalid("a revoked key cannot be rotated"));
    }
    store_keeper(&act, id, latest().key(id).and_then(|key| key.keeper), &agent)?;
    act.log(Entry::new("rotate_key").about(key.agent).with("key", id));
    Ok(text)
}

fn set_key_capabilities(act: Act, id: Uuid, list: Option<Words>) -> Result<()> {
    let (key, agent) = managed_key(&act, id)?;
    let list = checked_capabilities(&act, &agent, list)?;
    if list != key.capabilities {
        writes::keys::set_capabilities(id, &list);
        act.log(Entry::new("set_key_capabilities").about(key.agent).with("key", id).with("capabilities", &list));
    }
    Ok(())
}

/// Somebody else's key gives the same answer as text that is no key.
fn key_id(handling: HandlesSecret, view: CallerView, text: Option<String>) -> Result<Option<Uuid>> {
    let (caller, text) = (view.caller()?, text.unwrap_or_default());
    secret::check_size(&text)?;
    let key = view.store.key_by_hash(&secret::hash(secret::bare(&text)));
    handling.done(key.filter(|key| managed_agent(&view.store, caller, key).is_some()).map(|key| key.id))
}

/// A caller sees the keys that it manages, and the one that it came in by.
fn sees_key(PolicyView(view): PolicyView, id: Uuid) -> Result<bool> {
    let (Some(caller), Some(key)) = (view.any_caller(), view.store.key(id)) else { return Ok(false) };
    Ok(caller.key().is_some_and(|own| own.id == id) || managed_agent(&view.store, caller, &key).is_some())
}
