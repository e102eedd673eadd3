//! The issuers whose tokens log in, and what the view `ambit.issuers` shows of them.

use uuid::Uuid;

use super::claim_names::GivenNames;
use super::overloads::require_execute;
use crate::api::act::{Act, Manager};
use crate::api::log::Entry;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::names;
use crate::model::facts::records::{AgentKind, Issuer};
use crate::model::facts::store::Store;
use crate::model::facts::time::Span;
use crate::model::identity::claim_mapping::prefixes_meet;
use crate::model::identity::jwks::KeySet;
use crate::model::identity::required_claims::RequiredClaims;
use crate::model::identity::{secret, token};
use crate::pg::fmgr::call::{HandlesSecret, arguments, export};
use crate::pg::session::view::CallerView;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::version::{V0_2, V0_3};
use crate::pg::store::{sql, writes};
use crate::pg::sys::report;
use crate::pg::values::value::Json;

export!(add_issuer, add_issuer_with_claims, set_issuer_keys, remove_issuer);
export!(issuer_key_ids, issuer_key_faults);

arguments! {
    struct Basics {
        name: String,
        secret: Option<String>,
        jwks: Option<Json>,
        issuer: Option<String>,
        audience: Option<String>,
        auto_create: Option<bool>,
    }
}

arguments! {
    #[derive(Default)]
    struct ClaimRules {
        names: GivenNames,
        required_claims: Option<Json>,
        leeway: Option<Span>,
    }
}

fn add_issuer(handling: HandlesSecret, Manager(act): Manager, given: Basics) -> Result<()> {
    add(act, given, ClaimRules::default()).and_then(|()| handling.done(()))
}

fn add_issuer_with_claims(handling: HandlesSecret, by: Manager, given: Basics, rules: ClaimRules) -> Result<()> {
    require_execute("ambit.add_issuer(text, text, jsonb, text, text, boolean)")?;
    add(by.0, given, rules).and_then(|()| handling.done(()))
}

/// Whatever the call leaves out stays as it is stored, so that no check is lost by mistake.
fn add(mut act: Act, given: Basics, rules: ClaimRules) -> Result<()> {
    names::check("issuer name", &given.name)?;
    if rules.leeway.is_some_and(|leeway| leeway < Span(0) || leeway > token::MAX_LEEWAY) {
        return Err(invalid("a leeway is from zero to five minutes"));
    }
    let required_claims = rules.required_claims.map(|Json(text)| RequiredClaims::parse(&text).map(|_| text));
    let stored = locked_issuer(&mut act, &given.name)?;
    let is_new = stored.is_none();
    let stored = stored.unwrap_or_else(|| Issuer { id: Uuid::new_v4(), name: given.name, ..Issuer::default() });
    let (secret, jwks) = match (given.secret, given.jwks) {
        (None, None) if !is_new => (stored.secret, stored.jwks),
        (secret, jwks) => checked_keys(secret, jwks)?,
    };
    let former_prefix = stored.names.agent_prefix.clone();
    let issuer = Issuer {
        secret,
        jwks,
        issuer: given.issuer.or(stored.issuer),
        audience: given.audience.or(stored.audience),
        auto_create: given.auto_create.unwrap_or(stored.auto_create),
        names: rules.names.over(stored.names)?,
        required_claims: required_claims.transpose()?.or(stored.required_claims),
        leeway: rules.leeway.or(stored.leeway),
        ..stored
    };
    if is_new || issuer.names.agent_prefix != former_prefix {
        warn_of_shared_names(&act, &issuer);
    }
    store(&act, &issuer, "add_issuer")?;
    warn_of_findings(&issuer);
    Ok(())
}

fn set_issuer_keys(
    handling: HandlesSecret,
    Manager(mut act): Manager,
    name: String,
    jwks: Option<Json>,
    secret: Option<String>,
) -> Result<()> {
    let stored = locked_issuer(&mut act, &name)?.ok_or_else(|| not_found("issuer", &name))?;
    let (secret, jwks) = checked_keys(secret, jwks)?;
    // A job may call this every few minutes, and should not fill the log.
    if (&secret, &jwks) != (&stored.secret, &stored.jwks) {
        store(&act, &Issuer { secret, jwks, ..stored }, "set_issuer_keys")?;
    }
    handling.done(())
}

