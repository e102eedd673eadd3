//! SQL values, to and from Rust.

pub mod answers;
pub(super) mod keys;
pub mod stored_forms;
pub(super) mod syscache;
pub mod tuple;
pub mod value;
