//! Logging in and out, and asking who is logged in.

use uuid::Uuid;

use crate::api::act::latest;
use crate::api::log::Entry;
use crate::api::place::agents;
use crate::model::caller::addressed_context;
use crate::model::confinement::terms::confined;
use crate::model::facts::error::{Code, Error, Result, not_found};
use crate::model::facts::names::Reference;
use crate::model::facts::records::{AgentKind, Issuer, KeyKind};
use crate::model::facts::store::Store;
use crate::model::identity::credential;
use crate::model::identity::proof::{self, Proof, Way};
use crate::model::identity::token::refused;
use crate::model::place::groups::find_agent;
use crate::pg::confinement::state;
use crate::pg::fmgr::call::{HandlesSecret, export};
use crate::pg::session::settings::{self, LOGIN, Until};
use crate::pg::session::view::{self, CallerView};
use crate::pg::store::snapshot::{Snapshot, with_own_writes};
use crate::pg::store::tables::Tables;
use crate::pg::sys::report;

export!(login, act_as, logout, agent_id, agent_name, require_login, require_key_kind);

fn login(secret: HandlesSecret, credential: Option<String>, for_session: bool) -> Result<Uuid> {
    if for_session && state::terms().is_some() {
        let refusal = confined("argument", "for_session", "a login would stay for the connection's next user");
        return Err(refusal.hint("Log in after BEGIN, or give the key as the connection option ambit.key."));
    }
    let (credential, settings) = (credential.unwrap_or_default(), settings::for_login(create_agent));
    let proof = with_own_writes(|| credential::prove(&view::store(), &settings, &credential))?;
    let agent = begin(&proof, for_session, "ambit.login()", credential::unknown_credential)?;
    secret.done(agent)
}

fn create_agent(issuer: &Issuer, subject: &Reference) -> Option<Uuid> {
    let id = subject.id().filter(|id| latest().agent(*id).is_none_or(|agent| agent.context == issuer.context));
    let agent = agents::new_agent(issuer.context, subject.to_string(), AgentKind::Human, id);
    let (id, created) = agents::insert(&agent).ok()?;
    if created {
        Entry::new("create_agent").about(id).with("kind", AgentKind::Human).write(issuer.context, None);
    }
    Some(id)
}

/// An error rolls the setting back, along with the rest of the transaction or savepoint.
fn begin(proof: &Proof, for_session: bool, function: &str, refusal: fn() -> Error) -> Result<Uuid> {
    LOGIN.set(&proof.to_text(), if for_session { Until::SessionEnds } else { Until::TransactionEnds });
    state::note_login();
    let agent = with_own_writes(|| CallerView::current().any_caller()?.agent_id()).ok_or_else(refusal)?;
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
        let found = find_agent(&store, context?, &agent).filter(|agent| !agent.deleted);
        Ok(Way::ActAs { agent: found.ok_or_else(|| not_found("agent", &agent.to_string()))?.id, role }.into())
    })?;
    begin(&proof, for_session, "ambit.act_as()", || refused("the agent is disabled, or is a group"))
}

fn logout() -> Result<()> {
    LOGIN.set("", Until::SessionEnds);
    Ok(())
}

fn agent_id(view: CallerView) -> Result<Option<Uuid>> {
    Ok(view.identity().map(|identity| identity.agent.id))
}

fn agent_name(view: CallerView) -> Result<Option<String>> {
    Ok(view.identity().map(|identity| identity.agent.name.clone()))
}

fn require_login(view: CallerView) -> Result<()> {
    view.require_login().map(drop)
}

fn require_key_kind(view: CallerView, kinds: Vec<KeyKind>) -> Result<()> {
    if view.require_login()?.key_kind().is_some_and(|kind| kinds.contains(&kind)) {
        return Ok(());
    }
    let names: Vec<&str> = kinds.iter().map(|kind| kind.name()).collect();
    let refusal = Code::WrongKeyKind.error(format!("this needs a key of the kind {}", names.join(" or ")));
    Err(refusal.with("required_kinds", names))
}
