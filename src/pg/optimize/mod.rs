//! Makes protected queries faster. The policies decide with or without it.
//!
//! Each part has a switch in `sys/optimizations.rs`.

pub(super) mod combined_calls;
pub(super) mod limit_costs;
mod memberships;
pub(super) mod merge_append;
pub(super) mod plain_index_scans;
pub(super) mod plan_cache;
pub(super) mod searchable;
pub mod selectivity;
mod statistics;
mod support;
pub(super) mod tenant_conditions;
