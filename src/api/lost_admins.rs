//! Scopes that lost their last admin while they were not live.
//!
//! Grants do not tell these from scopes that never had an admin, which any agent with the verb may restore. So
//! `_scopes.lost_admin` remembers the loss until the scope is live again. It also speaks for what inherits from there.

use uuid::Uuid;

use crate::model::place::tree::Lineage;
use crate::pg::store::sql;
use crate::pg::store::version::V0_3;

pub fn note(scopes: Vec<Uuid>) {
    if !scopes.is_empty() && V0_3.is_installed() {
        sql::run("UPDATE ambit._scopes SET lost_admin = true WHERE id = ANY ($1) AND NOT lost_admin", &[&scopes]);
    }
}

/// For a scope that has been moved, with the lineage that it had. It takes a loss of its ancestors along.
pub fn pass_on(former: &Lineage) {
    if V0_3.is_installed() {
        sql::run(
            "UPDATE ambit._scopes SET lost_admin = true
             WHERE id = $1[1] AND EXISTS (SELECT FROM ambit._scopes WHERE id = ANY ($1) AND lost_admin)",
            &[&former.inherited().iter().map(|scope| scope.id).collect::<Vec<_>>()],
        );
    }
}

/// Forgets and returns the losses of a live scope, and of the live ones below it.
pub fn take_within(top: Uuid) -> Vec<Uuid> {
    let statement = "WITH RECURSIVE live AS (
             SELECT id, has_children, lost_admin FROM ambit._scopes WHERE id = $1
             UNION ALL
             SELECT s.id, s.has_children, s.lost_admin FROM live JOIN ambit._scopes s ON s.parent_id = live.id
             WHERE live.has_children AND s.deleted_at = 'infinity')
         UPDATE ambit._scopes SET lost_admin = false WHERE id = ANY (ARRAY(SELECT id FROM live WHERE lost_admin))
         RETURNING to_json(id)";
    if V0_3.is_installed() { sql::change(statement, &[&top]) } else { Vec::new() }
}
