//! Removing purged scopes and erased agents from every table that names them, the log too.

use uuid::Uuid;

use super::run;
use crate::model::facts::records::{Agent, ContextId};

pub fn mark_purged(scopes: &Vec<Uuid>) {
    run("UPDATE ambit._scopes SET purged = true WHERE id = ANY ($1) AND NOT purged", &[scopes]);
}

/// A test of a column that has no index. With `IS TRUE` it is one hash probe a row, in any plan.
fn is_purged(id: &str) -> String {
    format!("({id} IN (SELECT unnest($2))) IS TRUE")
}

pub fn delete_scopes(context: ContextId, scopes: &Vec<Uuid>) {
    let (in_floor, nowhere) = (is_purged("scope"), Uuid::nil());
    for statement in [
        "DELETE FROM ambit.permissions WHERE scope_id = ANY ($2)".to_owned(),
        format!("DELETE FROM ambit._synced_grants WHERE {}", is_purged("scope_id")),
        format!("DELETE FROM ambit._invites WHERE context_id = $1 AND {}", is_purged("scope_id")),
        format!("UPDATE ambit._agents SET house_id = NULL WHERE context_id = $1 AND {}", is_purged("house_id")),
        // An empty floor would be shown like none at all, so it keeps one id that is no scope's.
        format!(
            "UPDATE ambit._keys
             SET floor = (SELECT coalesce(array_agg(scope), '{{{nowhere}}}') FROM unnest(floor) scope WHERE NOT {in_floor})
             WHERE context_id = $1 AND EXISTS (SELECT FROM unnest(floor) scope WHERE {in_floor})"
        ),
        "DELETE FROM ambit._scopes WHERE id = ANY ($2)".to_owned(),
        "INSERT INTO ambit._purged_scopes SELECT sha256(uuid_send(unnest($2))) ON CONFLICT DO NOTHING".to_owned(),
    ] {
        run(&statement, &[&context, scopes]);
    }
}

pub fn delete_entries_on(context: ContextId, scopes: &Vec<Uuid>) {
    let on_them = format!("DELETE FROM ambit._mutations WHERE context_id = $1 AND {}", is_purged("scope_id"));
    run(&on_them, &[&context, scopes]);
}

/// Deletes the entries on `above` about a row that one of `details`, or an entry on one of `scopes`, is about.
pub fn delete_entries_above(context: ContextId, scopes: &Vec<Uuid>, above: &Vec<Uuid>, details: &Vec<String>) {
    let statement = format!(
        "DELETE FROM ambit._mutations
         WHERE context_id = $1 AND scope_id = ANY ($3) AND readership IS NOT NULL AND detail -> 'key' <> '{{}}'
           AND detail IN (SELECT unnest($4)::jsonb
                          UNION SELECT detail FROM ambit._mutations WHERE context_id = $1 AND {})",
        is_purged("scope_id")
    );
    run(&statement, &[&context, scopes, above, details]);
}

pub fn replace_agent(agent: &Agent, stand_in: &Agent) {
    for statement in [
        "UPDATE ambit._agents SET id = $3, name = $4 WHERE id = $2",
        "UPDATE ambit._agents SET author_id = $3 WHERE context_id = $1 AND author_id = $2",
        "UPDATE ambit._scopes SET maker_id = $3 WHERE context_id = $1 AND maker_id = $2",
        "UPDATE ambit._keys SET keeper_id = $3 WHERE context_id = $1 AND keeper_id = $2",
        "UPDATE ambit.permissions SET grantor_id = $3 WHERE grantor_id = $2",
        "UPDATE ambit._mutations SET actor_id = $3 WHERE context_id = $1 AND actor_id = $2",
        "UPDATE ambit._mutations SET agent_id = $3 WHERE context_id = $1 AND agent_id = $2",
        // A bound role is often named after its person. But one that has other rights would get them back if unbound.
        "DELETE FROM ambit._trusted_roles bound
         WHERE agent_id = $2 AND NOT EXISTS (SELECT FROM pg_roles WHERE oid = bound.role AND rolsuper)
           AND NOT EXISTS (SELECT FROM ambit._trusted_roles WHERE role = bound.role AND agent_id IS NULL)",
        "UPDATE ambit._trusted_roles SET agent_id = $3 WHERE agent_id = $2",
    ] {
        run(statement, &[&agent.context, &agent.id, &stand_in.id, &stand_in.name]);
    }
}

pub fn replace_logged_role(context: ContextId, names: &Vec<String>, stand_in: &str) {
    let as_role = "UPDATE ambit._mutations SET role = $3 WHERE context_id = $1 AND role = ANY ($2)";
    run(as_role, &[&context, names, &stand_in]);
}
