//! Errors and messages on their way to the client.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::panic::ErrorReport;
use pgrx::{PgLogLevel, PgSqlErrorCode as State, pg_sys};

use super::backend;
use crate::model::facts::error::{Code, Error};

// Without pgrx's wrappers, which allocate.
unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(state: c_int) -> c_int;
    fn errmsg(format: *const c_char, ...) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

pub fn raise(error: Error) -> ! {
    let state = match error.code {
        Code::Unauthenticated | Code::InvalidCredential => State::ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION,
        Code::MissingScope
        | Code::OutOfScope
        | Code::GrantorCeiling
        | Code::WrongKeyKind
        | Code::Forbidden
        | Code::Confined => State::ERRCODE_INSUFFICIENT_PRIVILEGE,
        Code::LastAdmin | Code::Cycle => State::ERRCODE_CHECK_VIOLATION,
        Code::NotFound => State::ERRCODE_UNDEFINED_OBJECT,
        Code::InvalidArgument | Code::InvalidInvite => State::ERRCODE_INVALID_PARAMETER_VALUE,
        Code::LimitExceeded => State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
    };
    let mut report = ErrorReport::new(state, error.message.replace('\0', ""), "ambit").set_detail(error.detail());
    if let Some(hint) = error.hint {
        report = report.set_hint(hint);
    }
    report.report(PgLogLevel::ERROR);
    unreachable!("an error report does not return")
}

#[cold]
pub(in crate::pg) fn raise_out_of_memory() -> ! {
    ErrorReport::new(State::ERRCODE_OUT_OF_MEMORY, "out of memory", "ambit").report(PgLogLevel::ERROR);
    unreachable!("an error report does not return")
}

pub(in crate::pg) fn end_connection_for_memory() -> ! {
    end_connection(State::ERRCODE_OUT_OF_MEMORY, c"terminating connection because it is out of memory")
}

/// For where no error can be raised. It does not allocate in Rust.
#[cold]
pub(in crate::pg) fn end_connection(state: State, message: &CStr) -> ! {
    // SAFETY: FATAL exits the process, and so jumps over no frame.
    unsafe { report_directly(PgLogLevel::FATAL, state, message) }
}

/// Reports as C does, in the memory that PostgreSQL keeps for errors.
///
/// # Safety
/// The level is FATAL, or it is ERROR and no Rust frame between this and PostgreSQL has anything to drop.
pub(super) unsafe fn report_directly(level: PgLogLevel, state: State, message: &CStr) -> ! {
    // SAFETY: this is what `ereport` expands to, and the strings are C strings.
    unsafe {
        errstart(level as c_int, std::ptr::null());
        errcode(state as c_int);
        errmsg(c"%s".as_ptr(), message.as_ptr());
        errfinish(c"report.rs".as_ptr(), line!() as c_int, c"ambit".as_ptr());
    }
    unreachable!("an error report does not return")
}

/// Keeps the statement, which may spell out a secret, off the log line of an error about to be raised.
pub fn hide_statement() {
    // SAFETY: readers of this global all allow for null, and the next statement sets it again.
    unsafe { pg_sys::debug_query_string = std::ptr::null() }
}

pub fn notice(message: &str) {
    pgrx::notice!("{message}");
}

pub fn warning(message: &str) {
    pgrx::warning!("{message}");
}

pub fn warning_with_hint(message: &str, hint: &str) {
    ErrorReport::new(State::ERRCODE_WARNING, message.to_owned(), "ambit").set_hint(hint).report(PgLogLevel::WARNING);
}

/// Warns as `SET LOCAL` does.
pub fn warn_outside_transaction(function: &str, hint: &str) {
    if !backend::IsTransactionBlock() && !backend::IsSubTransaction() {
        let message = format!("{function} outside a transaction block lasts only for this statement");
        let report = ErrorReport::new(State::ERRCODE_NO_ACTIVE_SQL_TRANSACTION, message, "ambit");
        report.set_hint(hint).report(PgLogLevel::WARNING);
    }
}
