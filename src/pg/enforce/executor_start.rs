//! The statement-wide errors of `on_denied => 'error'`: no identity, and a missing capability. On any protected
//! table, also a connection's key that does not hold, and what `owners` says of the table's owner.
//!
//! A policy could raise these only when a row reaches it, and that would tell whether a hidden row exists.
//! The hook is in place in time, because planning any of Ambit's policies loads the library.

use std::cell::Cell;
use std::ffi::c_int;

use pgrx::pg_sys::{self, QueryDesc};

use super::owners::{self, Purpose};
use crate::model::facts::error::Result;
use crate::model::facts::records::OnDenied;
use crate::model::rule::{self, Command};
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::session::view::CallerView;
use crate::pg::session::{cascades, settings};
use crate::pg::sys::nodes::{List, PermissionInfo, Ptr};
use crate::pg::sys::{backend, report};

/// In the order in which a missing capability is named.
const COMMANDS: [(u32, Command); 4] = [
    (pg_sys::ACL_DELETE, Command::Delete),
    (pg_sys::ACL_INSERT, Command::Insert),
    (pg_sys::ACL_UPDATE, Command::Update),
    (pg_sys::ACL_SELECT, Command::Select),
];

thread_local! {
    /// From a statement's start until its privileges are checked, a moment later.
    static STARTING: Cell<Option<Purpose>> = const { Cell::new(None) };
}

pub(in crate::pg) fn note_purpose(query: Ptr<QueryDesc>, flags: c_int) {
    STARTING.set((flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0).then(|| Purpose::of(query)));
}

/// Takes each table with the privileges that the statement needs, and the role that must have them.
///
/// PostgreSQL asks without raising whether it may validate a foreign key by one query, which the policies would filter.
/// Told no, it checks each row in turn, past the policies. A restore may not have brought the table's settings yet.
pub(in crate::pg) fn check_tables(permissions: List<PermissionInfo>, raises: bool) -> bool {
    let purpose = STARTING.take();
    let in_worker = backend::is_parallel_worker();
    cascades::keep_watch();
    for needed in permissions.iter().filter(|needed| needed.get().requiredPerms != 0 && !in_worker) {
        let Some(table) = Relation::of_statement(needed.get().relid).filter(|table| table.rls().0) else { continue };
        if !raises && table.binds(needed.get().checkAsUser) {
            return false;
        }
        let Some(protected) = table.protected() else { continue };
        if purpose == Some(Purpose::Write) {
            cascades::note_write(&table);
        }
        check_table(&table, &protected, needed, purpose).unwrap_or_else(|error| report::raise(error));
    }
    true
}

fn check_table(
    table: &Relation,
    protected: &ProtectedTable,
    needed: Ptr<PermissionInfo>,
    purpose: Option<Purpose>,
) -> Result<()> {
    let (role, raises_on_denial) = (needed.get().checkAsUser, protected.protection.on_denied == OnDenied::Error);
    purpose.map_or(Ok(()), |purpose| owners::check(table, role, purpose, raises_on_denial))?;
    if !((raises_on_denial || settings::uses_connection_key()) && table.binds(role)) {
        return Ok(());
    }
    let view = CallerView::current();
    let caller = view.require_login()?;
    for (_, command) in COMMANDS.into_iter().filter(|(privilege, _)| raises_on_denial && needed.requires(*privilege)) {
        if let Some(resource) = rule::shared_capability(&protected.rules(command)) {
            caller.capabilities(&view.store).require_action(resource, command.action())?;
        }
    }
    Ok(())
}
