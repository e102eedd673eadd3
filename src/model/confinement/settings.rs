//! The settings that a confined role may change. Names are in lower case.

use super::terms::{Terms, confined, is_within};
use crate::model::facts::error::Result;

/// A value as PostgreSQL reads it. Each is `None` where the value is not of that sort.
#[derive(Clone, Copy, Debug, Default)]
pub struct SettingValue<'a> {
    pub text: Option<&'a str>,
    pub number: Option<i32>,
    pub flag: Option<bool>,
}

const SEARCH_TUNING: [&str; 11] = [
    "default_text_search_config",
    "hnsw.ef_search",
    "hnsw.iterative_scan",
    "hnsw.max_scan_tuples",
    "hnsw.scan_mem_multiplier",
    "ivfflat.iterative_scan",
    "ivfflat.max_probes",
    "ivfflat.probes",
    "pg_trgm.similarity_threshold",
    "pg_trgm.strict_word_similarity_threshold",
    "pg_trgm.word_similarity_threshold",
];

/// Checks a `SET` or a `set_config`, and returns whether it must end with the transaction.
///
/// Where the value is not known yet, only a setting that allows any value accepts it.
pub fn check_change(terms: &Terms, name: &str, value: SettingValue, is_local: bool, by_agent: bool) -> Result<bool> {
    let name = name.to_lowercase();
    if is_open_for_session(&name, value) {
        // What an agent sets must not stay for the next user of the connection.
        Ok(is_local || by_agent)
    } else if !is_open_for_transaction(terms, &name, value) {
        Err(confined("setting", &name, "it is closed, or closed to that value"))
    } else if is_local {
        Ok(true)
    } else {
        Err(confined("setting", &name, "it would stay for the connection's next user").hint("Use SET LOCAL."))
    }
}

/// Drivers and poolers set these when they set a connection up.
fn is_open_for_session(name: &str, value: SettingValue) -> bool {
    // PostgreSQL ignores case and punctuation in the name of an encoding.
    let word = value.text.map(|text| text.to_lowercase().replace(['-', '_', ' '], "")).unwrap_or_default();
    let is_one_of = |words: &[&str]| words.contains(&word.as_str());
    match name {
        "application_name" | "timezone" | "intervalstyle" | "jit" => true,
        // The next user's driver would misread what other values make the server send, or quote wrongly.
        "client_encoding" => is_one_of(&["utf8", "unicode", "sqlascii"]),
        "datestyle" => is_one_of(&["iso", "iso,mdy", "iso,dmy", "iso,ymd"]),
        "extra_float_digits" => value.number.is_some_and(|digits| digits >= 1),
        "standard_conforming_strings" => value.flag == Some(true),
        "client_min_messages" => is_one_of(&["notice", "warning", "error"]),
        "role" => is_one_of(&["none"]),
        _ => false,
    }
}

fn is_open_for_transaction(terms: &Terms, name: &str, value: SettingValue) -> bool {
    match name {
        "ambit.context" | "lock_timeout" | "transaction_isolation" | "transaction_deferrable" => true,
        "transaction_read_only" => !terms.read_only || value.flag == Some(true),
        _ => match terms.timeout(name) {
            Some(limit) => value.number.is_some_and(|timeout| is_within(timeout, limit)),
            None => SEARCH_TUNING.contains(&name),
        },
    }
}

/// Whoever opens a connection is its first user and speaks for the later ones, so its options may do more.
pub fn allowed_as_option(terms: &Terms, name: &str, value: SettingValue) -> bool {
    match name {
        "ambit.key" | "search_path" | "client_encoding" | "datestyle" | "extra_float_digits" | "bytea_output" => true,
        "default_transaction_isolation" | "idle_session_timeout" => true,
        "default_transaction_read_only" => is_open_for_transaction(terms, "transaction_read_only", value),
        _ => {
            name.starts_with("tcp_") || is_open_for_session(name, value) || is_open_for_transaction(terms, name, value)
        }
    }
}

/// A reset returns to what the connection began with, except for the transaction's own modes.
pub fn may_reset(name: &str) -> bool {
    !["transaction_read_only", "transaction_isolation", "transaction_deferrable", "seed"].contains(&name)
}

/// Applications and extensions keep secrets in settings of their own, such as `app.jwt_secret`. Those have a dot in
/// their names. Of the server's settings, connection strings and shell commands can hold passwords.
pub fn check_show(name: &str) -> Result<()> {
    let name = name.to_lowercase();
    if name == "all" {
        return Err(confined("statement", "SHOW ALL", "some settings can hold secrets").hint("Name one setting."));
    }
    let is_known = name.starts_with("ambit.") || SEARCH_TUNING.contains(&name.as_str());
    if (name.contains('.') && !is_known) || name.ends_with("_command") || name.ends_with("_conninfo") {
        return Err(confined("setting", &name, "it can hold a secret"));
    }
    Ok(())
}
