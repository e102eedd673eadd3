//! The statement-wide errors of `on_denied => 'error'`: no identity, and a missing capability. On any protected
//! table, also a connection's key that does not hold, and what `owners` says of the table's owner.
//!
//! A policy could raise these only when a row reaches it, and that would tell whether a hidden row exists.
//! The hook is in place in time, because planning any of Ambit's policies loads the library.

use std::cell::Cell;
use std::ffi::c_int;

use pgrx::pg_sys::{self, ExecutorCheckPerms_hook_type, ExecutorStart_hook_type, List, Oid};

use super::owners::{self, Purpose};
use crate::model::facts::error::Result;
use crate::model::facts::records::OnDenied;
use crate::model::facts::verbs::Action;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::session::view::View;
use crate::pg::session::{cascades, settings};
use crate::pg::sys::{getters, nodes, report, rethrow};

thread_local! {
    static PREVIOUS_START: Cell<ExecutorStart_hook_type> = const { Cell::new(None) };
    static PREVIOUS_CHECK: Cell<ExecutorCheckPerms_hook_type> = const { Cell::new(None) };
    /// From a statement's start until its privileges are checked, a moment later.
    static STARTING: Cell<Option<Purpose>> = const { Cell::new(None) };
}

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, so that a statement's errors pass through untouched.
    fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: c_int);
}

pub(super) fn install_hooks() {
    // SAFETY: hooks are chained like this when a library loads, on the only thread.
    unsafe {
        PREVIOUS_START.set((&raw mut pg_sys::ExecutorStart_hook).replace(Some(start_statement)));
        PREVIOUS_CHECK.set((&raw mut pg_sys::ExecutorCheckPerms_hook).replace(Some(check_statement)));
    }
}

unsafe extern "C-unwind" fn start_statement(query: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the executor's, the previous hook takes the same, and this frame has nothing to drop.
    unsafe {
        STARTING.set((flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0).then(|| Purpose::of(&*query)));
        PREVIOUS_START.get().unwrap_or(standard_ExecutorStart)(query, flags);
    }
}

#[cfg(feature = "pg15")]
unsafe extern "C-unwind" fn check_statement(range_table: *mut List, raises: bool) -> bool {
    // SAFETY: the list holds range table entries, and the previous hook takes the same arguments.
    unsafe {
        rethrow::guard(|| {
            let entries = nodes::items::<pg_sys::RangeTblEntry>(range_table);
            check_tables(
                entries.map(|entry| ((*entry).relid, (*entry).requiredPerms.into(), (*entry).checkAsUser)),
                raises,
            ) && PREVIOUS_CHECK
                .get()
                .is_none_or(|hook| pg_sys::ffi::pg_guard_ffi_boundary(|| hook(range_table, raises)))
        })
    }
}

#[cfg(not(feature = "pg15"))]
unsafe extern "C-unwind" fn check_statement(range_table: *mut List, permissions: *mut List, raises: bool) -> bool {
    // SAFETY: the second list holds permission entries, and the previous hook takes the same arguments.
    unsafe {
        rethrow::guard(|| {
            let entries = nodes::items::<pg_sys::RTEPermissionInfo>(permissions);
            check_tables(entries.map(|entry| ((*entry).relid, (*entry).requiredPerms, (*entry).checkAsUser)), raises)
                && PREVIOUS_CHECK
                    .get()
                    .is_none_or(|hook| pg_sys::ffi::pg_guard_ffi_boundary(|| hook(range_table, permissions, raises)))
        })
    }
}

/// Takes each table with the privileges that the statement needs, and the role that must have them.
///
/// PostgreSQL asks without raising whether it may validate a foreign key by one query, which the policies would filter.
/// Told no, it checks each row in turn, past the policies. A restore may not have brought the table's settings yet.
fn check_tables(entries: impl Iterator<Item = (Oid, u64, Oid)>, raises: bool) -> bool {
    let purpose = STARTING.take();
    let in_worker = getters::is_parallel_worker();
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
