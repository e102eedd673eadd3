//! Telling rows that a dump or a subscription replays from new ones.
//!
//! Replayed rows were checked, logged and given their scopes where they were first written. A dump's settings
//! alone do not prove a restore: they stay on the connection, which may go on to run a migration.

use std::cell::Cell;

use pgrx::pg_sys;

use crate::pg::owned_string;
use crate::pg::store::{snapshot, sql, tables};
use crate::pg::sys::backend;

pub(super) fn has_empty_search_path() -> bool {
    // SAFETY: the search path is a C string.
    unsafe { *pg_sys::namespace_search_path == 0 }
}

/// Whether the DDL may be a dump's. One that was made with `--use-set-session-authorization` takes each owner's role
/// in turn, so this goes by the role that connected.
pub fn may_replay_ddl() -> bool {
    has_empty_search_path()
        && !backend::check_function_bodies()
        && tables::is_superuser(backend::GetAuthenticatedUserId().into())
}

/// Such a dump creates Ambit's triggers as the table's owner, who may not attach their functions. So the command runs
/// as the superuser that connected, which the session could become again at any time. An abort undoes this.
pub fn act_as_connected_role() {
    if may_replay_ddl() && sql::user_and_flags() == (backend::GetSessionUserId(), 0) {
        let flags = pg_sys::SECURITY_LOCAL_USERID_CHANGE as i32;
        // SAFETY: `act_as_session_role` or an abort restores the user.
        unsafe { pg_sys::SetUserIdAndSecContext(backend::GetAuthenticatedUserId(), flags) };
        BORROWED_IN.set(Some(snapshot::subtransaction_id()));
    }
}

/// Ends what `act_as_connected_role` began, if anything.
pub fn act_as_session_role() {
    if BORROWED_IN.take().is_some_and(snapshot::is_own_transaction) {
        // SAFETY: these are the user and the flags from before.
        unsafe { pg_sys::SetUserIdAndSecContext(backend::GetSessionUserId(), 0) }
    }
}

pub(super) fn application_name() -> String {
    // SAFETY: the name is null or a C string.
    unsafe { owned_string(pg_sys::application_name) }
}

pub fn is_pg_dump() -> bool {
    application_name() == "pg_dump"
}

/// Whether a subscription writes one of Ambit's tables, so that what follows from a replicated row arrives with it.
pub fn subscribes_to(table: &str) -> bool {
    let query = "SELECT to_json(true) FROM pg_subscription_rel WHERE srrelid = $1::regclass";
    !sql::query::<bool>(query, &[&table]).is_empty()
}

pub(super) fn is_copy() -> bool {
    // SAFETY: the portal is null or the one that is running.
    unsafe { pg_sys::ActivePortal.as_ref() }.is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_COPY)
}

thread_local! {
    static HAS_REPLAYED_PROTECTION: Cell<bool> = const { Cell::new(false) };
    /// The subtransaction whose running command has the role that connected.
    static BORROWED_IN: Cell<Option<u32>> = const { Cell::new(None) };
}

/// A dump creates a table's triggers after its rows. Rows that follow on the same connection are not that dump's.
pub fn note_replayed_protection() {
    HAS_REPLAYED_PROTECTION.set(true);
}

/// Whether a plain dump is still loading its rows. A dump sets the log's sequence after its last row, and any change by
/// Ambit uses the sequence too. So rows in Ambit's tables with the sequence unused mean a load. A table whose schema
/// sorts before `ambit` loads while those are still empty, and is known by `row_security = off`.
pub(super) fn is_loading() -> bool {
    let may_come_first = !HAS_REPLAYED_PROTECTION.get() && !backend::row_security();
    let query = "SELECT to_json(true) FROM ambit._mutations_id_seq
         WHERE NOT is_called AND ($1 OR EXISTS (SELECT FROM ambit._mutations)
                                     OR EXISTS (SELECT FROM ambit._scopes WHERE parent_id IS NOT NULL)
                                     OR EXISTS (SELECT FROM ambit._agents WHERE name <> '*'))";
    !sql::query::<bool>(query, &[&may_come_first]).is_empty()
}
