//! The capability layer: strings such as `memories:read`, and who holds them.

pub mod catalogue;
pub mod config;
pub mod held;
pub mod tools;
