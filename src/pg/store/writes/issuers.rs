//! The issuers whose tokens log in.

use uuid::Uuid;

use super::{claim_columns, run};
use crate::model::facts::records::{ContextId, Issuer};
use crate::model::facts::time::Span;
use crate::pg::values::value::ToValue;

pub fn upsert(context: ContextId, issuer: &Issuer) {
    let Issuer { id, name, secret, jwks, issuer, audience, auto_create, names, required_claims, leeway, .. } = issuer;
    let basics: [&dyn ToValue; 8] = [id, &context, name, secret, jwks, issuer, audience, auto_create];
    run(
        "INSERT INTO ambit._issuers
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15 * interval '1 microsecond')
         ON CONFLICT (context_id, name) DO UPDATE
         SET secret = $4, jwks = $5, issuer = $6, audience = $7, auto_create = $8, subject_claim = $9, agent_prefix = $10,
             capabilities_claim = $11, groups_claim = $12, group_prefix = $13, required_claims = $14,
             leeway = excluded.leeway",
        &[&basics[..], &claim_columns(names), &[required_claims, &leeway.map(|Span(micros)| micros)]].concat(),
    );
}

pub fn delete(id: Uuid) {
    run("DELETE FROM ambit._issuers WHERE id = $1", &[&id]);
}
