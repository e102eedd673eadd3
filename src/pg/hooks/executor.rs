//! The statement-wide errors of `on_denied => 'error'`: no identity, and a missing capability. On any protected
//! table, also a connection's key that does not hold.
//!
//! A policy could raise these only when a row reaches it, and that would tell whether a hidden row exists.
//! The hook is in place in time, because planning any of Ambit's policies loads the library.

use std::cell::Cell;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ExecutorCheckPerms_hook_type, List, Oid};

use crate::model::facts::error::Result;
use crate::model::facts::records::OnDenied;
use crate::model::facts::verbs::Action;
use crate::pg::protected::ProtectedTable;
use crate::pg::relation::Relation;
use crate::pg::session::settings;
use crate::pg::session::view::View;
use crate::pg::{nodes, report};

thread_local! {
    static PREVIOUS: Cell<ExecutorCheckPerms_hook_type> = const { Cell::new(None) };
}

pub(in crate::pg) fn install_hook() {
    // SAFETY: hooks are chained like this when a library loads, on the only thread.
    unsafe {
        PREVIOUS.set(pg_sys::ExecutorCheckPerms_hook);
        pg_sys::ExecutorCheckPerms_hook = Some(check_statement);
    }
}

#[cfg(feature = "pg15")]
#[pg_guard]
unsafe extern "C-unwind" fn check_statement(range_table: *mut List, raises: bool) -> bool {
    // SAFETY: the list holds range table entries, and the previous hook takes the same arguments.
    unsafe {
        for entry in nodes::items::<pg_sys::RangeTblEntry>(range_table).filter(|_| raises) {
            check_table((*entry).relid, (*entry).requiredPerms.into(), (*entry).checkAsUser);
        }
        PREVIOUS.get().is_none_or(|hook| pg_sys::ffi::pg_guard_ffi_boundary(|| hook(range_table, raises)))
    }
}

#[cfg(not(feature = "pg15"))]
#[pg_guard]
unsafe extern "C-unwind" fn check_statement(range_table: *mut List, permissions: *mut List, raises: bool) -> bool {
    // SAFETY: the second list holds permission entries, and the previous hook takes the same arguments.
    unsafe {
        for entry in nodes::items::<pg_sys::RTEPermissionInfo>(permissions).filter(|_| raises) {
            check_table((*entry).relid, (*entry).requiredPerms, (*entry).checkAsUser);
        }
        PREVIOUS.get().is_none_or(|hook| pg_sys::ffi::pg_guard_ffi_boundary(|| hook(range_table, permissions, raises)))
    }
}

fn check_table(table: Oid, privileges: u64, role: Oid) {
    // SAFETY: a plain read of a global of this thread.
    let in_worker = unsafe { pg_sys::ParallelWorkerNumber } >= 0;
    if privileges != 0
        && !in_worker
        && let Some(table) = Relation::of_statement(table).filter(|table| table.rls().0)
        && let Some(ProtectedTable { protection, .. }) = table.protected().as_deref()
        && (protection.on_denied == OnDenied::Error || settings::uses_connection_key())
        && table.binds(role)
        && let Err(error) =
            require(protection.resource.as_deref().filter(|_| protection.on_denied == OnDenied::Error), privileges)
    {
        report::raise(error);
    }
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
