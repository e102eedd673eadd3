//! PostgreSQL's basic services: its state, lists and nodes, lookups by OID, errors, memory, settings and quoting.

pub(super) mod backend;
pub(super) mod cpu_cache;
pub(super) mod frame;
pub mod guc;
pub(super) mod lsyscache;
pub(super) mod memory;
pub(super) mod nodes;
pub mod optimizations;
pub mod quote;
pub(super) mod redaction;
pub mod report;
pub(super) mod reserve;
pub(super) mod rethrow;

use std::ffi::{CStr, c_char};

use crate::model::facts::time::Instant;

/// The wall clock. A statement's own timestamp would stand still for a whole PL/pgSQL loop.
pub fn now() -> Instant {
    Instant(backend::GetCurrentTimestamp())
}

/// # Safety
/// `text` is null, which gives the empty string, or a C string.
pub(super) unsafe fn owned_string(text: *const c_char) -> String {
    // SAFETY: it is read only if it is not null.
    if text.is_null() { String::new() } else { unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned() }
}
