//! The settings that carry a login, a lens, the context and the connection's key.
//!
//! As settings they follow savepoints, `RESET ALL` and parallel workers. The check hook of the first two accepts
//! a value only from this module, so SQL can clear them and nothing more.

use std::cell::OnceCell;
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};

use crate::model::facts::records::RoleId;
use crate::model::identity::connection::Connection;
use crate::model::identity::credential::{self, CreateAgent, LoginSettings};
use crate::pg::owned_string;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;
use crate::pg::sys::guc::{self, Variable, set_option};
use crate::pg::sys::{backend, report};

pub struct Setting {
    name: &'static CStr,
    value: AtomicPtr<c_char>,
}

pub static LOGIN: Setting = Setting::named(c"ambit._login");
pub static LENS: Setting = Setting::named(c"ambit._lens");
static CONTEXT: Setting = Setting::named(c"ambit.context");
static KEY: Setting = Setting::named(c"ambit.key");

const PRIVATE: u32 = pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_NOT_IN_SAMPLE | pg_sys::GUC_DISALLOW_IN_FILE;

static WRITING: AtomicBool = AtomicBool::new(false);
static DEFINED: AtomicBool = AtomicBool::new(false);
static EPOCH: AtomicU64 = AtomicU64::new(0);
static CHANGES: AtomicU64 = AtomicU64::new(0);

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
                std::ptr::eq(self, &KEY).then_some(show_nothing),
            );
        }
    }

    fn get(&self) -> String {
        // SAFETY: PostgreSQL keeps the variable null or pointing to a C string.
        unsafe { owned_string(self.value.load(Relaxed)) }
    }

    fn is_set(&self) -> bool {
        // SAFETY: PostgreSQL keeps the variable null or pointing to a C string.
        unsafe { self.value.load(Relaxed).as_ref() }.is_some_and(|first| *first != 0)
    }

    pub fn set(&self, value: &str, until: Until) {
        struct Permit;
        impl Drop for Permit {
            fn drop(&mut self) {
                WRITING.store(false, Relaxed);
            }
        }

        let value = CString::new(value).expect("neither JSON nor an id has a NUL");
        let action = if until == Until::SessionEnds { GucAction::GUC_ACTION_SET } else { GucAction::GUC_ACTION_LOCAL };
        let _permit = Permit;
        WRITING.store(true, Relaxed);
        set_option(self.name, &value, action);
    }
}

pub(in crate::pg) fn define() {
    LOGIN.define(c"The verified login. Only ambit.login() can set it.", PRIVATE, Some(check_writer));
    LENS.define(c"The lens. Only ambit.set_lens() can set it.", PRIVATE, Some(check_writer));
    DEFINED.store(true, Relaxed);
    define_public();
}

/// Defining a setting sets it again from its placeholder. In parallel mode that fails and loses the value,
/// so there the placeholders serve until the mode ends. False while they do.
fn define_public() -> bool {
    if CONTEXT.value.load(Relaxed).is_null() && !backend::IsInParallelMode() {
        CONTEXT.define(c"The context that an operator's calls and a login address.", 0, None);
        let about_key = c"A key or token that logs the whole connection in. Only a connection option can set it.";
        KEY.define(about_key, PRIVATE, Some(check_is_option));
    }
    !CONTEXT.value.load(Relaxed).is_null()
}

unsafe extern "C-unwind" fn check_is_option(_: *mut *mut c_char, _: *mut *mut c_void, source: GucSource::Type) -> bool {
    if source == GucSource::PGC_S_DEFAULT || source == GucSource::PGC_S_CLIENT {
        return true;
    }
    let message = c"ambit.key can only be given as a connection option";
    // SAFETY: PostgreSQL reads this right after the hook, and the text is static. Its own message would show the key.
    unsafe { pg_sys::GUC_check_errmsg_string = message.as_ptr().cast_mut() };
    false
}

extern "C-unwind" fn show_nothing() -> *const c_char {
    c"".as_ptr()
}

/// Lets SQL clear the setting, and only this module set it. A parallel worker may also take its leader's value, but not
/// one that was set before the library loaded, since any SQL can set such a placeholder.
unsafe extern "C-unwind" fn check_writer(value: *mut *mut c_char, _: *mut *mut c_void, _: GucSource::Type) -> bool {
    // SAFETY: PostgreSQL passes the address of null or of a C string.
    let clears = unsafe { (*value).is_null() || **value == 0 };
    clears || WRITING.load(Relaxed) || (backend::InitializingParallelWorker() && DEFINED.load(Relaxed))
}

