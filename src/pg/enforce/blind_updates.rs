//! Keeps values out of the errors of an UPDATE that reads no column.
//!
//! PostgreSQL applies no SELECT policy to such a statement, so it changes rows that the caller may write and not read.
//! A generated column, a CHECK or an index that fails on one of those can quote it.

use pgrx::pg_sys::{self, CmdType, Oid};

use crate::pg::catalog::relation::Relation;
use crate::pg::sys::{nodes, redaction, rethrow};

/// # Safety
/// The statement has been started, `run` only calls its executor, and no Rust frame above has anything to drop.
pub(in crate::pg) unsafe fn redacting(statement: &pg_sys::PlannedStmt, run: impl FnOnce()) {
    // SAFETY: an error in `run` either passes over frames with nothing to drop, or is caught under a guard.
    unsafe {
        let may_update =
            matches!(statement.commandType, CmdType::CMD_UPDATE | CmdType::CMD_MERGE) || statement.hasModifyingCTE;
        if may_update && unread_targets(statement).next().is_some() && rethrow::guard(|| has_hidden_rows(statement)) {
            rethrow::guard(|| redaction::of_errors(|| rethrow::faithfully(run)));
        } else {
            run();
        }
    }
}

/// The tables that a statement updates without reading them, each with the role whose policies apply.
///
/// # Safety
/// The statement has been planned.
unsafe fn unread_targets(statement: &pg_sys::PlannedStmt) -> impl Iterator<Item = (Oid, Oid)> {
    // SAFETY: the list holds that type, and lasts as long as the statement.
    unsafe {
        #[cfg(feature = "pg15")]
        let uses = nodes::items::<pg_sys::RangeTblEntry>(statement.rtable);
        #[cfg(not(feature = "pg15"))]
        let uses = nodes::items::<pg_sys::RTEPermissionInfo>(statement.permInfos);
        let needs = |privileges: pg_sys::AclMode, one: u32| privileges & one as pg_sys::AclMode != 0;
        uses.map(|used| &*used)
            .filter(move |used| {
                needs(used.requiredPerms, pg_sys::ACL_UPDATE) && !needs(used.requiredPerms, pg_sys::ACL_SELECT)
            })
            .map(|used| (used.relid, used.checkAsUser))
    }
}

/// # Safety
/// The statement has been started.
unsafe fn has_hidden_rows(statement: &pg_sys::PlannedStmt) -> bool {
    // SAFETY: a started statement has been planned, and has locked its tables.
    unsafe { unread_targets(statement) }.any(|(table, role)| {
        Relation::of_statement(table).is_some_and(|table| table.binds(role) && table.protected().is_some())
    })
}
