//! Telling rows that a dump or a subscription replays from new ones.
//!
//! Replayed rows were checked, logged and given their scopes where they were first written. A dump's settings
//! alone do not prove a restore: they stay on the connection, which may go on to run a migration.

use std::cell::Cell;

use pgrx::pg_sys;

use super::settings;
use crate::pg::owned_string;
use crate::pg::store::{sql, tables};

/// Whether a superuser that is not logged in has emptied the search path, as every dump does.
pub fn has_dump_settings() -> bool {
    // SAFETY: the search path is a C string.
    if unsafe { *pg_sys::namespace_search_path } != 0 {
        return false;
    }
    let connection = settings::connection();
    connection.login.is_empty() && tables::is_superuser(connection.outer_role)
}

/// pg_restore's connections end with the restore.
pub fn is_pg_restore() -> bool {
    // SAFETY: the name is null or a C string.
    has_dump_settings() && unsafe { owned_string(pg_sys::application_name) } == "pg_restore"
}

pub fn is_subscriber() -> bool {
    // SAFETY: it only reads the backend's state.
    unsafe { pg_sys::IsLogicalWorker() }
}

fn is_copy() -> bool {
    // SAFETY: the portal is null or the one that is running.
    unsafe { pg_sys::ActivePortal.as_ref() }.is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_COPY)
}

thread_local! {
    static HAS_REPLAYED_PROTECTION: Cell<bool> = const { Cell::new(false) };
}

/// A dump creates a table's triggers after its rows. Rows that follow on the same connection are not that dump's.
pub fn note_replayed_protection() {
    HAS_REPLAYED_PROTECTION.set(true);
}

/// Whether a plain dump is still loading its rows. A dump sets the log's sequence after its last row, and any change by
/// Ambit uses the sequence too. So rows in Ambit's tables with the sequence unused mean a load. A table whose schema
/// sorts before `ambit` loads while those are still empty, and is known by `row_security = off`.
fn is_loading() -> bool {
    // SAFETY: a plain read of a global of this thread.
    let may_come_first = !HAS_REPLAYED_PROTECTION.get() && !unsafe { pg_sys::row_security };
    let loading: Vec<bool> = sql::query(
        "SELECT to_json(true) FROM ambit._mutations_id_seq
         WHERE NOT is_called AND ($1 OR EXISTS (SELECT FROM ambit._mutations)
                                     OR EXISTS (SELECT FROM ambit._scopes WHERE parent_id IS NOT NULL)
                                     OR EXISTS (SELECT FROM ambit._agents WHERE name <> '*'))",
        &[&may_come_first],
    );
    !loading.is_empty()
}

/// Whether the row that is being inserted is a replayed one.
pub fn replays_row() -> bool {
    is_subscriber() || is_pg_restore() || (has_dump_settings() && is_loading())
}

/// The same for `ambit.permissions`, whose triggers exist from the start of any restore, a parallel one too.
pub fn replays_grant() -> bool {
    (is_copy() && has_dump_settings()) || replays_row()
}
