//! The settings that a confined connection starts with, and the values that it asks for.

use pgrx::pg_sys;

use super::deadline;
use crate::model::confinement::settings::{self, Allowed, SettingValue};
use crate::model::confinement::terms::{Terms, confined, is_within};
use crate::model::facts::error::{Result, quoted};
use crate::pg::sys::guc::{self, Variable};
use crate::pg::sys::quote::c_string;
use crate::pg::sys::report;

unsafe extern "C-unwind" {
    fn parse_bool(text: *const std::ffi::c_char, result: *mut bool) -> bool;
}

/// Takes back the connection's options that are not allowed, and sets the limits of the terms.
pub(super) fn impose(terms: &Terms) {
    let mut refused = Variable::all();
    refused.retain(|option| {
        let name = option.name().to_string_lossy().to_lowercase();
        option.is_connection_option()
            && option.can_change_in_session()
            && !settings::allowed_as_option(terms, &name, read(Some(&option.initial_value())))
    });
    for option in &refused {
        let name = quoted(&option.name().to_string_lossy().to_lowercase());
        report::warning(&format!("the connection option {name} is ignored, because the role is confined"));
    }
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
    // SAFETY: plain reads and writes of globals of this thread.
    unsafe {
        // Where the library was not loaded for the role, its first statement has already begun without these.
        if pg_sys::Mode == pg_sys::ProcessingMode::NormalProcessing {
            if terms.read_only {
                guc::set_option(c"transaction_read_only", c"on", pg_sys::GucAction::GUC_ACTION_LOCAL);
            }
            if pg_sys::StatementTimeout > 0 {
                deadline::time_statement(pg_sys::StatementTimeout);
            }
        }
    }
}

/// Reads a value as PostgreSQL would. Times come out in milliseconds.
fn read(text: Option<&str>) -> SettingValue<'_> {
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

/// Checks a `SET` or a `set_config`, and returns whether it must end with the transaction.
///
/// The value is `None` where it is not known yet, which only a setting that allows any value accepts.
pub(super) fn check_change(
    terms: &Terms,
    name: &str,
    value: Option<&str>,
    is_local: bool,
    by_agent: bool,
) -> Result<bool> {
    let name = name.to_lowercase();
    match settings::allowed(terms, &name, read(value)) {
        // What an agent sets must not stay for the next user of the connection.
        Some(Allowed::ForSession) => Ok(is_local || by_agent),
        Some(Allowed::ForTransaction) if is_local => Ok(true),
        Some(Allowed::ForTransaction) => {
            Err(confined("setting", &name, "it would stay for the connection's next user").hint("Use SET LOCAL."))
        }
        None => Err(confined("setting", &name, "it is closed, or closed to that value")),
    }
}
