//! What database roles are trusted with: operating Ambit, speaking for agents, or being one.

use crate::api::act::{Act, Operator};
use crate::api::log::Entry;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{AgentKind, Trust, TrustKind};
use crate::pg::calls::call::export;
use crate::pg::store::{sql, tables};
use crate::pg::values::value::ObjectId;

export!(trust_operator, trust_gateway, bind_role, untrust_role);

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
    sql::run(
        "INSERT INTO ambit._trusted_roles VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (role, (kind = 'operator'), context_id) DO UPDATE SET kind = $2, header = $4, agent_id = $5",
        &[&role, &trust.kind.name(), &trust.context, &trust.header, &trust.agent],
    );
    tables::announce_role_change();
    act.log(entry.with("role", role_name));
    Ok(())
}

const OPERATOR: Trust = Trust { kind: TrustKind::Operator, context: None, header: None, agent: None };

fn trust_operator(Operator(act): Operator, role: String) -> Result<()> {
    store(&act, &role, &OPERATOR, Entry::new("trust_operator"))
}

fn trust_gateway(Operator(act): Operator, role: String, strategy: String, header: String) -> Result<()> {
    let (kind, header) = match strategy.as_str() {
        "claims" => (TrustKind::Claims, None),
        "header" => (TrustKind::Header, Some(names::check_word("header name", &header).map(|()| header)?)),
        _ => {
            return Err(
                invalid(format!("{} is not a strategy", quoted(&strategy))).hint("Choose from: claims, header.")
            );
        }
    };
    let trust = Trust { kind, context: Some(act.context()), header, agent: None };
    store(&act, &role, &trust, Entry::new("trust_gateway").with("strategy", kind))
}

fn bind_role(Operator(act): Operator, role: String, agent: Reference) -> Result<()> {
    let agent = act.agent(&agent)?;
    if agent.kind == AgentKind::Group {
        return Err(invalid("a role cannot be bound to a group"));
    }
    store(
        &act,
        &role,
        &Trust { kind: TrustKind::Bound, agent: Some(agent.id), ..OPERATOR },
        Entry::new("bind_role").about(agent.id),
    )
}

fn untrust_role(Operator(act): Operator, role: String) -> Result<()> {
    if sql::run("DELETE FROM ambit._trusted_roles WHERE role = $1", &[&find_role(&role)?]) > 0 {
        act.log(Entry::new("untrust_role").with("role", &role));
    }
    Ok(())
}
