//! The statement-wide errors of `on_denied => 'error'`: no identity, and a missing capability. On any protected
//! table, also a connection's key that does not hold, and what `owners` says of the table's owner.
//!
//! A policy could raise these only when a row reaches it, and that would tell whether a hidden row exists.
//! The hook is in place in time, because planning any of Ambit's policies loads the library.

use std::cell::Cell;
use std::ffi::c_int;

use pgrx::pg_sys::{self, List, Oid};

use super::owners::{self, Purpose};
use crate::model::facts::error::Result;
use crate::model::facts::records::OnDenied;
use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::session::view::View;
use crate::pg::session::{cascades, settings};
use crate::pg::sys::{backend, nodes, report};

thread_local! {
    /// From a statement's start until its privileges are checked, a moment later.
    static STARTING: Cell<Option<Purpose>> = const { Cell::new(None) };
}

/// # Safety
/// The query is about to start.
pub(in crate::pg) unsafe fn note_purpose(query: &pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: a query that is about to start has its plan and its receiver.
    STARTING.set((flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0).then(|| unsafe { Purpose::of(query) }));
}

/// Takes each table with the privileges that the statement needs, and the role that must have them.
///
/// PostgreSQL asks without raising whether it may validate a foreign key by one query, which the policies would filter.
/// Told no, it checks each row in turn, past the policies. A restore may not have brought the table's settings yet.
///
/// # Safety
/// The list holds a statement's `RTEPermissionInfo`s, or in PostgreSQL 15 its range table.
pub(in crate::pg) unsafe fn check_tables(permissions: *mut List, raises: bool) -> bool {
    #[cfg(feature = "pg15")]
    let read = |entry: &pg_sys::RangeTblEntry| (entry.relid, u64::from(entry.requiredPerms), entry.checkAsUser);
    #[cfg(not(feature = "pg15"))]
    let read = |entry: &pg_sys::RTEPermissionInfo| (entry.relid, entry.requiredPerms, entry.checkAsUser);
    // SAFETY: `read` takes the type that the list holds in this version.
    let entries = unsafe { nodes::items(permissions).map(|entry| read(&*entry)) };
    let purpose = STARTING.take();
    let in_worker = backend::is_parallel_worker();
    cascades::keep_watch();
    for (table, privileges, role) in entries.filter(|(_, privileges, _)| *privileges != 0 && !in_worker) {
        let Some(table) = Relation::of_statement(table).filter(|table| table.rls().0) else { continue };
        if !raises && table.binds(role) {
            return false;
        }
        let Some(protected) = table.protected() else { continue };
        if purpose == Some(Purpose::Write) {
            cascades::note_write(&table);
        }
        check_table(&table, &protected, privileges, role, purpose).unwrap_or_else(|error| report::raise(error));
    }
    true
}

fn check_table(
    table: &Relation,
    ProtectedTable { protection, .. }: &ProtectedTable,
    privileges: u64,
    role: Oid,
    purpose: Option<Purpose>,
) -> Result<()> {
    let is_loud = protection.on_denied == OnDenied::Error;
    purpose.map_or(Ok(()), |purpose| owners::check(table, role, purpose, is_loud))?;
    if (is_loud || settings::uses_connection_key()) && table.binds(role) {
        require(protection.resource.as_deref().filter(|_| is_loud), privileges)?;
    }
    Ok(())
}

fn require(resource: Option<&str>, privileges: u64) -> Result<()> {
    let view = View::current();
    let caller = view.require_login()?;
    let Some(resource) = resource else { return Ok(()) };
    [
        (pg_sys::ACL_DELETE, Action::Delete),
        (pg_sys::ACL_INSERT | pg_sys::ACL_UPDATE, Action::Write),
        (pg_sys::ACL_SELECT, Action::Read),
    ]
    .into_iter()
    .filter(|(bits, _)| privileges & u64::from(*bits) != 0)
    .try_for_each(|(_, action)| caller.capabilities(&view.store).require_action(resource, action))
}
