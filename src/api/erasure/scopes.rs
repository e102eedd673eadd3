//! `purge_scope`: removing a deleted scope for good, with all that lies below it.

use foldhash::HashSet;
use serde_json::Value;
use uuid::Uuid;

use super::entries::{self, Stored};
use super::tenant_rows::{self, RowCounts};
use crate::api::act::{Act, Manager, Purpose};
use crate::api::log::Entry;
use crate::api::place::scopes;
use crate::api::tables::audit;
use crate::api::tables::placement::interface::Subtree;
use crate::model::caller::lacks;
use crate::model::facts::error::{Result, invalid, not_found, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::Scope;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::place::scope_set::{END_OF_CLAUSE, ScopeSet};
use crate::model::place::tree::{self, Lineage};
use crate::model::placement::houses;
use crate::model::tables::row::RowPlace;
use crate::pg::exec::users_rows;
use crate::pg::fmgr::call::{Table, export};
use crate::pg::store::writes;
use crate::pg::values::value::TableId;

export!(purge_scope);

fn purge_scope(Manager(mut act): Manager, scope: Reference, mut report: Table) -> Result<Table> {
    let Some(found) = find_deleted(&act, &scope)? else { return Ok(report) };
    // A transaction that began before the deletion may still be adding rows.
    users_rows::wait_for_writers();
    act.lock_houses(Purpose::Move, &[found.id])?;
    let Some(top) = find_deleted(&act, &Reference::Id(found.id))? else { return Ok(report) };

    let scopes = tree::subtree(&act.store, top).map(|(scope, _)| scope.id).collect();
    let path = path_if_still_its_own(&act.store, top);
    let mut subtree = Subtree { context: act.context(), scopes, path, texts: Vec::new() };
    // This spares each row of a tree table its own update of its scope, and an entry in the log.
    writes::erasure::mark_purged(&subtree.scopes);
    let deleted = delete_rows(&act, &mut subtree, top)?;
    writes::erasure::delete_scopes(subtree.context, &subtree.scopes);
    remove_from_log(&subtree);

    let rows: u64 = deleted.values().sum();
    act.log(Entry::new("purge_scope").with("scopes", subtree.scopes.len()).with("rows", rows));
    deleted.into_iter().for_each(|((_, table), rows)| report.push(&[&TableId(table), &(rows as i64)]));
    Ok(report)
}

/// A row that was written at a path before it had a scope was logged on a scope above. Such entries are known by the
/// row's key: that of a row which goes now, or that of an entry on a purged scope.
fn delete_rows(act: &Act, subtree: &mut Subtree, top: Scope) -> Result<RowCounts> {
    let lineage = Lineage::of(&act.store, top.parent.unwrap_or(top.id));
    let house = lineage.names(&act.store).into_iter().next();
    if house.is_none_or(|house| houses::templates_in(&act.store, subtree.context, &house).is_none()) {
        return tenant_rows::delete(act, subtree);
    }
    let above: Vec<Uuid> = lineage.scopes().iter().map(|scope| scope.id).collect();
    let (deleted, details) = audit::noting_erased_rows(|| tenant_rows::delete(act, subtree));
    let deleted = deleted?;
    writes::erasure::delete_entries_above(subtree.context, &subtree.scopes, &above, &details);
    Ok(deleted)
}

/// `None` for the id of a scope that has been purged already.
fn find_deleted(act: &Act, reference: &Reference) -> Result<Option<Scope>> {
    let Some(scope) = tree::find(&act.store, act.context(), reference)? else {
        let is_purged = reference.id().is_some_and(scopes::was_purged);
        return if is_purged { Ok(None) } else { Err(not_found("scope", &reference.to_string())) };
    };
    if !act.caller.governs(&act.store, scope.id) {
        return Err(lacks(Verbs::ALL));
    }
    if Lineage::of(&act.store, scope.id).is_live() {
        return Err(invalid(format!("the scope {} is not deleted", quoted(&reference.to_string())))
            .hint("Call ambit.delete_scope() first. For an earlier scope at that path, see ambit.deleted_scopes."));
    }
    Ok(Some(scope))
}

fn path_if_still_its_own(store: &dyn Store, scope: Scope) -> Option<Vec<String>> {
    let lineage = Lineage::of(store, scope.id);
    let path = lineage.names(store);
    let reached = path.iter().try_fold(Scope::root(scope.context), |above, name| store.child_named(&above, name));
    reached.is_some_and(|reached| reached.id == scope.id).then_some(path)
}

/// The entries on the scopes go, since those of audited tables hold the keys of rows. Others lose the scopes' ids.
fn remove_from_log(Subtree { context, scopes, .. }: &Subtree) {
    writes::erasure::delete_entries_on(*context, scopes);

    let mentions_them = r#"context_id = $1 AND (action = 'move_scope' OR readership #> '{place,set}' IS NOT NULL)
        AND EXISTS (SELECT FROM jsonb_path_query(coalesce(readership #> '{place,set}', detail), 'strict $.**') named
                    WHERE (named #>> '{}' IN (SELECT unnest($2)::text)) IS TRUE)"#;
    let purged: HashSet<Uuid> = scopes.iter().copied().collect();
    entries::edit(mentions_them, &[context, scopes], |entry| forget_scopes(entry, &purged));
}

/// False for an entry about a row that lay in no other scope.
fn forget_scopes(entry: &mut Stored, purged: &HashSet<Uuid>) -> bool {
    if let Some(RowPlace::Set(set)) = entry.readership.as_mut().map(|row| &mut row.place) {
        let live = set.iter().flat_map(ScopeSet::clauses).filter(|clause| !clause.iter().any(|id| purged.contains(id)));
        *set = ScopeSet::from_flat(live.flat_map(|clause| clause.iter().copied().chain([END_OF_CLAUSE])).collect());
        return set.is_some();
    }
    let ends_of_move = entry.detail.as_object_mut().into_iter().flat_map(|detail| detail.values_mut());
    ends_of_move
        .filter(|end| end.as_str().and_then(names::as_id).is_some_and(|id| purged.contains(&id)))
        .for_each(|end| *end = Value::Null);
    true
}
