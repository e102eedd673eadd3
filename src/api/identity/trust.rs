//! What database roles are trusted with: operating Ambit, speaking for agents, or being one.

use super::claim_names::GivenNames;
use super::overloads::require_execute;
use crate::api::act::{Act, Operator};
use crate::api::log::Entry;
use crate::model::facts::error::{Result, invalid, not_found};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{AgentKind, ClaimNames, Trust, TrustKind};
use crate::model::facts::store::Store;
use crate::pg::confinement::roles;
use crate::pg::fmgr::call::{arguments, export};
use crate::pg::session::view::CallerView;
use crate::pg::store::locks::ContextLock;
use crate::pg::store::{sql, tables, writes};
use crate::pg::values::value::ObjectId;

export!(trust_operator, trust_gateway, trust_gateway_with_claims, bind_role, untrust_role, manages_trust);

pub fn find_role(name: &str) -> Result<ObjectId> {
    let found = sql::query(
        "SELECT to_json(oid::bigint) FROM pg_roles WHERE $1 IN (rolname, quote_ident(rolname)) ORDER BY rolname <> $1",
        &[&name],
    );
    found.first().map(|oid| ObjectId(*oid)).ok_or_else(|| not_found("role", name))
}

/// Quoted.
pub fn role_name(role: ObjectId) -> String {
    sql::query::<String>("SELECT to_json($1::regrole::text)", &[&role]).concat()
}

/// Replaces the role's trust of the same sort: it has one binding, and one strategy for each context.
fn store(act: &Act, role_name: &str, trust: &Trust, entry: Entry) -> Result<()> {
    let role = find_role(role_name)?;
    roles::keeping_confined_roles_fit(|| {
        writes::database_roles::trust(role, trust);
        Ok(())
    })?;
    tables::announce_role_change();
    act.log(entry.with("role", role_name));
    Ok(())
}

fn plain(kind: TrustKind) -> Trust {
    Trust { kind, context: None, header: None, agent: None, names: ClaimNames::default() }
}

fn trust_operator(Operator(act): Operator, role: String) -> Result<()> {
    store(&act, &role, &plain(TrustKind::Operator), Entry::new("trust_operator"))
}

arguments! {
    struct Gateway {
        role: String,
        strategy: String,
        header: String,
    }
}

fn trust_gateway(Operator(act): Operator, gateway: Gateway) -> Result<()> {
    store_gateway(&act, gateway).map(drop)
}

/// As with an issuer, the names that the call leaves out stay as they are stored.
fn trust_gateway_with_claims(Operator(mut act): Operator, gateway: Gateway, given: GivenNames) -> Result<()> {
    require_execute("ambit.trust_gateway(text, text, text)")?;
    act.lock_context(ContextLock::Issuers)?;
    let role = find_role(&gateway.role)?;
    let stored = act.store.trusts_of(role.0).find(|trust| trust.context == Some(act.context()));
    if store_gateway(&act, gateway)? == TrustKind::Header && given.has_any_claim() {
        let hint = "Of these arguments, the strategy header takes only agent_prefix.";
        return Err(invalid("a header has no claims").hint(hint));
    }
    let names = given.over(stored.map(|trust| trust.names).unwrap_or_default())?;
    writes::database_roles::set_claim_names(role, act.context(), &names);
    Ok(())
}

fn store_gateway(act: &Act, Gateway { role, strategy, header }: Gateway) -> Result<TrustKind> {
    let kind = names::choose("a strategy", &strategy, [TrustKind::Claims, TrustKind::Header].map(|k| (k.name(), k)))?;
    let header = Some(header).filter(|_| kind == TrustKind::Header);
    header.iter().try_for_each(|name| names::check_word("header name", name))?;
    let trust = Trust { context: Some(act.context()), header, ..plain(kind) };
    store(act, &role, &trust, Entry::new("trust_gateway").with("strategy", kind)).map(|()| kind)
}

fn bind_role(Operator(act): Operator, role: String, agent: Reference) -> Result<()> {
    let agent = act.agent(&agent)?;
    if agent.kind == AgentKind::Group {
        return Err(invalid("a role cannot be bound to a group"));
    }
    let trust = Trust { agent: Some(agent.id), ..plain(TrustKind::Bound) };
    store(&act, &role, &trust, Entry::new("bind_role").about(agent.id))
}

fn untrust_role(Operator(act): Operator, role: String) -> Result<()> {
    if writes::database_roles::untrust(find_role(&role)?) {
        act.log(Entry::new("untrust_role").with("role", &role));
    }
    Ok(())
}

/// The filter of the view `ambit.trusted_roles`.
fn manages_trust(view: CallerView) -> Result<bool> {
    Ok(view.any_caller().is_some_and(|caller| caller.identity.is_none()))
}
