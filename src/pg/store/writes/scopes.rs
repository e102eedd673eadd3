//! The tree of scopes.

use uuid::Uuid;

use super::{change, run};
use crate::model::facts::records::{ContextId, Scope};
use crate::model::place::tree::Lineage;
use crate::pg::store::locks::Purpose;
use crate::pg::store::version::{V0_2, V0_3};

/// False if the name or the id is taken.
pub fn insert(id: Uuid, context: ContextId, parent: Uuid, name: &str, inherit: bool, maker: Option<Uuid>) -> bool {
    // The column for the maker is missing until the extension is updated.
    let (column, value) = if maker.is_some() && V0_2.is_installed() { (", maker_id", ", $6") } else { ("", "") };
    let statement = format!(
        "INSERT INTO ambit._scopes (id, context_id, parent_id, inherit, name{column})
         VALUES ($1, $2, $3, $4, $5{value}) ON CONFLICT DO NOTHING"
    );
    run(&statement, &[&id, &context, &parent, &inherit, &name, &maker]) > 0
}

/// For the rows of a tree table.
pub fn insert_named_by_id(scopes: &[Scope]) {
    for batch in scopes.chunks(50_000) {
        let ids = |keep: fn(&Scope) -> Option<Uuid>| batch.iter().filter_map(keep).collect::<Vec<Uuid>>();
        run(
            "INSERT INTO ambit._scopes (id, context_id, parent_id, name, has_children, deleted_at)
             SELECT id, context_id, parent_id, id::text, id IN (SELECT unnest($4)),
                    CASE WHEN id IN (SELECT unnest($5)) THEN now() ELSE 'infinity' END
             FROM unnest($1, $2, $3) AS adopted (id, context_id, parent_id)",
            &[
                &ids(|scope| Some(scope.id)),
                &ids(|scope| Some(scope.context)),
                &ids(|scope| scope.parent),
                &ids(|scope| scope.has_children.then_some(scope.id)),
                &ids(|scope| scope.deleted.then_some(scope.id)),
            ],
        );
    }
}

pub fn note_child(parent: &Scope) {
    if !parent.has_children {
        run("UPDATE ambit._scopes SET has_children = true WHERE id = $1 AND NOT has_children", &[&parent.id]);
    }
}

pub fn set_parent(id: Uuid, parent: &Scope) {
    run("UPDATE ambit._scopes SET parent_id = $2 WHERE id = $1", &[&id, &parent.id]);
    note_child(parent);
}

pub fn set_deleted(id: Uuid, deleted: bool) {
    let statement =
        "UPDATE ambit._scopes SET deleted_at = CASE WHEN $2 THEN clock_timestamp() ELSE 'infinity' END WHERE id = $1";
    run(statement, &[&id, &deleted]);
}

pub fn rename(id: Uuid, name: &str) {
    run("UPDATE ambit._scopes SET name = $2 WHERE id = $1", &[&id, &name]);
}

pub fn set_inherit(id: Uuid, inherit: bool) -> bool {
    run("UPDATE ambit._scopes SET inherit = $2 WHERE id = $1 AND inherit <> $2", &[&id, &inherit]) > 0
}

/// Deletes scopes whose rows are gone, so that nobody can restore them. Returns how many were not purged before.
pub fn purge(ids: Vec<Uuid>) -> usize {
    run(
        "UPDATE ambit._scopes SET purged = true, deleted_at = least(deleted_at, clock_timestamp())
         WHERE id = ANY ($1) AND parent_id IS NOT NULL AND NOT purged",
        &[&ids],
    )
}

/// Whether the row had been deleted, and is there again. A table that is emptied and copied anew keeps its grants.
pub fn unpurge(id: Uuid) -> bool {
    run("UPDATE ambit._scopes SET purged = false WHERE id = $1 AND purged", &[&id]) > 0
}

pub fn set_maker(scopes: &Vec<Uuid>, maker: Option<Uuid>) {
    run("UPDATE ambit._scopes SET maker_id = $1 WHERE id = ANY ($2)", &[&maker, scopes]);
}

pub fn lock_house(context: ContextId, house: Uuid, purpose: Purpose) {
    // Row locks, because one transaction may work in more houses than the lock table has room for.
    let strength = match purpose {
        Purpose::Create => "KEY SHARE",
        Purpose::Change => "NO KEY UPDATE",
        Purpose::Move => "UPDATE",
    };
    run(&format!("SELECT 1 FROM ambit._scopes WHERE id = $1 AND context_id = $2 FOR {strength}"), &[&house, &context]);
}

/// Marks scopes that lost their last admin while they were not live.
///
/// Grants do not tell these from scopes that never had an admin, which any agent with the verb may restore. So
/// `lost_admin` remembers the loss until the scope is live again. It also speaks for what inherits from there.
pub fn note_lost_admins(scopes: Vec<Uuid>) {
    if !scopes.is_empty() && V0_3.is_installed() {
        run("UPDATE ambit._scopes SET lost_admin = true WHERE id = ANY ($1) AND NOT lost_admin", &[&scopes]);
    }
}

/// For a scope that has been moved, with the lineage that it had. It takes a loss of its ancestors along.
pub fn pass_on_lost_admin(former: &Lineage) {
    if V0_3.is_installed() {
        run(
            "UPDATE ambit._scopes SET lost_admin = true
             WHERE id = $1[1] AND EXISTS (SELECT FROM ambit._scopes WHERE id = ANY ($1) AND lost_admin)",
            &[&former.inherited().iter().map(|scope| scope.id).collect::<Vec<_>>()],
        );
    }
}

/// Forgets and returns the losses of a live scope, and of the live ones below it.
pub fn take_lost_admins(top: Uuid) -> Vec<Uuid> {
    let statement = "WITH RECURSIVE live AS (
             SELECT id, has_children, lost_admin FROM ambit._scopes WHERE id = $1
             UNION ALL
             SELECT s.id, s.has_children, s.lost_admin FROM live JOIN ambit._scopes s ON s.parent_id = live.id
             WHERE live.has_children AND s.deleted_at = 'infinity')
         UPDATE ambit._scopes SET lost_admin = false WHERE id = ANY (ARRAY(SELECT id FROM live WHERE lost_admin))
         RETURNING to_json(id)";
    if V0_3.is_installed() { change(statement, &[&top]) } else { Vec::new() }
}
