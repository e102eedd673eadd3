//! Keeps the values of hidden rows out of the errors of a foreign key's action.
//!
//! The action runs as the table's owner, past the policies, so PostgreSQL sees no reason to leave a row out of an error.
//! Whether the caller could see that row cannot be asked any more, so every row that an action reaches counts as hidden.
//!
//! The error is changed as it is raised, by an error context callback. `emit_log_hook` would come too late for a
//! PL/pgSQL handler, and a hook round the executor for the action in which the library is loaded.

use std::cell::Cell;
use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, ErrorContextCallback, ErrorData, TimestampTz};
use pgrx::{PgLogLevel, PgSqlErrorCode};

use super::view;
use crate::model::facts::error::{Code, Error};
use crate::pg::catalog::relation::Relation;
use crate::pg::sys::guc::set_option;
use crate::pg::sys::{backend, lsyscache, redaction};

thread_local! {
    /// The transaction and the client's message in which an action last began on a table that binds the client.
    static LAST_ACTION: Cell<Option<(u64, TimestampTz)>> = const { Cell::new(None) };
}

static mut CALLBACK: ErrorContextCallback =
    ErrorContextCallback { previous: std::ptr::null_mut(), callback: Some(see_report), arg: std::ptr::null_mut() };

// Without pgrx's wrappers, since they are called while an error is being raised.
unsafe extern "C-unwind" {
    fn geterrcode() -> c_int;
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(error: *mut ErrorData);
    fn FlushErrorState();
    fn ReThrowError(error: *mut ErrorData) -> !;
}

/// A statement that writes is starting, and names this protected table.
pub fn note_write(table: &Relation) {
    if backend::InNoForceRLSOperation() && table.binds_client() {
        note_action();
    }
}

/// A statement on an unprotected table does not load the library. A trigger does, once the action is under way.
pub fn note_load() {
    if backend::InNoForceRLSOperation() && !lsyscache::has_bypassrls_privilege(backend::GetOuterUserId()) {
        note_action();
    }
}

fn note_action() {
    LAST_ACTION.set(Some((view::transaction(), backend::message_time())));
    keep_watch();
}

fn has_run_in_transaction() -> bool {
    LAST_ACTION.get().is_some_and(|(transaction, _)| transaction == view::transaction())
}

/// From then on, any table can have values from a hidden row.
fn has_run_in_statement() -> bool {
    LAST_ACTION.get() == Some((view::transaction(), backend::message_time()))
}

/// Puts the callback at the bottom of the stack, where it outlasts every frame that is there. PostgreSQL drops it when
/// it restores an empty stack.
pub fn keep_watch() {
    if !has_run_in_transaction() {
        return;
    }
    // SAFETY: each entry belongs to a running frame, or is the static one, which has nothing below it. A frame leaves
    // by making its `previous` the top of the stack.
    unsafe {
        let mut link = &raw mut pg_sys::error_context_stack;
        while !(*link).is_null() && *link != &raw mut CALLBACK {
            link = &raw mut (**link).previous;
        }
        *link = &raw mut CALLBACK;
    }
}

/// The plan of a further action or check has a hidden row's key as a constant, and any role may have plans sent to it.
pub fn keep_plan_unprinted() {
    let is_printed = backend::Debug_print_plan() && !backend::IsInParallelMode();
    if is_printed && backend::InNoForceRLSOperation() && has_run_in_transaction() {
        set_option(c"debug_print_plan", c"off", pg_sys::GucAction::GUC_ACTION_LOCAL);
    }
}

/// Some constraints are checked after the action, at the latest at commit. From PostgreSQL 18 on that runs as the
/// table's owner too, who may bypass row-level security.
pub fn may_be_in_queued_check() -> bool {
    cfg!(feature = "pg18") && has_run_in_transaction() && backend::GetUserId() != backend::GetOuterUserId()
}

unsafe extern "C-unwind" fn see_report(_: *mut c_void) {
    // SAFETY: PostgreSQL calls this last, with a report under way. For an error it would next reset the two counts and
    // jump, so this does the same with the changed copy. This frame has nothing to drop.
    unsafe {
        let is_violation = redaction::is_state(geterrcode(), b"23");
        if !(backend::InNoForceRLSOperation() && has_run_in_statement() || is_violation && may_be_in_queued_check()) {
            return;
        }
        // The copy must outlive the memory of the report.
        let memory = (&raw mut pg_sys::CurrentMemoryContext).replace(pg_sys::CurTransactionContext);
        let error = CopyErrorData();
        if (*error).elevel != pg_sys::PGERROR as c_int {
            FreeErrorData(error);
            pg_sys::CurrentMemoryContext = memory;
            return;
        }
        redaction::redact(&mut *error);
        FlushErrorState();
        (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount) = (0, 0);
        ReThrowError(error);
    }
}

/// For Ambit's own errors. Its row triggers also fire for the rows that an action has changed, and two kinds of error
/// quote a value.
pub fn without_values(error: Error) -> Error {
    let quotes_value = matches!(error.code, Code::InvalidArgument | Code::NotFound);
    if !quotes_value || !has_run_in_statement() || !backend::is_in_trigger() {
        return error;
    }
    pgrx::ereport!(PgLogLevel::LOG_SERVER_ONLY, PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, error.message);
    error.code.error(redaction::MESSAGE.to_string_lossy()).hint(redaction::HINT.to_string_lossy())
}
