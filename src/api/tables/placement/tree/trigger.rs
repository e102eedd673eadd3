//! The trigger by which a tree table's scopes follow its rows.

use super::catch_up;
use super::rows::TreeTable;
use super::rows_to_scopes::{insert, update};
use crate::api::log::Entry;
use crate::api::tables::audit::log_write;
use crate::model::facts::error::Result;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::writes;

export!(after_tree_row);

/// Scopes change only here, after the row has, so a row that ON CONFLICT skips changes nothing.
fn after_tree_row(trigger: Trigger) -> Result<Trigger> {
    let table = ProtectedTable::of(&trigger.table)?;
    let Some(tree) = TreeTable::of(&trigger.table).filter(|_| !trigger.is_restored_row()) else { return Ok(trigger) };
    match trigger.read_rows(|row| tree.read(row).map(Some))? {
        (old, new) if WriteOrigin::current().is_subscriber => {
            catch_up::at_commit(trigger.table.oid(), old.map(|row| row.id), new.map(|row| row.id));
        }
        (None, Some(new)) => insert(&tree, new, &mut Vec::new())?,
        (Some(old), Some(new)) => update(&tree, old, new)?,
        // The policy has allowed this, or a foreign key cascades from a delete that it allowed.
        (Some(old), None) if writes::scopes::purge(vec![old.id]) > 0 => {
            log_write(&trigger.table, &table.protection, Entry::new("delete_scope").on(old.id), Some(old.id))?;
        }
        _ => {}
    }
    Ok(trigger)
}
