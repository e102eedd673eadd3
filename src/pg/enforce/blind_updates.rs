//! Keeps values out of the errors of an UPDATE that reads no column.
//!
//! PostgreSQL applies no SELECT policy to such a statement, so it changes rows that the caller may write and not read.
//! A generated column, a CHECK or an index that fails on one of those can quote it.

use pgrx::pg_sys::{self, CmdType, PlannedStmt};

use crate::pg::catalog::relation::Relation;
use crate::pg::sys::nodes::{PermissionInfo, Ptr};
use crate::pg::sys::{redaction, rethrow};

/// # Safety
/// `run` only calls the statement's executor, and no Rust frame above has anything to drop.
pub(in crate::pg) unsafe fn redacting(statement: Ptr<PlannedStmt>, run: impl FnOnce()) {
    let may_update = matches!(statement.get().commandType, CmdType::CMD_UPDATE | CmdType::CMD_MERGE)
        || statement.get().hasModifyingCTE;
    let is_unread =
        |needed: &Ptr<PermissionInfo>| needed.requires(pg_sys::ACL_UPDATE) && !needed.requires(pg_sys::ACL_SELECT);
    let targets = || statement.permInfos().iter().filter(is_unread);
    // SAFETY: an error in `run` either passes over frames with nothing to drop, or is caught under a guard.
    unsafe {
        if may_update && targets().next().is_some() && rethrow::guard(|| targets().any(has_hidden_rows)) {
            rethrow::guard(|| redaction::of_errors(|| rethrow::faithfully(run)));
        } else {
            run();
        }
    }
}

fn has_hidden_rows(needed: Ptr<PermissionInfo>) -> bool {
    let PermissionInfo { relid, checkAsUser: role, .. } = needed.get();
    Relation::of_statement(relid).is_some_and(|table| table.binds(role) && table.protected().is_some())
}