extern "C-unwind" fn note_change(_: *const c_char, _: *mut c_void) {
    CHANGES.store(changes() + 1, Relaxed);
    start_epoch();
}

/// How often one of the settings has been set. An epoch also ends for other reasons.
pub(in crate::pg) fn changes() -> u64 {
    CHANGES.load(Relaxed)
}

/// Ends whatever running statements have kept about the caller.
pub(super) fn start_epoch() {
    EPOCH.store(epoch() + 1, Relaxed);
}

/// Changes whenever one of the settings does.
#[inline]
pub(in crate::pg) fn epoch() -> u64 {
    EPOCH.load(Relaxed)
}

pub fn context() -> String {
    if define_public() { CONTEXT.get() } else { guc::value_of(CONTEXT.name) }
}

pub fn for_login(create_agent: CreateAgent) -> LoginSettings {
    let context_is_role_default = || Variable::named(CONTEXT.name).is_some_and(|variable| variable.is_role_default());
    LoginSettings { context: context(), context_is_role_default, create_agent }
}

thread_local! {
    /// The connection's `ambit.key`, if it has one, with the text of its proof once that has been made.
    static CONNECTION_KEY: OnceCell<Option<(String, OnceCell<String>)>> = const { OnceCell::new() };
}

fn with_connection_key<T>(read: impl FnOnce(&str, &OnceCell<String>) -> T) -> Option<T> {
    let given = || {
        let variable = Variable::named(KEY.name).filter(Variable::is_connection_option)?;
        Some((variable.initial_value(), OnceCell::new()))
    };
    CONNECTION_KEY.with(|key| key.get_or_init(given).as_ref().map(|(credential, proof)| read(credential, proof)))
}

/// Whether the identity comes from `ambit.key`, which a `login` overrides.
pub fn uses_connection_key() -> bool {
    with_connection_key(|_, _| !LOGIN.is_set()).unwrap_or(false)
}

/// Like any login, the proof is made once and verified again under each snapshot. A read makes no agent.
fn connection_key_proof() -> Option<String> {
    with_connection_key(|credential, proof| {
        let prove = || {
            let proof = credential::prove(&Tables::new(Snapshot::active()), &for_login(|_, _| None), credential);
            proof.unwrap_or_else(|refusal| report::raise(refusal)).to_text()
        };
        proof.get_or_init(prove).clone()
    })
}

pub fn session_role() -> RoleId {
    backend::GetSessionUserId().into()
}

pub fn current_role() -> RoleId {
    backend::GetUserId().into()
}

/// The session's role and the outer role.
///
/// PostgreSQL sometimes runs a table owner's code inside another role's session: an index function when a
/// superuser analyses the table, or a trigger when a foreign key cascades. That code gets neither role, or it
/// would be an operator or a gateway. When Ambit itself acts as the owner, the session's role still says who is calling.
fn roles() -> (RoleId, RoleId) {
    const NO_ROLE: RoleId = 0;
    if backend::InSecurityRestrictedOperation() || sql::is_foreign_action() {
        return (NO_ROLE, NO_ROLE);
    }
    (session_role(), if sql::runs_owners_code() { NO_ROLE } else { backend::GetOuterUserId().into() })
}

/// All that `connection` depends on, without the cost of reading it.
pub(super) type Stamp = (u64, (RoleId, RoleId));

/// `None` without a login, since a gateway's settings change unnoticed.
pub(super) fn stamp() -> Option<Stamp> {
    let has_key = || with_connection_key(|_, _| ()).is_some();
    (define_public() && (LOGIN.is_set() || has_key())).then(|| (epoch(), roles()))
}

pub fn connection() -> Connection {
    let login = LOGIN.get();
    let by_key = login.is_empty().then(connection_key_proof).flatten();
    let (by_connection_key, login) = (by_key.is_some(), by_key.unwrap_or(login));
    let from_gateway = |name| if login.is_empty() { guc::value_of(name) } else { String::new() };
    let (session_role, outer_role) = roles();
    Connection {
        claims: from_gateway(c"request.jwt.claims"),
        headers: from_gateway(c"request.headers"),
        login,
        by_connection_key,
        lens: LENS.get(),
        context: context(),
        session_role,
        outer_role,
    }
}
