//! Stops a closed type's code from running on a literal or a bound parameter.
//!
//! The parser converts a literal such as `'{a}'::some_domain[]` before any hook sees the query, and a Bind message
//! converts its parameters whether or not the statement uses them. A refusal afterwards would be too late: the check has
//! run, and its error has told the answer. No hook announces a conversion, so this recognises one from the hooks that
//! it passes on its way to the type's code.

use std::ffi::c_void;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Oid};

use super::{functions, queries, types};
use crate::model::confinement::terms::Terms;
use crate::model::facts::error::Result;
use crate::pg::is_built_in;
use crate::pg::sys::{nodes, rethrow};

type Callback = Option<unsafe extern "C-unwind" fn(*mut c_void)>;

unsafe extern "C-unwind" {
    /// Without pgrx's wrapper, since only its address is wanted.
    fn ParamsErrorCallback(argument: *mut c_void);
}

// These two functions are private to PostgreSQL, so their addresses are read from where it stores them.
static PARSERS_CALLBACK: OnceLock<Callback> = OnceLock::new();
static DOMAINS_CALLBACK: OnceLock<Callback> = OnceLock::new();

fn is_same(one: Callback, other: Callback) -> bool {
    one.zip(other).is_some_and(|(one, other)| std::ptr::fn_addr_eq(one, other))
}

/// Whether PostgreSQL is converting a literal or a parameter, and not in a SQL function's body. Each conversion has a
/// callback that adds its position to an error.
pub(in crate::pg) fn is_under_way() -> bool {
    // SAFETY: the stack holds live entries, and the argument of the parser's callback is its `ParseCallbackState`.
    unsafe {
        let Some(innermost) = pg_sys::error_context_stack.as_ref() else { return false };
        if is_same(innermost.callback, *PARSERS_CALLBACK.get_or_init(parsers_callback)) {
            let parser = (*innermost.arg.cast::<pg_sys::ParseCallbackState>()).pstate.as_ref();
            return parser.is_none_or(|parser| parser.p_post_columnref_hook.is_none());
        }
        // Bind has one callback while it converts, and `ParamsErrorCallback` once it goes on to plan.
        pg_sys::ActivePortal.is_null()
            && !pg_sys::debug_query_string.is_null()
            && innermost.previous.is_null()
            && !rethrow::is_guards(innermost)
            && !is_same(innermost.callback, Some(ParamsErrorCallback))
    }
}

fn parsers_callback() -> Callback {
    let mut state = pg_sys::ParseCallbackState::default();
    // SAFETY: the entry is taken off the stack again before anything can raise.
    unsafe {
        pg_sys::setup_parser_errposition_callback(&mut state, std::ptr::null_mut(), -1);
        pg_sys::cancel_parser_errposition_callback(&mut state);
    }
    state.errcallback.callback
}

fn domains_callback() -> Callback {
    let reference = nodes::allocate(pg_sys::DomainConstraintRef::default());
    // SAFETY: the reference lives in the context that it is registered with. A type that is no domain has no constraints.
    unsafe {
        pg_sys::InitDomainConstraintRef(pg_sys::BOOLOID, reference, pg_sys::CurrentMemoryContext, false);
        (*reference).callback.func
    }
}

/// For when a function is about to be compiled into an expression during a conversion.
///
/// `domain_in` registers a reference to its domain with a memory context, and then compiles the checks in that context.
pub(in crate::pg) fn check_domain(terms: &Terms) -> Result<()> {
    let of_domains = *DOMAINS_CALLBACK.get_or_init(domains_callback);
    // SAFETY: a context's callbacks are live, newest first. The argument of that one is its `DomainConstraintRef`, which
    // points to an entry of the type cache.
    let domain = unsafe {
        std::iter::successors((*pg_sys::CurrentMemoryContext).reset_cbs.as_ref(), |callback| callback.next.as_ref())
            .filter(|callback| is_same(callback.func, of_domains))
            .map(|callback| &*callback.arg.cast::<pg_sys::DomainConstraintRef>())
            .find(|reference| reference.need_exprstate)
            .map(|reference| (*reference.tcache).type_id)
    };
    domain.map_or(Ok(()), |domain| queries::check_type(terms, domain))
}

/// For when a function is looked up during a conversion. It may be a type's input function, or a range's comparison.
pub(in crate::pg) fn check_lookup(terms: &Terms, function: Oid) -> Result<()> {
    if is_built_in(function) || functions::check(function).is_ok() {
        return Ok(());
    }
    // Several types can share a function, and nothing tells which of them is meant.
    let verdicts = types::supported_by(function).into_iter().map(|type_oid| queries::check_type(terms, type_oid));
    verdicts.reduce(Result::or).unwrap_or(Ok(()))
}
