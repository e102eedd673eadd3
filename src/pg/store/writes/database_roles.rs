//! What database roles are trusted with, and what is opened to confined ones.

use super::{claim_columns, run};
use crate::model::facts::records::{ClaimNames, ContextId, Trust};
use crate::pg::values::value::ObjectId;

pub fn trust(role: ObjectId, trust: &Trust) {
    run(
        "INSERT INTO ambit._trusted_roles VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (role, (kind = 'operator'), context_id) DO UPDATE SET kind = $2, header = $4, agent_id = $5",
        &[&role, &trust.kind.name(), &trust.context, &trust.header, &trust.agent],
    );
}

pub fn set_claim_names(role: ObjectId, context: ContextId, names: &ClaimNames) {
    run(
        "UPDATE ambit._trusted_roles
         SET subject_claim = $3, agent_prefix = $4, capabilities_claim = $5, groups_claim = $6, group_prefix = $7
         WHERE role = $1 AND context_id = $2",
        &[&[&role as _, &context as _], &claim_columns(names)[..]].concat(),
    );
}

pub fn untrust(role: ObjectId) -> bool {
    run("DELETE FROM ambit._trusted_roles WHERE role = $1", &[&role]) > 0
}

pub fn allow(role: ObjectId, relation: Option<ObjectId>, function: Option<&str>) -> bool {
    let statement = "INSERT INTO ambit._allowances VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
    run(statement, &[&role, &relation, &function]) > 0
}

pub fn disallow(role: ObjectId, relation: Option<ObjectId>, function: Option<&str>) -> bool {
    let statement = "DELETE FROM ambit._allowances WHERE role = $1 AND (relation = $2 OR function = $3)";
    run(statement, &[&role, &relation, &function]) > 0
}
