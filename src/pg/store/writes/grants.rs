//! `ambit.permissions`, and the counts of membership rows behind its synced grants.

use uuid::Uuid;

use super::{change, run};
use crate::model::facts::records::Grant;
use crate::pg::values::value::ToValue;

pub fn upsert(grant: Grant, grantor: Option<Uuid>) {
    run(
        "INSERT INTO ambit.permissions VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (agent_id, scope_id)
         DO UPDATE SET mode = $3, verbs = $4, grantor_id = $5, expires_at = $6",
        &[&grant.agent, &grant.scope, &grant.mode, &grant.verbs, &grantor, &grant.expires_at.finite()],
    );
}

pub fn delete(agent: Uuid, scope: Uuid) {
    run("DELETE FROM ambit.permissions WHERE agent_id = $1 AND scope_id = $2", &[&agent, &scope]);
}

pub fn grantor(agent: Uuid, scope: Uuid) -> Option<Uuid> {
    let query = "SELECT to_json(grantor_id) FROM ambit.permissions WHERE (agent_id, scope_id) = ($1, $2)";
    change(query, &[&agent, &scope]).pop()
}

/// The rows of one membership table that give an agent one mode at one path.
pub struct Counted {
    pub source: Uuid,
    pub agent: Uuid,
    /// The path's fingerprint.
    pub place: String,
    pub mode: i32,
}

/// Counts one more row. Returns the scope that the earlier ones were counted for.
pub fn count_in(Counted { source, agent, place, mode }: &Counted, scope: Uuid) -> Option<Uuid> {
    let entry: [&dyn ToValue; 5] = [source, agent, place, mode, &scope];
    change(
        "INSERT INTO ambit._synced_grants AS counted VALUES ($1, $2, $3, $4, $5, 1)
         ON CONFLICT (source, agent_id, place, mode) DO UPDATE SET row_count = counted.row_count + 1, scope_id = $5
         RETURNING (SELECT to_json(scope_id) FROM ambit._synced_grants WHERE (source, agent_id, place, mode) = ($1, $2, $3, $4))",
        &entry,
    )
    .pop()
}

/// Counts one row less. Returns its scope, or `None` if none was counted.
pub fn count_out(Counted { source, agent, place, mode }: &Counted) -> Option<Uuid> {
    let entry: [&dyn ToValue; 4] = [source, agent, place, mode];
    let (scope, rows_left): (Uuid, i64) = change(
        "UPDATE ambit._synced_grants SET row_count = row_count - 1 WHERE (source, agent_id, place, mode) = ($1, $2, $3, $4)
         RETURNING json_build_array(scope_id, row_count)",
        &entry,
    )
    .pop()?;
    if rows_left == 0 {
        run("DELETE FROM ambit._synced_grants WHERE (source, agent_id, place, mode) = ($1, $2, $3, $4)", &entry);
    }
    Some(scope)
}

/// Each with its source.
pub fn counted_modes(agent: Uuid, scope: Uuid) -> Vec<(Uuid, i32)> {
    change(
        "SELECT json_build_array(source, mode) FROM ambit._synced_grants WHERE (agent_id, scope_id) = ($1, $2) AND row_count > 0",
        &[&agent, &scope],
    )
}

/// Returns the agent and the scope of each.
pub fn delete_counts(source: Uuid) -> Vec<(Uuid, Uuid)> {
    let statement = "DELETE FROM ambit._synced_grants WHERE source = $1 RETURNING json_build_array(agent_id, scope_id)";
    change(statement, &[&source])
}

/// A departure is an entry that counts no row. Its deferred trigger deletes it.
pub fn insert_departure(source: Uuid, agent: Uuid, scope: Uuid) {
    let statement = "INSERT INTO ambit._synced_grants VALUES ($1, $2, $3::text, 0, $3, 0) ON CONFLICT DO NOTHING";
    run(statement, &[&source, &agent, &scope]);
}

pub fn has_departure(agent: Uuid, scope: Uuid) -> bool {
    let query = "SELECT 1 FROM ambit._synced_grants WHERE (agent_id, scope_id, row_count) = ($1, $2, 0)";
    run(query, &[&agent, &scope]) > 0
}

pub fn delete_departure(source: Uuid, agent: Uuid, scope: Uuid) {
    let statement = "DELETE FROM ambit._synced_grants WHERE (source, agent_id, scope_id, row_count) = ($1, $2, $3, 0)";
    run(statement, &[&source, &agent, &scope]);
}
