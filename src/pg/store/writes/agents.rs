//! Agents, with their groups, roles and elevations.

use uuid::Uuid;

use super::run;
use crate::model::facts::records::Agent;
use crate::model::facts::time::Instant;
use crate::model::identity::proof::Identity;
use crate::pg::store::version::V0_2;

/// False if the name or the id is taken.
pub fn insert(agent: &Agent) -> bool {
    run(
        "INSERT INTO ambit._agents (id, context_id, name, kind, author_id, house_id)
         VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING",
        &[&agent.id, &agent.context, &agent.name, &agent.kind.name(), &agent.author, &agent.house],
    ) > 0
}

pub fn set_enabled(agent: Uuid, enabled: bool) -> bool {
    let statement = "UPDATE ambit._agents SET enabled = $2 WHERE id = $1 AND enabled <> $2 AND NOT deleted";
    run(statement, &[&agent, &enabled]) > 0
}

/// All that the agent has goes. Its own row stays, so that the name is never reused.
pub fn delete(agent: Uuid) {
    for statement in [
        "UPDATE ambit._agents SET enabled = false, deleted = true WHERE id = $1",
        "DELETE FROM ambit.permissions WHERE agent_id = $1",
        "DELETE FROM ambit._members WHERE member_id = $1 OR group_id = $1",
        "DELETE FROM ambit._keys WHERE agent_id = $1",
        "DELETE FROM ambit._invites WHERE inviter_id = $1",
        "DELETE FROM ambit._role_assignments WHERE agent_id = $1",
        "DELETE FROM ambit._elevations WHERE agent_id = $1",
    ] {
        run(statement, &[&agent]);
    }
    if V0_2.is_installed() {
        run("DELETE FROM ambit._synced_grants WHERE agent_id = $1", &[&agent]);
    }
}

pub fn add_member(group: Uuid, member: Uuid) -> bool {
    run("INSERT INTO ambit._members VALUES ($1, $2) ON CONFLICT DO NOTHING", &[&member, &group]) > 0
}

pub fn remove_member(group: Uuid, member: Uuid) -> bool {
    run("DELETE FROM ambit._members WHERE member_id = $1 AND group_id = $2", &[&member, &group]) > 0
}

pub fn set_assigned(agent: Uuid, role: &str, assigned: bool) -> bool {
    let statement = match assigned {
        true => "INSERT INTO ambit._role_assignments VALUES ($1, $2) ON CONFLICT DO NOTHING",
        false => "DELETE FROM ambit._role_assignments WHERE agent_id = $1 AND role = $2",
    };
    run(statement, &[&agent, &role]) > 0
}

/// It also clears away the agent's elevations that have run out.
pub fn elevate(identity: &Identity, name: &str, expires_at: Instant) {
    let agent = identity.agent.id;
    run("DELETE FROM ambit._elevations WHERE agent_id = $1 AND expires_at < now()", &[&agent]);
    run(
        "INSERT INTO ambit._elevations VALUES ($1, $2, $3, $4)
         ON CONFLICT (agent_id, credential, name) DO UPDATE SET expires_at = $4",
        &[&agent, &identity.credential(), &name, &expires_at],
    );
}

pub fn end_elevation(identity: &Identity, name: &str) -> bool {
    let statement = "DELETE FROM ambit._elevations WHERE agent_id = $1 AND credential = $2 AND name = $3";
    run(statement, &[&identity.agent.id, &identity.credential(), &name]) > 0
}
