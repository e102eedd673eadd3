//! SQL values, to and from Rust.

pub mod answers;
mod inline;
pub mod jsonb;
pub(super) mod keys;
pub(super) mod syscache;
pub mod tuple;
pub mod value;
