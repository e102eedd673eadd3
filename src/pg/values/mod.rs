//! SQL values, to and from Rust.

pub mod jsonb;
pub mod value;
