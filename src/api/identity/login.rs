//! Logging in and out, and asking who is logged in.

use serde_json::json;
use uuid::Uuid;

use crate::api::act::latest;
use crate::api::log::Entry;
use crate::api::place::agents;
use crate::model::caller::addressed_context;
use crate::model::facts::error::{Code, Error, Result, not_found};
use crate::model::facts::names::Reference;
use crate::model::facts::records::{Agent, AgentKind, ContextId, Issuer, KeyKind};
use crate::model::facts::store::Store;
use crate::model::identity::connection::DEFAULT_CONTEXT;
use crate::model::identity::proof::{self, Proof, Way};
use crate::model::identity::secret;
use crate::model::identity::token::{Token, refused};
use crate::model::place::groups::find_agent;
use crate::pg::calls::call::{HandlesSecret, export};
use crate::pg::report;
use crate::pg::session::settings::{self, LOGIN, Until};
use crate::pg::session::view::View;
use crate::pg::store::snapshot::{Snapshot, with_own_writes};
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;
use crate::pg::values::value::{Json, iso_time};

export!(login, act_as, logout, agent_id, agent_name, require_login, require_key_kind, whoami);

fn login(secret: HandlesSecret, credential: Option<String>, for_session: bool) -> Result<Uuid> {
    let credential = credential.unwrap_or_default();
    secret::check_size(&credential)?;
    let proof = with_own_writes(|| prove(&Tables::new(Snapshot::active()), secret::bare(&credential)))?;
    let agent = begin(&proof, for_session, "ambit.login()", unknown_credential)?;
    secret.done(agent)
}

fn unknown_credential() -> Error {
    refused("the credential is unknown, revoked or expired, or its agent is disabled")
}

fn prove(store: &dyn Store, credential: &str) -> Result<Proof> {
    if let Some(key) = store.key_by_hash(&secret::hash(credential)) {
        check_is_addressed(store, key.context)?;
        return Ok(Way::Key((&key).into()).into());
    }
    let token = Token::parse(credential)?.ok_or_else(unknown_credential)?;
    let now = store.clock().now();
    // Whoever signed it, a token that names a key is bound by that key.
    if let Some(claim) = token.claims.ambit_key {
        let context = store.key(claim.id).map(|key| key.context).unwrap_or_default();
        token.verify_minted(store.signing_key(context), now)?;
        check_is_addressed(store, context)?;
        return Proof::minted(store, context, claim, &token.claims).ok_or_else(unknown_credential);
    }
    // A context that does not exist has no issuers, which tells nobody whether it does.
    let context = addressed_context(store, &settings::connection()).unwrap_or_default();
    let issuer = token.verify(store.issuers_of(context), now).or_else(|refusal| {
        let fallback = store.context_named(DEFAULT_CONTEXT).filter(|_| context_is_role_default());
        fallback.and_then(|context| token.verify(store.issuers_of(context), now).ok()).ok_or(refusal)
    })?;
    let subject = token.claims.subject().ok_or_else(|| refused("the token names no agent (sub)"))?;
    let agent =
        subject_of(store, &issuer, &subject).ok_or_else(|| refused("the token's subject is not an agent here"))?;
    let way = Way::Token { agent, issuer: issuer.id, fingerprint: secret::fingerprint(credential) };
    Ok(Proof::from_claims(way, &token.claims))
}

/// A key knows its context. The setting, where it is set, must agree.
fn check_is_addressed(store: &dyn Store, context: ContextId) -> Result<()> {
    let addressed = settings::context();
    if addressed.is_empty() || store.context_named(&addressed) == Some(context) || context_is_role_default() {
        Ok(())
    } else {
        Err(unknown_credential())
    }
}

/// Any role can store a default for itself, and so for every agent that connects as it. That must lock none out.
fn context_is_role_default() -> bool {
    let query = "SELECT to_json(source IN ('user', 'database user')) FROM pg_settings WHERE name = 'ambit.context'";
    !settings::context().is_empty() && sql::query(query, &[]).pop().unwrap_or(false)
}

