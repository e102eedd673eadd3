//! The settings that carry a login and a lens.
//!
//! As settings they follow savepoints, `RESET ALL` and parallel workers. Their check hook accepts a value
//! only from this module, so SQL can clear them and nothing more.

use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};

use crate::model::facts::records::RoleId;
use crate::model::identity::connection::Connection;
use crate::pg::store::sql;
use crate::pg::{owned_string, set_option};

pub struct Setting {
    name: &'static CStr,
    value: AtomicPtr<c_char>,
}

pub static LOGIN: Setting = Setting::named(c"ambit._login");
pub static LENS: Setting = Setting::named(c"ambit._lens");
static CONTEXT: Setting = Setting::named(c"ambit.context");

static WRITING: AtomicBool = AtomicBool::new(false);
static DEFINED: AtomicBool = AtomicBool::new(false);
static EPOCH: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    TransactionEnds,
    SessionEnds,
}

impl Setting {
    const fn named(name: &'static CStr) -> Self {
        Self { name, value: AtomicPtr::new(std::ptr::null_mut()) }
    }

    fn define(&'static self, description: &'static CStr, flags: u32, check: pg_sys::GucStringCheckHook) {
        // SAFETY: the strings and the variable are static, as PostgreSQL requires.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                self.name.as_ptr(),
                description.as_ptr(),
                std::ptr::null(),
                self.value.as_ptr(),
                c"".as_ptr(),
                GucContext::PGC_USERSET,
                flags as i32,
                check,
                Some(note_change),
                None,
            );
        }
    }

    fn get(&self) -> String {
        // SAFETY: PostgreSQL keeps the variable null or pointing to a C string.
        unsafe { owned_string(self.value.load(Relaxed)) }
    }

    pub fn set(&self, value: &str, until: Until) {
        struct Permit;
        impl Drop for Permit {
            fn drop(&mut self) {
                WRITING.store(false, Relaxed);
            }
        }

        let value = CString::new(value).expect("JSON has no NUL");
        let action = if until == Until::SessionEnds { GucAction::GUC_ACTION_SET } else { GucAction::GUC_ACTION_LOCAL };
        let _permit = Permit;
        WRITING.store(true, Relaxed);
        set_option(self.name, &value, action);
    }
}

pub(in crate::pg) fn define() {
    let private = pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_NOT_IN_SAMPLE | pg_sys::GUC_DISALLOW_IN_FILE;
    LOGIN.define(c"The verified login. Only ambit.login() can set it.", private, Some(check_writer));
    LENS.define(c"The lens. Only ambit.set_lens() can set it.", private, Some(check_writer));
    DEFINED.store(true, Relaxed);
    define_context();
}

/// Defining a setting sets it again from its placeholder. In parallel mode that fails and loses the value,
/// so there the placeholder serves until the mode ends. False while it does.
fn define_context() -> bool {
    // SAFETY: it only reads the transaction's state.
    if CONTEXT.value.load(Relaxed).is_null() && !unsafe { pg_sys::IsInParallelMode() } {
        CONTEXT.define(c"The context that an operator's calls and a login address.", 0, None);
    }
    !CONTEXT.value.load(Relaxed).is_null()
}

fn option(name: &CStr) -> String {
    // SAFETY: the name is a C string, and the result is null or a C string.
    unsafe { owned_string(pg_sys::GetConfigOption(name.as_ptr(), true, false)) }
}

/// A worker takes the leader's value, but not a placeholder that was set before the library loaded.
unsafe extern "C-unwind" fn check_writer(value: *mut *mut c_char, _: *mut *mut c_void, _: GucSource::Type) -> bool {
    // SAFETY: PostgreSQL passes the address of null or of a C string.
    let (clears, in_new_worker) = unsafe { ((*value).is_null() || **value == 0, pg_sys::InitializingParallelWorker) };
    clears || WRITING.load(Relaxed) || (in_new_worker && DEFINED.load(Relaxed))
}

extern "C-unwind" fn note_change(_: *const c_char, _: *mut c_void) {
    EPOCH.store(epoch() + 1, Relaxed);
}

/// Changes whenever one of the settings does.
#[inline]
pub(in crate::pg) fn epoch() -> u64 {
    EPOCH.load(Relaxed)
}

pub fn context() -> String {
    if define_context() { CONTEXT.get() } else { option(CONTEXT.name) }
}

pub fn session_role() -> RoleId {
    // SAFETY: it only reads the backend's state.
    unsafe { pg_sys::GetSessionUserId() }.into()
}

pub fn current_role() -> RoleId {
    // SAFETY: it only reads the backend's state.
    unsafe { pg_sys::GetUserId() }.into()
}

/// The session's role and the outer role.
///
/// PostgreSQL sometimes runs a table owner's code inside another role's session: an index function when a
/// superuser analyses the table, or a trigger when a foreign key cascades. That code gets neither role, or it
/// would be an operator or a gateway. When Ambit itself acts as the owner, the session's role still says who is calling.
fn roles() -> (RoleId, RoleId) {
    const NO_ROLE: RoleId = 0;
    // SAFETY: these only read the backend's state.
    unsafe {
        if pg_sys::InSecurityRestrictedOperation() || sql::is_foreign_action() {
            return (NO_ROLE, NO_ROLE);
        }
        (session_role(), if pg_sys::InNoForceRLSOperation() { NO_ROLE } else { pg_sys::GetOuterUserId().into() })
    }
}

pub fn connection() -> Connection {
    let login = LOGIN.get();
    let from_gateway = |name| if login.is_empty() { option(name) } else { String::new() };
    let (session_role, outer_role) = roles();
    Connection {
        claims: from_gateway(c"request.jwt.claims"),
        headers: from_gateway(c"request.headers"),
        login,
        lens: LENS.get(),
        context: context(),
        session_role,
        outer_role,
    }
}
