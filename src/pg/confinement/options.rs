//! The settings that a confined connection starts with, and the values that it asks for.

use pgrx::pg_sys;

use super::deadline;
use crate::model::confinement::settings::{self, SettingValue};
use crate::model::confinement::terms::{Terms, is_within};
use crate::model::facts::error::quoted;
use crate::pg::sys::guc::{self, Variable};
use crate::pg::sys::quote::c_string;
use crate::pg::sys::{backend, report};

unsafe extern "C-unwind" {
    fn parse_bool(text: *const std::ffi::c_char, result: *mut bool) -> bool;
}

/// Takes back the connection's options that are not allowed, and sets the limits of the terms.
pub(super) fn impose(terms: &Terms) {
    let mut refused = Variable::all();
    refused.retain(|option| option.is_connection_option() && option.can_change_in_session());
    refused.retain(|option| {
        let name = option.name.to_string_lossy().to_lowercase();
        let is_refused = !settings::allowed_as_option(terms, &name, read(Some(&option.initial_value())));
        if is_refused {
            report::warning(&format!(
                "the connection option {} is ignored, because the role is confined",
                quoted(&name)
            ));
        }
        is_refused
    });
    guc::take_back(&refused);
    guc::overrule(c"role", "none");
    for name in [c"statement_timeout", c"idle_in_transaction_session_timeout", c"transaction_timeout"] {
        // A server without the setting gives no number.
        let (present, limit) = (read(Some(&guc::value_of(name))).number, terms.timeout(&name.to_string_lossy()));
        if let Some((_, limit)) = present.zip(limit).filter(|(present, limit)| !is_within(*present, *limit)) {
            guc::overrule(name, &limit.to_string());
        }
    }
    if terms.read_only {
        guc::overrule(c"default_transaction_read_only", "on");
    }
    // Where the library was not loaded for the role, its first statement has already begun without these.
    if backend::Mode() == pg_sys::ProcessingMode::NormalProcessing {
        if terms.read_only {
            guc::set_option(c"transaction_read_only", c"on", pg_sys::GucAction::GUC_ACTION_LOCAL);
        }
        deadline::time_statement();
    }
}

/// Reads a value as PostgreSQL would. Times come out in milliseconds.
pub(super) fn read(text: Option<&str>) -> SettingValue<'_> {
    let (value, mut number, mut flag) = (c_string(text.unwrap_or_default()), 0, false);
    // SAFETY: the value is a C string, and neither function raises.
    unsafe {
        let is_number = pg_sys::parse_int(value.as_ptr(), &mut number, pg_sys::GUC_UNIT_MS as _, std::ptr::null_mut());
        SettingValue {
            text,
            number: is_number.then_some(number),
            flag: parse_bool(value.as_ptr(), &mut flag).then_some(flag),
        }
    }
}
