//! Invites.

use uuid::Uuid;

use super::run;
use crate::model::caller::Caller;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Mode;
use crate::pg::values::value::Bytes;

pub fn insert(
    id: Uuid,
    by: &Caller,
    scope: Uuid,
    mode: Mode,
    expiry: Option<Instant>,
    uses: Option<i32>,
    hash: Vec<u8>,
) {
    let (inviter, (key, generation)) = (by.agent_id(), by.key().map(|key| (key.id, key.generation)).unzip());
    run(
        "INSERT INTO ambit._invites
             (id, context_id, scope_id, mode, inviter_id, inviter_key_id, by_manager, expires_at, max_uses, hash,
              inviter_key_generation)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        &[&id, &by.context, &scope, &mode, &inviter, &key, &by.is_manager(), &expiry, &uses, &Bytes(hash), &generation],
    );
}

/// False if it is revoked or used up.
pub fn spend(id: Uuid) -> bool {
    run(
        "UPDATE ambit._invites SET use_count = use_count + 1
         WHERE id = $1 AND revoked_at IS NULL AND (max_uses IS NULL OR use_count < max_uses)",
        &[&id],
    ) > 0
}

pub fn revoke(id: Uuid) -> bool {
    run("UPDATE ambit._invites SET revoked_at = now() WHERE id = $1 AND revoked_at IS NULL", &[&id]) > 0
}
