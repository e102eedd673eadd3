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

use crate::model::facts::time::Instant;

/// The wall clock. A statement's own timestamp would stand still for a whole PL/pgSQL loop.
pub fn now() -> Instant {
    Instant(backend::GetCurrentTimestamp())
}
