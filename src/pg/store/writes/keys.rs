//! API keys, and the secrets that sign their tokens.

use uuid::Uuid;

use super::run;
use crate::model::facts::records::{Agent, ContextId, KeyKind};
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::pg::values::value::Bytes;

pub fn set_signing_secret(context: ContextId, secret: &str, role: Option<&str>) {
    run(
        "INSERT INTO ambit._signing_keys VALUES ($1, $2, $3)
         ON CONFLICT (context_id) DO UPDATE SET secret = $2, role = $3",
        &[&context, &secret, &role],
    );
}

pub fn set_signing_secret_if_missing(context: ContextId, secret: &str) {
    run("INSERT INTO ambit._signing_keys VALUES ($1, $2) ON CONFLICT DO NOTHING", &[&context, &secret]);
}

/// `None` is no limit, and is stored as NULL.
pub struct KeyLimits {
    pub floor: Option<Vec<Uuid>>,
    pub verbs: Option<Verbs>,
    pub capabilities: Option<Vec<String>>,
    pub expires_at: Option<Instant>,
}

/// False if the hash is taken.
pub fn insert(id: Uuid, agent: &Agent, name: Option<&str>, kind: KeyKind, limits: &KeyLimits, hash: &[u8]) -> bool {
    let KeyLimits { floor, verbs, capabilities, expires_at } = limits;
    let (kind, hash) = (kind.name(), Bytes(hash.to_vec()));
    run(
        "INSERT INTO ambit._keys (id, agent_id, context_id, name, kind, floor, verbs, capabilities, expires_at, hash)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT DO NOTHING",
        &[&id, &agent.id, &agent.context, &name, &kind, floor, verbs, capabilities, expires_at, &hash],
    ) > 0
}

pub fn set_keeper(key: Uuid, keeper: Option<Uuid>) {
    run("UPDATE ambit._keys SET keeper_id = $2 WHERE id = $1", &[&key, &keeper]);
}

pub fn set_capabilities(id: Uuid, list: &Option<Vec<String>>) {
    run("UPDATE ambit._keys SET capabilities = $2 WHERE id = $1", &[&id, list]);
}

pub fn revoke(id: Uuid) -> bool {
    run("UPDATE ambit._keys SET revoked_at = now() WHERE id = $1 AND revoked_at IS NULL", &[&id]) > 0
}

/// False for a revoked key.
pub fn rotate(id: Uuid, hash: Vec<u8>) -> bool {
    let statement =
        "UPDATE ambit._keys SET hash = $2, generation = generation + 1 WHERE id = $1 AND revoked_at IS NULL";
    run(statement, &[&id, &Bytes(hash)]) > 0
}
