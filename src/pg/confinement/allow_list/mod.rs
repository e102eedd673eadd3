//! Finds each statement, relation, function and type that a confined role's SQL can reach, and checks that it is open.

mod arguments;
pub(super) mod conversions;
mod expressions;
pub mod functions;
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
mod json_paths;
mod operators;
pub(super) mod queries;
mod relations;
pub(super) mod statements;
pub(in crate::pg) mod types;
mod views;