fn subject_of(store: &dyn Store, issuer: &Issuer, subject: &Reference) -> Option<Uuid> {
    match find_agent(store, issuer.context, subject) {
        // Anybody can give a bot the name of a person who has yet to sign up, and would then hold that person's keys.
        Some(agent) if issuer.auto_create && agent.author.is_some() && subject.id() != Some(agent.id) => None,
        Some(agent) => Some(agent.id),
        None if issuer.auto_create => {
            let id = subject.id().filter(|id| latest().agent(*id).is_none_or(|agent| agent.context == issuer.context));
            let (id, created) =
                agents::insert(&agents::new_agent(issuer.context, subject.to_string(), AgentKind::Human, id)).ok()?;
            if created {
                Entry::new("create_agent").about(id).with("kind", AgentKind::Human).write(issuer.context, None);
            }
            Some(id)
        }
        None => None,
    }
}

/// An error rolls the setting back, along with the rest of the transaction or savepoint.
fn begin(proof: &Proof, for_session: bool, function: &str, refusal: fn() -> Error) -> Result<Uuid> {
    let text = serde_json::to_string(proof).expect("a proof is plain data");
    LOGIN.set(&text, if for_session { Until::SessionEnds } else { Until::TransactionEnds });
    let agent =
        with_own_writes(|| View::current().logged_in().and_then(|caller| caller.agent_id())).ok_or_else(refusal)?;
    if !for_session {
        report::warn_outside_transaction(function, "Call it after BEGIN, or pass for_session => true.");
    }
    Ok(agent)
}

fn act_as(agent: Reference, for_session: bool) -> Result<Uuid> {
    let proof = with_own_writes(|| {
        let (store, connection) = (Tables::new(Snapshot::active()), settings::connection());
        let context = connection.gateway_context(&store).filter(|_| connection.context.is_empty());
        let context = context.map_or_else(|| addressed_context(&store, &connection), Ok);
        let role = if proof::is_operator(&store, connection.outer_role) {
            connection.outer_role
        } else if context.as_ref().is_ok_and(|context| proof::is_gateway(&store, connection.session_role, *context)) {
            connection.session_role
        } else {
            return Err(Code::Forbidden.error("only an operator or a trusted gateway can act as an agent"));
        };
        let found = find_agent(&store, context?, &agent).filter(|agent: &Agent| !agent.deleted);
        Ok(Way::ActAs { agent: found.ok_or_else(|| not_found("agent", &agent.to_string()))?.id, role }.into())
    })?;
    begin(&proof, for_session, "ambit.act_as()", || refused("the agent is disabled, or is a group"))
}

fn logout() -> Result<()> {
    LOGIN.set("", Until::SessionEnds);
    Ok(())
}

fn agent_id(view: View) -> Result<Option<Uuid>> {
    Ok(view.identity().map(|identity| identity.agent.id))
}

fn agent_name(view: View) -> Result<Option<String>> {
    Ok(view.identity().map(|identity| identity.agent.name.clone()))
}

fn require_login(view: View) -> Result<()> {
    view.require_login().map(drop)
}

fn require_key_kind(view: View, kinds: Vec<KeyKind>) -> Result<()> {
    if view.require_login()?.key_kind().is_some_and(|kind| kinds.contains(&kind)) {
        return Ok(());
    }
    let names: Vec<&str> = kinds.iter().map(|kind| kind.name()).collect();
    Err(Code::WrongKeyKind
        .error(format!("this needs a key of the kind {}", names.join(" or ")))
        .with("required_kinds", names))
}

fn whoami(view: View) -> Result<Option<Json>> {
    let (Some(caller), Some(identity)) = (view.logged_in(), view.identity()) else { return Ok(None) };
    let (store, key) = (&view.store, identity.key.as_ref());
    Ok(Some(Json::of(json!({
        "agent": identity.agent.name,
        "agent_id": identity.agent.id,
        "context": store.context_name(caller.context),
        "via": identity.way_in(),
        "key_id": key.map(|key| key.id),
        "key_kind": identity.key_kind(),
        "floor": caller.floor_paths(store),
        "verbs": identity.limits().verbs.names(),
        "capabilities": caller.capabilities(store).granted,
        "expires_at": identity.expires_at().finite().map(iso_time),
    }))))
}
