//! The terms of one role's confinement. Their JSON is stored with the role, so its form is fixed.

use serde::{Deserialize, Serialize};

use crate::model::facts::error::{Code, Error, Result, invalid};
use crate::model::facts::names;
use crate::model::facts::time::Span;

const MICROS_PER_MILLI: i64 = 1_000;

/// As many as PostgreSQL's lock table has room for by default, for each connection.
pub const DEFAULT_MAX_SAVEPOINTS: i32 = 64;
pub const MAX_PORTALS: usize = 100;
pub const HOW_TO_OPEN: &str = "A superuser can open it with ambit.allow_confined().";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub read_only: bool,
    /// Zero is no limit, as in PostgreSQL's own settings.
    pub statement_timeout_ms: i32,
    pub transaction_timeout_ms: i32,
}

/// For a role whose stored terms cannot be read.
impl Default for Terms {
    fn default() -> Self {
        Self { read_only: true, statement_timeout_ms: 30_000, transaction_timeout_ms: 300_000 }
    }
}

impl Terms {
    pub fn new(read_only: bool, statement_timeout: Option<Span>, transaction_timeout: Option<Span>) -> Result<Self> {
        Ok(Self {
            read_only,
            statement_timeout_ms: milliseconds("statement_timeout", statement_timeout)?,
            transaction_timeout_ms: milliseconds("transaction_timeout", transaction_timeout)?,
        })
    }

    /// The limit that these terms put on one of PostgreSQL's timeouts.
    pub fn timeout(&self, setting: &str) -> Option<i32> {
        match setting {
            "statement_timeout" => Some(self.statement_timeout_ms),
            "transaction_timeout" | "idle_in_transaction_session_timeout" => Some(self.transaction_timeout_ms),
            _ => None,
        }
    }
}

fn milliseconds(name: &str, timeout: Option<Span>) -> Result<i32> {
    let Span(micros) = timeout.unwrap_or(Span(0));
    i32::try_from(micros / MICROS_PER_MILLI).ok().filter(|millis| *millis > 0 || micros == 0).ok_or_else(|| {
        invalid(format!("{name} must be from 1 millisecond to 24 days")).hint("NULL or 0 means no limit.")
    })
}

/// What `ambit.memory_limit` comes to. Zero is no limit.
///
/// Each sort of a plan may take `work_mem`, and each hash table twice that. Less than the least would fail any query.
pub fn memory_limit_kb(setting_kb: i32, work_mem_kb: i32) -> i32 {
    const BASE_KB: i32 = 128 << 10;
    const WORK_MEMS: i32 = 32;
    const LEAST_KB: i32 = 32 << 10;
    match setting_kb {
        ..0 => work_mem_kb.saturating_mul(WORK_MEMS).saturating_add(BASE_KB),
        0 => 0,
        _ => setting_kb.max(LEAST_KB),
    }
}

/// Whether a timeout is no longer than a limit, where zero stands for none in both.
pub fn is_within(timeout: i32, limit: i32) -> bool {
    limit == 0 || (1..=limit).contains(&timeout)
}

/// The error of a confined role. `kind` and `name` say what was refused, and go into its DETAIL.
pub fn confined(kind: &str, name: &str, reason: &str) -> Error {
    let name: String = name.chars().take(names::MAX_BYTES).collect();
    Code::Confined
        .error(format!("a confined role cannot use the {kind} {name}: {reason}"))
        .with("kind", kind)
        .with("name", name)
}
