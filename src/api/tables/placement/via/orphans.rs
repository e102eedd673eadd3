//! Keeps a new row from adopting rows that follow its key by `via`, and whose own parent is gone.
//!
//! Even a foreign key that is checked at once leaves such rows until the statement ends.

use super::foreign_keys;
use crate::api::act::latest;
use crate::api::tables::catalogue::Opened;
use crate::api::tables::placement::path::search;
use crate::api::tables::protected_table::{has_key, texts, values_in};
use crate::model::facts::error::{Code, Result};
use crate::model::identity::proof::Identity;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::{CatalogueCache, Parent, ProtectedTable};
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::view::CallerView;
use crate::pg::store::sql;

export!(before_parent_row, after_parent_row);

thread_local! {
    /// For each table, its followers and whether their keys are firm.
    static FOLLOWERS: CatalogueCache<u32, Vec<(u32, bool)>> = CatalogueCache::default();
}

/// A row that is there already keeps its followers: this one will conflict with it.
fn before_parent_row(trigger: Trigger) -> Result<Trigger> {
    check(&trigger, true).map(|()| trigger)
}

/// Without a firm key, that row may have been deleted in the meantime.
/// Followers of this transaction's own came with the new one.
fn after_parent_row(trigger: Trigger) -> Result<Trigger> {
    check(&trigger, false).map(|()| trigger)
}

fn read_followers(oid: u32) -> Vec<(u32, bool)> {
    let with_firmness = |(relation, table): Opened| {
        let keys = foreign_keys::on(&relation, &table.columns.named);
        (relation.oid(), keys.iter().any(|(parent, is_firm)| *is_firm && table.parent.as_ref() == Some(parent)))
    };
    foreign_keys::followers(oid).map(with_firmness).collect()
}

/// Gives the key of a new or changed row, as a follower would hold it. `None` if it is NULL or has not changed.
fn new_key(trigger: &Trigger, columns: &[Column]) -> Result<Option<Vec<String>>> {
    // A partition may number its columns differently.
    let own: Vec<Column> = columns.iter().filter_map(|column| trigger.table.column(&column.name)).collect();
    let (old, new) = trigger.read_rows(|row| texts(&values_in(row, &own)).map(Some))?;
    Ok(new.filter(|new| Some(new) != old.as_ref()).and_then(|new| new.into_iter().collect()))
}

fn check(trigger: &Trigger, is_before: bool) -> Result<()> {
    let oid = trigger.table.oid();
    let mut followers = FOLLOWERS.with(|known| known.get_or_read(oid, || read_followers(oid)));
    followers.retain(|(_, is_firm)| is_before || !is_firm);
    if followers.is_empty()
        || !trigger.table.binds_caller()
        || CallerView::current().identity().is_some_and(Identity::is_manager)
    {
        return Ok(());
    }
    for relation in followers.into_iter().filter_map(|(oid, _)| Relation::open(oid)) {
        let table = ProtectedTable::of(&relation)?;
        let Some((parent, columns)) = table.parent.as_ref().and_then(Parent::open) else { continue };
        let Some(key) = new_key(trigger, &columns)? else { continue };
        let store = latest();
        let rows = |table: &Relation, from: &str, columns| {
            let query = format!("SELECT xmin FROM {from} WHERE {}", has_key(columns));
            sql::scan_as_owner(table, &store, &query, &[&key], search::is_own_row)
        };
        let are_own = rows(&relation, &table.name, &table.columns.named);
        let adopts = match is_before {
            true => !are_own.is_empty() && rows(&parent, &parent.keyed_rows(), &columns).is_empty(),
            false => are_own.contains(&false),
        };
        if adopts {
            let fault = format!("rows of {} refer to this key from before, so only a manager can use it", table.name);
            return Err(Code::Forbidden.error(fault).hint("Choose another key, or have those rows deleted."));
        }
    }
    Ok(())
}
