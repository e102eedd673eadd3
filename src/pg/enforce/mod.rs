//! What security rests on besides the policies: where the planner may put a caller's expressions, which rows a statement
//! may lock, and what its errors may say.

pub(super) mod blind_updates;
pub(super) mod commutators;
pub(super) mod definer_triggers;
mod evaluation;
pub(super) mod executor_start;
pub(super) mod index_scans;
pub(super) mod own_tables;
mod owners;
pub(super) mod qual_order;
#[cfg(feature = "pg18")]
pub(super) mod queued_checks;
pub(super) mod row_locks;
pub(super) mod upsert;
