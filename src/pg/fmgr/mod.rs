//! How SQL calls a Rust function or trigger.

pub mod call;
pub mod call_site_cache;
pub mod results;
pub(super) mod row_source;
pub mod trigger;
