//! PostgreSQL's table of settings, with where each value came from.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource, Oid, config_generic, config_type};

use super::quote::c_string;
use super::{backend, nodes, owned_string};

/// `pg_db_role_setting`.
pub(in crate::pg) const STORED_DEFAULTS: Oid = Oid::from_u32(2964);

unsafe extern "C-unwind" {
    fn ApplySetting(
        snapshot: pg_sys::Snapshot,
        database: Oid,
        role: Oid,
        table: pg_sys::Relation,
        source: GucSource::Type,
    );
}

/// One setting, as it was when it was looked up.
pub struct Variable {
    pub name: CString,
    copy: config_generic,
    /// PostgreSQL frees a placeholder when its setting is defined, so only a fresh lookup may follow this.
    entry: *mut config_generic,
}

impl Variable {
    /// Those whose names pass a test.
    fn matching(is_wanted: impl Fn(&CStr) -> bool) -> Vec<Self> {
        // SAFETY: the array has that many settings, each named by a C string. Neither test in this file defines another.
        unsafe {
            #[cfg(feature = "pg15")]
            let (all, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
            #[cfg(not(feature = "pg15"))]
            let (all, count) = {
                let mut count = 0;
                (pg_sys::get_guc_variables(&mut count), count)
            };
            let named = (0..count as usize).map(|index| (*all.add(index), CStr::from_ptr((**all.add(index)).name)));
            let wanted = named.filter(|(_, name)| is_wanted(name));
            wanted.map(|(entry, name)| Self { name: name.into(), copy: *entry, entry }).collect()
        }
    }

    pub fn all() -> Vec<Self> {
        Self::matching(|_| true)
    }

    /// A placeholder too, which stands for a setting whose library is not loaded.
    pub fn named(name: &CStr) -> Option<Self> {
        // SAFETY: the name is a C string.
        let exists = !unsafe { pg_sys::GetConfigOption(name.as_ptr(), true, false) }.is_null();
        exists.then(|| Self::matching(|other| other.to_bytes().eq_ignore_ascii_case(name.to_bytes())))?.pop()
    }

    pub fn is_role_default(&self) -> bool {
        matches!(self.copy.source, GucSource::PGC_S_USER | GucSource::PGC_S_DATABASE_USER)
    }

    /// Whether the client gave it when it connected, and so a reset returns to that value.
    pub fn is_connection_option(&self) -> bool {
        self.copy.reset_source == GucSource::PGC_S_CLIENT
    }

    pub fn can_change_in_session(&self) -> bool {
        self.copy.context >= GucContext::PGC_SUSET
    }

    /// What a reset would give.
    pub fn initial_value(&self) -> String {
        // SAFETY: the name is a C string, and so is the result unless it is null.
        unsafe { owned_string(pg_sys::GetConfigOptionResetString(self.name.as_ptr())) }
    }
}

/// The present value, or the empty string where there is no such setting.
pub fn value_of(name: &CStr) -> String {
    // SAFETY: the name is a C string, and the result is null or a C string.
    unsafe { owned_string(pg_sys::GetConfigOption(name.as_ptr(), true, false)) }
}

/// What `current_setting` gives the current role.
pub fn shown(name: &str, may_be_missing: bool) -> Option<String> {
    // SAFETY: the name is a C string, and the result is null or a C string.
    unsafe {
        let value = pg_sys::GetConfigOptionByName(c_string(name).as_ptr(), std::ptr::null_mut(), may_be_missing);
        (!value.is_null()).then(|| owned_string(value))
    }
}

fn set(name: &CStr, value: &CStr, context: GucContext::Type, source: GucSource::Type, action: GucAction::Type) {
    // SAFETY: both are C strings, which it copies.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false) };
}

/// Sets a value as `SET` or `SET LOCAL` would, or until the end of a function.
pub fn set_option(name: &CStr, value: &CStr, action: GucAction::Type) {
    set(name, value, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION, action);
}

/// Makes a value the one that the session starts from, so that no reset or rollback undoes it.
pub fn overrule(name: &CStr, value: &str) {
    set(name, &c_string(value), GucContext::PGC_SUSET, GucSource::PGC_S_OVERRIDE, GucAction::GUC_ACTION_SET);
}

/// Gives settings the values that they would have if the client had not named them.
///
/// PostgreSQL does not keep those, so the configuration files and the stored defaults are applied again.
pub fn take_back(options: &[Variable]) {
    if options.is_empty() {
        return;
    }
    // SAFETY: each entry has just been looked up, and its type says which struct begins with the generic part. A source
    // only says what may replace a value, and any but the lowest keeps the setting on the same lists. The rest is what a
    // backend does as it starts, and the catalogue is read only in a transaction.
    unsafe {
        for Variable { name, copy, entry } in options.iter().filter_map(|option| Variable::named(&option.name)) {
            let built_in_value = match copy.vartype {
                config_type::PGC_BOOL => (*entry.cast::<pg_sys::config_bool>()).boot_val.to_string(),
                config_type::PGC_INT => (*entry.cast::<pg_sys::config_int>()).boot_val.to_string(),
                config_type::PGC_REAL => (*entry.cast::<pg_sys::config_real>()).boot_val.to_string(),
                config_type::PGC_STRING => owned_string((*entry.cast::<pg_sys::config_string>()).boot_val),
                _ => {
                    let choice = entry.cast::<pg_sys::config_enum>();
                    owned_string(pg_sys::config_enum_lookup_by_value(choice, (*choice).boot_val))
                }
            };
            overrule(&name, &built_in_value);
            [(*entry).source, (*entry).reset_source] = [GucSource::PGC_S_DYNAMIC_DEFAULT; 2];
        }
        pg_sys::ProcessConfigFile(GucContext::PGC_SIGHUP);
        if backend::IsTransactionState() {
            let (none, database, role) = (Oid::INVALID, pg_sys::MyDatabaseId, backend::GetAuthenticatedUserId());
            let table = pg_sys::table_open(STORED_DEFAULTS, pg_sys::AccessShareLock as _);
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(STORED_DEFAULTS));
            for (database, role, source) in [
                (database, role, GucSource::PGC_S_DATABASE_USER),
                (none, role, GucSource::PGC_S_USER),
                (database, none, GucSource::PGC_S_DATABASE),
                (none, none, GucSource::PGC_S_GLOBAL),
            ] {
                pg_sys::ffi::pg_guard_ffi_boundary(|| ApplySetting(snapshot, database, role, table, source));
            }
            pg_sys::UnregisterSnapshot(snapshot);
            pg_sys::table_close(table, pg_sys::AccessShareLock as _);
        }
    }
}

/// The libraries that a value of `session_preload_libraries` lists.
pub fn split_libraries(list: &str) -> Vec<String> {
    let (mut text, mut parts) = (c_string(list).into_bytes_with_nul(), std::ptr::null_mut());
    // SAFETY: the text is a C string that may be changed, and the parts are C strings.
    unsafe {
        pg_sys::SplitDirectoriesString(text.as_mut_ptr().cast(), b',' as _, &mut parts);
        nodes::items(parts).map(|part| owned_string(part)).collect()
    }
}
