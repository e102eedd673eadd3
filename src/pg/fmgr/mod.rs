//! How SQL calls a Rust function or trigger.

mod cached_answers;
pub mod cached_region;
pub mod cached_test;
pub mod call;
mod call_site_cache;
pub mod placement_results;
pub mod predicate_results;
pub(super) mod row_source;
pub mod trigger;
