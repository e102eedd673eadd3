//! Holds a confined role's connection to the allow-list of `model::confinement`.
//!
//! The role's `session_preload_libraries` loads this before its first statement. The checks apply to what the
//! client sends. Whatever that sets off, such as a trigger or the body of an allowed function, is not checked.
//!
//! A query is checked when it is analysed, so a prepared one costs nothing further. PostgreSQL analyses it again
//! whenever a relation or function in it changes, and [`state`] makes it do so when the role's standing does.
//! Literals and parameters are converted outside of that, so [`conversions`] checks their types as it happens.

pub mod allow_list;
mod deadline;
mod limits;
mod options;
pub mod roles;
pub mod state;

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, DestReceiver, ObjectAccessType, Oid, ParamListInfo, PlannedStmt, ProcessUtilityContext};
use pgrx::pg_sys::{QueryCompletion, QueryEnvironment};

use crate::model::confinement::terms::Terms;
use crate::model::facts::error::Result;
use crate::pg::session::cascades;
use crate::pg::store::sql;
use crate::pg::sys::{getters, report, rethrow};
use allow_list::{conversions, functions, queries, statements};

static mut PREVIOUS_ANALYSIS_HOOK: pg_sys::post_parse_analyze_hook_type = None;
static mut PREVIOUS_UTILITY_HOOK: pg_sys::ProcessUtility_hook_type = None;
static mut PREVIOUS_ACCESS_HOOK: pg_sys::object_access_hook_type = None;
static mut PREVIOUS_LOOKUP_HOOK: pg_sys::needs_fmgr_hook_type = None;

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, so that a statement's errors pass through untouched.
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        is_shared: bool,
        context: ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut QueryEnvironment,
        receiver: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );
}

pub(super) fn install_hooks() {
    // SAFETY: hooks are chained like this when a library loads, on the only thread.
    unsafe {
        PREVIOUS_ANALYSIS_HOOK = (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(check_query));
        PREVIOUS_UTILITY_HOOK = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(run_utility));
        PREVIOUS_ACCESS_HOOK = (&raw mut pg_sys::object_access_hook).replace(Some(check_call));
        PREVIOUS_LOOKUP_HOOK = (&raw mut pg_sys::needs_fmgr_hook).replace(Some(check_lookup));
        // Under `shared_preload_libraries` there is no session yet, and its first message does this instead.
        if pg_sys::Mode == pg_sys::ProcessingMode::InitProcessing && pg_sys::IsTransactionState() {
            state::terms();
        }
    }
    limits::calls::RANGE_INPUT_HOOK.set(Some(check_range));
    limits::define_settings();
}

/// Runs a check for a confined connection. For any other it costs one comparison.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
#[inline]
unsafe fn enforce(check: impl FnOnce(&Terms) -> Result<()>) {
    if !state::is_known_to_be_free() {
        let checked =
            || state::terms().map_or(Ok(()), |terms| check(&terms)).unwrap_or_else(|refusal| report::raise(refusal));
        // SAFETY: as the caller promises.
        unsafe { rethrow::guard(checked) }
    }
}

/// Whether a function is running SQL through SPI, as every procedural language, foreign keys and Ambit do.
fn is_inside_spi() -> bool {
    // SAFETY: no relation has this name, so the call only says whether SPI is connected.
    unsafe { pg_sys::SPI_unregister_relation(c"".as_ptr()) != pg_sys::SPI_ERROR_UNCONNECTED }
}

unsafe extern "C-unwind" fn check_query(
    parser: *mut pg_sys::ParseState,
    query: *mut pg_sys::Query,
    jumble: *mut pg_sys::JumbleState,
) {
    // SAFETY: the arguments are the parser's, the previous hook takes the same, and this frame has nothing to drop.
    unsafe {
        // Queries inside a function are not checked. A SQL function's body is known by the parser's hook for its
        // parameter names, and other languages by SPI. Nor are Ambit's own changes to a user's table.
        // Anything else counts as the client's.
        enforce(|terms| {
            let is_the_clients =
                (*parser).p_post_columnref_hook.is_none() && !is_inside_spi() && !sql::runs_owners_code();
            if is_the_clients && (*query).commandType != pg_sys::CmdType::CMD_UTILITY {
                queries::check(terms, query).and_then(|()| limits::check_query(query))
            } else {
                Ok(())
            }
        });
        if let Some(hook) = PREVIOUS_ANALYSIS_HOOK {
            hook(parser, query, jumble);
        }
    }
}

unsafe extern "C-unwind" fn run_utility(
    mut statement: *mut PlannedStmt,
    text: *const c_char,
    is_shared: bool,
    context: ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut QueryEnvironment,
    receiver: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    // SAFETY: as above. A statement that cannot set the command's tag was added by a rule of the table's.
    unsafe {
        if context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL && (*statement).canSetTag {
            enforce(|terms| statements::check(terms, statement).map(|checked| statement = checked));
        }
        // SET CONSTRAINTS checks the rows that a foreign key's action has changed.
        cascades::keep_watch();
        let run = PREVIOUS_UTILITY_HOOK.unwrap_or(standard_ProcessUtility);
        run(statement, text, is_shared, context, parameters, environment, receiver, completion);
    }
}

/// Runs a check if a literal or a parameter of a confined client's is being converted.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
#[inline]
unsafe fn enforce_in_conversion(check: impl FnOnce(&Terms) -> Result<()>) {
    if !state::is_known_to_be_free() && conversions::is_under_way() {
        let is_the_clients = || !is_inside_spi() && !getters::is_in_trigger() && !sql::runs_owners_code();
        // SAFETY: this frame has nothing to drop either.
        unsafe { enforce(|terms| if is_the_clients() { check(terms) } else { Ok(()) }) }
    }
}

/// For when a range is read. The type cache may hold its comparison already, which is then called with no lookup.
///
/// # Safety
/// No Rust frame between this and PostgreSQL has anything to drop.
unsafe fn check_range(range: u32) {
    // SAFETY: this frame has nothing to drop either.
    unsafe { enforce_in_conversion(|terms| conversions::check_type(terms, range.into())) }
}

/// PostgreSQL asks this whenever it looks up a function that is not built in. Ambit only wants to know of that.
unsafe extern "C-unwind" fn check_lookup(function: Oid) -> bool {
    // SAFETY: the previous hook takes the same argument, and this frame has nothing to drop.
    unsafe {
        enforce_in_conversion(|terms| conversions::check_lookup(terms, function));
        PREVIOUS_LOOKUP_HOOK.is_some_and(|hook| hook(function))
    }
}

/// Catches the calls that no query shows: a domain's checks in a conversion, and the protocol's fast path, which calls a
/// function by its OID.
unsafe extern "C-unwind" fn check_call(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: as above.
    unsafe {
        let has_no_statement = || pg_sys::debug_query_string.is_null() && pg_sys::ActivePortal.is_null();
        if access == ObjectAccessType::OAT_FUNCTION_EXECUTE && has_no_statement() {
            enforce(|_| {
                // A deferred constraint is checked with no statement too, but from a trigger.
                if is_inside_spi() || getters::is_in_trigger() {
                    Ok(())
                } else {
                    state::require_fit().and_then(|()| functions::check(object))
                }
            });
        } else if access == ObjectAccessType::OAT_FUNCTION_EXECUTE {
            enforce_in_conversion(conversions::check_domain);
        }
        if let Some(hook) = PREVIOUS_ACCESS_HOOK {
            hook(access, class, object, part, argument);
        }
    }
}
