//! Invites.

use uuid::Uuid;

use super::run;
use crate::model::facts::records::ContextId;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Mode;
use crate::model::identity::minted::KeyClaim;
use crate::pg::values::value::Bytes;

pub struct NewInvite {
    pub id: Uuid,
    pub context: ContextId,
    pub scope: Uuid,
    pub mode: Mode,
    /// `None` for an operator.
    pub inviter: Option<Uuid>,
    pub key: Option<KeyClaim>,
    pub by_manager: bool,
    pub expires_at: Option<Instant>,
    pub max_uses: Option<i32>,
}

pub fn insert(invite: NewInvite, hash: Vec<u8>) {
    let NewInvite { id, context, scope, mode, inviter, key, by_manager, expires_at, max_uses } = invite;
    let (key, generation) = (key.map(|key| key.id), key.map(|key| key.generation));
    run(
        "INSERT INTO ambit._invites
             (id, context_id, scope_id, mode, inviter_id, inviter_key_id, by_manager, expires_at, max_uses, hash,
              inviter_key_generation)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
        &[&id, &context, &scope, &mode, &inviter, &key, &by_manager, &expires_at, &max_uses, &Bytes(hash), &generation],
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
