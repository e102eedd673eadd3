//! Holds a confined role's connection to the allow-list of `model::confinement`.
//!
//! The role's `session_preload_libraries` loads this before its first statement. The checks apply to what the
//! client sends. Whatever that sets off, such as a trigger or the body of an allowed function, is not checked.
//!
//! A query is checked when it is analysed, so a prepared one costs nothing further. PostgreSQL analyses it again
//! whenever a relation or function in it changes, and [`state`] makes it do so when the role's standing does.
//! Literals and parameters are converted outside of that, so [`conversions`] checks their types as it happens.

pub mod allow_list;
pub(super) mod deadline;
pub(super) mod limits;
mod options;
pub mod roles;
pub mod state;

use pgrx::pg_sys::{self, Oid, PlannedStmt, ProcessUtilityContext};

use crate::model::confinement::terms::Terms;
use crate::model::facts::error::Result;
use crate::pg::store::sql;
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::{backend, report, rethrow};
use allow_list::{conversions, functions, queries, statements};

pub(super) fn note_load() {
    // Under `shared_preload_libraries` there is no session yet, and its first message does this instead.
    if backend::Mode() == pg_sys::ProcessingMode::InitProcessing {
        state::terms();
    }
    limits::calls::RANGE_INPUT_HOOK.set(Some(check_range));
    limits::define_settings();
}

/// Runs a check for a confined connection. For any other it costs one comparison.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
#[inline]
pub(super) unsafe fn enforce(check: impl FnOnce(&Terms) -> Result<()>) {
    if !state::is_known_to_be_free() {
        let checked =
            || state::terms().map_or(Ok(()), |terms| check(&terms)).unwrap_or_else(|refusal| report::raise(refusal));
        // SAFETY: this frame has nothing to drop either.
        unsafe { rethrow::guard(checked) }
    }
}

/// Whether a function is running SQL through SPI, as every procedural language, foreign keys and Ambit do.
fn is_inside_spi() -> bool {
    // SAFETY: no relation has this name, so the call only says whether SPI is connected.
    unsafe { pg_sys::SPI_unregister_relation(c"".as_ptr()) != pg_sys::SPI_ERROR_UNCONNECTED }
}

/// Queries inside a function are not checked. A SQL function's body is known by the parser's hook for its parameter names,
/// and other languages by SPI. Nor are Ambit's own changes to a user's table. Anything else counts as the client's.
pub(super) fn check_query(terms: &Terms, parser: Ptr<pg_sys::ParseState>, query: Ptr<pg_sys::Query>) -> Result<()> {
    let is_the_clients = parser.get().p_post_columnref_hook.is_none() && !is_inside_spi() && !sql::runs_owners_code();
    let is_query = query.get().commandType != pg_sys::CmdType::CMD_UTILITY;
    if is_the_clients && is_query { queries::check(terms, query) } else { Ok(()) }
}

/// Gives the statement to run in its place.
///
/// # Safety
/// It is a utility statement, and no Rust frame between this and PostgreSQL has anything to drop.
pub(super) unsafe fn check_utility(
    mut statement: *mut PlannedStmt,
    context: ProcessUtilityContext::Type,
) -> *mut PlannedStmt {
    // SAFETY: the statement is about to run, and this frame has nothing to drop either.
    unsafe {
        // A statement that cannot set the command's tag was added by a rule of the table's.
        if context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL && (*statement).canSetTag {
            enforce(|terms| statements::check(terms, Ptr::new(statement)).map(|checked| statement = checked.raw()));
        }
    }
    statement
}

/// Runs a check if a literal or a parameter of a confined client's is being converted.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
#[inline]
pub(super) unsafe fn enforce_in_conversion(check: impl FnOnce(&Terms) -> Result<()>) {
    if !state::is_known_to_be_free() && conversions::is_under_way() {
        let is_the_clients = || !is_inside_spi() && !backend::is_in_trigger() && !sql::runs_owners_code();
        // Without the error context, the hooks that the check itself passes see no conversion.
        // SAFETY: this frame has nothing to drop either.
        unsafe {
            enforce(|terms| if is_the_clients() { rethrow::without_error_context(|| check(terms)) } else { Ok(()) })
        }
    }
}

/// For when a range is read. The type cache may hold its comparison already, which is then called with no lookup.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
unsafe fn check_range(range: u32) {
    // SAFETY: this frame has nothing to drop either.
    unsafe { enforce_in_conversion(|terms| queries::check_type(terms, range.into())) }
}

/// Catches the calls that no query shows: a domain's checks in a conversion, and the protocol's fast path, which calls a
/// function by its OID.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
pub(super) unsafe fn check_call(function: Oid) {
    // A deferred constraint is checked with no statement too, but from a trigger.
    let check_fast_path = |_: &Terms| match is_inside_spi() || backend::is_in_trigger() {
        true => Ok(()),
        false => state::require_fit().and_then(|()| functions::check(function)),
    };
    let has_statement = !backend::debug_query_string().is_null() || !backend::ActivePortal().is_null();
    // SAFETY: this frame has nothing to drop either.
    unsafe { if has_statement { enforce_in_conversion(conversions::check_domain) } else { enforce(check_fast_path) } }
}