fn remove_issuer(Manager(mut act): Manager, name: String) -> Result<()> {
    if let Some(issuer) = locked_issuer(&mut act, &name)? {
        writes::issuers::delete(issuer.id);
        act.log(Entry::new("remove_issuer").with("name", &name));
    }
    Ok(())
}

/// Changes take turns, or one could write back what another has just replaced.
fn locked_issuer(act: &mut Act, name: &str) -> Result<Option<Issuer>> {
    act.lock_context(ContextLock::Issuers)?;
    Ok(act.store.issuers_of(act.context()).find(|issuer| issuer.name == name))
}

fn checked_keys(secret: Option<String>, jwks: Option<Json>) -> Result<(Option<String>, Option<String>)> {
    if secret.is_none() && jwks.is_none() {
        return Err(invalid("an issuer needs a secret or a JWKS"));
    }
    if let Some(shared) = &secret {
        secret::check_size(shared)?;
        secret::check_supplied(shared.trim(), secret::MIN_SUPPLIED_BYTES)?;
        if shared.trim_start().starts_with("-----BEGIN") {
            return Err(invalid("a PEM key is not a shared secret").hint("Pass public keys as jwks."));
        }
    }
    if let Some(Json(text)) = &jwks {
        let set = KeySet::parse(text)?;
        set.check()?;
        set.faults().iter().for_each(|fault| report::warning(fault));
    }
    Ok((secret, jwks.map(|Json(text)| text)))
}

fn warn_of_shared_names(act: &Act, issuer: &Issuer) {
    let (name, prefix) = (quoted(&issuer.name), issuer.names.agent_prefix.as_deref());
    // One provider may be added twice on purpose, as for two audiences.
    let is_same = |other: &Issuer| prefix.is_some() && issuer.issuer.is_some() && other.issuer == issuer.issuer;
    let mut others = act.store.issuers_of(act.context()).filter(|other| other.id != issuer.id && !is_same(other));
    if let Some(other) = others.find(|other| prefixes_meet(prefix, other.names.agent_prefix.as_deref())) {
        let (other, advice) = (quoted(&other.name), "give each an agent_prefix of its own");
        report::warning(&format!("subjects of the issuers {name} and {other} can be the same agent: {advice}"));
    }
    let any_bot = || act.store.agents_of(act.context()).find(|agent| agent.kind == AgentKind::Bot && !agent.deleted);
    if let Some(bot) = prefix.is_none().then(any_bot).flatten() {
        let (bot, advice) = (quoted(&bot.name), "give the issuer an agent_prefix");
        report::warning(&format!("a subject of the issuer {name} can be a bot, such as {bot}: {advice}"));
    }
}

fn warn_of_findings(issuer: &Issuer) {
    if V0_3.is_installed() {
        let query = "SELECT to_json(problem) FROM ambit._issuer_findings WHERE object = $1";
        let hint = r#"Give audience, or required_claims => '{"aud": null}' if its tokens have none."#;
        for problem in sql::query::<String>(query, &[&issuer.name]) {
            report::warning_with_hint(&problem, hint);
        }
    }
}

fn store(act: &Act, issuer: &Issuer, action: &'static str) -> Result<()> {
    V0_2.require()?;
    writes::issuers::upsert(act.context(), issuer);
    act.log(Entry::new(action).with("name", &issuer.name));
    Ok(())
}

fn managed_key_set(view: &CallerView, id: Uuid) -> Option<KeySet> {
    let caller = view.any_caller().filter(|caller| caller.is_manager())?;
    KeySet::parse(&view.store.issuer(id).filter(|issuer| issuer.context == caller.context)?.jwks?).ok()
}

fn issuer_key_ids(view: CallerView, id: Uuid) -> Result<Option<Vec<String>>> {
    let shown = |id: Option<String>| id.unwrap_or_default().replace('\0', "");
    Ok(managed_key_set(&view, id).map(|set| set.usable().map(|key| shown(key.id)).collect()))
}

fn issuer_key_faults(view: CallerView, id: Uuid) -> Result<Option<Vec<String>>> {
    Ok(managed_key_set(&view, id).map(|set| set.faults()))
}
