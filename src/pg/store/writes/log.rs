//! The log behind `ambit.mutations`.

use super::{change, run};
use crate::model::facts::records::{ContextId, Logged};
use crate::model::facts::time::Instant;
use crate::model::tables::row::Readership;
use crate::pg::store::version::V0_2;
use crate::pg::values::value::{Json, ObjectId};

pub fn insert(logged: Logged, role: ObjectId, action: &str, detail: Json, row: Option<Readership>) {
    let Logged { context, actor, key, scope, agent } = logged;
    // The column for the readership is missing until the extension is updated.
    let row = row.filter(|_| V0_2.is_installed()).map(Json::of);
    let (column, value) = if row.is_some() { (", readership", ", $9") } else { ("", "") };
    let statement = format!(
        "INSERT INTO ambit._mutations (context_id, actor_id, key_id, role, action, scope_id, agent_id, detail{column})
         VALUES ($1, $2, $3, pg_get_userbyid($4), $5, $6, $7, $8{value})"
    );
    run(&statement, &[&context, &actor, &key, &role, &action, &scope, &agent, &detail, &row]);
}

/// Returns how many entries went.
pub fn prune(context: ContextId, before: Instant) -> i64 {
    let statement = "WITH pruned AS (
             DELETE FROM ambit._mutations WHERE context_id = $1 AND at < $2 AND action <> 'prune_mutations' RETURNING 1)
         SELECT to_json(count(*)) FROM pruned";
    change(statement, &[&context, &before]).pop().unwrap_or(0)
}

pub fn delete(ids: &Vec<String>) {
    run("DELETE FROM ambit._mutations WHERE id = ANY ($1::bigint[])", &[ids]);
}

/// `entries` is an array of objects, each with an `id`, a `detail` and a `readership`.
pub fn rewrite(ids: &[String], entries: Json) {
    run(
        "UPDATE ambit._mutations stored SET detail = edited.detail, readership = edited.readership
         FROM jsonb_to_recordset($2) AS edited (id bigint, detail jsonb, readership jsonb)
         WHERE stored.id = ANY ($1::bigint[]) AND stored.id = edited.id",
        &[&ids.to_vec(), &entries],
    );
}
